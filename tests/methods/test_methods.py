"""The methods for matrices on which GAMP fails, and the choice among them."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

import fastgamp as fg
import problems
from problems import correlated, decibels, error, iid, ill_conditioned, observed
from reference import enumerated_posterior

SPARSE, NOISE = fg.priors.BernoulliGaussian(0.15), fg.channels.Gaussian(1e-5)
HARD = {
    "mean": lambda: iid(150, 250)[0] + 0.1,
    "correlated": lambda: correlated(150, 250, 0.8),
    "ill-conditioned": lambda: ill_conditioned(150, 250, 100),
    "tall": lambda: correlated(250, 100, 0.9),
}


@pytest.mark.parametrize("method", ["ep", "vamp", "rotated", fg.options.VAMP("cg")], ids=str)
@pytest.mark.parametrize("family", HARD)
def test_as_good_as_knowing_the_support(method, family):
    A = HARD[family]()
    x, y = observed(A, SPARSE, NOISE)
    oracle = np.linalg.lstsq(A[:, x != 0], y)[0]
    result = fg.solve(A, y, SPARSE, NOISE, method=method)
    assert result.converged and decibels(result.x, x) < decibels(oracle, x[x != 0]) + 3


@pytest.mark.parametrize("method", ["ep", "vamp", "rotated"])
@pytest.mark.parametrize("family", ["correlated", "tall"])
@pytest.mark.parametrize(
    "channel", [fg.channels.Probit(1e-3), fg.channels.Quantized(np.linspace(-0.6, 0.6, 7))], ids=str
)
def test_other_channels_beat_ridge_and_cover_the_truth(method, family, channel):
    A = HARD[family]()
    x, y = observed(A, SPARSE, channel)
    result = fg.solve(A, y, SPARSE, channel, method=method)
    assert result.converged and fg.diagnostics.check_fixed_point(A, y, result).ok
    ridge = A.T @ np.linalg.solve(A @ A.T + 0.1 * np.eye(len(A)), y - y.mean())
    assert np.corrcoef(result.x, x)[0, 1] > np.corrcoef(ridge, x)[0, 1]
    assert np.mean(np.abs(result.x - x) < 3 * np.sqrt(result.x_var)) > 0.9


@given(st.integers(1, 12), st.integers(1, 12), st.integers(0, 1000))
def test_ep_is_exact_for_a_gaussian_model(m, n, seed):
    rng = np.random.default_rng(seed)
    A, y = correlated(m, n, 0.9, seed), rng.standard_normal(m)
    mean, var, noise = rng.standard_normal(n), rng.uniform(0.1, 3, n), rng.uniform(0.01, 1, m)
    covariance = np.linalg.inv(A.T @ (A / noise[:, None]) + np.diag(1 / var))
    model = fg.priors.Gaussian(mean, var), fg.channels.Gaussian(noise)
    result = fg.solve(A, y, *model, method="ep", tol=1e-9)
    assert error(result.x, covariance @ (A.T @ (y / noise) + mean / var)) < 1e-7
    np.testing.assert_allclose(result.x_var, covariance.diagonal(), rtol=1e-6)
    np.testing.assert_allclose(result.z_var, np.diag(A @ covariance @ A.T), rtol=1e-6)


def test_default_is_close_to_the_enumerated_posterior():
    A, prior, channel = (
        correlated(16, 10, 0.7),
        fg.priors.BernoulliGaussian(0.3),
        fg.channels.Gaussian(0.2),
    )
    y = observed(A, prior, channel, seed=2)[1]
    mean, var = enumerated_posterior(A, y, 0.3, 1.0, 0.2)
    result = fg.solve(A, y, prior, channel)
    assert error(result.x, mean) < 0.05 and error(result.x_var, var) < 0.2


@pytest.mark.parametrize("name", ["riboflavin", "colon", "wheat"])
def test_default_is_close_to_gibbs_sampling(name):
    gibbs = np.load(problems.shared("reference/gibbs.npz"))
    rho, var, noise = gibbs[f"{name}_rho_var_noise"]
    model = fg.priors.BernoulliGaussian(rho, 0, var), fg.channels.Gaussian(noise)
    result = fg.solve(*problems.real_set(name, standardize=True), *model)
    assert result.converged and error(result.x, gibbs[f"{name}_x"]) < 0.1


@pytest.mark.parametrize("standardize", [False, True])
@pytest.mark.parametrize("fraction", [0.1, 0.01])
@pytest.mark.parametrize("name", problems.REAL_SETS)
def test_lasso_on_real_data(name, fraction, standardize):
    A, y = problems.real_set(name, standardize)
    rate = fraction * problems.lambda_max(A, y)
    result = problems.lasso(A, y, rate)
    assert result.converged and problems.lasso_gap(A, y, rate, result.x) < 1e-6


def test_active_set_gives_the_variances_of_gamp():
    A, _, y, _, _ = iid(120, 150)
    for form in (A, sparse.csr_array(A)):
        ours, gamp = (problems.lasso(form, y, 0.05, method=m, tol=1e-9) for m in ("auto", "gamp"))
        assert ours.method == "active-set" and error(ours.x_var, gamp.x_var) < 1e-5


@pytest.mark.parametrize("seed", range(4))
def test_auto_stays_on_gamp_for_independent_entries(seed):
    A, _, _, prior, channel = iid(300, 500, seed)
    scales = np.random.default_rng(seed).uniform(0.5, 2, (2, 500))
    for form in (
        A,
        np.sign(A) / 22,
        A * scales[0] * scales[1, :300, None],
        problems.random_csr(300, 500, 60),
    ):
        result = fg.solve(form, observed(form, prior, channel)[1], prior, channel)
        assert result.method == "gamp" and "independent" in result.reason


def test_budget_chooses_the_method_and_warns():
    A = HARD["correlated"]()
    y = observed(A, SPARSE, NOISE)[1]
    result = fg.solve(A, y, SPARSE, NOISE)
    assert result.method == "ep" and "correlated" in result.reason
    for budget, method in (
        (fg.options.Auto(seconds=0.015), "rotated"),
        (fg.options.Auto(memory=0), "vamp"),
    ):
        with pytest.warns(fg.AccuracyWarning, match=f"{method} may be inaccurate.*'ep' would need"):
            result = fg.solve(A, y, SPARSE, NOISE, method=budget)
        assert result.method == method and result.converged


def test_auto_recovers_from_a_divergence_it_did_not_foresee(monkeypatch):
    monkeypatch.setattr("fastgamp.methods.auto.dependence", lambda A: "")
    A = iid(150, 250)[0] + 1
    x, y = observed(A, SPARSE, NOISE)
    result = fg.solve(A, y, SPARSE, NOISE)
    assert result.converged and error(result.x, x) < 0.02
    assert result.method == "ep" and "gamp did not settle" in result.reason


@pytest.mark.parametrize("method", ["ep", "vamp", "rotated"])
def test_factorisation_beyond_memory_is_refused(method):
    with pytest.raises(ValueError, match=r"needs [\d,.]+ GB.*method='auto'"):
        fg.solve(sparse.eye_array(10**6), np.ones(10**6), SPARSE, NOISE, method=method)


def test_bp_is_exact_on_a_chain():
    rng = np.random.default_rng(0)
    A = sparse.diags_array(rng.standard_normal((2, 30)), offsets=[0, 1], shape=(30, 31))
    y = rng.standard_normal(30)
    covariance = np.linalg.inv((A.T @ A).toarray() / 0.1 + np.eye(31))
    result = fg.solve(A, y, fg.priors.Gaussian(), fg.channels.Gaussian(0.1), method="bp", tol=1e-10)
    assert error(result.x, covariance @ A.T @ y / 0.1) < 1e-8
    np.testing.assert_allclose(result.x_var, covariance.diagonal(), rtol=1e-7)


def test_word_counts_converge_without_a_factorisation():
    A, y = problems.real_set("sms_spam")
    with pytest.warns(fg.AccuracyWarning):
        result = fg.solve(A, y, SPARSE, fg.channels.Gaussian(), learn=True, tol=1e-6)
    assert result.converged and result.method == "bp"
    # Rare words can explain one message in several ways, between which a chain seldom moves.
    with pytest.warns(fg.AccuracyWarning, match="its chains differ on whether"):
        sampled = fg.solve(A, y, SPARSE, fg.channels.Gaussian(), learn=True)
    assert sampled.converged and sampled.method == "gibbs"
