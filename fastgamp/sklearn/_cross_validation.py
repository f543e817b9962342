"""Drop-in LassoCV and ElasticNetCV."""

import threading
import warnings
from collections.abc import Iterator
from numbers import Integral
from typing import Any, Self

import numpy as np
from sklearn import get_config, linear_model
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import check_cv
from sklearn.utils import InputTags, RegressorTags, Tags, TargetTags, column_or_1d
from sklearn.utils.metadata_routing import process_routing

from fastgamp._runtime import crew
from fastgamp._runtime.arrays import Array, as_floats, require
from fastgamp._runtime.threads import available, limited_to, serial_blas
from fastgamp.engine.progress import counter
from fastgamp.operators.convert import as_operator
from fastgamp.sklearn import _elastic_net, _folds, _parameters, _shared
from fastgamp.sklearn._elastic_net import ElasticNet
from fastgamp.sklearn._parameters import FLAG, INTEGER, POSITIVE, count_from

_RULES = {
    name: rule
    for name, rule in _elastic_net.RULES.items()
    if name not in ("alpha", "l1_ratio", "warm_start")
}
_RULES |= {
    "eps": POSITIVE,
    "precompute": FLAG.also("auto"),
    "n_alphas": count_from(1).also(None).also("deprecated"),
    "n_jobs": INTEGER.also(None),
    "verbose": INTEGER,
}
_GRID = 100


class _Search:
    """The parameters and the fit. scikit-learn's class adds what reads `coef_`, and the routing."""

    def __init__(
        self, *, l1_ratio: Any = 0.5, eps: float = 1e-3, n_alphas: Any = None, alphas: Any = _GRID,
        fit_intercept: bool = True, precompute: Any = "auto", max_iter: int = 1000,
        tol: float = 1e-4, cv: Any = None, copy_X: bool = True, verbose: int = 0,
        n_jobs: int | None = None, positive: bool = False, random_state: Any = None,
        selection: str = "cyclic",
    ) -> None:  # fmt: skip
        self.l1_ratio, self.eps, self.n_alphas, self.alphas = l1_ratio, eps, n_alphas, alphas
        self.fit_intercept, self.precompute, self.max_iter = fit_intercept, precompute, max_iter
        self.tol, self.cv, self.copy_X, self.verbose, self.n_jobs = tol, cv, copy_X, verbose, n_jobs
        self.positive, self.random_state, self.selection = positive, random_state, selection

    def __sklearn_tags__(self) -> Tags:
        return Tags(
            estimator_type="regressor", target_tags=TargetTags(required=True),
            regressor_tags=RegressorTags(), input_tags=InputTags(sparse=True),
        )  # fmt: skip

    def fit(self, X: Any, y: Any, sample_weight: Any = None, **params: Any) -> Self:
        """Choose the penalty by cross-validation, and fit all rows with it.

        Parameters
        ----------
        X : array_like or sparse matrix, shape (m, n)
        y : array_like, shape (m,)
        sample_weight : array_like, optional
            It weighs both the fits and the held-out errors.
        **params
            For the splitter, such as `groups`, under scikit-learn's metadata routing.

        Returns
        -------
        self

        Examples
        --------
        >>> from fastgamp.sklearn import LassoCV
        >>> LassoCV(alphas=[0.1, 10], cv=2).fit([[0], [2], [1], [3]], [0, 2, 1, 3]).alpha_
        0.1
        """
        _parameters.check(self, _RULES)
        ratios = np.atleast_1d(as_floats(self.l1_ratio, "l1_ratio"))
        require((ratios >= 0) & (ratios <= 1), ratios, "l1_ratio", "must lie in [0, 1]")
        X, y = _shared.validated(
            self, X, y, multi_output=True, y_numeric=True, ensure_all_finite=False
        )
        if y.ndim == 2 and y.shape[1] > 1:
            raise ValueError(f"For multi-task outputs, use MultiTask{type(self).__name__}")
        X, y = _shared.compact(X), np.asarray(column_or_1d(y, warn=True), float)
        weights = _shared.checked_weights(sample_weight, len(y))
        as_operator(X).check_entries("X")
        splits = list(check_cv(self.cv).split(X, y, **self._for_splitter(sample_weight, params)))
        threads = self.n_jobs if self.n_jobs and self.n_jobs > 0 else None
        with limited_to(threads):
            grids = self._grids(X, y, weights, ratios)
            paths = self._paths(X, y, weights, ratios, grids, splits)
            errors = np.array([[path.errors for path in row] for row in paths])
            best, step = np.unravel_index(errors.mean(axis=1).argmin(), grids.shape)
            self.l1_ratio_, self.alpha_ = float(ratios[best]), float(grids[best, step])
            self._refit(X, y, sample_weight, paths[best][0].coefs[[step]].toarray()[0])
        self.mse_path_ = np.squeeze(np.moveaxis(errors, 2, 1))
        self.alphas_ = grids if len(grids) > 1 and self._count is not None else grids[0]
        if misses := sum(path.misses for row in paths for path in row):
            warnings.warn(
                f"{misses} of the {errors.size} fits of {type(self).__name__} did not converge "
                f"within max_iter={self.max_iter}. Try a larger max_iter, tol or eps.",
                ConvergenceWarning,
                stacklevel=2,
            )
        return self

    def predict(self, X: Any) -> Array:
        """The fitted linear function.

        Parameters
        ----------
        X : array_like or sparse matrix, shape (m, n)

        Returns
        -------
        ndarray, shape (m,)

        Examples
        --------
        >>> from fastgamp.sklearn import LassoCV
        >>> LassoCV(cv=2).fit([[0], [2], [1], [3]], [0, 2, 1, 3]).predict([[1.5]])
        array([1.5])
        """
        return super().predict(_shared.screened(X))  # type: ignore[misc]

    def _for_splitter(self, sample_weight: Any, params: dict[str, Any]) -> Any:
        if get_config()["enable_metadata_routing"]:
            return process_routing(
                self, "fit", sample_weight=sample_weight, **params
            ).splitter.split
        if params:
            raise ValueError(f"Passing {sorted(params)} to fit needs enable_metadata_routing=True")
        return {}

    @property
    def _count(self) -> int | None:
        """The length of the grid, unless it is given. scikit-learn has had both spellings."""
        alphas = _GRID if self.alphas is None or isinstance(self.alphas, str) else self.alphas
        if not isinstance(alphas, Integral):
            return None
        _parameters.check(self, {"alphas": count_from(1).also(None).also("warn")})
        return int(self.n_alphas if isinstance(self.n_alphas, Integral) else alphas)

    def _grids(self, X: Any, y: Array, weights: Array, ratios: Array) -> Array:
        """For each l1_ratio, the alphas in falling order."""
        if (count := self._count) is None:
            alphas = as_floats(self.alphas, "alphas")
            if alphas.ndim != 1 or not alphas.size:
                raise ValueError(f"alphas must be an int or a vector, not of shape {alphas.shape}")
            require(alphas >= 0, alphas, "alphas", "must not be negative")
            return np.tile(np.sort(alphas)[::-1], (ratios.size, 1))
        if not ratios.all():
            raise ValueError("with l1_ratio=0 no alpha makes the fit 0, so pass a grid as alphas")
        whole = _folds.Training.of(X, y, weights, self.fit_intercept)
        pull = whole.A.adjoint_times(whole.weights * whole.y)
        tops = (max(pull.max(), 0.0) if self.positive else np.abs(pull).max()) / ratios
        if not tops.any():
            return np.full((ratios.size, count), np.finfo(float).resolution)
        return np.geomspace(tops, tops * self.eps, count, axis=1)

    def _paths(
        self, X: Any, y: Array, weights: Array, ratios: Array, grids: Array, splits: list[Any]
    ) -> list[list[_folds.Path]]:
        """For each l1_ratio, the path on each fold."""
        settings = _folds.Settings(self.fit_intercept, bool(self.positive), self.tol, self.max_iter)
        X, found = X.tocsr() if hasattr(X, "tocsr") else X, {}
        jobs = list(np.ndindex(len(ratios), len(splits)))

        def work(queue: Iterator[tuple[int, int]], stop: threading.Event) -> None:
            for k, fold in queue:
                rates = [(alpha * ratios[k], alpha * (1 - ratios[k])) for alpha in grids[k]]
                found[k, fold] = _folds.held_out(X, y, weights, splits[fold], rates, settings, stop)
                count(1)

        with serial_blas, counter(len(jobs), bool(self.verbose), "paths") as count:
            crew.share(work, jobs, min(available()))
        return [[found[k, fold] for fold in range(len(splits))] for k in range(len(ratios))]

    def _refit(self, X: Any, y: Array, sample_weight: Any, start: Array) -> None:
        names = "fit_intercept", "max_iter", "tol", "positive"
        model = ElasticNet(self.alpha_, l1_ratio=self.l1_ratio_, warm_start=True)
        model.set_params(**{name: getattr(self, name) for name in names}).coef_ = start
        model.fit(X, y, sample_weight)
        self.coef_, self.intercept_ = model.coef_, model.intercept_
        self.dual_gap_, self.n_iter_ = model.dual_gap_, model.n_iter_


class ElasticNetCV(_Search, linear_model.ElasticNetCV):
    """`ElasticNet` with the alpha, and the l1_ratio if several are given, that predict best.

    It has the parameters and attributes of `sklearn.linear_model.ElasticNetCV`. Each fold follows
    one warm-started path, and threads take different folds.

    Examples
    --------
    >>> from sklearn.datasets import load_diabetes
    >>> from fastgamp.sklearn import ElasticNetCV
    >>> model = ElasticNetCV(l1_ratio=[0.5, 1.0]).fit(*load_diabetes(return_X_y=True))
    >>> model.l1_ratio_, model.mse_path_.shape
    (1.0, (2, 100, 5))
    """


class LassoCV(_Search, linear_model.LassoCV):
    """`Lasso` with the alpha that predicts best.

    It has the parameters and attributes of `sklearn.linear_model.LassoCV`. Each fold follows one
    warm-started path, and threads take different folds.

    Examples
    --------
    >>> from sklearn.datasets import load_diabetes
    >>> from fastgamp.sklearn import LassoCV
    >>> round(LassoCV().fit(*load_diabetes(return_X_y=True)).alpha_, 4)
    0.0038
    """

    def __init__(
        self, *, eps: float = 1e-3, n_alphas: Any = None, alphas: Any = _GRID,
        fit_intercept: bool = True, precompute: Any = "auto", max_iter: int = 1000,
        tol: float = 1e-4, copy_X: bool = True, cv: Any = None, verbose: int = False,
        n_jobs: int | None = None, positive: bool = False, random_state: Any = None,
        selection: str = "cyclic",
    ) -> None:  # fmt: skip
        super().__init__(
            l1_ratio=1.0, eps=eps, n_alphas=n_alphas, alphas=alphas, fit_intercept=fit_intercept,
            precompute=precompute, max_iter=max_iter, tol=tol, cv=cv, copy_X=copy_X,
            verbose=verbose, n_jobs=n_jobs, positive=positive, random_state=random_state,
            selection=selection,
        )  # fmt: skip
