"""Total variation, against a long run of a plain primal-dual method on explicit differences."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize

import fastgamp as fg
from fastgamp.channels import Gaussian
from fastgamp.priors import TotalVariation

pytestmark = pytest.mark.filterwarnings("error")


def gradient_matrix(shape):
    units = np.eye(math.prod(shape)).reshape(*shape, -1)
    axes = [np.diff(units, axis=k, append=units.take([-1], k)) for k in range(len(shape))]
    return np.reshape(axes, (len(shape), -1, math.prod(shape)))


def variation(x, shape):
    return np.linalg.norm(gradient_matrix(shape) @ x.ravel(), axis=0).sum()


def reference(A, y, rate, shape, steps=3000):
    """ADMM with a factorised x-step."""
    D = gradient_matrix(shape)
    flat, u = D.reshape(-1, D.shape[2]), np.zeros(D.shape[:2])
    inverse, v = np.linalg.inv(A.conj().T @ A + 10 * rate * flat.T @ flat), u
    for _ in range(steps):
        x = inverse @ (A.conj().T @ y + 10 * rate * flat.T @ (u - v).ravel())
        total = D @ x + v
        v = total / np.maximum(1, 10 * np.linalg.norm(total, axis=0))
        u = total - v
    return x


def problem(shape, dtype=float, seed=0):
    rng, n = np.random.default_rng(seed), math.prod(shape)
    A = fg.priors.Gaussian(0, 2 / n).sample(n // 2 * n, rng, dtype).reshape(-1, n)
    x = 3 + (np.indices(shape).sum(axis=0) > sum(shape) / 3).ravel() * (
        1j if dtype is complex else 1
    )
    return A, Gaussian(1e-3).sample(A @ x, rng), x


@pytest.mark.parametrize("shape", [(60,), (7, 9), (3, 4, 5), (1, 30, 1)], ids=str)
@pytest.mark.parametrize("dtype", [float, complex])
def test_the_residual_bounds_the_excess(shape, dtype):
    A, y, _ = problem(shape, dtype)

    def objective(x):
        return 0.5 * np.linalg.norm(y - A @ x) ** 2 + 0.05 * variation(x, shape)

    least, noise = objective(reference(A, y, 0.05, shape)), Gaussian(1 + (dtype is complex))
    for tol in 0.1, None, 1e-7:
        result = fg.solve(A, y, TotalVariation(0.05, shape), noise, mode="max-sum", tol=tol)
        assert 1 - least / objective(result.x) <= result.residual + 1e-13 <= (tol or 1e-4)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.integers(2, 12), st.booleans())
def test_the_prox_on_a_line_solves_its_dual(seed, n, is_complex):
    rng = np.random.default_rng(seed)
    r, r_var, D = rng.standard_normal(n), rng.uniform(0.1, 3, n), np.diff(np.eye(n), axis=0)
    v = optimize.lsq_linear(D.T * r_var[:, None] ** 0.5, r / r_var**0.5, (-0.4, 0.4), "bvls").x
    turn = 1j if is_complex else 1
    x = TotalVariation(0.4 * (1 + is_complex), n).prox(turn * r, r_var)[0]
    np.testing.assert_allclose(
        x, turn * (r - r_var * (D.T @ v)), atol=1e-4 if is_complex else 1e-10
    )


@pytest.mark.parametrize("method", ["fista", "admm", "linearized-admm"])
def test_other_methods_agree(method):
    A, y, _ = problem((7, 9))
    model = TotalVariation(0.05, (7, 9)), Gaussian()
    result = fg.solve(A, y, *model, mode="max-sum", method=method, tol=1e-6)
    np.testing.assert_allclose(result.x, reference(A, y, 0.05, (7, 9)), atol=2e-3)


@pytest.mark.parametrize(
    "channel",
    [Gaussian(0), fg.channels.Laplace(0.01), fg.channels.Quantized(np.arange(-15, 15, 0.1))],
    ids=lambda channel: type(channel).__name__,
)
def test_channels_with_kinks_and_constraints(channel):
    A, _, x = problem((12, 12))
    y = channel.sample(A @ x, 0)
    result = fg.solve(A, y, TotalVariation(20, (12, 12)), channel, mode="max-sum")
    assert np.abs(result.x - x).mean() < 0.03


@pytest.mark.parametrize("change", ["units", "patterns", "blind to the mean", "large rate", "zero"])
def test_awkward_problems(change):
    (A, y, x), rate, unit = problem((7, 9)), 0.05, 1.0
    if change == "units":
        unit = 1e7
    elif change == "large rate":
        rate = 1e3
    elif change == "zero":
        y = 0 * y
    else:
        A = (A > 0) * 1.0 if change == "patterns" else A - A.mean(axis=1, keepdims=True)
        y = Gaussian(1e-3).sample(A @ x, 0)
    prior = TotalVariation(rate, (7, 9))
    result = fg.solve(unit * A, unit * y, prior, Gaussian(unit**2), mode="max-sum", max_iter=1500)
    if change == "blind to the mean":
        A, y = np.vstack([A, np.ones(63)]), np.append(y, result.x.sum())
    np.testing.assert_allclose(result.x, reference(A, y, rate, (7, 9)), atol=0.02)


def test_a_large_mean_changes_nothing_else():
    (A, y, _), model = problem((7, 9)), (TotalVariation(0.05, (7, 9)), Gaussian())
    start = np.full((7, 9), 1e5)
    result = fg.solve(A, y + A @ start.ravel(), *model, mode="max-sum", init=start)
    np.testing.assert_allclose(result.x - 1e5, reference(A, y, 0.05, (7, 9)), atol=0.02)


def test_saving_resuming_and_several_columns(tmp_path):
    A, y, _ = problem((7, 9))
    model, options = (TotalVariation(0.05, (7, 9)), Gaussian()), {"checkpoint": tmp_path / "state"}
    with pytest.warns(fg.ConvergenceWarning):
        fg.solve(A, y, *model, mode="max-sum", max_iter=13, **options)
    result = fg.solve(A, y, *model, mode="max-sum", **options)
    assert fg.load(tmp_path / "state").prior == model[0]
    assert fg.diagnostics.check_fixed_point(A, y, result, tol=0.01).ok
    both = fg.solve(A, np.column_stack([y, -y]), *model, mode="max-sum").x
    np.testing.assert_allclose(both, np.outer(result.x, [1, -1]), atol=0.02)


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda: TotalVariation(-1, 4), "positive"),
        (lambda: TotalVariation(1, (4, 0)), "side of shape"),
        (lambda: fg.priors.Blocks([TotalVariation(1, 4)], [4]), "all of x"),
        (lambda: fg.solve(np.eye(4), np.ones(4), TotalVariation(1, 4), Gaussian()), "max-sum"),
        (lambda: TotalVariation(1, (2, 3)).prox(np.ones(4), 1), "6 entries, but x has 4"),
    ],
)
def test_bad_input(action, message):
    with pytest.raises((TypeError, ValueError), match=message):
        action()
