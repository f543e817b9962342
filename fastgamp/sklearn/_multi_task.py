"""Drop-in MultiTaskLasso."""

from typing import Any, Self

import numpy as np
from sklearn import linear_model
from sklearn.utils import InputTags, RegressorTags, Tags, TargetTags

from fastgamp import channels, priors
from fastgamp._runtime.arrays import Array
from fastgamp._solve import quietly, solve
from fastgamp.operators.repeated import Repeated
from fastgamp.sklearn import _elastic_net, _parameters, _shared

_NAMES = "alpha fit_intercept copy_X max_iter tol warm_start random_state selection"


class MultiTaskLasso(linear_model.MultiTaskLasso):
    """Minimises ‖Y - X Wᵀ‖²/(2m) + alpha·Σ ‖column of W‖, so that all tasks use the same features.

    It has the parameters and attributes of `sklearn.linear_model.MultiTaskLasso`, and takes sparse
    input and sample weights on every version. ``selection="random"`` is refused.

    Examples
    --------
    >>> from fastgamp.sklearn import MultiTaskLasso
    >>> MultiTaskLasso(0.1).fit([[0, 1], [1, 2], [2, 4]], [[0, 0], [1, 1], [2, 3]]).coef_.round(2)
    array([[0.  , 0.61],
           [0.  , 0.95]])
    """

    def __init__(
        self, alpha: float = 1.0, *, fit_intercept: bool = True, copy_X: bool = True,
        max_iter: int = 1000, tol: float = 1e-4, warm_start: bool = False,
        random_state: Any = None, selection: str = "cyclic",
    ) -> None:  # fmt: skip
        self.alpha, self.fit_intercept, self.copy_X = alpha, fit_intercept, copy_X
        self.max_iter, self.tol, self.warm_start = max_iter, tol, warm_start
        self.random_state, self.selection, self.l1_ratio = random_state, selection, 1.0

    def __sklearn_tags__(self) -> Tags:
        targets = TargetTags(required=True, multi_output=True, single_output=False)
        return Tags(
            estimator_type="regressor", target_tags=targets, regressor_tags=RegressorTags(),
            input_tags=InputTags(sparse=True),
        )  # fmt: skip

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the model.

        Parameters
        ----------
        X : array_like or sparse matrix, shape (m, n)
            Never modified. It is centred without a copy.
        y : array_like, shape (m, k)
        sample_weight : array_like, optional

        Returns
        -------
        self

        Examples
        --------
        >>> from fastgamp.sklearn import MultiTaskLasso
        >>> MultiTaskLasso(0.1).fit([[0], [1], [2]], [[0, 1], [1, 2], [2, 3]]).intercept_.round(2)
        array([0.11, 1.11])
        """
        _parameters.check(self, {name: _elastic_net.RULES[name] for name in _NAMES.split()})
        data = _elastic_net.centered_data(self, X, y, sample_weight)
        if data.is_flat:
            raise ValueError("For mono-task outputs, use Lasso")
        A, Y, weights = data.A, data.Y, data.weights
        start = self.coef_.T if self.warm_start and hasattr(self, "coef_") else None
        with quietly():
            result: Any = solve(
                A, Y, priors.Joint(priors.Laplace(self.alpha)), channels.Gaussian(1 / weights),
                mode="max-sum", tol=max(self.tol, _shared.FINEST_TOL), max_iter=self.max_iter,
                init=start,
            )  # fmt: skip
        if not result.residual <= self.tol:
            _shared.warn_unconverged(self, result)
        self.coef_: Any = result.x.T.astype(data.dtype)
        self.intercept_ = data.intercepts(result.x) if self.fit_intercept else 0.0
        misfit = Y - result.z
        s = weights[:, None] * misfit
        gradient = Repeated(A, Y.shape[1]).adjoint_times(s.ravel()).reshape(result.x.shape)
        self.dual_gap_ = self._gap(result.x, gradient, 0.5 * np.vdot(s, misfit))
        self.n_iter_, self.eps_ = (
            result.n_iter,
            self.tol * np.vdot(Y, weights[:, None] * Y) * len(Y),
        )
        return self

    def _gap(self, x: Array, gradient: Array, loss: float) -> float:
        """The duality gap. Without a penalty there is none, and it is the squared gradient."""
        if self.alpha == 0:
            return float(np.vdot(gradient, gradient))
        share = self.alpha / max(np.linalg.norm(gradient, axis=1).max(), self.alpha)
        penalty = self.alpha * np.linalg.norm(x, axis=1).sum()
        return max((1 - share) ** 2 * loss + penalty - share * np.vdot(gradient, x), 0.0)

    def predict(self, X: Any) -> Array:
        """The fitted linear functions.

        Parameters
        ----------
        X : array_like or sparse matrix, shape (m, n)

        Returns
        -------
        ndarray, shape (m, k)

        Examples
        --------
        >>> from fastgamp.sklearn import MultiTaskLasso
        >>> MultiTaskLasso(0.1).fit([[0], [1], [2]], [[0, 1], [1, 2], [2, 3]]).predict([[1]])
        array([[1., 2.]])
        """
        return super().predict(_shared.screened(X))
