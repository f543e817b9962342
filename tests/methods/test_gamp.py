"""Algorithm 1 against plain NumPy and GAMPmatlab, and the driver around it."""

import dataclasses
import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from sklearn.linear_model import Lasso

import fastgamp as fg
import reference
from problems import error, iid, lambda_max, lasso, lasso_gap, lasso_objective, real_set, shared

pytestmark = pytest.mark.filterwarnings("ignore::fastgamp.ConvergenceWarning")
LAYOUTS = [np.asarray, np.asfortranarray, sparse.csr_array]


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("shape", [(1, 1), (3, 17), (37, 5), (131, 259), (1031, 1027)])
@pytest.mark.parametrize("model", ["gaussian", "probit", "lasso"])
def test_iterates_are_those_of_algorithm_1(layout, shape, model):
    channel = fg.channels.Probit(0.01) if model == "probit" else fg.channels.Gaussian(0.01)
    A, _, y, prior, _ = iid(*shape, channel=channel)
    plain_prior, x_var, mode = reference.bernoulli_gaussian(0.15), 0.15, "sum-product"
    if model == "lasso":
        prior, plain_prior, x_var = fg.priors.Laplace(5), reference.soft_threshold(5), 2 / 25
        mode = "max-sum"
    plain_channel = reference.probit_channel if model == "probit" else reference.gaussian_channel
    start = np.zeros(shape[1]), np.full(shape[1], x_var)
    want = reference.algorithm_1(A, A * A, plain_prior, plain_channel(y, 0.01), *start, 6)
    got = fg.solve(
        layout(A), y, prior, channel, mode=mode, method="gamp", damping=0, tol=0, max_iter=6
    )
    assert got.n_iter == len(got.history) == 6
    for name, value in want.items():
        assert np.linalg.norm(getattr(got, name) - value) <= 1e-9 * np.linalg.norm(value), name


@given(st.integers(1, 70), st.integers(1, 70), st.sampled_from(LAYOUTS), st.sampled_from("fd"))
def test_sweep_equals_four_products(m, n, layout, dtype):
    rng = np.random.default_rng(m * n)
    A = (rng.standard_normal((m, n)) * (rng.random((m, n)) < 0.6)).astype(dtype)
    x, x_var, s, y = rng.standard_normal(n), rng.random(n), rng.standard_normal(m), rng.random(m)
    kernel = fg.channels.Gaussian(0.5).bind(y, "sum-product")
    out = fg.operators.prepare(layout(A)).sweep(x, x_var, s, kernel)
    A = A.astype(float)
    p_var = A**2 @ x_var
    new_s = (y - A @ x + s * p_var) / (p_var + 0.5)
    np.testing.assert_allclose(out.gradient, A.T @ new_s, atol=1e-11)
    np.testing.assert_allclose(out.precision, (A**2).T @ (1 / (p_var + 0.5)), atol=1e-11)


@pytest.mark.parametrize("method", ["auto", "gamp", "swept"])
@pytest.mark.parametrize("case", ["bg_gaussian", "bg_probit", "lasso"])
def test_gampmatlab_fixed_points(case, method):
    data = np.load(shared("reference/gampmatlab.npz"))
    prior = fg.priors.Laplace(10) if case == "lasso" else fg.priors.BernoulliGaussian(0.15)
    channel = fg.channels.Probit(0.01) if case == "bg_probit" else fg.channels.Gaussian(0.01)
    y = data["y_probit" if case == "bg_probit" else "y_gaussian"]
    mode = "max-sum" if case == "lasso" else "sum-product"
    result = fg.solve(data["A"], y, prior, channel, mode=mode, method=method, tol=1e-9)
    assert result.converged
    assert error(result.x, data[f"{case}_x"]) < 1e-6
    assert error(result.x_var, data[f"{case}_x_var"]) < 1e-5


@pytest.mark.parametrize("name", ["riboflavin", "sms_spam"])
def test_lasso_on_real_matrices(name):
    X, y = real_set(name, standardize=True)
    rate = lambda_max(X, y) / 10
    peer = Lasso(rate / len(y), fit_intercept=False, tol=1e-10, max_iter=100_000).fit(X, y)
    result = lasso(X, y, rate)
    assert result.converged
    best = lasso_objective(X, y, rate, peer.coef_)
    assert lasso_objective(X, y, rate, result.x) == pytest.approx(best, 1e-6)


def test_heavy_damping_does_not_fake_convergence():
    A, _, y, prior, channel = iid(100, 200)
    result = fg.solve(A, y, prior, channel, method="gamp", damping=1 - 1e-9, max_iter=30)
    assert not result.converged and result.residual > 0.1


@pytest.mark.parametrize("max_iter", [1, 5, 12, 500])
def test_lasso_residual_is_the_duality_gap(max_iter):
    A, _, y, _, _ = iid(100, 200)
    result = lasso(A, y, 0.02, method="gamp", max_iter=max_iter)
    gap = lasso_gap(A, y, 0.02, result.x) * (y @ y / 2) / lasso_objective(A, y, 0.02, result.x)
    assert result.residual == pytest.approx(gap, 1e-6)


def test_adaptive_damping_settles_where_algorithm_1_diverges():
    A, _, y, _, channel = iid(150, 100)
    A += 0.03
    prior = fg.priors.Gaussian()
    assert not fg.solve(A, y, prior, channel, method="gamp", damping=0).converged
    result = fg.solve(A, y, prior, channel, method="gamp")
    assert result.converged and result.history.damping[-1] > 0
    assert error(result.x, np.linalg.solve(A.T @ A + 1e-3 * np.eye(100), A.T @ y)) < 1e-4


def test_warm_start_continues_the_iteration():
    A, _, y, prior, channel = iid(100, 200)
    options = {"method": "gamp", "damping": 0, "tol": 0}
    first = fg.solve(A, y, prior, channel, max_iter=3, **options)
    resumed = fg.solve(A, y, prior, channel, max_iter=4, init=first, **options)
    assert error(resumed.x, fg.solve(A, y, prior, channel, max_iter=7, **options).x) < 1e-12
    solved = fg.solve(A, y, prior, channel)
    assert fg.solve(A, y, prior, channel, init=solved).n_iter <= 2
    assert error(fg.solve(A, y, prior, channel, init=solved.x).x, solved.x) < 1e-4


def test_callback_sees_each_iteration_and_can_stop_but_not_disturb():
    A, _, y, prior, channel = iid(100, 200)
    seen = []

    def watch(state):
        seen.append(state.residual)
        state.x[:] = np.nan
        return state.n_iter == 4

    with pytest.warns(fg.ConvergenceWarning, match="callback"):
        result = fg.solve(A, y, prior, channel, callback=watch)
    assert seen == list(result.history.residual) and len(seen) == 4
    assert np.isfinite(result.x).all()


def test_results_and_models_are_immutable_values():
    A, _, y, _, channel = iid(30, 20)
    rho = np.full(20, 0.2)
    prior = fg.priors.BernoulliGaussian(rho)
    rho[:] = 0.9
    result = pickle.loads(pickle.dumps(fg.solve(A, y, prior, channel)))
    assert result.prior == prior != fg.priors.BernoulliGaussian(rho)
    assert hash(result.prior) == hash(prior) and not result.prior.rho.flags.writeable
    assert error(result.x, fg.solve(A, y, fg.priors.BernoulliGaussian(0.2), channel).x) < 1e-12
    assert len(repr(result)) < 100
    for value, name in ((result, "x"), (prior, "rho")):
        with pytest.raises(dataclasses.FrozenInstanceError):
            setattr(value, name, 0)
