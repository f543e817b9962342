"""Joint and Grouped in max-sum, against a plain proximal gradient method and scikit-learn."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse, special
from scipy.sparse.linalg import aslinearoperator
from sklearn import linear_model

import fastgamp as fg
from fastgamp.channels import Gaussian, Logistic
from fastgamp.priors import Blocks, ElasticNet, Flat, Grouped, Joint, Laplace
from fastgamp.sklearn import MultiTaskLasso

pytestmark = pytest.mark.filterwarnings("error")


def norms(x, labels):
    return np.bincount(labels, (np.abs(x.reshape(len(x), -1)) ** 2).sum(axis=1)) ** 0.5


def reference(A, slope, labels, l1, l2, shape, steps=4000):
    """Accelerated proximal gradient steps, for a loss whose curvature is at most 1."""
    x = ahead = np.zeros(shape, A.dtype)
    step, count = 1 / (np.linalg.norm(A, 2) ** 2 + l2), 0
    for _ in range(steps):
        r = ahead - step * (A.conj().T @ slope(A @ ahead) + l2 * ahead)
        new = (r.T * np.maximum(1 - step * l1 / (norms(r, labels) + 1e-300), 0)[labels]).T
        count = 0 if np.vdot(ahead - new, new - x).real > 0 else count + 1
        x, ahead = new, new + count / (count + 3) * (new - x)
    return x


def problem(seed=0, k=3, dtype=float, m=30, n=48):
    rng = np.random.default_rng(seed)
    A, y = (fg.priors.Gaussian().sample(m * c, rng, dtype).reshape(m, c) for c in (n, k))
    labels = np.unique(rng.integers(0, n // 3, n), return_inverse=True)[1]
    return A + 0.5 * np.roll(A, 1, axis=1), y, labels


@settings(max_examples=12, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.sampled_from([1, 3]), st.sampled_from([float, complex]))
def test_the_residual_bounds_the_excess(seed, k, dtype):
    A, y, labels = problem(seed, k, dtype)
    A[:, 1], A[:, 2] = A[:, 0], 0
    rates = np.bincount(labels) ** 0.5 * (1 + seed % 5)
    prior, channel = (
        Joint(Grouped(Laplace(rates[labels]), labels)),
        Gaussian(1 + (dtype is complex)),
    )

    def objective(x):
        return 0.5 * np.linalg.norm(y - A @ x) ** 2 + rates @ norms(x, labels)

    least = objective(reference(A, lambda z: z - y, labels, rates, 0, (48, k), 600))
    for tol in 1e-1, 1e-9:
        result = fg.solve(A, y, prior, channel, mode="max-sum", tol=tol)
        assert result.method == "active-set"
        assert 1 - least / objective(result.x) <= result.residual + 1e-14


@pytest.mark.parametrize("method", ["gamp", "vamp", "fista", "admm", "linearized-admm"])
def test_every_method_finds_it(method):
    A, y, _ = problem()
    expected = reference(A, lambda z: z - y, np.arange(48), 8, 0.5, (48, 3))
    result = fg.solve(A, y, Joint(ElasticNet(8, 0.5)), Gaussian(), mode="max-sum", method=method)
    np.testing.assert_allclose(result.x, expected, atol=1e-5)


@pytest.mark.parametrize("stored", [np.asarray, sparse.csr_array, aslinearoperator])
def test_logistic_groups_with_an_intercept(stored):
    A, y, labels = problem(k=1)
    A, y = np.column_stack([A, np.ones(30)]), y[:, 0] > 0.5
    own, rates = np.append(labels, labels.max() + 1), np.append(np.ones(labels.max() + 1), 0)
    expected = reference(A, lambda z: special.expit(z) - y, own, 2 * rates, 0, 49)
    prior = Blocks([Grouped(Laplace(2), labels), Flat()], [48, 1])
    result = fg.solve(stored(A), y, prior, Logistic(), mode="max-sum")
    np.testing.assert_allclose(result.x, expected, atol=1e-4)


def test_noiseless_rows_are_recovered():
    A, _, _ = problem()
    x = np.random.default_rng(1).standard_normal((48, 3)) * (np.arange(48) % 8 == 0)[:, None]
    result = fg.solve(A, A @ x, Joint(Laplace()), Gaussian(0), mode="max-sum")
    np.testing.assert_allclose(result.x, x, atol=1e-4)


def test_a_large_rate_gives_zero_and_a_wrong_start_is_left():
    A, y, _ = problem()
    rate = np.linalg.norm(A.T @ y, axis=1).max()
    options = {"mode": "max-sum", "init": np.full((48, 3), 1e4)}
    assert not fg.solve(A, y, Joint(Laplace(1.001 * rate)), Gaussian(), **options).x.any()
    assert (
        np.count_nonzero(fg.solve(A, y, Joint(Laplace(0.999 * rate)), Gaussian(), **options).x) == 3
    )


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.integers(0, 10**6))
def test_the_prox_is_stationary_and_its_variance_is_its_slope(seed):
    rng = np.random.default_rng(seed)
    prior, r = Grouped(ElasticNet(1, 0.3), [0, 1, 0, 0, 1]), 3 * rng.standard_normal(5)
    x, x_var = prior.prox(r, r_var := 10 ** rng.uniform(-2, 1, 5))
    pull, sizes = (r - x) / r_var - 0.3 * x, norms(x, prior.groups)[prior.groups]
    np.testing.assert_allclose(pull * sizes, x, atol=1e-9)
    assert (norms(pull, prior.groups) < 1 + 1e-9).all()
    slopes = [(prior.prox(r + 1e-6 * unit, r_var)[0] - x) @ unit / 1e-6 for unit in np.eye(5)]
    np.testing.assert_allclose(x_var, r_var * slopes, rtol=1e-3, atol=1e-8)


@pytest.mark.parametrize("stored", [np.asfortranarray, sparse.csr_array])
@pytest.mark.parametrize("fit_intercept", [True, False])
def test_the_estimator_matches_scikit_learn(stored, fit_intercept):
    A, y, _ = problem()
    A, y, counts = A * (np.abs(A) > 1) + 80 * (np.arange(48) == 0), y + 5, np.arange(30) % 3
    options = {"alpha": 0.2, "fit_intercept": fit_intercept, "tol": 1e-12, "max_iter": 10**5}
    theirs = linear_model.MultiTaskLasso(**options).fit(A.repeat(counts, 0), y.repeat(counts, 0))
    ours = MultiTaskLasso(**options | {"tol": 1e-9}).fit(stored(A), y, sample_weight=counts)
    np.testing.assert_allclose(ours.coef_, theirs.coef_, atol=1e-6)
    np.testing.assert_allclose(ours.predict(A), theirs.predict(A), atol=1e-5)
    assert 0 <= ours.dual_gap_ < 1e-7
    with pytest.raises(ValueError, match="mono-task"):
        ours.fit(A, y[:, 0])
