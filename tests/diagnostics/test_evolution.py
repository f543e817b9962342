"""State evolution against closed forms, published thresholds and real runs."""

import numpy as np
import pytest

import fastgamp as fg

SPARSE = fg.priors.BernoulliGaussian(0.1)


def test_gaussian_closed_form():
    noise, ratio = 0.05, 0.7
    middle = noise + ratio - 1
    want = (np.sqrt(middle**2 + 4 * noise) - middle) / 2
    prediction = fg.state_evolution(fg.priors.Gaussian(3, 1), fg.channels.Gaussian(noise), ratio)
    assert prediction.converged and prediction.mse[-1] == pytest.approx(want, 1e-7)


@pytest.mark.parametrize(
    ("rho", "threshold"), [(0.05, 0.1187), (0.1, 0.2075), (0.2, 0.3560), (0.4, 0.5894)]
)
def test_noiseless_thresholds_published_with_tree_amp(rho, threshold):
    model = fg.priors.BernoulliGaussian(rho), fg.channels.Gaussian(0)
    assert fg.required_ratio(*model, 1e-10) == pytest.approx(threshold, abs=0.002)
    assert fg.state_evolution(*model, threshold + 0.005).mse[-1] < 1e-12
    assert fg.state_evolution(*model, threshold - 0.005).mse[-1] > 1e-3


def test_required_ratio_inverts_the_prediction():
    channel = fg.channels.Probit(0.01)
    reached = fg.state_evolution(SPARSE, channel, 1.7).mse[-1]
    assert fg.required_ratio(SPARSE, channel, reached) == pytest.approx(1.7, 1e-4)


CASES = [
    (SPARSE, fg.channels.Gaussian(1e-3)),
    (SPARSE, fg.channels.Probit(0.01)),
    (fg.priors.Laplace(4), fg.channels.Quantized(np.linspace(-0.6, 0.6, 7))),
    (fg.priors.Gaussian(0.3, np.tile([0.01, 1], 750)), fg.channels.Quantized([0.2], 0.1)),
]


@pytest.fixture(scope="module")
def matrix():
    return np.random.default_rng(0).standard_normal((2250, 1500)) / np.sqrt(1500)


@pytest.mark.parametrize(("prior", "channel"), CASES, ids=lambda model: type(model).__name__)
def test_against_runs(matrix, prior, channel):
    errors = []
    for seed in range(31):
        rng = np.random.default_rng(seed)
        x = prior.sample(1500, rng)
        result = fg.solve(matrix, channel.sample(matrix @ x, rng), prior, channel, tol=1e-3)
        errors.append(np.mean((result.x - x) ** 2))
    predicted = fg.state_evolution(prior, channel, 1.5).mse[-1]
    assert abs(10 * np.log10(np.median(errors) / predicted)) < 0.5


def test_improper_prior_is_refused():
    with pytest.raises(ValueError, match="finite variance"):
        fg.state_evolution(fg.priors.Laplace(0), fg.channels.Gaussian(), 1)
