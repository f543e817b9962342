"""What the estimators share."""

import warnings
from typing import Any

import numpy as np
from scipy import sparse, special
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import _check_sample_weight

from fastgamp._arrays import Array
from fastgamp.result import Result

SPARSE = ["csr", "csc"]
FLOATS = [np.float64, np.float32]


def refuse(estimator: Any, **reasons: tuple[Any, str]) -> None:
    """Raise an error for each named option that is not at its one supported value."""
    name = f"fastgamp's {type(estimator).__name__}"
    for option, (supported, reason) in reasons.items():
        value = getattr(estimator, option)
        if np.ndim(value) or value != supported:
            raise ValueError(f"{name} supports only {option}={supported!r}: {reason}")
    if getattr(estimator, "_skl_callbacks", None):
        raise ValueError(f"{name} does not support callbacks; fastgamp.solve takes one")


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


def checked_weights(sample_weight: Any, X: Any) -> Array:
    weights = _check_sample_weight(sample_weight, X, dtype=np.float64, ensure_non_negative=True)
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
