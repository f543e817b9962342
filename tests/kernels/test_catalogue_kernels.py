"""The rest of the catalogue's kernels, and those for a user's density, against mpmath."""

import itertools
import math

import mpmath as mp
import numpy as np
import pytest

import catalogue
import exact
import fastgamp as fg
from exact import SIGMAS, VARIANCES
from fastgamp import channels, priors

FEW = [(-1000, 1e-10), (0.3, 1e-10), (-40, 1e-4), (-6.5, 1), (0.3, 1), (38, 1), (-1000, 1)]
FEW += [(-1.1, 30), (-2.7, 30), (0.3, 1e6), (-9, 1e6), (9, 1e6), (-500, 1e6)]


def assert_close(got, want, tolerance):
    """A mean that cancels to 0 is held to a thousandth of its deviation."""
    mean, var = complex(want[0]), float(want[1])
    assert abs(got[0] - mean) <= tolerance * max(abs(mean), 1e-3 * var**0.5) + 1e-300
    # The reference has 120 digits, so its own variances are noise below 1e-230.
    assert got[1] == pytest.approx(var, rel=tolerance, abs=1e-230)


def cut(r, r_var, mean, var, weight):
    height, center, spread = exact.gaussian(r, r_var, mean, var, weight)
    mass, *moments = exact.truncated(center, spread, 0, mp.inf)
    return height * mass / exact.truncated(mean, var, 0, mp.inf)[0], *moments


def mixture(r, r_var, weights, means, variances):
    rows = zip(*(map(mp.mpf, values) for values in (means, variances, weights)), strict=True)
    return exact.mixed([exact.gaussian(r, r_var, *row) for row in rows])


CLOSED_PRIORS = [
    (priors.Uniform(-1, 2), lambda r, v: exact.truncated(r, v, -1, 2)),
    (priors.Uniform(0, np.inf), lambda r, v: exact.truncated(r, v, 0, mp.inf)),
    (priors.Flat(), lambda r, v: (1, r, v)),
    (priors.ElasticNet(2, 0.5, positive=True), lambda r, v: cut(r, v, mp.mpf(-4), mp.mpf(2), 1)),
    (priors.ElasticNet(2, 0, True), lambda r, v: exact.truncated(r - 2 * v, v, 0, mp.inf)),
    (
        priors.NonNegativeSparse(0.25, 0.5, 2),
        lambda r, v: exact.mixed([exact.gaussian(r, v, 0, 0, 0.75), cut(r, v, 0.5, 2, 0.25)]),
    ),
    (
        priors.GaussianMixture([0.5, 0.25, 0.25], [0, 1, -2], [0, 1e-3, 4]),
        lambda r, v: mixture(r, v, [0.5, 0.25, 0.25], [0, 1, -2], [0, 1e-3, 4]),
    ),
    (
        priors.Discrete([-3, -1, 1, 3]),
        lambda r, v: mixture(r, v, [0.25] * 4, [-3, -1, 1, 3], [0] * 4),
    ),
]


@pytest.mark.parametrize(("prior", "truth"), CLOSED_PRIORS, ids=lambda v: type(v).__name__)
def test_closed_priors(prior, truth):
    for sigmas, r_var in itertools.product(SIGMAS, VARIANCES):
        r = sigmas * math.sqrt(r_var)
        assert_close(prior.moments(r, r_var), truth(mp.mpf(r), mp.mpf(r_var))[1:], 1e-9)


def laplace_noise(p, v, y, scale):
    mass, mean, var = exact.laplace(p - y, v, 1 / mp.mpf(scale))
    return mass, y + mean, var


CLOSED_CHANNELS = [
    (channels.Laplace(0.3), lambda p, v, y: laplace_noise(p, v, y, 0.3)),
    (channels.Laplace(1e4), lambda p, v, y: laplace_noise(p, v, y, 1e4)),
    (
        channels.GaussianMixture([0.75, 0.25], [1e-3, 100]),
        lambda p, v, y: mixture(p, v, [0.75, 0.25], [y, y], [1e-3, 100]),
    ),
    (channels.Magnitude(0.01), lambda p, v, y: mixture(p, v, [1, 1], [y, -y], [0.01, 0.01])),
    (channels.Magnitude(0), lambda p, v, y: mixture(p, v, [1, 1], [y, -y], [0, 0])),
]


@pytest.mark.parametrize(("channel", "truth"), CLOSED_CHANNELS, ids=lambda v: type(v).__name__)
def test_closed_channels(channel, truth):
    for sigmas, p_var, y in itertools.product(SIGMAS, VARIANCES, (0.0, 0.75)):
        p = sigmas * math.sqrt(p_var)
        mass, *moments = truth(mp.mpf(p), mp.mpf(p_var), mp.mpf(y))
        assert_close(channel.moments(y, p, p_var), moments, 1e-9)
        belief = channel.bind(np.array([y]), "sum-product")(np.array([p]), np.array([p_var]))
        assert belief.log_z[0] == pytest.approx(float(mp.log(mass)), 1e-9, 1e-9)


NUMERIC_CHANNELS = [
    (channels.Logistic(), 1, lambda z: -mp.log1p(mp.exp(-z))),
    (channels.Poisson(), 0, lambda z: -mp.exp(min(z, 2000))),
    (channels.Poisson(), 3, lambda z: 3 * z - mp.exp(min(z, 2000)) - mp.log(6)),
    (channels.Poisson(), 1e5, lambda z: 1e5 * z - mp.exp(min(z, 2000)) - mp.loggamma(1e5 + 1)),
    (
        channels.Custom(catalogue.cauchy_density, {"width": 0.01}),
        2,
        lambda z: -mp.log(mp.pi * 0.01 * (1 + ((2 - z) / mp.mpf(0.01)) ** 2)),
    ),
]


@pytest.mark.parametrize(
    ("channel", "y", "log_f"), NUMERIC_CHANNELS, ids=lambda v: type(v).__name__
)
def test_channels_by_quadrature(channel, y, log_f):
    for sigmas, p_var in FEW:
        p = sigmas * math.sqrt(p_var)
        belief = channel.bind(np.array([y + 0.0]), "sum-product")(np.array([p]), np.array([p_var]))
        got = belief.mean[0], belief.var[0]
        marks = {got[0]: got[1] ** 0.5, p: p_var**0.5, 0: 1, 2: 0.01}
        log_mass, mean, var = exact.by_quadrature(log_f, p, p_var, marks)
        assert_close(got, (mean, var), 1e-7)
        assert belief.log_z[0] == pytest.approx(float(log_mass), 1e-9, 1e-8)
        assert belief.s[0] == pytest.approx(float((mean - p) / p_var), 1e-5, 1e-8)
        assert belief.s_var[0] == pytest.approx(float((1 - var / p_var) / p_var), 1e-4, 1e-7)


def box_density(x):
    return 0.0 if -1 <= x <= 2 else -math.inf


def two_peaks_density(x):
    return np.logaddexp(-0.5 * (x + 2) ** 2 / 4 - math.log(2), -5e3 * (x - 1) ** 2 + math.log(100))


@pytest.mark.parametrize(
    ("prior", "twin", "shift"),
    [
        (priors.Custom(catalogue.laplace_density, {"rate": 2}), priors.Laplace(2), 0),
        (priors.Custom(catalogue.laplace_density, {"rate": 1e4}), priors.Laplace(1e4), 0),
        (priors.Custom(catalogue.shifted_laplace_density), priors.Laplace(2), 0.3),
        (priors.Custom(box_density), priors.Uniform(-1, 2), 0),
        (
            priors.Custom(two_peaks_density, points=[-2, 1]),
            priors.GaussianMixture([0.5, 0.5], [-2, 1], [4, 1e-4]),
            0,
        ),
    ],
    ids=["kink", "narrow", "undeclared kink", "undeclared edges", "two peaks"],
)
def test_densities_that_have_a_closed_form(prior, twin, shift):
    for sigmas, r_var in itertools.product(SIGMAS, VARIANCES):
        r = sigmas * math.sqrt(r_var)
        mean, var = twin.moments(r, r_var)
        got = prior.moments(r + shift, r_var)
        assert got[0] - shift == pytest.approx(mean, 1e-7, 1e-7 * var**0.5)
        assert got[1] == pytest.approx(var, 1e-7)
        x, x_var = twin.prox(r, r_var)
        got = prior.prox(r + shift, r_var)
        assert got[0] - shift == pytest.approx(x, 1e-7, 1e-7 * min(r_var**0.5, 1))
        if abs(sigmas) > 0.1:
            assert got[1] == pytest.approx(x_var, 1e-4, 1e-9 * r_var)
    np.testing.assert_allclose(prior.moments(0, np.inf)[1], twin.moments(0, np.inf)[1], 1e-7)


def test_heavy_tails():
    prior = priors.Custom(catalogue.student_density, {"dof": [1.0, 3.0, 9.0]})
    np.testing.assert_allclose(prior.moments(0, np.inf)[1], [np.inf, 3, 9 / 7], 1e-7)
    for r, r_var in [(3.0, 1.0), (12.0, 9.0), (1e3, 1e5)]:
        got = prior.moments(r, r_var)
        want = exact.by_quadrature(lambda x: -mp.log1p(x * x), r, r_var, {0: 1, r: r_var**0.5})
        assert_close((got[0][0], got[1][0]), want[1:], 1e-7)


@pytest.mark.parametrize("size", [0.0, 1e-7, 0.4, 3.0, 300.0])
@pytest.mark.parametrize("var", [1e-8, 0.05, 1.0, 1e4])
def test_complex_magnitude(size, var):
    y, noise, phase = mp.mpf(0.75), mp.mpf(0.01), np.exp(0.7j)
    total = noise + var
    kappa = 2 * y * size / total
    ring = y * mp.besseli(1, kappa) / mp.besseli(0, kappa)
    mean = (noise * size + var * ring) / total
    spread = var * noise / total + (var / total) ** 2 * (y**2 - ring**2)
    got = channels.Magnitude(0.01).moments(0.75, size * phase, var)
    assert_close(got, (mean * phase, spread), 1e-9)


@pytest.mark.parametrize(("size", "var"), [(1e-7, 1), (0.4, 0.05), (3, 1), (3, 1e4), (300, 1e-4)])
def test_complex_laplace(size, var):
    with mp.workdps(25):

        def integral(power, order):
            def radial(t):
                gaussian = mp.exp(-2 * (t - size) - (t * t + mp.mpf(size) ** 2) / var)
                return t**power * gaussian * mp.besseli(order, 2 * t * size / var)

            cuts = [max(size + k * min(var**0.5, 2), 0) for k in (-9, -3, 0, 3, 9, 30)]
            return mp.quad(radial, sorted({0, *cuts}), method="gauss-legendre")

        mass = integral(1, 0)
        mean = integral(2, 1) / mass
        want = mean * 1j, integral(3, 0) / mass - mean**2
    assert_close(priors.Laplace(2).moments(size * 1j, var), want, 1e-7)


def test_circular_models_are_two_real_ones():
    for real, imag, var in itertools.product(SIGMAS[::2], SIGMAS[1::3], VARIANCES):
        r, half = complex(real, imag) * math.sqrt(var), mp.mpf(var) / 2

        def both(function, *rest, r=r, half=half):
            a, b = (
                function(mp.mpf(v), half, *p) for v, p in zip((r.real, r.imag), rest, strict=True)
            )
            return a[0] * b[0], mp.mpc(a[1], b[1]), a[2] + b[2]

        slab, spike = (
            both(exact.gaussian, (1, 1.5), (-2, 1.5)),
            both(exact.gaussian, (0, 0), (0, 0)),
        )
        assert_close(priors.Gaussian(1 - 2j, 3).moments(r, var), slab[1:], 1e-9)
        assert_close(channels.Gaussian(3).moments(1 - 2j, r, var), slab[1:], 1e-9)
        want = exact.mixed([(slab[0], *slab[1:]), (3 * spike[0], *spike[1:])])[1:]
        assert_close(priors.BernoulliGaussian(0.25, 1 - 2j, 3).moments(r, var), want, 1e-9)
        assert_close(
            priors.GaussianMixture([0.75, 0.25], [0, 1 - 2j], [0, 3]).moments(r, var), want, 1e-9
        )
        levels = ([0.25] * 4, [-3, -1, 1, 3], [0] * 4)
        want = both(mixture, levels, levels)[1:]
        assert_close(priors.Discrete(catalogue.QAM16).moments(r, var), want, 1e-9)
        want = both(exact.quantized, (-1, 0.5, 0.125), (0.5, mp.inf, 0.125))[1:]
        assert_close(channels.Quantized([-1, 0.5], 0.25).moments(1 + 2j, r, var), want, 1e-9)


@pytest.mark.parametrize(
    ("channel", "y", "log_f"), NUMERIC_CHANNELS, ids=lambda v: type(v).__name__
)
def test_prox_solves_its_optimality_condition(channel, y, log_f):
    for sigmas, p_var in FEW:
        p = sigmas * math.sqrt(p_var)
        z, z_var = map(float, channel.prox(y, p, p_var))
        _, slope, curvature = mp.diffs(log_f, mp.mpf(z), 2)
        gain = 1 / mp.mpf(p_var) - curvature
        assert abs(slope - (mp.mpf(z) - p) / p_var) / gain < 1e-9 * (abs(z) + z_var**0.5)
        assert z_var == pytest.approx(float(1 / gain), 1e-5)


def test_mixtures_and_magnitudes_take_the_highest_peak():
    grid = np.linspace(-8, 8, 160_001)

    def normal(mean, var):
        return np.exp(-0.5 * (grid - mean) ** 2 / var) / var**0.5

    for r, var in itertools.product([-5.1, -1.3, 0.02, 0.6, 2.4], [0.05, 1, 30]):
        prior = priors.GaussianMixture([0.6, 0.4], [0, 2], [0.05, 1])
        outliers = channels.GaussianMixture([0.9, 0.1], [0.05, 10])
        for got, density in [
            (prior.prox(r, var), 0.6 * normal(0, 0.05) + 0.4 * normal(2, 1)),
            (outliers.prox(1, r, var), 0.9 * normal(1, 0.05) + 0.1 * normal(1, 10)),
            (channels.Magnitude(0.5).prox(1, r, var), normal(1, 0.5) + normal(-1, 0.5)),
        ]:
            assert got[0] == pytest.approx(grid[np.argmax(density * normal(r, var))], abs=1e-4)


def test_complex_soft_threshold():
    assert fg.kernels.soft_threshold([3 + 4j, 0.5j], 1).tolist() == pytest.approx([2.4 + 3.2j, 0])
    assert priors.Laplace(2).prox(3 + 4j, 1)[0] == pytest.approx(2.4 + 3.2j)
