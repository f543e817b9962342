"""Drop-in LogisticRegression."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy import sparse, special
from sklearn import linear_model
from sklearn.utils.class_weight import compute_class_weight
from sklearn.utils.validation import validate_data

from fastgamp import channels, priors
from fastgamp._arrays import Array, densely
from fastgamp._model import MAX_SUM, POSITIVE, Parameter
from fastgamp._solve import quietly, solve
from fastgamp.kernels import logistic
from fastgamp.operators import prepare
from fastgamp.sklearn import _shared


@dataclass(frozen=True, eq=False, repr=False)
class _WeightedLogistic(channels.Logistic):
    weight: Parameter = 1.0

    domains = {"weight": POSITIVE}
    kernels = {MAX_SUM: logistic.weighted_prox}


class LogisticRegression(linear_model.LogisticRegression):
    """Minimises C·Σ log-loss + l1_ratio·‖w‖₁ + (1 - l1_ratio)·‖w‖²/2, with a free intercept.

    It has the parameters and attributes of `sklearn.linear_model.LogisticRegression`, with these
    differences:

    - More than two classes are fitted one against the rest, and not as a multinomial.
    - `solver` only names the objective, which every solver but ``"liblinear"`` shares. That one
      penalises the intercept, and is refused unless ``fit_intercept=False``.
    - `dual` and `intercept_scaling` are refused. `n_jobs` sets the threads; `verbose` shows a bar.

    Examples
    --------
    >>> from fastgamp.sklearn import LogisticRegression
    >>> model = LogisticRegression().fit([[0], [1], [2], [3]], ["no", "no", "yes", "yes"])
    >>> model.predict([[0.5], [2.5]]).tolist()
    ['no', 'yes']
    """

    coef_: Any
    intercept_: Any

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the model.

        Parameters
        ----------
        X : array_like or sparse matrix, shape (m, n)
        y : array_like, shape (m,)
        sample_weight : array_like, optional

        Returns
        -------
        self

        Examples
        --------
        >>> from fastgamp.sklearn import LogisticRegression
        >>> LogisticRegression().fit([[0], [1]], [0, 1], sample_weight=[1, 3]).coef_.shape
        (1, 1)
        """
        self._check_options()
        X, y = validate_data(self, X, y, accept_sparse=_shared.SPARSE, dtype=_shared.FLOATS)
        classes, labels = _shared.indicators(y)
        weights = self._weights(_shared.checked_weights(sample_weight, X), classes, y)
        dtype, n = X.dtype, X.shape[1]
        X, labels, weights = _shared.counted_rows(_shared.compact(X), labels, weights)
        l1, l2 = self._rates()
        center, penalised = np.zeros(n), np.ones(n + self.fit_intercept)
        A = prepare(_shared.with_ones(X) if self.fit_intercept else X)
        if self.fit_intercept:
            # Centring only moves the intercept, and frees it from its tie to the other columns.
            center, penalised[n] = A.column_means(weights)[:n], 0
            A = A.centered(np.append(center, 0))
        start = None
        if self.warm_start and hasattr(self, "coef_"):
            coef = densely(sparse.csr_array(self.coef_))
            start = np.column_stack([coef, self.intercept_ + coef @ center]).T[: A.shape[1]]
        with quietly():
            result = solve(
                A, labels, priors.ElasticNet(l1 * penalised, l2 * penalised),
                _WeightedLogistic(weights), mode="max-sum", tol=max(self.tol / 100, 1e-11),
                max_iter=max(self.max_iter, 1), init=start, progress=bool(self.verbose),
                n_threads=self.n_jobs if (self.n_jobs or 0) > 0 else None,
            )  # fmt: skip
        if np.any(result.residual > max(self.tol, 1e-9)):
            _shared.warn_unconverged(self, result)
        self.classes_, self.coef_ = classes, result.x[:n].T.astype(dtype)
        shift = result.x[n] if self.fit_intercept else 0.0
        self.intercept_ = (shift - self.coef_ @ center).astype(dtype)
        self.n_iter_ = result.n_iter.max(keepdims=True).astype(np.int32)
        return self

    def _check_options(self) -> None:
        self._validate_params()
        _shared.refuse(
            self,
            dual=(False, "it solves the primal problem"),
            intercept_scaling=(1, "the intercept is never penalised"),
        )
        if self.solver == "liblinear" and self.fit_intercept:
            raise ValueError(
                "fastgamp's LogisticRegression does not support solver='liblinear', which "
                "penalises the intercept; leave solver out, since every penalty works without it"
            )
        if getattr(self, "multi_class", None) == "multinomial":
            raise ValueError(
                "multi_class='multinomial' is not supported, only one against the rest"
            )

    def _rates(self) -> tuple[float, float]:
        penalty = getattr(self, "penalty", "deprecated")
        if penalty == "elasticnet" and self.l1_ratio is None:
            raise ValueError("penalty='elasticnet' needs an l1_ratio")
        ratio = {"l1": 1.0, "l2": 0.0}.get(penalty, self.l1_ratio or 0.0)
        if self.l1_ratio and ratio != self.l1_ratio:
            raise ValueError(f"penalty={penalty!r} contradicts l1_ratio={self.l1_ratio}")
        rate = 0.0 if penalty is None else 1 / self.C
        return rate * ratio, rate * (1 - ratio)

    def _weights(self, weights: Array, classes: Array, y: Array) -> Array:
        index = np.searchsorted(classes, y)
        if self.class_weight == "balanced":
            totals = np.bincount(index, weights)
            by_class = totals.sum() / (classes.size * np.where(totals > 0, totals, 1))
        else:
            by_class = compute_class_weight(self.class_weight, classes=classes, y=y)
        if by_class.min() < 0 or not (weights * by_class[index]).any():
            raise ValueError("class weights must not be negative, nor leave every weight zero")
        return weights * by_class[index]

    def predict_proba(self, X: Any) -> Array:
        """The probability of each class.

        Parameters
        ----------
        X : array_like or sparse matrix, shape (m, n)

        Returns
        -------
        ndarray, shape (m, n_classes)

        Examples
        --------
        >>> from fastgamp.sklearn import LogisticRegression
        >>> LogisticRegression().fit([[0], [1]], [0, 1]).predict_proba([[0.5]]).round(3)
        array([[0.5, 0.5]])
        """
        return _shared.probabilities(special.log_expit, self.decision_function(X))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.array_api_support, tags.classifier_tags.multi_class = False, True
        return tags
