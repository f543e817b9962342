"""Kernels, the sweep and whole solves, beside plain NumPy/SciPy and beside `A @ x`."""

import math
import tracemalloc

import numpy as np
import pytest
from scipy.integrate import quad

import catalogue
import fastgamp as fg
import reference
from problems import complex_iid, error, iid, observed, random_csr

PRIOR, CHANNEL = fg.priors.BernoulliGaussian(0.15), fg.channels.Gaussian(1e-3)
MATRICES = {
    "dense float64": lambda: iid(4000, 8000)[0],
    "dense float32": lambda: iid(4000, 8000)[0].astype(np.float32),
    "Fortran order": lambda: np.asfortranarray(iid(4000, 8000)[0]),
    "CSR in cache": lambda: random_csr(20_000, 40_000, 100),
    "large CSR": lambda: random_csr(200_000, 400_000, 60),
}


@pytest.fixture(scope="module", params=MATRICES)
def problem(request):
    A = MATRICES[request.param]()
    x = PRIOR.sample(A.shape[1], 1).astype(A.dtype)
    return A, reference.squared(A), x, CHANNEL.sample(A @ x, 2)


def plain(A, S, y, iterations):
    start = np.zeros(A.shape[1]), np.full(A.shape[1], PRIOR.rho)
    model = reference.bernoulli_gaussian(PRIOR.rho), reference.gaussian_channel(y, CHANNEL.var)
    return reference.algorithm_1(A, S, *model, *start, iterations)


@pytest.mark.parametrize("name", ["spike-and-slab", "probit"])
def test_kernel(race, name):
    """A million {name} posteriors."""
    rng = np.random.default_rng(0)
    center, spread, y = rng.standard_normal(10**6), rng.random(10**6), rng.integers(0, 2, 10**6)
    if name == "probit":
        ours, rival = (
            fg.channels.Probit(0.01).bind(y, "sum-product"),
            reference.probit_channel(y, 0.01),
        )
    else:
        ours, rival = PRIOR.bind(y.size, "sum-product"), reference.bernoulli_gaussian(PRIOR.rho)
    race(lambda: ours(center, spread), {"NumPy": lambda: rival(center, spread)})


def test_kernels_by_quadrature(race):
    """10,000 posteriors of a `Custom` Laplace density."""
    rng = np.random.default_rng(0)
    r, precision = rng.standard_normal(10_000), 1 + 10 * rng.random(10_000)
    own = fg.priors.Custom(catalogue.laplace_density, {"rate": 2}).bind(r.size, "sum-product")
    built_in = fg.priors.Laplace(2).bind(r.size, "sum-product")

    def scipy():
        for center, stiffness in zip(r[:100], precision, strict=False):
            for power in range(3):
                quad(_moment, -9, 9, (power, center, stiffness), points=[0, center])

    rivals = {"the closed form": lambda: built_in(r, precision), "`quad` on 1% of them": scipy}
    race(lambda: own(r, precision), rivals, rounds=3)


def _moment(x, power, r, precision):
    return x**power * math.exp(-2 * abs(x) - 0.5 * precision * (x - r) ** 2)


def test_sweep(race, problem):
    """One sweep, {problem}."""
    A, S, x, y = problem
    operator, kernel = fg.operators.prepare(A), CHANNEL.bind(y, "sum-product")
    vectors = x.astype(float), np.ones(x.size), np.zeros(y.size)
    rivals = {"NumPy": lambda: plain(A, S, y, 1), "A @ x": lambda: A @ x}
    race(lambda: operator.sweep(*vectors, kernel), rivals, rounds=7)


def test_20_iterations(race, report, problem):
    """20 iterations, {problem}."""
    A, S, x, y = problem

    def ours(damping=None):
        return fg.solve(A, y, PRIOR, CHANNEL, method="gamp", tol=0, max_iter=20, damping=damping)

    assert error(ours(damping=0).x, plain(A, S, y, 20)["x"]) < 1e5 * np.finfo(A.dtype).eps
    rivals = {"NumPy": lambda: plain(A, S, y, 20), "20 A @ x": lambda: [A @ x for _ in range(20)]}
    race(ours, rivals, rounds=3)
    if isinstance(A, np.ndarray):
        tracemalloc.start()
        ours()
        report(f"extra memory {tracemalloc.get_traced_memory()[1] / A.nbytes:.2%} of A")
        tracemalloc.stop()


@pytest.mark.parametrize("dtype", ["complex128", "complex64"])
def test_complex_iteration(race, dtype):
    """10 iterations, {dtype}."""
    A = complex_iid(4000, 8000).astype(dtype, copy=False)
    x, y = observed(A, PRIOR, CHANNEL)
    operator, x = fg.operators.prepare(A), x.astype(dtype)
    options = {"method": "gamp", "tol": 0, "max_iter": 10}
    rival = {"10 A @ x": lambda: [A @ x for _ in range(10)]}
    race(lambda: fg.solve(operator, y, PRIOR, CHANNEL, **options), rival, rounds=3)


def test_auto_beside_gamp(race):
    """A default solve, dense float64."""
    A, _, y, prior, channel = iid(4000, 8000)
    assert fg.solve(A, y, prior, channel).method == "gamp"
    rival = {"`method='gamp'`": lambda: fg.solve(A, y, prior, channel, method="gamp")}
    race(lambda: fg.solve(A, y, prior, channel), rival, rounds=3)
