"""Sparse Bayesian regression and classification, with every parameter learned."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, Self

import numpy as np
from scipy import special
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.utils.validation import check_is_fitted

from fastgamp import channels, priors
from fastgamp._runtime.arrays import Array, quotient
from fastgamp._runtime.checks import check_choice, check_flag
from fastgamp._solve import quietly, solve
from fastgamp.channels.counted import CountedGaussian, CountedProbit
from fastgamp.channels.multinomial import CountedMultinomial
from fastgamp.engine.problem import Problem
from fastgamp.methods.covariance import Covariance, SampledCovariance
from fastgamp.operators import Operator
from fastgamp.result import Result, Samples, whole
from fastgamp.routes import shapes
from fastgamp.sklearn import _data, _shared
from fastgamp.sklearn._design import Design, covariates_of

# Predictions gain nothing from a fixed point finer than this.
_TOLERANCE = 1e-3
# The variance of a softmax's intercepts and covariates. If they were flat, separable classes would
# reward the slab for growing without end.
_WIDE = 25.0
# A softmax's parameters stay once they move x by less than this. On nearly separable classes the
# slab would creep on for long, and change no prediction.
_ROUGHLY = 0.03
# The name under which release 0.1 pickled it.
_Design = Design


def _learned(A: Operator, y: Array, prior: Any, channel: Any, learn: Any, options: Any) -> Result:
    if not isinstance(channel, channels.Multinomial):
        return solve(A, y, prior, channel, learn=learn, **options)
    rough: Any = solve(A, y, prior, channel, learn=learn, **options | {"tol": _ROUGHLY})
    if not rough.converged:
        return rough
    final = solve(A, y, rough.prior, channel, init=rough, **options)
    return replace(final, n_iter=rough.n_iter + final.n_iter)


def _covariances(A: Operator, y: Array, result: Any) -> list[Any]:
    """One for each column of x."""
    if isinstance(result.samples, Samples):
        return [SampledCovariance(result.samples.draws)]
    A, y, prior, channel, layout = shapes.flattened(A, y, result.prior, result.channel)
    problem = Problem(A, y, prior, channel, result.mode, 0.0)
    result = layout.flat(result) if layout else result
    return [Covariance(problem, result, column) for column in range(problem.A.copies)]


class _Bayesian(BaseEstimator):
    # For one that release 0.1 pickled.
    always_include: Any = None

    def __init__(
        self, *, fit_intercept: bool = True, always_include: Any = None, method: Any = "auto",
        tol: float | None = None, max_iter: int = 5000, progress: bool = False,
    ) -> None:  # fmt: skip
        self.fit_intercept, self.always_include, self.method = fit_intercept, always_include, method
        self.tol, self.max_iter, self.progress = tol, max_iter, progress

    def _fit(
        self, X: Operator, Y: Array, weights: Array, channel: Any, signal: float, learn: list[str]
    ) -> list[Any]:
        """Solve for each column of Y, from a prior under which z has the variance `signal`."""
        n, names = X.shape[1], getattr(self, "feature_names_in_", None)
        covariates = covariates_of(self.always_include, n, names)
        design = Design(X, weights, self.fit_intercept, covariates, not channel.is_additive)
        A, rho = design.operator(X), min(0.5, 0.2 * weights.sum() / n)
        prior: priors.Prior = priors.BernoulliGaussian(rho, 0, signal / (rho * design.energy))
        free = (
            priors.Gaussian(0, _WIDE)
            if isinstance(channel, channels.Multinomial)
            else priors.Flat()
        )
        prior = priors.Blocks([prior, free], [n, design.flat]) if design.flat else prior
        options = {k: getattr(self, k) for k in ("method", "tol", "max_iter", "progress")}
        with quietly(default_tol=_TOLERANCE):
            results = [whole(_learned(A, y, prior, channel, learn, options)) for y in Y.T]
        for result in results:
            if not result.converged:
                _shared.warn_unconverged(self, result)
        self._design, self._covariances = design, []
        for y, result in zip(Y.T, results, strict=True):
            self._covariances += _covariances(A, y + 0.0, result)
        self._x, variances, chances = (
            np.vstack([getattr(result, name).T for result in results])
            for name in ("x", "x_var", "inclusion_probability")
        )
        variances, chances = map(design.of_columns, (variances, chances))
        self.coef_ = design.of_columns(self._x) * design.scale
        self.intercept_ = self.fit_intercept * self._x[:, -1] - self.coef_ @ design.center
        self.coef_std_ = np.sqrt(variances) * design.scale
        self.inclusion_probability_ = (design.scale > 0) * chances
        self.rho_ = np.array([result.prior.parts[0].rho for result in results])
        self.method_ = ", ".join(sorted({str(result.method) for result in results}))
        self.n_iter_ = max(result.n_iter for result in results)
        self.converged_ = all(result.converged for result in results)
        return results

    def _data(self, X: Any, y: Any, sample_weight: Any, **options: Any) -> tuple[Any, Array, Array]:
        check_flag("fit_intercept", self.fit_intercept)
        return _data.for_fitting(self, X, y, sample_weight, **options)

    def _moments(self, X: Any, with_variances: bool) -> list[Array]:
        """The means of z for each row and each fit, and if asked their variances."""
        check_is_fitted(self)

        def of(rows: Any) -> Iterator[Array]:
            yield rows @ self._x.T
            if with_variances:
                yield np.column_stack([each.of_rows(rows) for each in self._covariances])

        bands = self._design.bands(_data.for_predicting(self, X, self._design.means))
        return list(map(np.concatenate, zip(*map(of, bands), strict=True)))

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
    always_include : sequence of int or str, optional
        Columns that are covariates. They get a flat prior, so they are neither shrunk nor dropped.
    method, tol, max_iter, progress
        As for `fastgamp.solve`, but by default a fixed point is found to 1e-3.

    Attributes
    ----------
    coef_, coef_std_ : ndarray, shape (n,)
        Posterior means and deviations.
    inclusion_probability_ : ndarray, shape (n,)
        The posterior probability that each coefficient is not 0.
    intercept_, noise_var_, rho_ : float
        `rho_` is the learned share of coefficients that are not 0.
    method_ : str
        The method that ran. With ``"gibbs"`` the attributes are averages over samples.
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

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the model.

        Parameters
        ----------
        X : array_like, sparse matrix or Operator, shape (m, n)
            int8 stays as it is. Among genotypes, -127 and -128 are missing calls.
        y : array_like, shape (m,)
        sample_weight : array_like, optional
            How often each row counts, so their scale matters: 2 is a repeated row.

        Returns
        -------
        self

        Examples
        --------
        >>> from fastgamp.sklearn import GAMPRegressor
        >>> GAMPRegressor().fit([[0], [1], [2], [3]], [0.1, 0.9, 2.1, 2.9]).coef_.round(1)
        array([1.])
        """
        X, y, weights = self._data(X, y, sample_weight, y_numeric=True, ensure_min_samples=2)
        y = y.astype(float)
        self._y_mean = np.average(y, weights=weights) if self.fit_intercept else 0.0
        self._y_scale = unit = np.sqrt(np.average((y - self._y_mean) ** 2, weights=weights))
        target = quotient(y - self._y_mean, unit)[:, None]
        channel = CountedGaussian(0.5, weights) if (weights != 1).any() else channels.Gaussian(0.5)
        (result,) = self._fit(X, target, weights, channel, 0.5, ["rho", "var"])
        self.coef_, self.coef_std_ = unit * self.coef_[0], unit * self.coef_std_[0]
        self.intercept_ = self._y_mean + unit * self.intercept_[0]
        self.inclusion_probability_, self.rho_ = self.inclusion_probability_[0], self.rho_[0]
        self.noise_var_ = unit**2 * result.channel.var
        return self

    def predict(self, X: Any, return_std: bool = False) -> Any:
        """The predictive mean, and if asked the deviation, which includes the noise.

        Parameters
        ----------
        X : array_like, sparse matrix or Operator, shape (m, n)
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
        moments = self._moments(X, return_std)
        mean = self._y_mean + self._y_scale * moments[0][:, 0]
        if not return_std:
            return mean
        return mean, np.sqrt(self.noise_var_ + self._y_scale**2 * moments[1][:, 0])


class GAMPClassifier(ClassifierMixin, _Bayesian):
    """Probit regression with a spike-and-slab prior on the standardized coefficients.

    The sparsity and the noise are learned. Probabilities allow for the uncertainty of the
    coefficients, and after m rows none is much
    below 1/(2m + 2). A column that is non-zero in under a tenth of the rows, such as a word's
    count, is scaled as if it were in a tenth.

    Parameters
    ----------
    fit_intercept : bool
    always_include : sequence of int or str, optional
        Columns that are covariates. They get a flat prior, so they are neither shrunk nor dropped.
    multi_class : {"ovr", "multinomial"}
        How more than two classes are fitted: each against the rest, or together under a softmax.
    method, tol, max_iter, progress
        As for `fastgamp.solve`, but by default a fixed point is found to 1e-3.

    Attributes
    ----------
    coef_, coef_std_, inclusion_probability_ : ndarray, shape (1, n) or (n_classes, n)
        As for `GAMPRegressor`. Their scale has a meaning only beside `noise_var_`.
    intercept_, noise_var_, rho_ : ndarray, shape (1,) or (n_classes,)
    classes_ : ndarray
    method_ : str
        The method that ran. With ``"gibbs"`` the attributes are averages over samples.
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

    # For one that release 0.1 pickled.
    _doubt, multi_class = 0.0, "ovr"
    _softmax: Any = None

    def __init__(
        self, *, fit_intercept: bool = True, always_include: Any = None, multi_class: str = "ovr",
        method: Any = "auto", tol: float | None = None, max_iter: int = 5000,
        progress: bool = False,
    ) -> None:  # fmt: skip
        super().__init__(
            fit_intercept=fit_intercept, always_include=always_include, method=method, tol=tol,
            max_iter=max_iter, progress=progress,
        )  # fmt: skip
        self.multi_class = multi_class

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the model.

        Parameters
        ----------
        X : array_like, sparse matrix or Operator, shape (m, n)
            int8 stays as it is. Among genotypes, -127 and -128 are missing calls.
        y : array_like, shape (m,)
        sample_weight : array_like, optional
            How often each row counts, so their scale matters: 2 is a repeated row.

        Returns
        -------
        self

        Examples
        --------
        >>> from fastgamp.sklearn import GAMPClassifier
        >>> GAMPClassifier().fit([[0], [1], [2], [3]], [0, 0, 1, 1]).classes_
        array([0, 1])
        """
        check_choice("multi_class", self.multi_class, ("ovr", "multinomial"))
        X, y, weights = self._data(X, y, sample_weight)
        classes, labels = _shared.indicators(y)
        if self.multi_class == "multinomial" and classes.size > 2:
            softmax = CountedMultinomial(classes.size, weights)
            self._fit(X, labels.argmax(axis=1)[:, None], weights, softmax, 2.0, ["rho", "var"])
            self._softmax, self.rho_ = (
                channels.Multinomial(classes.size),
                self.rho_.repeat(classes.size),
            )
            self.noise_var_ = np.full(classes.size, softmax.noise_var)
        else:
            channel = CountedProbit(1.0, weights) if (weights != 1).any() else channels.Probit(1.0)
            # The slab keeps its scale. On separable classes the noise then fades, and x settles.
            results = self._fit(X, labels, weights, channel, 2.0, ["rho", "channel.var"])
            self._softmax, self.noise_var_ = None, np.array([one.channel.var for one in results])
        # Jeffreys's estimate of the chance of something that so many rows have never shown.
        self.classes_, self._doubt = classes, 0.5 / (max(weights.sum(), 1.0) + 1)
        return self

    def decision_function(self, X: Any) -> Array:
        """The normal quantile of each class's probability; for two classes, of the second's.

        Parameters
        ----------
        X : array_like, sparse matrix or Operator, shape (m, n)

        Returns
        -------
        ndarray, shape (m,) or (m, n_classes)

        Examples
        --------
        >>> from fastgamp.sklearn import GAMPClassifier
        >>> GAMPClassifier().fit([[0], [1], [2], [3]], [0, 0, 1, 1]).decision_function([[3]]) > 0
        array([ True])
        """
        means, variances = self._moments(X, True)
        if self._softmax:
            chances = special.softmax(self._softmax.log_probabilities(means, variances), axis=1)
            return special.ndtri((chances + self._doubt) / (1 + self.classes_.size * self._doubt))
        scores = means / np.sqrt(self.noise_var_ + variances)
        if self._doubt:
            wrong = self._doubt + (1 - 2 * self._doubt) * special.ndtr(-np.abs(scores))
            scores = np.copysign(special.ndtri(wrong), scores)
        return scores[:, 0] if scores.shape[1] == 1 else scores

    def predict_proba(self, X: Any) -> Array:
        """The probability of each class.

        Parameters
        ----------
        X : array_like, sparse matrix or Operator, shape (m, n)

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
        X : array_like, sparse matrix or Operator, shape (m, n)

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
