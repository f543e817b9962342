"""LassoCV and ElasticNetCV, against scikit-learn's own."""

import numpy as np
import pytest
from scipy import sparse
from sklearn import linear_model
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import KFold

from fastgamp.sklearn import ElasticNetCV, LassoCV
from problems import correlated, error


def data(m, n, seed=0):
    rng = np.random.default_rng(seed)
    X = correlated(m, n, 0.7, seed) * n**0.5 * (rng.random((m, n)) < 0.6)
    return X, X[:, :4] @ [2, -1, 1, 0.5] + 3 + rng.standard_normal(m)


def assert_same_search(ours, X, y, **fit):
    theirs = getattr(linear_model, type(ours).__name__)()
    shared = {k: v for k, v in ours.get_params().items() if k not in ("alphas", "n_alphas")}
    ours.fit(X, y, **fit)
    theirs.set_params(**shared | {"max_iter": 10**6})
    if np.ndim(ours.alphas):
        theirs.set_params(alphas=ours.alphas)
    theirs.fit(X, y, **fit)
    np.testing.assert_allclose(ours.alphas_, theirs.alphas_, 1e-9)
    np.testing.assert_allclose(ours.mse_path_, theirs.mse_path_, 1e-4)
    assert ours.alpha_ == pytest.approx(theirs.alpha_)
    assert error(ours.predict(X), theirs.predict(X)) < 1e-6
    return theirs


@pytest.mark.parametrize("shape", [(40, 90), (120, 12)], ids=["wide", "tall"])
@pytest.mark.parametrize("storage", [np.asarray, sparse.csc_array])
@pytest.mark.parametrize("fit_intercept", [True, False])
def test_lasso(shape, storage, fit_intercept):
    X, y = data(*shape)
    assert_same_search(LassoCV(eps=0.02, tol=1e-10, fit_intercept=fit_intercept), storage(X), y)


def test_several_ratios_and_a_splitter():
    model = ElasticNetCV(
        l1_ratio=[0.2, 0.9], eps=0.02, tol=1e-10, cv=KFold(3, shuffle=True, random_state=0)
    )
    assert assert_same_search(model, *data(50, 70)).l1_ratio_ == model.l1_ratio_


def test_weights_signs_and_a_given_grid():
    X, y = data(60, 30)
    model = ElasticNetCV(alphas=[0.01, 1, 0.1, 0.3], positive=True, tol=1e-10)
    assert_same_search(model, X, y, sample_weight=np.arange(60) % 4)
    assert model.coef_.min() == 0


def test_units_and_threads_change_nothing():
    X, y = data(40, 90)
    plain, scaled = LassoCV().fit(X, y), LassoCV(n_jobs=1).fit(1e6 * X + 1e9, 1e-6 * y)
    assert scaled.alpha_ == pytest.approx(plain.alpha_)
    assert error(1e12 * scaled.coef_, plain.coef_) < 1e-3


def test_unfinished_fits_warn():
    with pytest.warns(ConvergenceWarning) as caught:
        LassoCV(alphas=[1e-3], max_iter=1).fit(*data(40, 300))
    assert any("fits of LassoCV did not converge" in str(each.message) for each in caught)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (LassoCV(alphas=[1, -1]), r"alphas\[1\] is -1"),
        (LassoCV(eps=0), "eps"),
        (ElasticNetCV(l1_ratio=[0.5, 2]), r"l1_ratio\[1\] is 2"),
        (ElasticNetCV(l1_ratio=0), "pass a grid"),
    ],
)
def test_bad_parameters(model, message):
    with pytest.raises(ValueError, match=message):
        model.fit(*data(20, 5))
