"""Each problem of a stack gets the answer, and the verdict, that it would get alone."""

import pickle
import signal
import tracemalloc
import warnings

import matplotlib
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import catalogue
import fastgamp as fg
import reference
from fastgamp import channels, priors
from fastgamp.result import VECTORS
from problems import complex_iid, correlated, error, iid, lambda_max, lasso, lasso_gap

matplotlib.use("agg")
MODEL = priors.BernoulliGaussian(0.1), channels.Gaussian(1e-3)


def stack(k, m, n, prior=MODEL[0], channel=MODEL[1], seed=0, dtype=float):
    """A and y."""
    rng = np.random.default_rng(seed)
    A = (complex_iid(k * m, n, seed) if dtype is complex else iid(k * m, n, seed)[0]).reshape(
        k, m, n
    )
    return A, np.array([channel.sample(B @ prior.sample(n, rng, dtype), rng) for B in A])


def assert_as_alone(A, y, prior, channel, within=1e-4, **options):
    result = fg.solve(A, y, prior, channel, **options)
    assert result.x.shape == A.shape[::2] and result.converged.shape == (len(A),)
    for k in range(len(A)):
        own = result.select(k)
        alone = fg.solve(A[k], y[k], prior.of_problem(k), channel.of_problem(k), **options)
        assert (own.converged, own.method) == (alone.converged, alone.method)
        assert own.converged == (own.residual <= options.get("tol", 1e-6))
        assert len(own.history) == own.n_iter
        for name in ("x", "x_var", "z", "s") if own.converged else ():
            ours, theirs = getattr(own, name), getattr(alone, name)
            assert np.linalg.norm(ours - theirs) <= within * np.linalg.norm(theirs)
    return result


@given(
    st.integers(1, 20), st.integers(1, 12), st.integers(1, 12), st.sampled_from([float, complex])
)
def test_gaussian_models_have_the_closed_form(k, m, n, dtype):
    model = priors.Gaussian(0.5, 2.0), channels.Gaussian(0.1)
    A, y = stack(k, m, n, *model, seed=k, dtype=dtype)
    result, Ah = fg.solve(A, y, *model, method="ep", tol=1e-10), A.conj().swapaxes(1, 2)
    covariance = np.linalg.inv(Ah @ A / 0.1 + np.eye(n) / 2)
    assert result.converged.all()
    assert error(result.x, (covariance @ (Ah @ y[..., None] / 0.1 + 0.25))[..., 0]) < 1e-8
    assert error(result.x_var, np.einsum("kii->ki", covariance).real) < 1e-8


def test_fixed_iterations_are_algorithm_1_and_do_not_warn():
    A, y = stack(5, 40, 60)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        result = fg.solve(A, y, *MODEL, method="gamp", damping=0, tol=0, max_iter=7)
    assert (result.n_iter == 7).all() and not result.converged.any()
    for B, own, x in zip(A, y, result.x, strict=True):
        model = reference.bernoulli_gaussian(0.1), reference.gaussian_channel(own, 1e-3)
        want = reference.algorithm_1(B, B * B, *model, np.zeros(60), np.full(60, 0.1), 7)
        assert error(x, want["x"]) < 1e-10


@pytest.mark.filterwarnings("ignore::fastgamp.ConvergenceWarning")
@pytest.mark.parametrize("prior", catalogue.PRIORS, ids=catalogue.label)
def test_every_prior(prior):
    model = prior, channels.Gaussian(0.1)
    assert assert_as_alone(*stack(3, 60, 30, *model), *model).converged.any()


@pytest.mark.filterwarnings("ignore::fastgamp.ConvergenceWarning")
@pytest.mark.parametrize("mode", ["sum-product", "max-sum"])
@pytest.mark.parametrize("channel", catalogue.CHANNELS, ids=catalogue.label)
def test_every_channel(channel, mode):
    model = priors.Gaussian(0.3, 2), channel
    A, y = stack(2, 80, 20, *model)
    assert assert_as_alone(A, y, *model, mode=mode, max_iter=300).converged.any()


@pytest.mark.parametrize("dtype", [float, complex])
def test_learning_gives_each_problem_its_own_model(dtype):
    A, y = stack(3, 150, 100, dtype=dtype)
    y *= [[1e-3], [1], [1e3]]
    result = assert_as_alone(A, y, priors.BernoulliGaussian(0.5), channels.Gaussian(), learn=True)
    noise = np.array([channel.var for channel in result.channel]) / [1e-9, 1e-3, 1e3]
    assert np.all((noise > 0.5) & (noise < 2))


@pytest.mark.parametrize("method", ["auto", "ep", "swept"])
def test_parameters_for_each_problem(method):
    A, y = stack(9, 50, 40)
    rho, var = np.linspace(0.05, 0.3, 9)[:, None], np.geomspace(1e-3, 1e-1, 9)[:, None]
    prior = priors.BernoulliGaussian(rho, var=np.linspace(1, 2, 40))
    result = assert_as_alone(A, y, prior, channels.Gaussian(var), method=method)
    assert result.select(8).prior.rho == 0.3 and result.select(0).channel.var == pytest.approx(1e-3)


def test_a_lasso_for_each_rate():
    A, y = stack(4, 30, 50)
    rates = np.array([[0.1 * lambda_max(*pair)] for pair in zip(A, y, strict=True)])
    result = lasso(A, y, rates)
    assert max(map(lasso_gap, A, y, rates[:, 0], result.x)) < 1e-6


@pytest.mark.parametrize("form", [np.float32, np.asfortranarray, lambda A: A[:, ::-1], list])
def test_any_layout_is_read_and_left_alone(form):
    A, y = stack(4, 60, 40)
    B = form(A)
    kept = np.array(B)
    assert error(fg.solve(B, y, *MODEL).x, fg.solve(kept.astype(float, "C"), y, *MODEL).x) < 1e-6
    assert np.array_equal(B, kept)


def test_each_matrix_gets_its_own_method():
    A, y = stack(6, 60, 80)
    A[1], A[4] = correlated(60, 80, 0.9), A[4] + 0.5
    y[[1, 4]] = A[[1, 4]] @ MODEL[0].sample(80, 1)
    result = assert_as_alone(A, y, *MODEL)
    assert result.method == ("gamp", "ep", "gamp", "gamp", "ep", "gamp")


def test_failures_spoil_no_other_and_get_one_warning():
    A, y = stack(40, 120, 80)
    options = {"method": "gamp", "damping": 0.1}
    want = fg.solve(A, y, *MODEL, **options)
    A[[3, 17]] += 1
    with pytest.warns(fg.ConvergenceWarning, match=r"2 of 40 problems, \[3, 17\]") as caught:
        result = fg.solve(A, y, *MODEL, **options)
    assert len(caught) == 1 and np.flatnonzero(~result.converged).tolist() == [3, 17]
    assert np.isfinite(result.x).all()
    assert np.array_equal(result.x[result.converged], want.x[result.converged])


@pytest.mark.parametrize("method", ["auto", "ep"])
def test_threads_and_neighbours_change_nothing(method):
    A, y = stack(70, 30, 20)
    whole = fg.solve(A, y, *MODEL, method=method)
    assert np.array_equal(whole.x, fg.solve(A, y, *MODEL, method=method, n_threads=1).x)
    assert np.array_equal(whole.x[::-3], fg.solve(A[::-3], y[::-3], *MODEL, method=method).x)


def test_warm_start_and_callback():
    A, y = stack(3, 60, 80)
    cold, seen = fg.solve(A, y, *MODEL), []
    warm = fg.solve(A, y, *MODEL, init=cold, callback=seen.append)
    assert warm.converged.all() and len(seen) == warm.n_iter.sum() < cold.n_iter.sum() / 4


def test_saving_and_plots(tmp_path):
    A, y = stack(3, 60, 80)
    model = priors.BernoulliGaussian([[0.1], [0.2], [0.3]]), MODEL[1]
    for result in (fg.solve(A, y, *model), fg.solve(A, y, *MODEL, learn=True)):
        fg.save(tmp_path / "stack.npz", result)
        for copy in (fg.load(tmp_path / "stack.npz"), pickle.loads(pickle.dumps(result))):
            assert copy.stacked and (copy.prior, copy.method) == (result.prior, result.method)
            for name in (*VECTORS, "converged", "n_iter"):
                assert np.array_equal(getattr(copy, name), getattr(result, name))
            assert np.array_equal(copy.select(2).history, result.select(2).history)
    drawn = [line.get_ydata() for line in fg.plot.estimate(result, problem=2).lines]
    assert any(np.array_equal(values, result.x[2]) for values in drawn)
    assert len(fg.plot.convergence(result).lines) >= 3
    matplotlib.pyplot.close("all")


@pytest.mark.parametrize("dtype", [float, np.float32])
def test_extra_memory(dtype):
    A, y = stack(600, 100, 100)
    A = A.astype(dtype)
    fg.solve(A[:40], y[:40], *MODEL)
    tracemalloc.start()
    try:
        fg.solve(A, y, *MODEL, n_threads=1)
        assert tracemalloc.get_traced_memory()[1] < 0.5 * A.nbytes
    finally:
        tracemalloc.stop()


@pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="needs a timer signal")
@pytest.mark.parametrize("method", ["gamp", "ep"])
def test_a_signal_ends_it(method):
    A, y = stack(400, 30, 40)
    options = {"tol": 0, "method": method, "max_iter": 50_000}
    want = fg.solve(A, y, *MODEL, **options | {"max_iter": 3})
    handler = signal.signal(signal.SIGALRM, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            signal.setitimer(signal.ITIMER_REAL, 0.1)
            fg.solve(A, y, *MODEL, **options)
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, handler)
    assert np.array_equal(fg.solve(A, y, *MODEL, **options | {"max_iter": 3}).x, want.x)


@pytest.mark.parametrize("mode", ["sum-product", "max-sum"])
def test_bad_input_names_its_cause(mode, tmp_path):
    (A, y), model = stack(5, 8, 6), (priors.Laplace(), MODEL[1])
    bad_A, bad_y = A.copy(), y.copy()
    bad_A[3, 2, 1], bad_y[4, 7] = np.nan, np.inf
    for arguments, options, message in [
        ((bad_A, y, *model), {}, r"A\[3\]\[2, 1\] is nan"),
        ((A, bad_y, *model), {}, r"y\[4, 7\] is inf"),
        ((A, y.T, *model), {}, r"did you mean y\.T"),
        ((A[:0], y[:0], *model), {}, "empty"),
        ((A, y, priors.Laplace(np.ones(5)), model[1]), {}, r"give it shape \(5, 1\)"),
        ((A, y, priors.Laplace(np.ones((4, 1))), model[1]), {}, "needs 5 rows"),
        ((A[0], y[0], priors.Laplace(np.ones((5, 1))), model[1]), {}, "for a stack of 5"),
        ((A, y, *model), {"init": np.zeros((6, 5))}, r"needs \(5, 6\)"),
        ((A, y, *model), {"checkpoint": tmp_path / "state.npz"}, "takes no checkpoint"),
    ]:
        with pytest.raises(ValueError, match=message):
            fg.solve(*arguments, mode=mode, **options)
