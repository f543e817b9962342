"""The scalar kernels against mpmath."""

import doctest
import itertools

import mpmath as mp
import numba
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import exact
import fastgamp as fg
from exact import SIGMAS, VARIANCES
from fastgamp.kernels import special, ufuncs


def assert_moments(got, want, tolerance=1e-9):
    for value, truth in zip(got, want, strict=True):
        assert value == pytest.approx(truth, rel=tolerance, abs=1e-300)


@numba.njit
def elementary(x):
    return special.exp(x), special.expm1(x), special.log(x), special.log1p(x), special.erfcx(x)


@given(st.floats(-26, 700) | st.floats(-1, 1) | st.floats(1e-320, 1e-300))
def test_elementary_functions(x):
    functions = mp.exp, mp.expm1, mp.log, mp.log1p, lambda t: mp.erfc(t) * mp.exp(t * t)
    for got, function, low in zip(elementary(x), functions, (-99, -99, 0, -1, -99), strict=True):
        if x > low:
            slack = 2e-15 * max(1, x * x if x < 0 else 1)
            assert got == pytest.approx(float(function(mp.mpf(x))), rel=slack, abs=1e-322)


def test_elementary_functions_at_their_limits():
    assert elementary(-np.inf)[:2] == (0, -1)
    assert elementary(np.inf) == (np.inf, np.inf, np.inf, np.inf, 0)
    assert elementary(0.0)[2] == elementary(-1.0)[3] == -np.inf
    assert np.isnan(elementary(np.nan)).all() and np.isnan(elementary(-2.0)[2])


@pytest.mark.parametrize(
    ("prior", "truth"),
    [
        (fg.priors.Gaussian(0.3, 2.0), exact.gaussian),
        (fg.priors.Laplace(1.0), exact.laplace),
        (fg.priors.Laplace(1e4), exact.laplace),
        (fg.priors.Laplace(1e-3), exact.laplace),
        (fg.priors.ElasticNet(2.0, 0.5), exact.elastic_net),
        (fg.priors.BernoulliGaussian(0.1), exact.bernoulli_gaussian),
        (fg.priors.BernoulliGaussian(1e-9, 2.0, 1e-3), exact.bernoulli_gaussian),
        (fg.priors.BernoulliGaussian(1.0, 2.0, 1e-3), exact.bernoulli_gaussian),
    ],
)
def test_prior_moments(prior, truth):
    for sigmas, r_var in itertools.product(SIGMAS, VARIANCES):
        r = sigmas * np.sqrt(r_var)
        log_mass, *moments = exact.evaluate(truth, r, r_var, *prior.parameters(False))
        assert_moments(prior.moments(r, r_var), moments)
        log_z = prior.bind(1, "sum-product")(np.array([r]), np.array([1 / r_var])).log_z[0]
        assert log_z == pytest.approx(log_mass + 0.5 * np.log(2 * np.pi * r_var), 1e-9, 1e-9)


@pytest.mark.parametrize("noise", [0, 1e-6, 1, 1e5])
@pytest.mark.parametrize("width", [1e-8, 1e-7, 1e-3, 0.1, 0.9, 2.5, 3.1, 30, np.inf])
def test_quantized_moments(width, noise):
    for sigmas, p_var in itertools.product(SIGMAS, VARIANCES):
        var = noise * p_var
        sd = np.sqrt(p_var + var)
        low, high, p = 0.0, width * sd, sigmas * sd
        log_mass, *moments = exact.evaluate(exact.quantized, p, p_var, low, high, var)
        channels = [fg.channels.Quantized([low, high] if high < np.inf else [low], var)]
        for channel in channels + [fg.channels.Probit(var)] * int(high == np.inf):
            assert_moments(channel.moments(1, p, p_var), moments)
            belief = channel.bind(np.ones(1), "sum-product")(np.array([p]), np.array([p_var]))
            assert belief.log_z[0] == pytest.approx(log_mass, 1e-9, 1e-12)
            if sigmas < 6:
                _, z, z_var = exact.quantized(*map(mp.mpf, (p, p_var, low, high, var)))
                score = float((z - p) / p_var), float((1 - z_var / p_var) / p_var)
                assert_moments((belief.s[0], belief.s_var[0]), score)


@pytest.mark.parametrize("high", [1e-6, 0.5, np.inf])
@pytest.mark.parametrize(("p_var", "var"), [(1, 1), (1e-8, 1), (1e6, 1e-4)])
def test_quantized_prox_solves_its_optimality_condition(high, p_var, var):
    def loss(z):
        return -mp.log(exact.truncated(z, mp.mpf(var), 0, mp.mpf(high))[0])

    channel = fg.channels.Quantized([0, high] if high < np.inf else [0], var)
    for p in (-1000, -3, 0.2, 40):
        z, z_var = map(float, channel.prox(1, p, p_var))
        _, slope, curvature = mp.diffs(loss, mp.mpf(z), 2)
        newton_step = (slope + (mp.mpf(z) - p) / p_var) / (curvature + 1 / p_var)
        assert abs(newton_step) < 1e-10 * abs(z)
        assert z_var == pytest.approx(float(1 / (curvature + 1 / p_var)), 1e-9)


@given(st.floats(-50, 50), st.floats(1e-3, 1e3), st.floats(0, 10))
def test_probit_is_symmetric_and_never_adds_variance(p, p_var, var):
    channel = fg.channels.Probit(var)
    z, z_var = channel.moments(1, p, p_var)
    assert_moments(channel.moments(-1, -p, p_var), (-z, z_var))
    assert z >= p - 1e-12 and 0 < z_var <= p_var * (1 + 1e-12)


def test_ufuncs_broadcast_and_run_in_compiled_code():
    r = np.array([[-3], [1], [4]])
    np.testing.assert_array_equal(fg.kernels.soft_threshold(r, [0, 2]), [[-3, -1], [1, 0], [4, 2]])

    @numba.njit
    def users(r):
        return fg.kernels.soft_threshold(r, 1.0) + fg.kernels.laplace_mean(r, 0.5, 2.0)

    assert users(3.0) == pytest.approx(2 + exact.evaluate(exact.laplace, 3, 0.5, 2)[1])


def test_ufuncs_order_their_arguments_as_the_models_do():
    p = np.linspace(-3, 3, 7)
    assert ufuncs.arguments("quantized_var") == ["low", "high", "p", "p_var", "var"]
    want = fg.channels.Quantized([-1, 2], 0.1).moments(1, p, 0.5)[1]
    np.testing.assert_allclose(fg.kernels.quantized_var(-1, 2, p, 0.5, 0.1), want)
    want = fg.channels.Probit(0.1).prox(0, p, 0.5)[0]
    np.testing.assert_allclose(fg.kernels.probit_prox(0, p, 0.5, 0.1), want)


@pytest.mark.parametrize("name", [n for n in dir(fg.kernels) if n.endswith(("_mean", "_prox"))])
def test_ufunc_docstring_example(name):
    test = doctest.DocTestParser().get_doctest(getattr(fg.kernels, name).__doc__, {}, name, "", 0)
    outcome = doctest.DocTestRunner().run(test)
    assert outcome.attempted and not outcome.failed
