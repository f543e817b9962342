"""Keeps GAMP's variances from falling faster than its error, as they can when noise is low.

A prior that pools the evidence of many coordinates would take that excess error for signal, and
settle on a wrong support. Dividing s, Aᴴs and 1/τr by one factor leaves r and the Onsager term as
they are. The factor is 1 once s is still, so the fixed points are GAMP's.
"""

from fastgamp._families.base import SUM_PRODUCT
from fastgamp._runtime.arrays import Array
from fastgamp._runtime.compile import inner_loop
from fastgamp.engine.problem import Problem
from fastgamp.kernels.special import square

# The excess counts in full while s changes by the inverse of this share of its energy.
_MOVING = 5.0
# An excess up to this factor is chance, and harmless.
_HARMLESS = 1.15


def columns(problem: Problem) -> int:
    """Those of x, each of which gets a factor; or 0 if none is needed."""
    is_needed = problem.mode == SUM_PRODUCT and problem.damping is None
    return problem.A.copies * (is_needed and not problem.prior.is_separable)


@inner_loop
def temper(
    k: int, earlier: Array, s: Array, s_var: Array, gradient: Array, precision: Array
) -> None:
    for c in range(k):
        seen = expected = moved = 0.0
        for i in range(c, s.size, k):
            seen, expected = seen + square(s[i]), expected + s_var[i]
            moved += square(s[i] - earlier[i])
        if seen > _HARMLESS * expected > 0.0:
            excess = seen / (_HARMLESS * expected) - 1.0
            share = 1.0 / (1.0 + excess * min(_MOVING * moved / seen, 1.0))
            for i in range(c, s.size, k):
                s[i] *= share
            for j in range(c, gradient.size, k):
                gradient[j], precision[j] = share * gradient[j], share * precision[j]
