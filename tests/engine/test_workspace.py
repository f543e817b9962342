"""A reused workspace gives what a run that is set up afresh gives."""

import signal
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import fastgamp as fg
from fastgamp import channels, priors
from fastgamp.engine import driver, workspace
from fastgamp.result import VECTORS
from problems import complex_iid, error, iid, observed

MODELS = [
    (priors.BernoulliGaussian(0.1), channels.Gaussian(1e-4)),
    (priors.BernoulliGaussian(0.15, 0.5, 3.0), channels.Gaussian(1e-2)),
    (priors.Gaussian(), channels.Probit(0.1)),
    (priors.GaussianMixture([0.8, 0.2], [0, 1], [0.01, 1]), channels.Laplace(0.1)),
    (priors.Blocks([priors.Flat(), priors.Laplace(2.0)], [2, 78]), channels.Gaussian(0.1)),
]


def assert_same(A, y, *model, **options):
    """A prepared operator never gets a workspace."""
    reused, fresh = (fg.solve(B, y, *model, **options) for B in (A, fg.operators.prepare(A)))
    for name in ("n_iter", "converged", "method", "reason", "message", "prior", "channel"):
        assert getattr(reused, name) == getattr(fresh, name)
    for name in VECTORS:
        ours, theirs = getattr(reused, name), getattr(fresh, name)
        assert np.linalg.norm(ours - theirs) <= 1e-7 * np.linalg.norm(theirs)
    np.testing.assert_allclose(reused.history.residual, fresh.history.residual, 1e-2, 1e-12)
    return reused


@pytest.mark.filterwarnings("ignore::fastgamp.ConvergenceWarning")
@given(
    st.integers(0, 1000), st.sampled_from(MODELS), st.sampled_from(["auto", "gamp"]),
    st.sampled_from([{}, {"max_iter": 3}, {"damping": 0.2, "max_iter": 40}, {"tol": 1e-3}]),
)  # fmt: skip
def test_any_sequence_of_problems(seed, model, method, options):
    A = iid(120, 80, seed)[0]
    x = priors.BernoulliGaussian(0.1).sample(80, seed)
    assert_same(A, model[1].sample(A @ x + 1e-3, seed), *model, method=method, **options)


@pytest.mark.parametrize("dtype", [float, np.float32, complex])
@pytest.mark.parametrize("order", "CF")
def test_types_and_complex_observations(dtype, order):
    A = complex_iid(60, 80) if dtype is complex else iid(60, 80)[0]
    y = A @ MODELS[0][0].sample(80, 1, complex)
    assert assert_same(A.astype(dtype, order), y, *MODELS[0]).converged


def test_the_best_iterate_of_a_diverging_run():
    A = iid(60, 80)[0] + 0.3
    with pytest.warns(fg.ConvergenceWarning):
        result = assert_same(
            A, observed(A, *MODELS[0])[1], *MODELS[0], method="gamp", damping=0, max_iter=12
        )
    assert result.residual < result.history.residual[-1]
    assert result.residual in result.history.residual


def test_a_later_solve_leaves_an_earlier_result_alone_and_sees_a_changed_matrix():
    A, _, y, *model = iid(60, 80)
    first = fg.solve(A, y, *model)
    kept = first.x.copy(), first.history.copy()
    A *= 2
    assert error(assert_same(A, y, *model).x, first.x) > 0.3
    assert np.array_equal(first.x, kept[0]) and np.array_equal(first.history, kept[1])


def test_threads_do_not_share_one():
    problems = [iid(60, 80, seed) for seed in range(40)]
    alone = [fg.solve(A, y, *model).x for A, _, y, *model in problems]
    with ThreadPoolExecutor(4) as pool:
        together = list(pool.map(lambda one: fg.solve(one[0], *one[2:]).x, problems))
    assert np.array_equal(alone, together)


@pytest.mark.parametrize("learn", [False, True])
def test_the_clock_changes_nothing(monkeypatch, learn):
    A, _, y, *model = iid(60, 80)
    want = fg.solve(A, y, *model, learn=learn)
    for module in (driver, workspace):
        monkeypatch.setattr(module, "SLICE", -1.0)
    result = fg.solve(A, y, *model, learn=learn)
    assert result.n_iter == want.n_iter and np.array_equal(result.x, want.x)


@pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="needs a timer signal")
@pytest.mark.parametrize("max_iter", [100_000, 10**9])
def test_a_signal_ends_a_long_solve(max_iter):
    A, _, y, *model = iid(400, 600)
    options = {"tol": 0, "method": "gamp"}
    want = fg.solve(A, y, *model, max_iter=5, **options)
    handler = signal.signal(signal.SIGALRM, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            signal.setitimer(signal.ITIMER_REAL, 0.1)
            fg.solve(A, y, *model, max_iter=max_iter, **options)
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, handler)
    assert np.array_equal(fg.solve(A, y, *model, max_iter=5, **options).x, want.x)
