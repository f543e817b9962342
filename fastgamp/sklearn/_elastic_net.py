"""Drop-in Lasso and ElasticNet."""

from typing import Any, NamedTuple, Self

import numpy as np
from sklearn import linear_model
from sklearn.utils import InputTags, RegressorTags, Tags, TargetTags

from fastgamp import channels, priors
from fastgamp._families.base import MAX_SUM
from fastgamp._runtime.arrays import Array
from fastgamp._solve import quietly, solve
from fastgamp.operators import Operator
from fastgamp.operators.convert import as_operator
from fastgamp.result import Result
from fastgamp.sklearn import _centering, _parameters, _shared
from fastgamp.sklearn._parameters import FLAG, SEED, SHARE, SIZE, count_from, only

RULES = {
    "alpha": SIZE,
    "l1_ratio": SHARE,
    "fit_intercept": FLAG,
    "precompute": only(False, "it builds the part of the Gram matrix that it needs"),
    "max_iter": count_from(1),
    "copy_X": FLAG,
    "tol": SIZE,
    "warm_start": FLAG,
    "positive": FLAG,
    "random_state": SEED,
    "selection": only("cyclic", "it takes Newton steps, in no random order"),
}


class Data(NamedTuple):
    """A least-squares problem without its intercept. The weights sum to 1."""

    A: Operator
    Y: Array
    weights: Array
    x_mean: Array
    y_mean: Array
    dtype: Any
    is_flat: bool
    """Whether y was given as a vector."""

    def intercepts(self, x: Array) -> Array:
        """From x before it is rounded to float32, since a large mean would multiply that error."""
        return (self.y_mean - np.einsum("jk,j->k", x, self.x_mean)).astype(self.dtype)


def centered_data(estimator: Any, X: Any, y: Any, sample_weight: Any) -> Data:
    X, y = _shared.validated(
        estimator, X, y, multi_output=True, y_numeric=True, ensure_all_finite=False,
        dtype=_shared.AS_STORED,
    )  # fmt: skip
    Y, weights = np.asarray(y, float).reshape(len(y), -1), np.ones(len(y))
    if sample_weight is not None:
        weights = _shared.checked_weights(sample_weight, len(y))
        as_operator(X).check_entries("X")  # Rows that are dropped must be finite too.
    dtype = _shared.float_type(X)
    X, Y, weights = _shared.counted_rows(_shared.compact(X), Y, weights)
    weights = weights / weights.sum()
    A, x_mean, y_mean = as_operator(X), np.zeros(X.shape[1]), np.zeros(Y.shape[1])
    if estimator.fit_intercept:
        A, x_mean = _centering.centered(A, weights, X.shape[1])
        Y = Y - (y_mean := _centering.means(Y, weights))
    A.check_entries("X")
    return Data(A, Y, weights, x_mean, y_mean, dtype, y.ndim == 1)


class _Fit:
    """The parameters and the fit. scikit-learn's class adds only what reads `coef_`."""

    def __init__(
        self, alpha: float = 1.0, *, l1_ratio: float = 0.5, fit_intercept: bool = True,
        precompute: bool = False, max_iter: int = 1000, copy_X: bool = True, tol: float = 1e-4,
        warm_start: bool = False, positive: bool = False, random_state: Any = None,
        selection: str = "cyclic",
    ) -> None:  # fmt: skip
        self.alpha, self.l1_ratio, self.fit_intercept = alpha, l1_ratio, fit_intercept
        self.precompute, self.max_iter, self.copy_X, self.tol = precompute, max_iter, copy_X, tol
        self.warm_start, self.positive = warm_start, positive
        self.random_state, self.selection = random_state, selection

    def __sklearn_tags__(self) -> Tags:
        return Tags(
            estimator_type="regressor", target_tags=TargetTags(required=True, multi_output=True),
            regressor_tags=RegressorTags(), input_tags=InputTags(sparse=True),
        )  # fmt: skip

    def fit(self, X: Any, y: Any, sample_weight: Any = None, check_input: bool = True) -> Self:
        """Fit the model.

        Parameters
        ----------
        X : array_like or sparse matrix, shape (m, n)
            Never modified. It is centred without a copy.
        y : array_like, shape (m,) or (m, k)
        sample_weight : array_like, optional
        check_input : bool
            Input is checked either way, in the pass that the solver makes anyway.

        Returns
        -------
        self

        Examples
        --------
        >>> from fastgamp.sklearn import Lasso
        >>> Lasso(0.1).fit([[0], [1], [2]], [0, 1, 2], sample_weight=[1, 2, 1]).coef_.round(2)
        array([0.8])
        """
        _parameters.check(self, RULES)
        data = centered_data(self, X, y, sample_weight)
        A, Y, weights = data.A, data.Y, data.weights
        result = self._minimise(A, Y, weights)

        gaps = np.array(
            [self._gap(A, *pair, weights) for pair in zip(result.x.T, Y.T, strict=True)]
        )
        if not np.all(result.residual <= self.tol):
            _shared.warn_unconverged(self, result)
        coef, intercept = result.x.T.astype(data.dtype), data.intercepts(result.x)
        single = len(coef) == 1
        self.coef_ = coef[0] if single else coef
        self.intercept_ = (
            (intercept[0] if data.is_flat else intercept) if self.fit_intercept else 0.0
        )
        self.n_iter_ = int(np.max(result.n_iter)) if single else np.asarray(result.n_iter).tolist()
        self.dual_gap_ = gaps[0] if single else gaps
        return self

    def predict(self, X: Any) -> Array:
        """The fitted linear function.

        Parameters
        ----------
        X : array_like or sparse matrix, shape (m, n)

        Returns
        -------
        ndarray, shape (m,) or (m, k)

        Examples
        --------
        >>> from fastgamp.sklearn import Lasso
        >>> Lasso(0.1).fit([[0], [1], [2]], [0, 1, 2]).predict([[1]])
        array([1.])
        """
        return super().predict(_shared.screened(X))  # type: ignore[misc]

    @property
    def _rates(self) -> tuple[float, float]:
        return self.alpha * self.l1_ratio, self.alpha * (1 - self.l1_ratio)

    def _minimise(self, A: Operator, Y: Array, weights: Array) -> Result:
        start = None
        if self.warm_start and hasattr(self, "coef_"):
            start = np.atleast_2d(self.coef_).T
        prior = priors.ElasticNet(*self._rates, bool(self.positive))
        with quietly():
            return solve(
                A, Y, prior, channels.Gaussian(1 / weights), mode="max-sum",
                tol=max(self.tol, _shared.FINEST_TOL), max_iter=self.max_iter, init=start,
            )  # fmt: skip

    def _gap(self, A: Operator, x: Array, y: Array, weights: Array) -> float:
        """The duality gap. Without a penalty there is none, and it is the squared gradient."""
        (l1, l2), channel = self._rates, channels.Gaussian(1 / weights).bind(y, MAX_SUM, False)
        at_x = A.sweep(x.copy(), np.zeros(x.size), np.zeros(y.size), channel)
        pull = np.maximum(at_x.gradient, 0) if self.positive else np.abs(at_x.gradient)
        penalty, work = np.sum(l1 * np.abs(x) + 0.5 * l2 * x**2), np.sum(at_x.gradient * x)
        if l1 == l2 == 0:
            return np.sum(np.where(x != 0, at_x.gradient, pull) ** 2)
        if l2 > 0:
            return max(penalty - work + np.sum(np.maximum(pull - l1, 0) ** 2) / (2 * l2), 0.0)
        share, loss = l1 / max(pull.max(), l1), 0.5 * np.sum(weights * (y - at_x.ax) ** 2)
        return max((1 - share) ** 2 * loss + penalty - share * work, 0.0)


class ElasticNet(_Fit, linear_model.ElasticNet):
    """Minimises ‖y - X w‖²/(2m) + alpha·l1_ratio·‖w‖₁ + alpha·(1 - l1_ratio)·‖w‖²/2.

    It has the parameters and attributes of `sklearn.linear_model.ElasticNet`. `precompute` and
    ``selection="random"`` are refused.

    Examples
    --------
    >>> from fastgamp.sklearn import ElasticNet
    >>> ElasticNet(alpha=0.1).fit([[0], [1], [2]], [0, 1, 2]).coef_.round(2)
    array([0.86])
    """


class Lasso(_Fit, linear_model.Lasso):
    """Minimises ‖y - X w‖²/(2m) + alpha·‖w‖₁.

    It has the parameters and attributes of `sklearn.linear_model.Lasso`. `precompute` and
    ``selection="random"`` are refused.

    Examples
    --------
    >>> from fastgamp.sklearn import Lasso
    >>> Lasso(alpha=0.1).fit([[0], [1], [2]], [0, 1, 2]).coef_.round(2)
    array([0.85])
    """

    def __init__(
        self, alpha: float = 1.0, *, fit_intercept: bool = True, precompute: bool = False,
        copy_X: bool = True, max_iter: int = 1000, tol: float = 1e-4, warm_start: bool = False,
        positive: bool = False, random_state: Any = None, selection: str = "cyclic",
    ) -> None:  # fmt: skip
        super().__init__(
            alpha, l1_ratio=1.0, fit_intercept=fit_intercept, precompute=precompute,
            max_iter=max_iter, copy_X=copy_X, tol=tol, warm_start=warm_start, positive=positive,
            random_state=random_state, selection=selection,
        )  # fmt: skip
