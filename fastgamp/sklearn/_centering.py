"""Takes weighted means from columns, so that a constant column becomes exactly 0."""

import numpy as np

from fastgamp._runtime.arrays import Array
from fastgamp.operators import Operator
from fastgamp.operators.sparse.matrix import CSR, CenteredCSR

# A mean's rounding, about 1e-14 of it, is negligible against a deviation of more than 1e-3 of it.
_NEARLY_CONSTANT = 1 - 1e-6


def centered(A: Operator, weights: Array, count: int) -> tuple[Operator, Array]:
    """A less the weighted means of its first `count` columns, and those means."""
    shares, chosen = weights / weights.sum(), np.arange(A.shape[1]) < count
    uneven = shares if shares.min() < shares.max() else None

    def less(center: Array) -> Operator:
        return CenteredCSR(A, center, uneven) if isinstance(A, CSR) else A.centered(center)

    mean, square = A.adjoint(shares, shares)
    if not np.isfinite(square).all():
        A.check_entries("X")
    mean *= chosen
    if np.any(mean**2 > _NEARLY_CONSTANT * square):
        mean += less(mean).adjoint_times(shares) * chosen
    return less(mean), mean[:count]


def means(Y: Array, shares: Array) -> Array:
    """The weighted mean of each column, corrected by a second pass."""
    rough = np.einsum("i,ik->k", shares, Y)
    return rough + np.einsum("i,ik->k", shares, Y - rough)
