"""Step sizes for primal-dual methods."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fastgamp._runtime.arrays import Array
from fastgamp._runtime.compile import inner_loop
from fastgamp._runtime.norms import copy, distance, relative
from fastgamp.engine.problem import Problem
from fastgamp.operators.factors.ridge import lanczos_rule

# So many Lanczos steps approach ‖A‖² from below, to within this margin.
_LANCZOS_STEPS, _MARGIN = 12, 1.1
_COUNT, _DUE = 1, 2
# The fewest iterations between two changes, and the most by which one multiplies the step².
_INTERVAL, _MOST = 8, 25.0


def first_step(problem: Problem) -> float:
    """The channel's curvature when z is known to about a third of its size."""
    m = problem.y.size
    p_var = 0.1 * problem.channel.z_scale(problem.y)
    curvature = problem.output(np.zeros(m, problem.dtype), np.full(m, p_var)).s_var
    return float(np.mean(np.abs(curvature))) or 1 / p_var


def norm_bound(problem: Problem, scaled: Callable[[Array], Array]) -> float:
    """A bound on ‖A·T‖², where `scaled` multiplies by the symmetric T."""
    A = problem.A
    probe = np.random.default_rng(0).standard_normal(A.shape[1]).astype(problem.dtype)
    values = lanczos_rule(lambda x: scaled(A.normal_times(scaled(x))[1]), probe, _LANCZOS_STEPS)[0]
    return _MARGIN * values.max() or 1.0


class Balance(NamedTuple):
    """Tracks the ratio of the distances that a dual and a primal variable travel.

    It changes at growing intervals, so that the method's convergence proof applies in between.
    """

    numbers: Array
    """The step, the iterations so far, and that of the next change."""
    primal: Array
    dual: Array

    @classmethod
    def of(cls, step: float, is_fixed: bool, primal: Array, dual: Array) -> "Balance":
        numbers = np.array([step, 0, math.inf if is_fixed else 1], float)
        return cls(numbers, np.empty_like(primal), np.empty_like(dual))


@inner_loop
def rebalance(balance: Balance, primal: Array, dual: Array) -> bool:
    """Note an iteration, and say whether the step changed."""
    numbers = balance.numbers
    numbers[_COUNT] += 1
    if numbers[_COUNT] < numbers[_DUE]:
        return False
    numbers[_DUE] += max(_INTERVAL, numbers[_COUNT] // 4)
    moves = distance(dual, balance.dual), distance(primal, balance.primal)
    copy(primal, balance.primal)
    copy(dual, balance.dual)
    if numbers[_COUNT] == 1 or moves[0] == moves[1] == 0.0:
        return False
    numbers[0] *= math.sqrt(min(max(relative(*moves) / numbers[0], 1 / _MOST), _MOST))
    return True
