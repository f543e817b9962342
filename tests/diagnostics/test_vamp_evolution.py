"""State evolution for a spectrum, against closed forms, GAMP's and real runs."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import fastgamp as fg
from problems import observed

C, SPARSE = fg.channels, fg.priors.BernoulliGaussian(0.1)


@given(
    st.lists(st.just(0.0) | st.floats(1e-2, 1e2), min_size=1, max_size=5),
    st.floats(0.1, 10),
    st.just(0.0) | st.floats(1e-4, 10),
)
def test_gaussian_closed_form(values, ratio, noise):
    left = [noise / (noise + 2 * value**2) if value else 1.0 for value in values]
    want = 2 * (max(1 - ratio, 0) + min(ratio, 1) * np.mean(left))
    got = fg.state_evolution(fg.priors.Gaussian(3, 2), C.Gaussian(noise), ratio, spectrum=values)
    assert got.converged and got.mse[-1] == pytest.approx(want, rel=1e-6, abs=1e-15)


def marchenko_pastur(ratio, count=2000):
    """Quantiles of the singular values, for independent entries of variance 1/n."""
    angles = np.linspace(0, np.pi, 20 * count)
    squares = 1 + ratio - 2 * np.sqrt(ratio) * np.cos(angles)
    density = np.sin(angles) ** 2 / squares
    mass = np.cumsum(density) - density / 2
    return np.sqrt(np.interp((np.arange(count) + 0.5) / count, mass / mass[-1], squares))


@pytest.mark.parametrize(
    ("channel", "ratio"),
    [
        (C.Gaussian(1e-3), 0.4),
        (C.Gaussian(0), 0.19),
        (C.Probit(0.01), 2.0),
        (C.Blocks([C.Gaussian(0), C.Quantized([-0.2, 0.3])], [1, 9]), 0.8),
    ],
    ids=str,
)
def test_independent_entries_give_the_error_of_gamp(channel, ratio):
    got = fg.state_evolution(SPARSE, channel, ratio, spectrum=marchenko_pastur(ratio))
    assert got.mse[-1] == pytest.approx(fg.state_evolution(SPARSE, channel, ratio).mse[-1], 1e-3)


@pytest.mark.parametrize("ratio", [0.5, 1.0, 2.0])
def test_noiseless_recovery_stays_exact(ratio):
    got = fg.state_evolution(SPARSE, C.Gaussian(0), ratio, spectrum=[1, 3], tol=0, max_iter=50)
    assert got.converged and np.all(got.mse[-10:] < 1e-16)


@pytest.mark.parametrize(
    ("channel", "m", "n"), [(C.Gaussian(1e-2), 400, 800), (C.Probit(0.05), 800, 400)], ids=str
)
def test_against_runs(channel, m, n):
    rng, prior = np.random.default_rng(0), fg.priors.BernoulliGaussian(0.2, 0.3)
    U, V = (np.linalg.qr(rng.standard_normal((k, 400)))[0] for k in (m, n))
    values = np.geomspace(6, 0.2, 400)
    A = (U * values * rng.choice([-1, 1], 400)) @ V.T
    x, y = map(np.transpose, zip(*(observed(A, prior, channel, k) for k in range(30)), strict=True))
    errors = np.mean((fg.solve(A, y, prior, channel, method="vamp", tol=1e-3).x - x) ** 2, axis=0)
    predicted = fg.state_evolution(prior, channel, m / n, spectrum=values).mse[-1]
    assert abs(10 * np.log10(np.median(errors) / predicted)) < 0.5


@pytest.mark.parametrize("spectrum", [[], [[1.0]], [1, -1], [np.nan], [1j], "flat"], ids=str)
def test_bad_spectra(spectrum):
    with pytest.raises((TypeError, ValueError), match="spectrum must"):
        fg.state_evolution(SPARSE, C.Gaussian(), 1.0, spectrum=spectrum)
