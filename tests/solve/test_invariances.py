"""Changes to a problem that must change its answer in a known way, whatever the model."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

import fastgamp as fg
from fastgamp import channels, priors
from problems import correlated, error, iid

M, N = 120, 40
SEEDS = st.integers(0, 10**6)
# Each prior, for coordinates in any units.
MODELS = {
    "sparse": (lambda u: priors.BernoulliGaussian(0.2, 0, u**2), channels.Gaussian(0.01), False),
    "one bit": (lambda u: priors.Gaussian(0, u**2), channels.Probit(0.1), False),
    "lasso": (lambda u: priors.Laplace(5 / u), channels.Gaussian(0.05), True),
    "logistic": (lambda u: priors.ElasticNet(0.1 / u, 0.3 / u**2), channels.Logistic(), True),
    "counts": (lambda u: priors.Uniform(-u, 2 * u), channels.Poisson(), True),
    "robust": (lambda u: priors.Laplace(1 / u), channels.Laplace(0.1), True),
}
every_model = pytest.mark.parametrize("name", MODELS)
few = settings(max_examples=4)


def problem(name, seed):
    A = iid(M, N, seed)[0] if seed % 2 else correlated(M, N, 0.6, seed)
    make, channel, _ = MODELS[name]
    return A, channel.sample(A @ make(1.0).sample(N, seed + 1), seed + 2)


def solved(name, A, y, unit=1.0, **options):
    make, channel, is_convex = MODELS[name]
    mode = "max-sum" if is_convex else "sum-product"
    result = fg.solve(A, y, make(unit), options.pop("channel", channel), mode=mode, **options)
    assert result.converged
    return result.x


@every_model
@few
@given(SEEDS)
def test_permuting_rows_and_columns_permutes_the_answer(name, seed):
    (A, y), rng = problem(name, seed), np.random.default_rng(seed)
    rows, columns = rng.permutation(M), rng.permutation(N)
    assert error(solved(name, A[rows][:, columns], y[rows]), solved(name, A, y)[columns]) < 1e-3


@every_model
@few
@given(SEEDS)
def test_rescaling_a_column_and_its_prior_rescales_its_coefficient(name, seed):
    (A, y), unit = problem(name, seed), 10 ** np.random.default_rng(seed).uniform(-8, 8, N)
    assert error(solved(name, A / unit, y, unit) / unit, solved(name, A, y)) < 1e-3


@every_model
@few
@given(SEEDS)
def test_sparse_equals_dense(name, seed):
    A, y = problem(name, seed)
    A *= np.random.default_rng(seed).random(A.shape) < 0.6
    assert error(solved(name, sparse.csr_array(A), y), solved(name, A, y)) < 1e-3


@every_model
@few
@given(SEEDS, st.sampled_from([1e-6, 1, 1e3, 1e12]))
def test_a_warm_start_from_anywhere_ends_where_a_cold_start_does(name, seed, size):
    (A, y), init = problem(name, seed), size * np.random.default_rng(seed).standard_normal(N)
    assert error(solved(name, A, y, init=init), solved(name, A, y)) < 1e-3


@pytest.mark.parametrize(
    ("name", "noise"), [("lasso", channels.Gaussian), ("robust", channels.Laplace)]
)
@few
@given(SEEDS)
def test_a_weight_of_two_is_a_repeated_row(name, noise, seed):
    (A, y), counts = problem(name, seed), np.random.default_rng(seed).integers(1, 3, M)
    repeated = solved(name, A.repeat(counts, 0), y.repeat(counts), channel=noise(0.1))
    assert error(solved(name, A, y, channel=noise(0.1 / counts)), repeated) < 1e-3
