"""`converged` on a convex problem means that an independent optimiser finds nothing better."""

import math
import warnings

import numpy as np
import pytest
from scipy import optimize, sparse, special
from scipy.sparse.linalg import aslinearoperator

import convex
import fastgamp as fg
from fastgamp import sklearn as estimators
from fastgamp.engine.certificates import reweighting
from problems import complex_iid, error, iid

METHODS = ["gamp", "swept", "ista", "fista", "admm", "linearized-admm", "ep"]
FLAT = fg.priors.Flat()
quietly = pytest.mark.filterwarnings("ignore::fastgamp.ConvergenceWarning")


def case(A, y, loss, l1=0.0, l2=0.0, init=None):
    (m, n), y = A.shape, np.asarray(y, float)
    return convex.Case(
        A, y, loss, np.ones(m), np.full(n, l1), np.full(n, l2), False, init, False, ()
    )


def assert_optimal(problem, rtol=1e-4, **options):
    result, best = problem.solve(**options), convex.optimum(problem)
    assert result.converged and convex.excess(problem, result.x, best) < 1e-6
    # Coordinate by coordinate, each in the units of its own column.
    sizes = np.linalg.norm(problem.A, axis=0) * np.abs(best).astype(float)
    allowed = rtol * (np.abs(best) + np.median(sizes) / np.linalg.norm(problem.A, axis=0))
    assert (np.abs(result.x - best) <= allowed + 1e-9).all()


def labelled(m=800, n=5, seed=0):
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((m, n))
    return A, rng.random(m) < special.expit(A @ np.linspace(5, -2, n))


@pytest.mark.parametrize("seed", range(60))
def test_the_default_reaches_the_optimum_of_untidy_problems(seed):
    problem = convex.generate(seed)
    result = problem.solve()
    assert result.converged and convex.excess(problem, result.x, convex.optimum(problem)) < 1e-6


@quietly
@pytest.mark.parametrize("seed", range(100, 112))
def test_no_method_converges_on_a_wrong_answer(seed):
    problem = convex.generate(seed, ("squares", "logistic", "poisson", "probit", "absolute"))
    best = convex.optimum(problem)
    for method in METHODS[: 2 if problem.loss == "absolute" else None]:
        result = problem.solve(method=method, max_iter=100)
        assert np.isfinite(result.x).all()
        assert not result.converged or convex.excess(problem, result.x, best) < 2e-6


@pytest.mark.parametrize("size", [100, 1e4])
def test_one_badly_fitted_label(size):
    A, y = labelled(4000)
    A[0], y[0] = [size, 0, 0, 0, 0], False
    assert_optimal(case(A, y, "logistic", l2=1.0))


@pytest.mark.parametrize("count", [0, 1e7])
def test_an_outlier_in_a_poisson_fit(count):
    A = labelled()[0]
    y = np.random.default_rng(1).poisson(np.exp(A @ [1, 0.5, 0, 0, -0.5]))
    A[0, 0], y[0] = 60, count
    assert_optimal(case(A, y, "poisson", l1=0.1))


@pytest.mark.parametrize("method", ["auto", "fista", "admm"])
@pytest.mark.parametrize("size", [-30, 1e3])
def test_a_hostile_start_does_not_come_back_unchanged(method, size):
    A, y = labelled(200)
    assert_optimal(case(A, y, "logistic", l2=1.0, init=size * np.linspace(5, -2, 5)), method=method)


def test_an_estimator_that_starts_from_the_opposite_labels():
    A, y = labelled()
    A *= np.geomspace(1e3, 0.1, 5)
    warm = estimators.LogisticRegression(warm_start=True, fit_intercept=False).fit(A, ~y).fit(A, y)
    np.testing.assert_allclose(
        warm.coef_[0], convex.optimum(case(A, y, "logistic", l2=1)), 1e-4, 1e-9
    )


@pytest.mark.parametrize("scale", [1e8, 1e-8])
def test_a_lasso_with_one_column_in_other_units(scale):
    A = labelled(200)[0] * [scale, 1, 1, 1, 1]
    y = A @ [2, -1, 0.5, 0, 0] + 0.1 * np.random.default_rng(1).standard_normal(200)
    problem = case(A, y, "squares", l1=10)
    assert_optimal(problem)
    fitted = estimators.Lasso(0.05, fit_intercept=False).fit(A, y)
    np.testing.assert_allclose(fitted.coef_, convex.optimum(problem), 1e-3, 1e-6)


@pytest.mark.parametrize("penalty", [{"l1": 1e-10}, {"l2": 1e-10}], ids=str)
def test_a_faint_penalty_still_chooses_among_exact_fits(penalty):
    A, _, y, _, _ = iid(20, 40, 3)
    assert_optimal(case(A, y, "squares", **penalty), 1e-3)


@quietly
@pytest.mark.parametrize("limit", [reweighting.MOST_ENTRIES, 0], ids=["factorised", "iterated"])
def test_columns_that_are_nearly_one_do_not_pass_one_at_a_time(limit, monkeypatch):
    """Beside a column of ones, a mean of 1e7 hides the rest of a column from its own slope."""
    noise = np.random.default_rng(0).standard_normal((2, 100))
    A, y = np.c_[np.ones(100), 1e7 + noise[0]], noise[0] + noise[1]
    problem = case(A, y, "squares", init=np.array([y.mean(), 0]))
    assert_optimal(problem)
    monkeypatch.setattr(reweighting, "MOST_ENTRIES", limit)
    assert not problem.solve(method="fista", max_iter=50).converged


def separable_problems():
    A, y = labelled(60, 3)
    tied = np.c_[A, np.arange(60) < 4], y | (np.arange(60) < 4)
    yield "separable", A, A[:, 0] > A[:, 1], fg.channels.Logistic()
    yield "but for ties", *tied, fg.channels.Logistic()
    yield "by a combination", tied[0] @ labelled(4, 4)[0], tied[1], fg.channels.Probit()
    yield "a group without counts", tied[0], 3 * ~tied[1], fg.channels.Poisson()
    yield "one class", np.ones((9, 1)), np.ones(9), fg.channels.Logistic()


@pytest.mark.parametrize("storage", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("problem", [pytest.param(p, id=name) for name, *p in separable_problems()])
def test_a_problem_without_a_minimiser_says_so(problem, storage):
    A, y, channel = problem
    with pytest.warns(fg.ConvergenceWarning, match="no minimiser"):
        result = fg.solve(storage(A), y, FLAT, channel, mode="max-sum")
    assert not result.converged and np.isfinite(result.x).all()
    with pytest.warns(fg.ConvergenceWarning):
        fg.solve(A, y, FLAT, channel, mode="max-sum", method="fista", init=result.x, max_iter=40)
    assert fg.solve(storage(A), y, fg.priors.Gaussian(0, 1e8), channel, mode="max-sum").converged


def test_a_bound_can_restore_the_minimiser():
    A, y = np.c_[np.ones(6), [0, 0, 0, 0, 1, 1]], [0, 1, 1, 1, 0, 0]
    prior = fg.priors.Uniform([-np.inf, 0], np.inf)
    result = fg.solve(A, y, prior, fg.channels.Logistic(), mode="max-sum")
    assert result.converged and np.abs(result.x).max() < 1e-6
    with pytest.warns(UserWarning, match="no minimiser"):
        estimators.LogisticRegression(C=np.inf).fit(A[:, 1:], y)


def pinball(y, z):
    return -max(0.8 * (y - z), 0.2 * (z - y))


def huber(y, z):
    return -0.5 * (y - z) ** 2 if abs(y - z) < 1 else 0.5 - abs(y - z)


def test_a_kink_in_a_custom_channel_is_found():
    A, _, y, _, _ = iid(60, 4, 1, fg.priors.Gaussian(), fg.channels.Laplace())
    costs = np.r_[np.zeros(4), np.full(60, 0.8), np.full(60, 0.2)]
    bounds = [(None, None)] * 4 + [(0, None)] * 120
    want = optimize.linprog(costs, A_eq=np.c_[A, np.eye(60), -np.eye(60)], b_eq=y, bounds=bounds)
    channel = fg.channels.Custom(pinball, convex=True)
    result = fg.solve(A, y, FLAT, channel, mode="max-sum")
    assert result.converged and error(result.x, want.x[:4]) < 1e-4
    with pytest.raises(ValueError, match="needs the gradient"):
        fg.solve(A, y, FLAT, channel, mode="max-sum", method="fista")
    smooth = fg.solve(A, y, FLAT, fg.channels.Custom(huber, convex=True), mode="max-sum")
    assert smooth.converged and smooth.method == "active-set"
    assert np.abs(A.T @ np.clip(y - A @ smooth.x, -1, 1)).max() < 1e-4


@pytest.mark.parametrize("seed", [0, 2, 6, 15, 17])
def test_least_absolute_deviations(seed):
    problem = convex.generate(seed, ("absolute",))
    result = problem.solve()
    assert result.converged and convex.excess(problem, result.x, convex.optimum(problem)) < 2e-6


def soft_absolute(x):
    return -math.sqrt(1 + x * x)


def test_a_convex_custom_prior_is_certified():
    A, y = labelled(100)
    prior = fg.priors.Custom(soft_absolute, convex=True)
    with warnings.catch_warnings(action="error", category=fg.ConvergenceWarning):
        x = fg.solve(A, y, prior, fg.channels.Logistic(), mode="max-sum", init=np.full(5, 500.0)).x
    assert np.abs(A.T @ (y - special.expit(A @ x)) - x / np.hypot(1, x)).max() < 1e-4


@pytest.mark.parametrize("wrap", [np.asarray, aslinearoperator])
@pytest.mark.parametrize("prior", [FLAT, fg.priors.Gaussian(1j, 2.0)], ids=str)
def test_complex_least_squares(prior, wrap):
    A, y = complex_iid(90, 30), complex_iid(90, 1, 1)[:, 0]
    ridge = 0 if prior is FLAT else 0.5
    want = np.linalg.solve(A.conj().T @ A + ridge * np.eye(30), A.conj().T @ y + ridge * 1j)
    result = fg.solve(wrap(A), y, prior, fg.channels.Gaussian(), mode="max-sum")
    assert result.converged and error(result.x, want) < 1e-5
