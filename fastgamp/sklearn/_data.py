"""What the Bayesian estimators take as X, y and weights, without a copy of X in a wider type."""

from typing import Any

import numpy as np
from sklearn.utils import check_array, column_or_1d

from fastgamp._runtime.arrays import Array, refuse_missing
from fastgamp.operators import Operator
from fastgamp.operators.impute import recognised
from fastgamp.sklearn import _shared

# Whole weights repeat their rows while that makes at most so many entries, which is then exact.
_MOST_REPEATED = 4e6
# The weight of a row that an operator cannot drop, against the largest.
_LEAST_WEIGHT = 1e-10


def for_fitting(
    estimator: Any, X: Any, y: Any, sample_weight: Any, **options: Any
) -> tuple[Operator, Array, Array]:
    if isinstance(X, Operator):
        refuse_missing(y, "y")
        y = column_or_1d(check_array(y, ensure_2d=False, dtype=None, input_name="y"), warn=True)
        if len(y) != X.shape[0]:
            raise ValueError(f"X has shape {X.shape}, but y has {len(y)} entries")
        weights = _shared.checked_weights(sample_weight, len(y))
        vars(estimator).pop("feature_names_in_", None)
        estimator.n_features_in_ = X.shape[1]
        return _checked(X), y, np.maximum(weights, _LEAST_WEIGHT * weights.max())
    X, y = _shared.validated(estimator, X, y, True, dtype=_shared.AS_STORED, **options)
    X, weights = _shared.compact(X), _shared.checked_weights(sample_weight, len(y))
    rows = np.flatnonzero(weights > _LEAST_WEIGHT * weights.max())
    if (weights == weights.round()).all() and weights.sum() * X.shape[1] <= _MOST_REPEATED:
        rows, weights = rows.repeat(weights[rows].astype(int)), np.ones(len(y))
    if not np.array_equal(rows, np.arange(len(y))):
        X, y, weights = X[rows], y[rows], weights[rows]
    return recognised(X), y, weights


def for_predicting(estimator: Any, X: Any, means: Array | None) -> Operator:
    """A missing call reads as the mean that its column had in the fit."""
    if not isinstance(X, Operator):
        X = _shared.validated(estimator, X, imputes=True, dtype=_shared.AS_STORED, reset=False)
        return recognised(_shared.compact(X), means)
    if X.shape[1] != estimator.n_features_in_:
        raise ValueError(
            f"X has {X.shape[1]} features, but {type(estimator).__name__} is expecting "
            f"{estimator.n_features_in_} features as input"
        )
    return _checked(X)


def _checked(X: Operator) -> Operator:
    if X.is_complex or not X.is_explicit:
        raise TypeError("X must have real entries that can be read, and not be matrix-free")
    X.check_finite()
    return X
