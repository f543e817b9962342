"""Columns of mean 0 and variance 1, without a copy."""

from numbers import Real
from typing import Any

import numpy as np

from fastgamp._runtime.arrays import Array, quotient
from fastgamp.operators.base import Operator
from fastgamp.operators.impute import imputed, recognised
from fastgamp.operators.scaled import Scaled


class Standardized(Scaled):
    """(A - mean)·diag(scale), where scale is 1/std, or 0 for a constant column."""

    def __init__(self, A: Operator) -> None:
        self.mean, self.std = column_statistics(A)
        super().__init__(A.centered(self.mean), quotient(1.0, self.std))
        self.column_energy = A.shape[0] * (self.std > 0).astype(float)


def column_statistics(A: Operator) -> tuple[Array, Array]:
    """Means and deviations, in two passes, the second of which also corrects the first's mean."""
    A.check_finite()
    m = A.shape[0]
    mean = A.column_totals[0].conj() / m
    sums, squares = A.centered(mean).column_totals
    error = np.abs(sums / m) ** 2
    var = squares / m - error
    is_constant = var <= 1e-6 * error + np.abs(4e-16 * mean) ** 2
    return mean + sums.conj() / m, np.sqrt(np.where(is_constant, 0, var))


def standardized(A: Any, missing: float | None = None) -> Standardized:
    """A with centred columns of unit variance (ddof 0), formed on the fly in each pass.

    A constant column becomes all zeros, so that its coordinate keeps its prior.

    Parameters
    ----------
    A : array_like, sparse matrix, memory map or Dask array
        It stays as it is stored. Only a sparse matrix with missing entries is copied.
    missing : float, optional
        Entries that equal it, or are NaN, count as the mean of their column's other entries. By
        default NaN, -127 and -128 do so among genotypes, which lie between 0 and 2.

    Returns
    -------
    Operator
        Accepted wherever A is. It has the columns' ``mean``, ``std`` and ``scale``, which is 1/std
        or 0. So ``x * scale`` are the coefficients of the raw columns.

    Examples
    --------
    >>> import numpy as np
    >>> import fastgamp as fg
    >>> B = fg.operators.standardized(np.array([[0, 5], [2, 5]], np.int8))
    >>> B.mean, B.std, B @ [1.0, 1.0]
    (array([1., 5.]), array([1., 0.]), array([-1.,  1.]))
    >>> fg.operators.standardized(np.array([[0], [-9], [1]], np.int8), missing=-9).mean
    array([0.5])
    """
    if missing is not None and (isinstance(missing, bool) or not isinstance(missing, Real)):
        raise TypeError(f"missing must be a number or None, not {missing!r}")
    if callable(getattr(A, "matvec", None)) or not getattr(A, "is_explicit", True):
        raise TypeError("standardized needs the entries of A, but A is matrix-free")
    return Standardized(recognised(A) if missing is None else imputed(A, missing))
