"""What the estimators share."""

import warnings
from numbers import Number
from typing import Any

import numpy as np
from scipy import sparse, special
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import check_array
from sklearn.utils.multiclass import check_classification_targets

from fastgamp._arrays import Array, require
from fastgamp.result import Result

SPARSE = ["csr", "csc"]
FLOATS = [np.float64, np.float32]
FINEST_TOL = 1e-13
"""Below this a residual is rounding error, which no number of iterations removes."""


def compact(X: Any) -> Any:
    """A sparse array, unless the same entries take no more room as a dense one."""
    if not sparse.issparse(X):
        return X
    if 3 * X.nnz >= 2 * X.shape[0] * X.shape[1]:
        return X.toarray()
    return sparse.csc_array(X) if X.format == "csc" else sparse.csr_array(X)


def with_ones(X: Any) -> Any:
    """X with a last column of ones."""
    ones = np.ones((X.shape[0], 1), X.dtype)
    return sparse.hstack([X, ones], format="csr") if sparse.issparse(X) else np.hstack([X, ones])


def checked_weights(sample_weight: Any, m: int) -> Array:
    if sample_weight is None or isinstance(sample_weight, Number):
        sample_weight = np.full(m, 1.0 if sample_weight is None else sample_weight)
    weights = check_array(sample_weight, ensure_2d=False, dtype=float, input_name="sample_weight")
    if weights.shape != (m,):
        raise ValueError(f"sample_weight has shape {weights.shape}, but X has {m} rows")
    require(weights >= 0, weights, "sample_weight", "must not be negative")
    if not weights.any():
        raise ValueError("sample weights must not all be zero")
    return weights


def counted_rows(X: Any, y: Array, weights: Array) -> tuple[Any, Array, Array]:
    """The rows whose weight is not 0."""
    kept = weights > 0
    return (X, y, weights) if kept.all() else (X[kept], y[kept], weights[kept])


def indicators(y: Array) -> tuple[Array, Array]:
    """The classes, and a column of labels for each one against the rest; for two, the second's."""
    check_classification_targets(y)
    classes, index = np.unique(y, return_inverse=True)
    if classes.size < 2:
        raise ValueError(f"y needs at least 2 classes, but has only one class: {classes[0]!r}")
    columns = index[:, None] == np.arange(classes.size)
    return classes, columns[:, 1:] if classes.size == 2 else columns


def warn_unconverged(estimator: Any, result: Result) -> None:
    warnings.warn(
        f"{type(estimator).__name__} did not converge: {result.message}, with a residual of "
        f"{np.max(result.residual):.2g}. Try a larger max_iter or tol, or more regularisation.",
        ConvergenceWarning,
        stacklevel=3,
    )


def probabilities(log_link: Any, scores: Array) -> Array:
    """Each class's probability against the rest, normalised."""
    scores = np.column_stack([-scores, scores]) if scores.ndim == 1 else scores
    return special.softmax(log_link(scores), axis=1)
