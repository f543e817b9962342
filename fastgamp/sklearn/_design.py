"""The matrix that the Bayesian estimators solve with, made from X."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse

from fastgamp._runtime.arrays import Array, densely, quotient
from fastgamp.operators import Operator, hstack, prepare
from fastgamp.operators.scaled import Scaled
from fastgamp.sklearn import _centering, _shared

# A dense X of so many entries is copied, which makes each iteration cheaper, unless it is compact.
_MOST_COPIED, _MOST_COPIED_COMPACT = 4e6, 1e5
_BAND_ENTRIES = 500_000
# Shares of non-zeros: above which a sparse column is centred, and below which a column is rare.
_FILLED, _RARE = 0.25, 0.1


class Design:
    """Maps X to standardized columns, then its covariates once more, then a column of ones.

    Covariates are 0 in the first block. In sparse input only the columns that are mostly filled are
    centred, which keeps it sparse.
    """

    # For one that release 0.1 pickled.
    covariates: Array = np.zeros(0, int)
    means: Array | None = None

    def __init__(
        self, X: Operator, weights: Array, fit_intercept: bool, covariates: Array,
        spares_rare: bool,
    ) -> None:  # fmt: skip
        """With `spares_rare`, a column that is seldom non-zero is not magnified for that."""
        shares, n = weights / weights.sum(), X.shape[1]
        centred, self.means = _centering.centered(X, weights, n)
        var = centred.adjoint(shares, shares)[1]
        std = np.sqrt(np.where(var <= (1e-14 * self.means) ** 2, 0.0, var))
        mean, std = (self.means, std) if fit_intercept else (0 * std, np.hypot(self.means, std))
        filled: Any = 1.0
        if is_plain_sparse(X) or spares_rare:
            filled = sum((X.rows(rows) != 0).T @ shares[rows] for rows in _bands(X))
        self.scale = quotient(np.sqrt(np.minimum(filled / _RARE, 1)) if spares_rare else 1.0, std)
        self.center = mean * (filled > _FILLED) if is_plain_sparse(X) else mean
        self.energy = float(np.sum(np.where(std > 0, std * self.scale, 1.0) ** 2))
        """The sum of the columns' variances, in which a constant one counts as 1."""
        self.fit_intercept, self.covariates = fit_intercept, covariates

    @property
    def flat(self) -> int:
        """The number of columns after the first block."""
        return self.covariates.size + self.fit_intercept

    @property
    def _first_scale(self) -> Array:
        return np.where(np.isin(np.arange(self.scale.size), self.covariates), 0.0, self.scale)

    def _last(self, covariates: Any) -> Array:
        scaled = (densely(covariates) - self.center[self.covariates]) * self.scale[self.covariates]
        return _shared.with_ones(scaled) if self.fit_intercept else scaled

    def __call__(self, X: Any) -> Any:
        """A copy in double precision."""
        last = self._last(X[:, self.covariates])
        if not sparse.issparse(X):
            return np.hstack([(X - self.center) * self._first_scale, last])
        ones = sparse.csr_array(np.ones((X.shape[0], 1)))
        X = (X - ones @ sparse.csr_array(self.center[None])) @ sparse.diags_array(self._first_scale)
        return sparse.hstack([X, last], format="csr")

    def operator(self, X: Operator) -> Operator:
        if is_plain_sparse(X) or X.shape[0] * X.shape[1] <= (
            _MOST_COPIED_COMPACT if X.is_compact else _MOST_COPIED
        ):
            return prepare(self(X.rows(slice(None))))
        first = Scaled(X.centered(self.center), self._first_scale)
        return prepare(hstack([first, self._last(X.columns(self.covariates))]))

    def bands(self, X: Operator) -> Iterator[Any]:
        """The design's rows, some at a time."""
        return (self(X.rows(rows)) for rows in _bands(X))

    def of_columns(self, values: Array) -> Array:
        """Rows with an entry for each column of the design, put in the order of X's."""
        n = self.scale.size
        own = values[:, :n].copy()
        own[:, self.covariates] = values[:, n : n + self.covariates.size]
        return own


def _bands(X: Operator) -> Iterator[slice]:
    height = X.shape[0] if is_plain_sparse(X) else max(8, _BAND_ENTRIES // X.shape[1])
    return (slice(top, top + height) for top in range(0, X.shape[0], height))


def is_plain_sparse(X: Operator) -> bool:
    return X.is_sparse and X.nonzeros == X.entries


def covariates_of(chosen: Any, n: int, names: Any) -> Array:
    """The column indices that `always_include` stands for."""
    if chosen is None:
        return np.zeros(0, int)
    given = np.atleast_1d(np.asarray(sorted(chosen) if isinstance(chosen, set) else chosen))
    if given.dtype == bool and given.shape == (n,):
        return np.flatnonzero(given)
    if given.ndim == 1 and given.size and all(isinstance(name, str) for name in given.tolist()):
        if unknown := [k for k in given.tolist() if names is None or k not in names]:
            raise ValueError(f"always_include names {unknown}, but X has no such column")
        return np.flatnonzero(np.isin(names, given))
    if given.ndim != 1 or (given.size and given.dtype.kind not in "iu"):
        raise TypeError(
            f"always_include must be column indices, names or a mask of {n}, not {chosen!r}"
        )
    if outside := [k for k in given.tolist() if not -n <= k < n]:
        raise ValueError(f"always_include has {outside}, but X has {n} columns")
    return np.unique(given.astype(int) % n)
