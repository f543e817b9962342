"""Learning reaches the evidence's maximum, and the error of knowing the parameters."""

import warnings
from functools import partial

import numpy as np
import pytest
from scipy import optimize, stats

import catalogue
import fastgamp as fg
from catalogue import label
from fastgamp.sklearn import GAMPClassifier, GAMPRegressor
from problems import (
    correlated,
    decibels,
    error,
    iid,
    ill_conditioned,
    lasso,
    misguessed,
    observed,
    random_csr,
    real_set,
    standard,
)

PRIOR, NOISE = fg.priors.BernoulliGaussian(0.1), fg.channels.Gaussian(1e-4)
POOR = fg.priors.BernoulliGaussian(0.3, 0, 5), fg.channels.Gaussian(3e-3)


@pytest.mark.parametrize(
    ("method", "A"),
    [(method, iid(200, 400)[0]) for method in ("gamp", "swept", "vamp", "rotated", "ep")],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_poor_start_is_enough(method, A):
    x, y = observed(A, PRIOR, NOISE)
    result = fg.solve(A, y, *POOR, method=method, learn=True)
    known = fg.solve(A, y, PRIOR, NOISE, method=method)
    assert result.converged and decibels(result.x, x) < decibels(known.x, x) + 0.5
    assert result.prior.rho == pytest.approx(np.mean(x != 0), rel=0.2)
    assert result.channel.var == pytest.approx(1e-4, rel=0.4)


@pytest.mark.parametrize("A", [correlated(200, 400, 0.6), ill_conditioned(200, 400, 100)])
def test_poor_start_learns_what_the_true_start_does(A):
    x, y = observed(A, PRIOR, NOISE)
    poor, true = (fg.solve(A, y, *start, learn=True) for start in (POOR, (PRIOR, NOISE)))
    assert poor.converged and abs(decibels(poor.x, x) - decibels(true.x, x)) < 0.5
    assert poor.channel.var == pytest.approx(true.channel.var, rel=0.1)


def test_long_first_steps_do_not_carry_rho_far_below_the_truth():
    x, y = observed(A := correlated(500, 1000, 0.8, 109), PRIOR, NOISE, 109)
    rhos = []
    result = fg.solve(A, y, *POOR, learn=True, callback=lambda now: rhos.append(now.prior.rho))
    assert result.converged and min(rhos) > 0.5 * np.mean(x != 0)
    assert decibels(result.x, x) < decibels(fg.solve(A, y, PRIOR, NOISE).x, x) + 0.5


def test_gaussian_model_reaches_the_maximum_of_the_exact_evidence():
    A = correlated(200, 150, 0.7)
    y = observed(A, fg.priors.Gaussian(0, 2), fg.channels.Gaussian(0.5))[1]

    def surprise(logs):
        covariance = np.exp(logs[0]) * A @ A.T + np.exp(logs[1]) * np.eye(200)
        return -stats.multivariate_normal.logpdf(y, cov=covariance)

    result = fg.solve(A, y, fg.priors.Gaussian(), fg.channels.Gaussian(), learn="var")
    best = np.exp(optimize.minimize(surprise, [0, 0]).x)
    np.testing.assert_allclose([result.prior.var, result.channel.var], best, rtol=0.01)
    assert result.prior.mean == 0


def test_only_named_parameters_move():
    A, _, y, _, _ = iid(200, 400, prior=PRIOR, channel=NOISE)
    result = fg.solve(A, y, *POOR, learn=["rho", "channel.var"])
    assert result.prior.var == 5 and result.prior.rho < 0.15 and result.channel.var < 2e-4


@pytest.mark.parametrize(
    "channel", [fg.channels.Probit(0.02), fg.channels.Quantized([-0.4, 0, 0.4], 0.02)], ids=str
)
def test_noise_before_a_quantizer(channel):
    A, x, y, _, _ = iid(1500, 300, prior=PRIOR, channel=channel)
    start = type(channel)(**{**vars(channel), "var": 0.5})
    result = fg.solve(A, y, fg.priors.BernoulliGaussian(0.3), start, learn=True)
    assert result.converged and np.corrcoef(result.x, x)[0, 1] > 0.95
    assert 0.008 < result.channel.var < 0.05


@pytest.mark.parametrize("method", ["gamp", "ep"])
@pytest.mark.parametrize("level", [0.0, 1.0])
def test_constant_y(method, level):
    result = fg.solve(iid(60, 40)[0], np.full(60, level), *POOR, method=method, learn=True)
    assert result.converged and np.isfinite([result.prior.var, result.channel.var]).all()


def test_noiseless_data():
    A, x, _, _, _ = iid(200, 400, prior=PRIOR)
    result = fg.solve(A, A @ x, *POOR, learn=True)
    assert result.converged and decibels(result.x, x) < -90


@pytest.mark.parametrize("name", ["gasoline", "colon"])
def test_raw_real_data(name):
    A, y = real_set(name)
    result = fg.solve(A, y, PRIOR, fg.channels.Gaussian(), learn=True)
    assert result.converged and np.mean((A @ result.x - y) ** 2) < 0.6 * y.var()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"learn": ["sigma"]}, "'sigma'.*prior.rate"),
        ({"learn": 3}, "learn must be"),
        ({"learn": True, "mode": "max-sum"}, "sum-product"),
    ],
)
def test_bad_request(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fg.solve([[1.0]], [1.0], fg.priors.Laplace(), NOISE, **options)


P, C = fg.priors, fg.channels
SHIFTED = P.BernoulliGaussian(0.1, 0.3)
MODELS = [
    (SHIFTED, NOISE),
    (P.Laplace(2), C.Laplace(0.1)),
    (P.NonNegativeSparse(0.1, 0.5), C.Quantized([-0.4, 0, 0.4], 0.01)),
    (P.GaussianMixture([0.8, 0.2], [0, 2], [0, 0.1]), C.GaussianMixture([0.9, 0.1], [1e-3, 9])),
    (P.Blocks([SHIFTED, P.Gaussian(1, 0.1)], [80, 20]), NOISE),
    (SHIFTED, C.Probit(0.01)),
]


def direction(x):
    return x / np.linalg.norm(x)


@pytest.mark.parametrize(("prior", "channel"), MODELS, ids=label)
def test_units_and_guesses_do_not_matter(prior, channel):
    A, x, y, _, _ = iid(300, 100, 5, prior, channel)
    solve = partial(fg.solve, learn=True, tol=1e-4)
    want, known = solve(A, y, prior, channel), fg.solve(A, y, prior, channel)
    assert want.converged and error(direction(want.x), direction(known.x)) < error(known.x, x)
    for factor in 1e-6, 1e6:
        others = [solve(A, y, *guess).x for guess in misguessed(prior, channel, factor)]
        others.append(factor * solve(factor * A, y, prior, channel).x)
        if channel.is_additive:
            others.append(solve(A, factor * y, prior, channel).x / factor)
        compared = direction if channel.ignores_scale else np.asarray
        assert max(error(compared(other), compared(want.x)) for other in others) < 1e-3


@pytest.mark.parametrize("method", ["gamp", "swept", "vamp", "rotated", "ep", "bp"])
def test_pixel_values_from_a_tiny_noise_guess(method):
    A, x, y, _, _ = iid(120, 60, 1, PRIOR, C.Gaussian(1e-3))
    unit = 127 / np.abs(y).max()
    B, prior = np.c_[A, np.ones(120)], P.Blocks([PRIOR, P.Flat()], [60, 1])
    pixels = np.round(128 + unit * y).astype(np.uint8)
    result = fg.solve(B, pixels, prior, C.Gaussian(1e-6), learn=True, method=method, tol=1e-4)
    assert result.converged and error(result.x[:60], unit * x) < 0.1
    assert result.channel.var == pytest.approx(unit**2 * np.var(y - A @ x), rel=0.15)


def test_custom_models_in_other_units():
    A, _, y, *model = iid(200, 100, 0, P.Gaussian(0, 2), C.Gaussian(0.1))
    prior = P.Custom(None, {"var": 1}, closed_form=catalogue.ridge_moments)
    channel = C.Custom(None, {"var": 1}, closed_form=catalogue.noise_moments)
    want = fg.solve(A, y, *model, learn="var").x
    for unit in 1e-5, 1e5:
        assert error(fg.solve(A, unit * y, prior, channel, learn=True).x, unit * want) < 5e-3


@pytest.mark.parametrize("shape", [(3000, 8), (120, 300)])
@pytest.mark.parametrize("largest", [100, 1e4])
def test_small_effect_beside_a_large_one(shape, largest):
    rng = np.random.default_rng(4)
    X = rng.standard_normal(shape)
    y = largest * X[:, 0] + X[:, 1] + rng.standard_normal(shape[0])
    coef, (misfit,), *_ = np.linalg.lstsq(X[:, :2], y, rcond=None)
    result, model = fg.solve(X, y, *POOR, learn=True, tol=1e-3), GAMPRegressor().fit(X, y)
    for x, noise in (result.x, result.channel.var), (model.coef_, model.noise_var_):
        np.testing.assert_allclose(x[:2], coef, atol=0.03)
        assert noise == pytest.approx(misfit / (shape[0] - 2), rel=0.06)


def test_noise_far_below_the_tolerance_is_still_found():
    A, x, y, _, _ = iid(300, 100, 0, PRIOR, C.Gaussian(1e-12))
    result = fg.solve(A, y, *POOR, learn=True, tol=1e-2)
    assert result.converged and result.channel.var == pytest.approx(np.var(y - A @ x), rel=0.1)


@pytest.mark.parametrize("seed", range(40, 46))
def test_pure_noise_has_no_effects(seed):
    rng = np.random.default_rng(seed)
    X, y = rng.standard_normal((200, 15)), rng.standard_normal(200)
    result = fg.solve(X, y, *POOR, learn=True, tol=1e-3)
    assert result.prior.inclusion_probability(result.r, result.r_var).max() < 0.9
    for model in GAMPRegressor().fit(X, y), GAMPClassifier().fit(X, y > np.sort(y)[-5]):
        assert model.converged_ and model.inclusion_probability_.max() < 0.9


def test_lone_effect_of_six_standard_errors_is_kept():
    rng = np.random.default_rng(0)
    X, y = rng.standard_normal((400, 50)), rng.standard_normal(400)
    y += (0.3 - X[:, 3] @ y / 400) * X[:, 3]
    assert np.flatnonzero(GAMPRegressor().fit(X, y).inclusion_probability_ > 0.99).tolist() == [3]


def test_warm_start_is_cheap_and_one_for_other_data_is_harmless():
    A, _, y, _, _ = iid(200, 400, prior=PRIOR, channel=NOISE)
    cold = fg.solve(A, y, *POOR, learn=True)
    warm = fg.solve(A, y, *POOR, learn=True, init=cold)
    assert warm.n_iter <= 8 and error(warm.x, cold.x) < 1e-5
    others = [fg.solve(A, other, *POOR, learn=True) for other in (1e6 * y, 1e-6 * y, y[::-1])]
    others += [fg.solve(A, y, P.BernoulliGaussian(0.1, 0, 1e-9), C.Gaussian(y.var()))]
    for init in [*others, lasso(A, y, 0.01)]:
        assert error(fg.solve(A, y, *POOR, learn=True, init=init).x, cold.x) < 1e-4


def test_mean_of_y_that_no_column_explains():
    rng = np.random.default_rng(1)
    X = rng.standard_normal((150, 30)) + 2
    y, B = 40 + X[:, 0] + rng.standard_normal(150), fg.operators.standardized(X)
    with pytest.warns(fg.AccuracyWarning, match="y has a mean.*Centre y"):
        fg.solve(B, y, *POOR, learn=True)
    with_ones = np.c_[standard(X), np.ones(150)], y, P.Blocks([PRIOR, P.Flat()], [30, 1])
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        for problem in (B, y - y.mean(), PRIOR), (X, y, PRIOR), with_ones, (X[:2], y[:2], PRIOR):
            assert fg.solve(*problem, NOISE, learn=True).converged


def test_centred_word_counts():
    A, y = real_set("sms_spam")
    with pytest.warns(fg.AccuracyWarning, match="'ep' would need"):
        result = fg.solve(fg.operators.standardized(A), y - y.mean(), *POOR, learn=True, tol=1e-6)
    assert result.converged and result.channel.var < 0.15 * y.var()


def test_messages_on_stored_entries_give_the_ridge_estimate_of_a_centred_matrix():
    A = random_csr(3000, 1200, 8).tolil()
    A[:, 0], A[::2, 1] = 50 + np.sin(np.arange(3000))[:, None], 1
    y, B = np.cos(np.arange(3000) ** 2.0) + 1, standard(A.toarray())
    model = P.Gaussian(0.1, 1e-3), C.Gaussian()
    result = fg.solve(fg.operators.standardized(A.tocsr()), y, *model, method="bp", tol=1e-9)
    assert error(result.x, np.linalg.solve(B.T @ B + 1e3 * np.eye(1200), B.T @ y + 100)) < 1e-6


def test_ep_settles_where_two_neighbours_share_an_effect():
    y = observed(A := correlated(500, 1000, 0.8, 100), PRIOR, NOISE, 100)[1]
    result = fg.solve(A, y, PRIOR, NOISE)
    assert result.converged and result.method == "ep"


def test_labels_leave_the_scale_of_x_as_given():
    A, x, _, _, _ = iid(200, 300, 0, PRIOR)
    result = fg.solve(A, A @ x > 0, PRIOR, C.Probit(1e6), learn="var")
    assert result.converged and result.prior.var == pytest.approx(1) and result.channel.var < 0.02


def test_evidence_without_a_maximum_is_no_convergence():
    A, _, y, _, _ = iid(40, 60)
    with pytest.warns(fg.ConvergenceWarning, match="noise grew without bound"):
        fg.solve(A, y, P.Uniform(0, np.inf), C.Gaussian(), learn="var", method="gamp")


def test_a_true_guess_helps_where_there_are_barely_enough_rows():
    prior, channel = fg.priors.BernoulliGaussian(0.3, 1.0, 1e-6), fg.channels.Gaussian(1e-6)
    A, x, y, *_ = iid(500, 1000, 3, prior, channel)
    assert error(fg.solve(A, y, prior, channel).x, x) < 1e-2
    result = fg.solve(A, y, prior, channel, learn=True)
    assert result.converged and error(result.x, x) < 1e-2
    assert len(result.history) == result.n_iter
