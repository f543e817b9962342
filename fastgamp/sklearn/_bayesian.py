"""Sparse Bayesian regression and classification, with every parameter learned."""

from typing import Any, Self

import numpy as np
from scipy import sparse, special
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.utils.validation import check_is_fitted

from fastgamp import channels, priors
from fastgamp._runtime.arrays import Array, quotient
from fastgamp._runtime.checks import check_flag
from fastgamp._solve import quietly, solve
from fastgamp.engine.problem import Problem
from fastgamp.methods.covariance import Covariance
from fastgamp.operators import prepare
from fastgamp.operators.standardize import column_statistics
from fastgamp.result import whole
from fastgamp.sklearn import _shared


class _Design:
    """Maps X to unit-variance columns and a column of ones.

    In sparse input only the columns that are mostly filled are centred, which keeps it sparse.
    """

    def __init__(self, X: Any, fit_intercept: bool) -> None:
        m, (mean, std) = X.shape[0], column_statistics(prepare(X))
        mean, std = (mean, std) if fit_intercept else (0 * mean, np.hypot(mean, std))
        self.scale = quotient(1.0, std)
        filled = (X != 0).sum(axis=0) > m / 4 if sparse.issparse(X) else True
        self.center, self.fit_intercept = mean * filled, fit_intercept

    def __call__(self, X: Any) -> Any:
        if sparse.issparse(X):
            ones = sparse.csr_array(np.ones((X.shape[0], 1)))
            X = (X - ones @ sparse.csr_array(self.center[None])) @ sparse.diags_array(self.scale)
        else:
            X = (X - self.center) * self.scale
        return _shared.with_ones(X) if self.fit_intercept else X


class _Bayesian(BaseEstimator):
    def __init__(
        self, *, fit_intercept: bool = True, method: Any = "auto", tol: float = 1e-3,
        max_iter: int = 5000, progress: bool = False,
    ) -> None:  # fmt: skip
        self.fit_intercept, self.method = fit_intercept, method
        self.tol, self.max_iter, self.progress = tol, max_iter, progress

    def _fit(self, X: Any, Y: Array, channel: Any, signal: float, learn: list[str]) -> list[Any]:
        """Solve for each column of Y, from a prior under which z has the variance `signal`."""
        check_flag("fit_intercept", self.fit_intercept)
        X = _shared.compact(X)
        (m, n), self._design = X.shape, _Design(X, self.fit_intercept)
        A, rho = prepare(self._design(X)), min(0.5, 0.2 * m / n)
        prior: priors.Prior = priors.BernoulliGaussian(rho, 0, signal / (rho * n))
        prior = priors.Blocks([prior, priors.Flat()], [n, 1]) if self.fit_intercept else prior
        options = {k: getattr(self, k) for k in ("method", "tol", "max_iter", "progress")}
        with quietly():
            results = [whole(solve(A, y, prior, channel, learn=learn, **options)) for y in Y.T]
        for result in results:
            if not result.converged:
                _shared.warn_unconverged(self, result)
        self._x = np.array([result.x for result in results])
        self._covariances = [
            Covariance(Problem(A, y + 0.0, one.prior, one.channel, one.mode, 0.0), one)
            for y, one in zip(Y.T, results, strict=True)
        ]
        scale, slabs = self._design.scale, [result.prior.parts[0] for result in results]
        self.coef_ = self._x[:, :n] * scale
        self.intercept_ = self._x[:, n:].sum(axis=1) - self.coef_ @ self._design.center
        self.coef_std_ = np.sqrt([result.x_var[:n] for result in results]) * scale
        self.inclusion_probability_ = (scale > 0) * np.array(
            [
                slab.inclusion_probability(one.r[:n], one.r_var[:n])
                for slab, one in zip(slabs, results, strict=True)
            ]
        )
        self.rho_ = np.array([slab.rho for slab in slabs])
        self.n_iter_ = max(result.n_iter for result in results)
        self.converged_ = all(result.converged for result in results)
        return results

    def _rows(self, X: Any) -> Any:
        check_is_fitted(self)
        X = _shared.validated(self, X, dtype=np.float64, reset=False)
        return self._design(_shared.compact(X))

    def _variances(self, rows: Any) -> Array:
        return np.column_stack([covariance.of_rows(rows) for covariance in self._covariances])

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags


class GAMPRegressor(RegressorMixin, _Bayesian):
    """Linear regression with a spike-and-slab prior on the standardized coefficients.

    The sparsity, the slab's variance and the noise are learned, so there is nothing to tune.

    Parameters
    ----------
    fit_intercept : bool
    method, tol, max_iter, progress
        As for `fastgamp.solve`.

    Attributes
    ----------
    coef_, coef_std_ : ndarray, shape (n,)
        Posterior means and deviations.
    inclusion_probability_ : ndarray, shape (n,)
        The posterior probability that each coefficient is not 0.
    intercept_, noise_var_, rho_ : float
        `rho_` is the learned share of coefficients that are not 0.
    n_iter_ : int
    converged_ : bool

    Examples
    --------
    >>> import numpy as np
    >>> from fastgamp.sklearn import GAMPRegressor
    >>> rng = np.random.default_rng(0)
    >>> X = rng.standard_normal((60, 100))
    >>> model = GAMPRegressor().fit(X, 2 * X[:, 7] + 0.3 * rng.standard_normal(60))
    >>> np.flatnonzero(model.inclusion_probability_ > 0.9)
    array([7])
    """

    def fit(self, X: Any, y: Any) -> Self:
        """Fit the model.

        Parameters
        ----------
        X : array_like or sparse matrix, shape (m, n)
        y : array_like, shape (m,)

        Returns
        -------
        self

        Examples
        --------
        >>> from fastgamp.sklearn import GAMPRegressor
        >>> GAMPRegressor().fit([[0], [1], [2], [3]], [0.1, 0.9, 2.1, 2.9]).coef_.round(1)
        array([1.])
        """
        X, y = _shared.validated(
            self, X, y, dtype=np.float64, y_numeric=True,
            ensure_min_samples=2,
        )  # fmt: skip
        y = y.astype(float)
        self._y_mean = y.mean() if self.fit_intercept else 0.0
        self._y_scale = unit = np.sqrt(np.mean((y - self._y_mean) ** 2))
        target = quotient(y - self._y_mean, unit)[:, None]
        (result,) = self._fit(X, target, channels.Gaussian(0.5), 0.5, ["rho", "var"])
        self.coef_, self.coef_std_ = unit * self.coef_[0], unit * self.coef_std_[0]
        self.intercept_ = self._y_mean + unit * self.intercept_[0]
        self.inclusion_probability_, self.rho_ = self.inclusion_probability_[0], self.rho_[0]
        self.noise_var_ = unit**2 * result.channel.var
        return self

    def predict(self, X: Any, return_std: bool = False) -> Any:
        """The predictive mean, and if asked the deviation, which includes the noise.

        Parameters
        ----------
        X : array_like or sparse matrix, shape (m, n)
        return_std : bool

        Returns
        -------
        mean : ndarray
        std : ndarray
            Only with `return_std`.

        Examples
        --------
        >>> from fastgamp.sklearn import GAMPRegressor
        >>> model = GAMPRegressor().fit([[0], [1], [2], [3]], [0.1, 0.9, 2.1, 2.9])
        >>> near, far = model.predict([[1.5], [10]], return_std=True)[1]
        >>> bool(near < far)
        True
        """
        rows = self._rows(X)
        mean = self._y_mean + self._y_scale * (rows @ self._x[0])
        if not return_std:
            return mean
        return mean, np.sqrt(self.noise_var_ + self._y_scale**2 * self._variances(rows)[:, 0])


class GAMPClassifier(ClassifierMixin, _Bayesian):
    """Probit regression with a spike-and-slab prior on the standardized coefficients.

    The sparsity and the noise are learned. More than two classes are fitted one against
    the rest. Probabilities allow for the uncertainty of the coefficients.

    Parameters
    ----------
    fit_intercept : bool
    method, tol, max_iter, progress
        As for `fastgamp.solve`.

    Attributes
    ----------
    coef_, coef_std_, inclusion_probability_ : ndarray, shape (1, n) or (n_classes, n)
        As for `GAMPRegressor`. Their scale has a meaning only beside `noise_var_`.
    intercept_, noise_var_, rho_ : ndarray, shape (1,) or (n_classes,)
    classes_ : ndarray
    n_iter_ : int
    converged_ : bool

    Examples
    --------
    >>> import numpy as np
    >>> from fastgamp.sklearn import GAMPClassifier
    >>> X = np.random.default_rng(0).standard_normal((80, 100))
    >>> model = GAMPClassifier().fit(X, np.where(X[:, 7] > 0, "high", "low"))
    >>> int(model.inclusion_probability_.argmax())
    7
    """

    def fit(self, X: Any, y: Any) -> Self:
        """Fit the model.

        Parameters
        ----------
        X : array_like or sparse matrix, shape (m, n)
        y : array_like, shape (m,)

        Returns
        -------
        self

        Examples
        --------
        >>> from fastgamp.sklearn import GAMPClassifier
        >>> GAMPClassifier().fit([[0], [1], [2], [3]], [0, 0, 1, 1]).classes_
        array([0, 1])
        """
        X, y = _shared.validated(self, X, y, dtype=np.float64)
        classes, labels = _shared.indicators(y)
        # The slab keeps its scale. On separable classes the noise then fades, and x settles.
        results = self._fit(X, labels, channels.Probit(1.0), 2.0, ["rho", "channel.var"])
        self.noise_var_ = np.array([result.channel.var for result in results])
        self.classes_ = classes
        return self

    def decision_function(self, X: Any) -> Array:
        """The normal quantile of each class's probability; for two classes, of the second's.

        Parameters
        ----------
        X : array_like or sparse matrix, shape (m, n)

        Returns
        -------
        ndarray, shape (m,) or (m, n_classes)

        Examples
        --------
        >>> from fastgamp.sklearn import GAMPClassifier
        >>> GAMPClassifier().fit([[0], [1], [2], [3]], [0, 0, 1, 1]).decision_function([[3]]) > 0
        array([ True])
        """
        rows = self._rows(X)
        scores = rows @ self._x.T / np.sqrt(self.noise_var_ + self._variances(rows))
        return scores[:, 0] if scores.shape[1] == 1 else scores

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
        >>> from fastgamp.sklearn import GAMPClassifier
        >>> GAMPClassifier().fit([[0], [1], [2], [3]], [0, 0, 1, 1]).predict_proba([[1.5]]).round(1)
        array([[0.5, 0.5]])
        """
        return _shared.probabilities(special.log_ndtr, self.decision_function(X))

    def predict(self, X: Any) -> Array:
        """The likeliest class.

        Parameters
        ----------
        X : array_like or sparse matrix, shape (m, n)

        Returns
        -------
        ndarray, shape (m,)

        Examples
        --------
        >>> from fastgamp.sklearn import GAMPClassifier
        >>> GAMPClassifier().fit([[0], [1], [2], [3]], [0, 0, 1, 1]).predict([[0], [3]])
        array([0, 1])
        """
        likeliest = self.predict_proba(X).argmax(axis=1)
        return self.classes_[likeliest]
