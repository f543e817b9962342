"""Covariates, weights, int8 and missing calls in the Bayesian estimators."""

import tracemalloc

import mpmath
import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from sklearn.metrics import log_loss

import fastgamp as fg
from fastgamp.channels.counted import CountedProbit
from fastgamp.sklearn import GAMPClassifier, GAMPRegressor, Lasso, _data
from problems import error, genotypes, linked, standard

RNG = np.random.default_rng(0)
X = RNG.standard_normal((80, 30))
Y = 2 * X[:, 7] + 0.05 * X[:, 0] + RNG.standard_normal(80) + 3
BOTH = pytest.mark.parametrize(
    ("estimator", "y"), [(GAMPRegressor, Y), (GAMPClassifier, Y > 3)], ids=["numbers", "labels"]
)


def scores(model, X):
    return getattr(model, "decision_function", model.predict)(X)


@pytest.mark.parametrize("method", ["auto", "gibbs"])
def test_covariates_are_fitted_by_least_squares_on_what_is_left(method):
    model = GAMPRegressor(always_include=[0, -1], method=method).fit(X, Y)
    C, rest = np.column_stack([X[:, [0, -1]], np.ones(80)]), X[:, 1:-1] @ model.coef_[1:-1]
    want = np.linalg.lstsq(C, Y - rest)[0]
    np.testing.assert_allclose([*model.coef_[[0, -1]], model.intercept_], want, atol=2e-3)
    assert (model.inclusion_probability_[[0, -1]] == 1).all()
    np.testing.assert_allclose(model.predict(X), X @ model.coef_ + model.intercept_)


@BOTH
def test_covariates_by_name_by_mask_and_in_sparse_input(estimator, y):
    table = pd.DataFrame(X).add_prefix("c")
    want = estimator(always_include=[3]).fit(X, y).coef_
    for chosen, B in ((["c3"], table), (np.arange(30) == 3, sparse.csr_array(X))):
        assert error(estimator(always_include=chosen).fit(B, y).coef_, want) < 1e-6
    for chosen, message in (([30], "30 columns"), (["age"], "no such column"), ([0.5], "indices")):
        with pytest.raises((TypeError, ValueError), match=f"always_include.*{message}"):
            estimator(always_include=chosen).fit(table, y)


@BOTH
def test_a_weight_repeats_or_drops_a_row(estimator, y, monkeypatch):
    monkeypatch.setattr(_data, "_MOST_REPEATED", 0)
    X = np.random.default_rng(1).standard_normal((400, 30))
    z = X[:, :5].sum(1) + X[:, 9] * (np.arange(400) % 3 - 1) + X[::-1, 0]
    y, weights = z > 0 if y.dtype == bool else z, np.arange(400) % 3
    rows = np.arange(400).repeat(weights)
    weighted, repeated = estimator().fit(X, y, weights), estimator().fit(X[rows], y[rows])
    assert error(scores(weighted, X), scores(repeated, X)) < 0.05
    assert error(scores(weighted, X), scores(estimator().fit(X, y), X)) > 0.05


@pytest.mark.parametrize(("p", "p_var", "count"), [(0.3, 2.0, 0.4), (-9.0, 0.1, 7.5)])
def test_a_counted_probit_against_mpmath(p, p_var, count):
    def moment(power):
        def density(z):
            return z**power * mpmath.npdf(z, p, p_var**0.5) * mpmath.ncdf(z / 0.5) ** count

        with mpmath.workdps(15):
            return float(mpmath.quad(density, np.linspace(-12, 12, 49).tolist()))

    z, z_var = CountedProbit(0.25, count).moments([1], p, p_var)
    mass, first, second = map(moment, range(3))
    assert (z[0], z_var[0]) == pytest.approx(
        (first / mass, second / mass - (first / mass) ** 2), 1e-4
    )


def test_int8_with_missing_calls_is_not_copied_wider():
    G = linked(700, 1500)
    y = standard(G)[:, [100, 900]].sum(1) + RNG.standard_normal(700)
    G[RNG.random(G.shape) < 0.01] = -127
    means = np.ma.masked_equal(G, -127).mean(0).data
    complete, model = np.where(G == -127, means, G), GAMPRegressor()
    want = model.fit(complete, y).predict(complete, return_std=True)
    model.fit(G, y)
    assert model.method_ == "gibbs" and error(model.predict(G), want[0]) < 0.05
    assert error(model.predict(G, return_std=True)[1], want[1]) < 0.02
    np.testing.assert_allclose(model.predict(G[:50]), model.predict(complete[:50]))
    stored = fg.operators.standardized(G)
    assert error(GAMPRegressor().fit(stored, y).predict(stored), want[0]) < 0.05


@pytest.mark.parametrize("model", [GAMPRegressor(), Lasso(0.1)], ids=["Bayesian", "lasso"])
def test_memory_on_int8(model):
    G = genotypes(3000, 1000)
    y = G[:, 5] + RNG.standard_normal(3000)
    model.fit(G, y)
    tracemalloc.start()
    model.fit(G, y)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 6 * G.nbytes and model.coef_.dtype == float and model.coef_[5] > 0.5


def test_rare_columns_are_not_magnified_and_no_label_is_impossible():
    rng = np.random.default_rng(1)
    words = 1.0 * (rng.random((900, 300)) < 1 / np.arange(3, 303))
    chance = 1 / (1 + np.exp(-words @ (2 * rng.standard_normal(300))))
    y = rng.random(900) < chance
    model = GAMPClassifier().fit(sparse.csr_array(words[:450]), y[:450])
    assert (
        log_loss(y[450:], model.predict_proba(words[450:])) < log_loss(y[450:], chance[450:]) + 0.2
    )
    assert model.predict_proba(1e3 * words).min() >= 0.5 / 451 - 1e-12
