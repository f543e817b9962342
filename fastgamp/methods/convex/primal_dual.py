"""Chambolle and Pock's method for total variation, over-relaxed, with the whole prox in each step.

Products with A cost far more than steps towards the prox, so it takes many of those for each.
"""

import math
from typing import Any

import numpy as np

from fastgamp._runtime.arrays import Array
from fastgamp._runtime.compile import loop
from fastgamp._runtime.norms import inner, norm
from fastgamp.engine.certificates.variation import Gap
from fastgamp.engine.model import Iterate, Iterates
from fastgamp.engine.problem import Problem
from fastgamp.methods.convex.balance import norm_bound

_RELAXATION = 1.7
# The first step times the rate, over the contrast of x.
_FIRST_STEP = 0.15
# Steps towards the prox at first, and their most times the size of x. Large flat regions need many,
# so they grow by the factor whenever the gap has not halved, after some iterations.
_INNER, _MOST_WORK, _MORE_INNER, _GRACE = 20, 2e8, 1.6, 40
# From so many steps on, single precision may be what holds the gap open.
_FINE_FROM = 100
# The fewest iterations between two looks at the gap and the step, and the most that changes by.
_INTERVAL, _MOST_CHANGE = 10, 3.0


def start(problem: Problem) -> Iterates:
    A, gap, tol = problem.A, Gap(problem), problem.tol
    kernel: Any = problem.input
    kernel.begin(tol)
    (m, n), (bound, level_share) = A.shape, _norms(problem, gap.level)
    z, shift = gap.balanced(np.zeros(m, problem.dtype), 1e-6 * gap.unit * (not problem.is_smooth))
    x = np.full(n, shift if shift == shift else 0.0, problem.dtype)
    ax = x[0] * gap.level
    # A large rate leaves only a constant, which the iteration would merely approach.
    if tol and (residual := gap(x, ax, z.mean, z.s, kernel.dual)) <= tol:
        yield Iterate(residual, x, z=ax, s=z.s, certified=True)
    step = _FIRST_STEP * _contrast(problem, gap, ax) / kernel.rate
    s = np.zeros(m, problem.dtype)
    if problem.init is not None:
        x, _, s = problem.start()
        ax = A.times(x)
    state = [x, ax, s, A.adjoint_times(s) if s.any() else 0 * x]
    count, due, residual, marks, inner_steps = 0, _INTERVAL, 1.0, None, _INNER
    while True:
        (x, ax, s, gradient), count = state, count + 1
        r = x + step * gradient
        if level_share < 1:
            r -= step * (1 - level_share) * gradient.mean()
        new = kernel.approach(r, step, inner_steps)
        image, p_var = A.times(new), step * bound
        z = problem.output(2 * image - ax - s * p_var, np.full(m, p_var))
        for old, own in zip(state, (new, image, z.s, A.adjoint_times(z.s)), strict=True):
            _relax(old.view(float), own.view(float))
        if is_due := count >= due:
            before, residual = residual, gap(new, image, z.mean, z.s, kernel.dual)
            if marks and (moves := (norm(new - marks[0]), norm(z.s - marks[1])))[0] * moves[1] > 0:
                change = math.sqrt(moves[0] / (moves[1] * math.sqrt(bound) * step))
                step *= min(max(change, 1 / _MOST_CHANGE), _MOST_CHANGE)
            if count > _GRACE and tol and residual > max(0.5 * before, 3 * tol * (count < 200)):
                inner_steps = max(
                    _INNER, int(min(_MORE_INNER * inner_steps, _MOST_WORK / n, 100 * n))
                )
                if inner_steps > _FINE_FROM:
                    kernel.refine()
                    gap.spare.refine()
            due += _wait(count, marks[2] if marks else 0, before, residual, tol)
            marks = new, z.s, count
        yield Iterate(residual, new, z=image if is_due else z.mean, s=z.s, certified=is_due)


@loop
def _relax(old: Array, new: Array) -> None:
    for k in range(old.size):
        old[k] += _RELAXATION * (new[k] - old[k])


def _wait(count: int, earlier: int, before: float, gap: float, tol: float) -> int:
    """The iterations until the next look: those that the gap's fall predicts, if they are few."""
    longest = max(_INTERVAL, count // 3)
    if not 0 < tol < gap < before:
        return longest
    needed = (count - earlier) * math.log(gap / tol) / math.log(before / gap)
    return min(longest, 3 + int(needed))


def _contrast(problem: Problem, gap: Gap, ax: Array) -> float:
    """The deviation of an x that would explain what a constant does not."""
    A, misfit = problem.A, problem.y - ax
    energy = inner(misfit, misfit) if problem.channel.is_additive else gap.unit * ax.size
    rest = A.column_energy.sum() - inner(gap.level, gap.level) / A.shape[1]
    return math.sqrt(energy / rest) if energy > 0 and rest > 0 else 1.0


def _norms(problem: Problem, level: Array) -> tuple[float, float]:
    """A bound on ‖A·T½‖², and T's factor on a constant. T is otherwise the identity.

    Patterns of zeros and ones make so much of a constant that it would shorten every step.
    """
    A, n = problem.A, problem.A.shape[1]
    if A.gain:
        return A.gain, 1.0
    of_level = inner(level, level) / n
    typical = (A.column_energy.sum() - of_level) / min(A.shape)
    share = min(1.0, typical / of_level) if typical > 1e-9 * of_level > 0 else 1.0
    share = share if share < 0.1 else 1.0
    return norm_bound(problem, lambda x: x - (1 - math.sqrt(share)) * x.mean()), share
