"""The held-out error of an elastic net along its path, on one fold."""

import threading
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, sparse

from fastgamp import channels, priors
from fastgamp._runtime import crew
from fastgamp._runtime.arrays import Array
from fastgamp._solve import quietly, solve
from fastgamp.methods.active_set.path import minimisers
from fastgamp.operators import Operator
from fastgamp.operators.convert import as_operator
from fastgamp.options import Auto
from fastgamp.sklearn import _centering, _shared

# With so many rows for each column, a square root of the Gram matrix is quicker to read than X.
_TALL = 2
# The gap aims this far within scikit-learn's, so that rounding of the scores cannot choose alpha.
_MARGIN = 0.1


class Settings(NamedTuple):
    fit_intercept: bool
    positive: bool
    tol: float
    max_iter: int


class Training(NamedTuple):
    """Centred data, and weights that sum to 1."""

    A: Operator
    y: Array
    weights: Array
    x_mean: Array
    y_mean: float

    @classmethod
    def of(cls, X: Any, y: Array, weights: Array, fit_intercept: bool) -> "Training":
        if not weights.any():
            raise ValueError("sample weights must not all be zero in the training rows of a fold")
        X, y, weights = _shared.counted_rows(X, y, weights)
        A, weights = as_operator(X), weights / weights.sum()
        if not fit_intercept:
            return cls(A, y, weights, np.zeros(X.shape[1]), 0.0)
        A, x_mean = _centering.centered(A, weights, X.shape[1])
        y_mean = float(_centering.means(y[:, None], weights)[0])
        return cls(A, y - y_mean, weights, x_mean, y_mean)

    def reduced(self) -> "Training":
        """Data with the same loss at every x, and if they are tall, no more rows than columns."""
        (m, n), A = self.A.shape, self.A
        if A.is_sparse or m <= _TALL * n:
            return self
        rows = np.column_stack([A.rows(slice(None)), self.y])
        rows *= np.sqrt(self.weights)[:, None]
        gram = rows.T @ rows
        scale = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1.0))
        upper, order, rank, _ = linalg.lapack.dpstrf(gram / scale / scale[:, None], tol=1e-15)
        root = np.zeros((max(rank, 1), n + 1))
        root[:rank, order - 1] = np.triu(upper)[:rank]
        root *= scale
        A = as_operator(np.ascontiguousarray(root[:, :n]))
        return self._replace(A=A, y=root[:, n].copy(), weights=np.ones(len(root)))


class Path(NamedTuple):
    errors: Array
    coefs: Any
    """A sparse row for each penalty."""
    misses: int
    """How many fits did not converge."""


def held_out(
    X: Any, y: Array, weights: Array, split: tuple[Array, Array], rates: list[tuple[float, float]],
    settings: Settings, stop: threading.Event,
) -> Path:  # fmt: skip
    train, test = split
    own = Training.of(X[train], y[train], weights[train], settings.fit_intercept).reduced()
    tol, misses = max(_MARGIN * settings.tol, _shared.FINEST_TOL), 0
    options: Any = settings.positive, tol, settings.max_iter, Auto().memory
    supports, values = [], []
    for pair, (x, is_reached) in zip(rates, minimisers(*own[:3], rates, *options), strict=True):
        if stop.is_set():
            raise crew.Stopped
        if not is_reached:
            model = priors.ElasticNet(*pair, settings.positive), channels.Gaussian(1 / own.weights)
            with quietly():
                result = solve(
                    own.A, own.y, *model, mode="max-sum", init=x,
                    tol=max(settings.tol, _shared.FINEST_TOL), max_iter=settings.max_iter,
                )  # fmt: skip
            x, misses = result.x, misses + (not result.converged)
        supports.append(np.flatnonzero(x))
        values.append(x[supports[-1]])
    starts = np.cumsum([0, *map(len, supports)])
    arrays = np.concatenate(values), np.concatenate(supports), starts
    coefs = sparse.csr_array(arrays, shape=(len(rates), X.shape[1]))
    used = np.unique(coefs.indices)
    rows, slopes = X[test][:, used], coefs[:, used].toarray().T
    if sparse.issparse(rows):
        fit = rows @ slopes - own.x_mean[used] @ slopes
    else:
        fit = (rows - own.x_mean[used]) @ slopes
    squares = (fit + (own.y_mean - y[test])[:, None]) ** 2
    if not weights[test].any():
        raise ValueError("sample weights must not all be zero in the test rows of a fold")
    return Path(np.average(squares, axis=0, weights=weights[test]), coefs, misses)
