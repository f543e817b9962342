"""Learning reaches the evidence's maximum, and the error of knowing the parameters."""

import numpy as np
import pytest
from scipy import optimize, stats

import fastgamp as fg
from problems import correlated, decibels, iid, ill_conditioned, observed, real_set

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
