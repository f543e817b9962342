"""The method of multipliers, for a channel with kinks or constraints.

The channel's prox at p = A x - s·τ defines a smooth loss of A x, which the active-set method
minimises. Its slope there is the next s. On a linear programme this ends in finitely many rounds.
"""

from collections.abc import Callable
from itertools import islice
from typing import Any

import numpy as np

from fastgamp._runtime.arrays import Array
from fastgamp.engine.certificates.kinks import with_multiplier
from fastgamp.engine.model import Iterate, Iterates
from fastgamp.engine.problem import Problem
from fastgamp.kernels.block import Belief
from fastgamp.methods.active_set import steps as active_set
from fastgamp.methods.convex.balance import first_step

# A smaller τ speeds the rounds, but s = (z - p)/τ must stay clear of the rounding of z.
_SHRINK, _CLEARANCE = 0.2, 1e-14
_MOST_STEPS, _MOST_IDLE_ROUNDS = 100, 30


def start(problem: Problem) -> Iterates:
    A, m, x, tol = problem.A, problem.y.size, problem.init, 0.3 * problem.tol or 1e-7
    s, p_var, best, idle = np.zeros(m), np.full(m, 1 / first_step(problem)), np.inf, 0
    while idle < _MOST_IDLE_ROUNDS or problem.tol == 0:
        # A round need not be solved much more closely than the last one came.
        inner: Any = problem.replaced(
            output=_smoothed(problem, s, p_var), is_smooth=True, init=x,
            tol=max(tol, 0.01 * min(best, 0.1)),
        )  # fmt: skip
        last: Any = None
        for last in islice(active_set.start(inner), _MOST_STEPS):
            if last.residual <= inner.tol:
                break
        x = last.x
        ax, terms = A.forward(x, x**2)
        z = inner.output(ax, None)
        residual = with_multiplier(problem, x, z.mean, z.s)
        yield Iterate(residual, x, last.x_var, z.mean, s=z.s, certified=True)
        idle, best = (0, residual) if residual < 0.9 * best else (idle + 1, best)
        s, size = z.s, np.sqrt(terms) + np.abs(z.mean)
        least = _CLEARANCE / tol * size / (np.abs(s) + 1e-3 * np.abs(s).mean() + 1e-300)
        p_var = np.clip(least, _SHRINK * p_var, p_var)
    return "it could not get closer to a minimum"


def _smoothed(problem: Problem, s: Array, p_var: Array) -> Callable[[Array, Any], Belief]:
    return lambda ax, _: problem.output(ax - s * p_var, p_var)
