"""Drop-in LogisticRegression."""

import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy import sparse, special
from sklearn import linear_model
from sklearn.utils import ClassifierTags, InputTags, Tags, TargetTags
from sklearn.utils.class_weight import compute_class_weight

from fastgamp import channels, priors
from fastgamp._families.base import MAX_SUM, POSITIVE, Parameter
from fastgamp._runtime.arrays import Array, densely
from fastgamp._solve import quietly, solve
from fastgamp.channels.multinomial import CountedMultinomial
from fastgamp.kernels import logistic
from fastgamp.operators.convert import as_operator
from fastgamp.sklearn import _centering, _parameters, _shared
from fastgamp.sklearn._parameters import FLAG, INTEGER, SEED, SHARE, SIZE, Rule, one_of, only

# What scikit-learn leaves in a parameter that was not given, in the versions that phase it out.
_UNSET = "deprecated"
# Against weights of at most 1. It holds every coefficient at 0, and can still be squared.
_LARGEST_RATE = 1e150
_SOLVERS = "auto lbfgs liblinear newton-cd newton-cd-gram newton-cg newton-cholesky sag saga"
_RULES = {
    "penalty": one_of("l1", "l2", "elasticnet", None).also(_UNSET),
    "C": _parameters.POSITIVE.also(_UNSET),
    "alpha": SIZE,
    "l1_ratio": SHARE.also(None),
    "dual": only(False, "it solves the primal problem").also(_UNSET),
    "tol": SIZE,
    "fit_intercept": FLAG,
    "intercept_scaling": only(1, "the intercept is never penalised").also(_UNSET),
    "class_weight": Rule("a dict or 'balanced'", lambda v: isinstance(v, dict | None)).also(
        "balanced"
    ),
    "random_state": SEED,
    "solver": one_of(*_SOLVERS.split()),
    "max_iter": _parameters.count_from(0),
    "multi_class": one_of("auto", "ovr", "multinomial").also(_UNSET),
    "verbose": INTEGER,
    "warm_start": FLAG,
    "n_jobs": INTEGER.also(None),
}


@dataclass(frozen=True, eq=False, repr=False)
class _WeightedLogistic(channels.Logistic):
    weight: Parameter = 1.0

    domains = {"weight": POSITIVE}
    kernels = {MAX_SUM: logistic.weighted_prox}


class LogisticRegression(linear_model.LogisticRegression):
    """Minimises C·Σ log-loss + l1_ratio·‖w‖₁ + (1 - l1_ratio)·‖w‖²/2, with a free intercept.

    It has the attributes of `sklearn.linear_model.LogisticRegression`, and the parameters of all
    its versions from 1.6 to 1.10, whichever is installed:

    - The penalty's strength is `C` or ``alpha=1/C``, and its kind is `l1_ratio` or `penalty`.
    - More than two classes are fitted one against the rest, unless ``multi_class="multinomial"``
      asks for the softmax that scikit-learn fits.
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
    _is_softmax = False

    def __init__(
        self, penalty: str | None = _UNSET, *, C: float = 1.0, alpha: float = 1.0,
        l1_ratio: float | None = 0.0, dual: bool = False, tol: float = 1e-4,
        fit_intercept: bool = True, intercept_scaling: float = 1, class_weight: Any = None,
        random_state: Any = None, solver: str = "lbfgs", max_iter: int = 100,
        multi_class: str = _UNSET, verbose: int = 0, warm_start: bool = False,
        n_jobs: int | None = None,
    ) -> None:  # fmt: skip
        self.penalty, self.C, self.alpha, self.l1_ratio = penalty, C, alpha, l1_ratio
        self.dual, self.tol, self.fit_intercept = dual, tol, fit_intercept
        self.intercept_scaling, self.class_weight = intercept_scaling, class_weight
        self.random_state, self.solver, self.max_iter = random_state, solver, max_iter
        self.multi_class, self.verbose = multi_class, verbose
        self.warm_start, self.n_jobs = warm_start, n_jobs

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A pickle may hold the parameters of only one version of scikit-learn."""
        super().__setstate__(vars(LogisticRegression()) | state)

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
        X, y = _shared.validated(self, X, y, dtype=_shared.AS_STORED)
        classes, labels = _shared.indicators(y)
        logs = self._log_weights(_shared.checked_weights(sample_weight, len(y)), classes, y)
        with np.errstate(under="ignore"):
            weights, (l1, l2) = np.exp(logs - logs.max()), self._rates(logs.max())
        is_softmax = self.multi_class == "multinomial"
        # Two classes have the coefficients ±w/2, so they are a logistic fit of w with half the l2.
        halves = 2 if is_softmax and classes.size == 2 else 1
        if has_columns := is_softmax and classes.size > 2:
            labels = labels.argmax(axis=1)
        dtype, n = _shared.float_type(X), X.shape[1]
        X, labels, weights = _shared.counted_rows(_shared.compact(X), labels, weights)
        center, penalised = np.zeros(n), np.ones(n + self.fit_intercept)
        A = as_operator(_shared.with_ones(X) if self.fit_intercept else X)
        if self.fit_intercept:
            # Centring only moves the intercept, and frees it from its tie to the other columns.
            (A, center), penalised[n] = _centering.centered(A, weights, n), 0
        start = None
        if self.warm_start and hasattr(self, "coef_"):
            coef = densely(sparse.csr_array(self.coef_))
            start = np.column_stack([coef, self.intercept_ + coef @ center]).T[: A.shape[1]]
            start = start * halves
        channel = (
            CountedMultinomial(classes.size, weights) if has_columns else _WeightedLogistic(weights)
        )
        # A margin, since scikit-learn's Newton solvers end far within their tolerance. Ours for
        # the softmax does so by itself.
        tol = max(self.tol / (1 if has_columns else 100), min(self.tol, 1e-11), _shared.FINEST_TOL)
        with quietly():
            result = solve(
                A, labels, priors.ElasticNet(l1 * penalised, l2 / halves * penalised),
                channel, mode="max-sum", tol=tol,
                max_iter=max(self.max_iter, 1), init=start, progress=bool(self.verbose),
                n_threads=self.n_jobs if (self.n_jobs or 0) > 0 else None,
            )  # fmt: skip
        if not np.all(result.residual <= self.tol):
            _shared.warn_unconverged(self, result)
        x, self._is_softmax = result.x / halves, is_softmax
        self.classes_, self.coef_ = classes, x[:n].T.astype(dtype)
        intercept = (x[n] if self.fit_intercept else 0.0) - center @ x[:n]
        self.intercept_ = (intercept - has_columns * intercept.mean()).astype(dtype)
        self.n_iter_ = np.array([np.max(result.n_iter)], np.int32)
        return self

    def _check_options(self) -> None:
        _parameters.check(self, _RULES)
        if self.solver == "liblinear" and self.fit_intercept:
            raise ValueError(
                "fastgamp's LogisticRegression does not support solver='liblinear', which "
                "penalises the intercept; leave solver out, since every penalty works without it"
            )
        if self.C not in (1, _UNSET) and self.alpha != 1:
            raise ValueError(f"give C or alpha=1/C, but not both: C={self.C}, alpha={self.alpha}")

    def _rates(self, log_unit: float) -> tuple[float, float]:
        """l1 and l2, for weights that are divided by exp(log_unit)."""
        penalty = self.penalty
        if penalty == "elasticnet" and self.l1_ratio is None:
            raise ValueError("penalty='elasticnet' needs an l1_ratio")
        ratio = {"l1": 1.0, "l2": 0.0}.get(penalty or "", self.l1_ratio or 0.0)
        if self.l1_ratio and ratio != self.l1_ratio:
            raise ValueError(f"penalty={penalty!r} contradicts l1_ratio={self.l1_ratio}")
        if penalty is None or self.alpha == 0:
            return 0.0, 0.0
        log_rate = math.log(self.alpha) - math.log(1 if self.C == _UNSET else self.C) - log_unit
        rate = math.exp(min(log_rate, math.log(_LARGEST_RATE)))
        return rate * ratio, rate * (1 - ratio)

    def _log_weights(self, weights: Array, classes: Array, y: Array) -> Array:
        """In logarithms, since sums and products of weights may leave the range of floats."""
        index, given = np.searchsorted(classes, y), np.ones(classes.size)
        if isinstance(self.class_weight, dict):
            given = compute_class_weight(self.class_weight, classes=classes, y=y)
        if not np.all((given >= 0) & (given < np.inf)) or not given[index[weights > 0]].any():
            raise ValueError(
                "class weights must be finite and not negative, and not leave every weight zero"
            )
        with np.errstate(divide="ignore", under="ignore"):
            logs, by_class = np.log(weights), np.log(given)
            if self.class_weight == "balanced":
                totals = np.array([special.logsumexp(logs[index == k]) for k in range(given.size)])
                by_class = special.logsumexp(totals) - np.log(given.size) - totals
        return logs + np.where(weights > 0, by_class[index], 0)

    def decision_function(self, X: Any) -> Array:
        """Each class's log-odds against the rest, or softmax score; for two, the second's.

        Parameters
        ----------
        X : array_like or sparse matrix, shape (m, n)

        Returns
        -------
        ndarray, shape (m,) or (m, n_classes)

        Examples
        --------
        >>> from fastgamp.sklearn import LogisticRegression
        >>> LogisticRegression().fit([[0], [1]], [0, 1]).decision_function([[2]]) > 0
        array([ True])
        """
        return super().decision_function(_shared.screened(X))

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
        link = np.asarray if self._is_softmax else special.log_expit
        return _shared.probabilities(link, self.decision_function(X))

    def __sklearn_tags__(self) -> Tags:
        return Tags(
            estimator_type="classifier", target_tags=TargetTags(required=True),
            classifier_tags=ClassifierTags(), input_tags=InputTags(sparse=True),
        )  # fmt: skip
