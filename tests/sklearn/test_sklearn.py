"""The estimators against scikit-learn's checks, and against its own estimators."""

import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from sklearn import config_context, linear_model
from sklearn.base import clone
from sklearn.datasets import load_iris
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GridSearchCV
from sklearn.multiclass import OneVsRestClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

import fastgamp as fg
from fastgamp import sklearn as ours
from problems import correlated, error, iid, random_csr, real_set

pytestmark = pytest.mark.filterwarnings("ignore:'C' was deprecated:FutureWarning")


@parametrize_with_checks(
    [getattr(ours, name)() for name in ours.__all__]
    + [ours.LogisticRegression(multi_class="multinomial")]
)
def test_scikit_learns_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize("name", ["Lasso", "ElasticNet", "LogisticRegression"])
def test_the_rest_of_scikit_learns_interface(name):
    (X, _, y, _, _), theirs = iid(60, 8), getattr(linear_model, name)
    model, y = getattr(ours, name)(**theirs().get_params()).set_params(alpha=1e-3), y > 0
    assert isinstance(model, theirs) and model.fit(X, y).score(X, y) > 0.3
    with config_context(enable_metadata_routing=True):
        pipeline = make_pipeline(clone(model).set_fit_request(sample_weight=True))
        pipeline.fit(X, y, sample_weight=np.arange(60) < 40)
    assert error(pipeline[0].coef_, clone(model).fit(X[:40], y[:40]).coef_) < 1e-6
    if name == "LogisticRegression":
        want = np.log(model.predict_proba(X))
        np.testing.assert_allclose(model.sparsify().predict_log_proba(X), want)
        assert isinstance(model.densify().coef_, np.ndarray)
    else:
        np.testing.assert_array_equal(model.sparse_coef_.toarray()[0], model.coef_)
        assert model.path(X, y + 0.0, alphas=[1e-3])[1].shape == (8, 1)


@pytest.mark.parametrize(
    ("arguments", "options", "l1", "l2"),
    [
        (("l1",), {"C": 2, "l1_ratio": None, "multi_class": "ovr", "n_jobs": -1}, 0.5, 0),
        (("elasticnet",), {"l1_ratio": 0.25}, 0.25, 0.75),
        ((None,), {"C": 0.1}, 0, 0),
        ((), {"C": np.inf}, 0, 0),
        ((), {"C": 4, "l1_ratio": 1}, 0.25, 0),
        ((), {"alpha": 3, "C": "deprecated", "solver": "auto"}, 0, 3),
        ((), {"alpha": 0}, 0, 0),
    ],
)
def test_every_versions_spelling_of_the_penalty(arguments, options, l1, l2):
    X, _, y, _, _ = iid(80, 4, prior=fg.priors.Gaussian(), channel=fg.channels.Logistic())
    model = clone(ours.LogisticRegression(*arguments, tol=1e-9, **options)).fit(X, y > 0)
    coef, pull = model.coef_[0], X.T @ ((y > 0) - model.predict_proba(X)[:, 1])
    assert coef.any()
    np.testing.assert_allclose(
        np.where(coef != 0, l1 * np.sign(coef), pull.clip(-l1, l1)) + l2 * coef, pull, atol=1e-7
    )


def test_a_pickle_that_holds_one_versions_parameters():
    X, y = load_iris(return_X_y=True)
    model = ours.LogisticRegression(C=0.3).fit(X, y)
    want = model.predict_proba(X)
    del model.alpha, model.multi_class, model.n_jobs, model.penalty
    opened = pickle.loads(pickle.dumps(model))
    for each in (opened, clone(opened).fit(X, y)):
        np.testing.assert_allclose(each.predict_proba(X), want)


@pytest.mark.parametrize(
    ("estimator", "message"),
    [
        (ours.Lasso(-1), "'alpha'.*Got -1"),
        (ours.Lasso(tol=np.nan), "'tol'"),
        (ours.ElasticNet(l1_ratio=2), "'l1_ratio'"),
        (ours.LogisticRegression(C=0), "'C'"),
        (ours.LogisticRegression(solver="magic"), "'solver'.*'lbfgs'"),
        (ours.LogisticRegression(C=2, alpha=2), "not both"),
        (ours.LogisticRegression("l2", l1_ratio=1), "contradicts"),
        (ours.LogisticRegression(class_weight={0: np.inf}), "class weights must be finite"),
    ],
)
def test_bad_parameters(estimator, message):
    with pytest.raises(ValueError, match=message):
        estimator.fit([[0], [1]], [0, 1])


@pytest.mark.parametrize("l1_ratio", [1.0, 0.5])
def test_an_unfinished_fit_warns_and_has_its_true_gap(l1_ratio):
    X, _, y, _, _ = iid(60, 8, prior=fg.priors.Gaussian())
    model = ours.ElasticNet(1e-3, l1_ratio=l1_ratio, fit_intercept=False, warm_start=True)
    # So near the minimum, the gap is below tol·‖y‖².
    coef = model.coef_ = model.fit(X, y).coef_ * (1 + 1e-3)
    with pytest.warns(ConvergenceWarning):
        model.set_params(max_iter=1, tol=1e-5).fit(X, y)
    (l1, l2), dual = 1e-3 * np.array([l1_ratio, 1 - l1_ratio]), (y - X @ coef) / 60
    primal = 30 * dual @ dual + l1 * np.abs(coef).sum() + l2 * coef @ coef / 2
    dual /= 1 if l2 else max(1, np.abs(X.T @ dual).max() / l1)
    conjugate = np.sum((np.abs(X.T @ dual) - l1).clip(0) ** 2) / (2 * l2) if l2 else 0
    assert model.dual_gap_ == pytest.approx(primal - dual @ y + 30 * dual @ dual + conjugate)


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
        # Spelled out, since scikit-learn 1.6 balances the classes without the sample weights.
        totals = np.bincount(y.astype(int), weights)
        balanced = options | {"class_weight": dict(enumerate(totals.sum() / (2 * totals)))}
        want = linear_model.LogisticRegression(solver="newton-cg", **balanced).fit(X, y, weights)
        for form in forms:
            got = ours.LogisticRegression(**options).fit(form, y, weights)
            np.testing.assert_allclose(got.predict_proba(form), want.predict_proba(X), atol=1e-5)


@pytest.mark.parametrize("l1_ratio", [1.0, 0.4])
def test_sparse_logistic_regression(l1_ratio):
    X = 6 * correlated(150, 40, 0.5)
    y = np.where(X[:, 0] - X[:, 9] + iid(150, 1)[0][:, 0] > 0.3, "spam", "ham")
    options = {"C": 0.3, "l1_ratio": l1_ratio, "solver": "saga", "tol": 1e-12, "max_iter": 10**5}
    if getattr(linear_model.LogisticRegression(), "penalty", None) == "l2":
        options["penalty"] = "elasticnet"  # Before version 1.8, l1_ratio alone is ignored.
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
    y = (X[["a", "b"] if name == "MultiTaskLasso" else "a"] > 0).astype(int)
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
        y = X[:, :2] if name == "MultiTaskLasso" else X[:, 0]
        getattr(ours, name)(max_iter=1).fit(X, 10 * (y > 0))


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
