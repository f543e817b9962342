"""ISTA with the momentum of Beck and Teboulle, restarted as by O'Donoghue and Candès."""

import math

from fastgamp.engine.problem import Iterates, Problem
from fastgamp.methods.convex.ista import descend
from fastgamp.options import FISTA


def iterate(problem: Problem, options: FISTA | None = None) -> Iterates:
    t = 1.0

    def momentum(overshot: bool) -> float:
        nonlocal t
        previous = 1.0 if overshot else t
        t = (1 + math.sqrt(1 + 4 * previous**2)) / 2
        return (previous - 1) / t

    return descend(problem, options or FISTA(), momentum)
