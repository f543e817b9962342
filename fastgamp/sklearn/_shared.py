"""What the estimators share."""

import warnings
from numbers import Number
from typing import Any

import numpy as np
from scipy import sparse, special
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import check_array
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import validate_data

from fastgamp._runtime.arrays import Array, refuse_missing, require
from fastgamp.operators.convert import as_operator
from fastgamp.operators.sparse.convert import check_structure
from fastgamp.result import Result

SPARSE = ["csr", "csc"]
FLOATS = [np.float64, np.float32]
AS_STORED = [*FLOATS, np.int8]
FINEST_TOL = 1e-13
"""Below this a residual is rounding error, which no number of iterations removes."""
_LEAST_WEIGHT = 1e-150
"""Relative to the largest. Below it the square of a weight, or of its inverse, has no float."""


def screened(X: Any, imputes: bool = False) -> Any:
    """X, once it is known to hold nothing that scikit-learn's conversion would hide or trip on.

    A caller that `imputes` looks for missing genotypes itself.
    """
    refuse_missing(X, "X")
    X = np.asarray(X) if isinstance(X, np.matrix) else X
    if len(shape := getattr(X, "shape", ())) != 2 or 0 in shape:
        return X
    if sparse.issparse(X):
        check_structure(X)
    if hasattr(X, "select_dtypes"):
        is_int8 = [dtype == np.int8 for dtype in X.dtypes]
        if any(is_int8) and not imputes:
            as_operator(X.select_dtypes(np.int8)).check_entries("the int8 part of X")
    elif sparse.issparse(X) and X.dtype.kind in "iub":
        # SciPy would add duplicates up in place, and in a type that overflows.
        operator: Any = as_operator(X)
        operator.is_unchecked_int8 &= not imputes
        operator.check_entries("X")
        return operator.matrix
    elif isinstance(X, np.ndarray) and X.dtype == np.int8 and not imputes:
        as_operator(X).check_entries("X")
    return X


def validated(
    estimator: Any, X: Any, y: Any = "no_validation", imputes: bool = False, **options: Any
) -> Any:
    """scikit-learn's `validate_data`, which here also refuses missing values in disguise."""
    refuse_missing(y, "y")
    options = {"accept_sparse": SPARSE, "dtype": FLOATS} | options
    return validate_data(estimator, screened(X, imputes), y, **options)


def compact(X: Any) -> Any:
    """A sparse array, unless the same entries take no more room as a dense one."""
    if not sparse.issparse(X):
        return X
    if 3 * X.nnz >= 2 * X.shape[0] * X.shape[1]:
        return X.toarray()
    return sparse.csc_array(X) if X.format == "csc" else sparse.csr_array(X)


def float_type(X: Any) -> Any:
    """That of the coefficients."""
    return X.dtype if X.dtype.kind == "f" else np.float64


def with_ones(X: Any) -> Any:
    """X with a last column of ones."""
    ones = np.ones((X.shape[0], 1), X.dtype)
    return sparse.hstack([X, ones], format="csr") if sparse.issparse(X) else np.hstack([X, ones])


def checked_weights(sample_weight: Any, m: int) -> Array:
    refuse_missing(sample_weight, "sample_weight")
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
    """The rows whose weight is not negligible, with the largest weight made 1."""
    with np.errstate(under="ignore"):
        weights = weights / weights.max()
    kept = weights > _LEAST_WEIGHT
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
