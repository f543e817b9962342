"""A least-squares fit for each of many penalties in turn, on one working set."""

from collections.abc import Iterator, Sequence

import numpy as np

from fastgamp._runtime.arrays import Array
from fastgamp._runtime.norms import inner
from fastgamp.engine.model import MOST_SKIPPED
from fastgamp.methods.active_set.least_squares import PAUSED, REACHED, LeastSquares
from fastgamp.methods.active_set.quadratic import Model
from fastgamp.methods.active_set.working_set import WorkingSet
from fastgamp.operators.base import Operator


def minimisers(
    A: Operator, y: Array, weights: Array, rates: Sequence[tuple[float, float]], positive: bool,
    tol: float, max_iter: int, memory: float,
) -> Iterator[tuple[Array, bool]]:  # fmt: skip
    """Minimise Σ weights·(y - A x)²/2 + l1·‖x‖₁ + l2·‖x‖²/2 for each (l1, l2), from the last x.

    Yields x, which the next fit overwrites, and whether its duality gap is within `tol` times the
    objective at x = 0. The columns, their Gram matrix and its factor carry over.
    """
    n, s = A.shape[1], weights * y
    penalty = np.zeros((5, n))
    penalty[3], penalty[4] = 0.0 if positive else -np.inf, np.inf
    working, (gradient, curvature) = WorkingSet(A, memory, penalty), A.adjoint(s, weights)
    model = working.load(Model(np.zeros(n), gradient, curvature, penalty, s, weights))
    descent, unit, status = LeastSquares(working), 0.5 * inner(s, y), PAUSED
    for l1, l2 in rates:
        if l2 != penalty[1, 0]:
            working.forget_factor()
        penalty[0], penalty[1], left, status = l1, l2, max_iter, PAUSED
        descent.aim(tol, has_gradient=True, unit=unit)
        while status == PAUSED and left > 0:
            try:
                status, residuals = descent.advance(min(left, MOST_SKIPPED))
            except MemoryError:
                break
            left -= residuals.size
        yield model.x, status == REACHED
