"""The estimators against scikit-learn's checks, and against its own estimators."""

import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from sklearn import linear_model
from sklearn.base import clone
from sklearn.datasets import load_iris
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GridSearchCV
from sklearn.multiclass import OneVsRestClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from fastgamp import sklearn as ours
from problems import correlated, error, iid, random_csr, real_set


@parametrize_with_checks([getattr(ours, name)() for name in ours.__all__])
def test_scikit_learns_checks(estimator, check):
    check(estimator)


def variants(X):
    """Dense and sparse, each without weights and with weights that include 0."""
    weights = np.random.default_rng(0).integers(0, 4, X.shape[0]).astype(float)
    forms = [X] if X.shape[0] > 5000 else [X.toarray() if sparse.issparse(X) else X]
    forms += [] if X.shape[0] > 5000 else [sparse.csr_array(X)]
    return [(w, forms) for w in (None, weights)]


@pytest.mark.parametrize("kind", ["Lasso", "ElasticNet"])
@pytest.mark.parametrize("name", ["riboflavin", "gasoline", "wheat", "well1850"])
def test_regression_on_raw_real_data(name, kind):
    X, y = real_set(name)
    alpha = 0.1 * np.abs(X.T @ (y - y.mean())).max() / len(y)
    options = {"alpha": alpha, "tol": 1e-12, "max_iter": 10**6}
    for weights, forms in variants(X):
        want = getattr(linear_model, kind)(**options).fit(X, y, weights)
        for form in forms:
            got = getattr(ours, kind)(**options).fit(form, y, weights)
            # With duplicate columns, only the predictions on rows that count are unique.
            rows = slice(None) if weights is None else weights > 0
            assert (
                error(got.predict(form)[rows] - y.mean(), want.predict(X)[rows] - y.mean()) < 1e-5
            )
            assert 0 <= got.dual_gap_ < 1e-9 * y.var()


@pytest.mark.filterwarnings("ignore:.*line search", "ignore:Line Search")
@pytest.mark.parametrize("name", ["colon", "sms_spam"])
def test_logistic_regression_on_raw_real_data(name):
    X, y = real_set(name)
    options = {"C": 1e-5 if name == "colon" else 1.0, "tol": 1e-12, "class_weight": "balanced"}
    for weights, forms in variants(X):
        want = linear_model.LogisticRegression(solver="newton-cg", **options).fit(X, y, weights)
        for form in forms:
            got = ours.LogisticRegression(**options).fit(form, y, weights)
            np.testing.assert_allclose(got.predict_proba(form), want.predict_proba(X), atol=1e-5)


@pytest.mark.parametrize("l1_ratio", [1.0, 0.4])
def test_sparse_logistic_regression(l1_ratio):
    X = 6 * correlated(150, 40, 0.5)
    y = np.where(X[:, 0] - X[:, 9] + iid(150, 1)[0][:, 0] > 0.3, "spam", "ham")
    options = {"C": 0.3, "l1_ratio": l1_ratio, "solver": "saga", "tol": 1e-12, "max_iter": 10**5}
    got, want = (home.LogisticRegression(**options).fit(X, y) for home in (ours, linear_model))
    assert error(got.coef_, want.coef_) < 1e-6 and error(got.intercept_, want.intercept_) < 1e-6
    assert got.set_params(warm_start=True).fit(X, y).n_iter_ == 1


def test_more_classes_are_one_against_the_rest():
    X, y = load_iris(return_X_y=True)
    peer = linear_model.LogisticRegression(solver="newton-cholesky", tol=1e-12)
    want = OneVsRestClassifier(peer).fit(X, y).predict_proba(X)
    np.testing.assert_allclose(
        ours.LogisticRegression().fit(X, y).predict_proba(X), want, atol=1e-5
    )


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("targets", [(), (1,), (3,)])
@pytest.mark.parametrize("options", [{}, {"positive": True}, {"fit_intercept": False}], ids=str)
def test_attributes_match(options, targets, order):
    rng = np.random.default_rng(0)
    X, y = np.asarray(rng.random((50, 12)), order=order), rng.random((50, *targets))
    X[:, 3] = 0.1
    got, want = (
        home.Lasso(0.003, tol=1e-12, max_iter=10**5, **options).fit(X, y)
        for home in (ours, linear_model)
    )
    for name in ("coef_", "intercept_", "dual_gap_"):
        np.testing.assert_allclose(getattr(got, name), getattr(want, name), atol=1e-8, strict=True)
    assert np.shape(got.n_iter_) == np.shape(want.n_iter_)
    assert np.max(got.set_params(warm_start=True, tol=1e-6).fit(X, y).n_iter_) == 1


def test_sparse_input_stays_sparse():
    X = abs(random_csr(4000, 6000, 8))
    y = X @ (np.arange(6000) < 50) + 3
    for model, target in ((ours.Lasso(1e-4), y), (ours.LogisticRegression(), y > 3)):
        model.fit(X[:50], target[:50] if model.__class__ is ours.Lasso else np.arange(50) % 2)
        tracemalloc.start()
        model.fit(X, target)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert peak < 0.25 * 8 * 4000 * 6000


@pytest.mark.parametrize(
    "estimator",
    [
        ours.Lasso(selection="random"),
        ours.ElasticNet(precompute=True),
        ours.LogisticRegression(dual=True),
        ours.LogisticRegression(solver="liblinear"),
        ours.LogisticRegression(intercept_scaling=2),
    ],
    ids=repr,
)
def test_unsupported_options_are_refused(estimator):
    with pytest.raises(ValueError, match="support"):
        estimator.fit([[0], [1]], [0, 1])


@pytest.mark.parametrize("name", ours.__all__)
def test_in_a_parallel_search(name):
    X = pd.DataFrame(iid(90, 8)[0], columns=list("abcdefgh"))
    y = (X.a > 0).astype(int)
    pipeline = make_pipeline(StandardScaler(), getattr(ours, name)())
    grid = {f"{name.lower()}__fit_intercept": [True, False]}
    best = GridSearchCV(pipeline, grid, cv=2, n_jobs=2, error_score="raise").fit(X, y)
    copy = pickle.loads(pickle.dumps(best.best_estimator_))
    np.testing.assert_array_equal(copy.predict(X), clone(copy).fit(X, y).predict(X))
    assert list(getattr(ours, name)().fit(X, y).feature_names_in_) == list("abcdefgh")


@pytest.mark.parametrize("name", ours.__all__)
def test_failure_warns_as_scikit_learn_does(name):
    X = 30 * iid(60, 8)[0]
    with pytest.warns(ConvergenceWarning, match="max_iter=1"):
        getattr(ours, name)(max_iter=1).fit(X, 10 * (X[:, 0] > 0))


@pytest.mark.parametrize("storage", [np.asarray, sparse.csr_array])
def test_features_far_from_zero(storage):
    rng = np.random.default_rng(0)
    X = rng.uniform(80, 100, (120, 30))
    y = X[:, 0] - 2 * X[:, 1] + 3 * rng.standard_normal(120)
    raw, centred = storage(X), X - X.mean(0)
    got = ours.GAMPRegressor().fit(raw[:90], y[:90]).predict(raw[90:], return_std=True)
    want = ours.GAMPRegressor().fit(centred[:90], y[:90]).predict(centred[90:], return_std=True)
    np.testing.assert_allclose(got, want, rtol=1e-5)


@pytest.mark.parametrize("m", [100, 400])
def test_intervals_and_probabilities_are_calibrated(m):
    rng = np.random.default_rng(0)
    X = correlated(m + 3000, 200, 0.9) * 14 + 5
    coef = rng.standard_normal(200) * (rng.random(200) < 0.05)
    y = X @ coef + rng.standard_normal(len(X))
    model = ours.GAMPRegressor().fit(X[:m], y[:m])
    mean, std = model.predict(X[m:], return_std=True)
    assert 0.9 < np.mean(np.abs(y[m:] - mean) < 1.96 * std) < 0.98
    np.testing.assert_allclose(mean, X[m:] @ model.coef_ + model.intercept_)
    assert np.mean(np.abs(model.coef_ - coef) < 2 * model.coef_std_) > 0.9
    labels = y > np.median(y)
    chance = ours.GAMPClassifier().fit(X[:m], labels[:m]).predict_proba(X[m:])
    right = chance.argmax(1) == labels[m:]
    assert right.mean() > 0.75 and chance.max(1).mean() == pytest.approx(right.mean(), abs=0.06)


def test_constant_target_and_column():
    X = iid(30, 5)[0]
    X[:, 2] = 0.1
    model = ours.GAMPRegressor().fit(X, np.full(30, 7.0))
    np.testing.assert_allclose(model.predict(X, return_std=True), [[7] * 30, [0] * 30], atol=1e-9)
    assert ours.GAMPRegressor().fit(X, X[:, 0]).coef_[2] == 0
