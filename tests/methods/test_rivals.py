"""When `auto` samples, and when it says that it could not."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

import fastgamp as fg
from fastgamp.operators.twins import near_duplicates
from problems import correlated, iid, linked, standard
from reference import enumerated_mixture

PRIOR = fg.priors.BernoulliGaussian(0.1)


def with_twin(m, n, differing=0, noise=0.01):
    A = iid(m, n)[0]
    A[differing:, -1] = A[differing:, 2]
    A[:differing, -1] = 0.7 * A[:differing, 2]
    channel = fg.channels.Gaussian(noise)
    return A, channel.sample(1.5 * A[:, 2] - A[:, 5], 1), PRIOR, channel


@pytest.mark.parametrize(("differing", "noise"), [(0, 0.05), (0, 1e-5), (3, 0.05), (6, 0.02)])
def test_twins_against_enumeration(differing, noise):
    A, y, *models = with_twin(60, 8, differing, noise)
    result = fg.solve(A, y, *models)
    exact = enumerated_mixture(A, y, [[(0.9, 0, 0), (0.1, 0, 1)]] * 8, noise)[2]
    assert result.converged and "near-duplicate" in result.reason
    np.testing.assert_allclose(result.inclusion_probability, exact, atol=0.02)


@pytest.mark.parametrize("storage", [np.asarray, np.asfortranarray, sparse.csr_array])
def test_one_pair_among_independent_columns(storage):
    A, y, *models = with_twin(200, 300, noise=0.002)
    result = fg.solve(storage(A), y, *models)
    assert result.method == "gibbs"
    np.testing.assert_allclose(result.inclusion_probability[[2, -1]], 0.5, atol=0.05)
    assert fg.solve(storage(A), A[:, 5], *models).method == "gamp"


def test_in_a_stack_only_the_problem_with_twins_is_sampled():
    A, y, *models = with_twin(60, 40, noise=0.005)
    result = fg.solve(np.array([iid(60, 40)[0], A]), np.array([y, y]), *models)
    assert result.method == ("gamp", "gibbs") and result.converged.all()


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"tol": 1e-6}, "slow to reach tol=1e-06"),
        ({"max_iter": 150}, "max_iter"),
        ({"channel": fg.channels.Laplace(0.1)}, "takes the channels"),
    ],
)
def test_where_it_cannot_sample_it_warns(change, cause):
    arguments = dict(zip(("A", "y", "prior", "channel"), with_twin(60, 8), strict=True))
    with pytest.warns(fg.AccuracyWarning, match=f"such as 2 and 7.*{cause}"):
        assert fg.solve(**arguments | change).method != "gibbs"


def test_a_locus_is_sampled_without_a_try_of_ep():
    X = standard(linked(500, 800))
    y, methods = 0.4 * X[:, 300] + np.random.default_rng(0).standard_normal(500), set()
    models = fg.priors.BernoulliGaussian(0.005, 0, 0.2), fg.channels.Gaussian()
    fg.solve(X, y, *models, callback=lambda result: methods.add(result.method))
    assert methods == {"gibbs"}


def test_over_budget_it_samples_unless_the_noise_is_too_low():
    A, budget = correlated(100, 150, 0.7), fg.options.Auto(seconds=0)
    z = A @ PRIOR.sample(150, 0)
    noisy, clean = (fg.channels.Gaussian(var) for var in (0.02, 1e-6))
    result = fg.solve(A, noisy.sample(z, 0), PRIOR, noisy, method=budget)
    assert (result.method, result.converged) == ("gibbs", True) and "'ep'" in result.reason
    with pytest.warns(fg.AccuracyWarning, match="'ep' would need"):
        assert fg.solve(A, clean.sample(z, 0), PRIOR, clean, method=budget).method != "gibbs"


@given(st.integers(30, 300), st.integers(0, 99), st.sampled_from([-3.0, 1e-9, 1e9]), st.booleans())
def test_the_sketch_finds_a_near_duplicate_whatever_its_scale(m, seed, scale, is_sparse):
    A = iid(m, 40, seed)[0]
    A[:, 30] = scale * (A[:, 7] + 0.1 * A[:, 30] + 5)
    operator = fg.operators.prepare(sparse.csr_array(A) if is_sparse else A)
    first, second, alike = near_duplicates(operator, np.array([3, 7]))
    assert (first.tolist(), second.tolist()) == ([7], [30])
    assert alike[0] == pytest.approx(np.corrcoef(A[:, 7], A[:, 30])[0, 1])
