"""Step sizes for primal-dual methods."""

import math

import numpy as np

from fastgamp._runtime.arrays import Array
from fastgamp._runtime.norms import norm, relative
from fastgamp.engine.problem import Problem


def first_step(problem: Problem) -> float:
    """The channel's curvature when z is known to about a third of its size."""
    m = problem.y.size
    p_var = 0.1 * problem.channel.z_scale(problem.y)
    curvature = problem.output(np.zeros(m, problem.dtype), np.full(m, p_var)).s_var
    return float(np.mean(np.abs(curvature))) or 1 / p_var


class Balance:
    """Tracks the ratio of the distances that a dual and a primal variable travel.

    It changes at growing intervals, so that the method's convergence proof applies in between.
    """

    def __init__(self, step: float, fixed: bool = False) -> None:
        self.step, self.fixed = step, fixed
        self._count, self._due = 0, 1
        self._marks: tuple[Array, Array] | None = None

    def update(self, primal: Array, dual: Array) -> bool:
        """Note an iteration, and say whether the step changed."""
        self._count += 1
        if self.fixed or self._count < self._due:
            return False
        self._due += max(8, self._count // 4)
        marks, self._marks = self._marks, (primal, dual)
        if marks is None:
            return False
        ratio = relative(norm(dual - marks[1]), norm(primal - marks[0]))
        if ratio == 0 and norm(primal - marks[0]) == 0:
            return False
        self.step *= math.sqrt(min(max(ratio / self.step, 0.04), 25))
        return True
