"""Theorems 1 and 2, Appendix A and the free energy."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import optimize, special, stats

import fastgamp as fg
from fastgamp.diagnostics import approximate_diagonals, check_fixed_point, free_energy
from problems import error, iid

pytestmark = pytest.mark.filterwarnings("ignore::fastgamp.ConvergenceWarning")


def iterates(A, y, prior, channel, mode):
    seen = []
    options = {"method": "gamp", "damping": 0, "tol": 0, "max_iter": 5}
    fg.solve(A, y, prior, channel, mode=mode, callback=seen.append, **options)
    return seen


def test_theorem_1_recursions():
    """Each update is found by minimising the theorem's Lagrangian numerically."""
    A, _, y, _, channel = iid(40, 8, 0, fg.priors.Gaussian(), fg.channels.Probit(0.5))

    def argmin(cost):
        return optimize.minimize_scalar(cost, bracket=(-1, 1), tol=1e-13).x

    x, s = np.zeros(8), np.zeros(40)
    for state in iterates(A, y, fg.priors.Laplace(0.7), channel, "max-sum"):
        z = np.array([
            argmin(
                lambda z, y=y_i, s=s_i, ax=ax, t=t: -special.log_ndtr((2 * y - 1) * z / 0.5**0.5)
                + s * z + (z - ax) ** 2 / (2 * t)
            )
            for y_i, s_i, ax, t in zip(y, s, A @ x, state.p_var, strict=True)
        ])  # fmt: skip
        s = s + (z - A @ x) / state.p_var
        x = np.array([
            argmin(lambda u, g=g, x=x_j, t=t: 0.7 * abs(u) - g * u + (u - x) ** 2 / (2 * t))
            for g, x_j, t in zip(A.T @ s, x, state.r_var, strict=True)
        ])  # fmt: skip
        np.testing.assert_allclose(np.r_[x, z, s], np.r_[state.x, state.z, state.s], atol=2e-6)


def test_theorem_2_recursions():
    """For a Gaussian model the optimal beliefs are Gaussian, so L_SP is minimised over those."""
    A, _, y, prior, channel = iid(5, 4, 0, fg.priors.Gaussian(0.2, 2), fg.channels.Gaussian(0.3))
    S = A * A

    def lagrangian(x, x_var, z, z_var, p_var, s):
        to_prior = ((x - 0.2) ** 2 + x_var) / 4 - np.log(x_var) / 2
        to_channel = ((z - y) ** 2 + z_var) / 0.6 - np.log(z_var) / 2
        entropy_bound = (z_var / p_var + np.log(2 * np.pi * p_var)) / 2
        return to_prior.sum() + to_channel.sum() + entropy_bound.sum() + s @ (z - A @ x)

    def best_belief(cost, size):
        found = optimize.minimize(
            lambda v: cost(v[:size], np.exp(v[size:])), np.zeros(2 * size), jac="cs", tol=1e-12
        ).x
        return found[:size], np.exp(found[size:])

    def step(x, x_var, s):
        p_var = S @ x_var
        z, z_var = best_belief(
            lambda z, v: (
                lagrangian(x, x_var, z, v, p_var, s) + np.sum((z - A @ x) ** 2 / p_var) / 2
            ),
            5,
        )
        s = s + (z - A @ x) / p_var
        nudged = p_var + 1e-20j * np.eye(5)
        s_var = 2e20 * np.array([lagrangian(x, x_var, z, z_var, t, s).imag for t in nudged])
        new = best_belief(
            lambda u, v: lagrangian(u, v, z, z_var, p_var, s) + s_var @ S @ (v + (u - x) ** 2) / 2,
            4,
        )
        return *new, s

    state = np.full(4, 0.2), np.full(4, 2.0), np.zeros(5)
    for got in iterates(A, y, prior, channel, "sum-product"):
        state = step(*state)
        np.testing.assert_allclose(np.concatenate(state), np.r_[got.x, got.x_var, got.s], atol=2e-6)


@pytest.mark.parametrize("method", ["auto", "gamp", "swept"])
@pytest.mark.parametrize("correlated", [False, True])
@pytest.mark.parametrize("channel", [fg.channels.Gaussian(0.01), fg.channels.Probit(0.05)], ids=str)
@pytest.mark.parametrize("mode", ["sum-product", "max-sum"])
def test_check_passes_at_fixed_points_only(mode, channel, correlated, method):
    A, x, _, _, _ = iid(200, 120)
    A = (A + 0.5 * np.roll(A, 1, axis=1) + 0.01) * np.linspace(0.5, 2, 120) if correlated else A
    y = channel.sample(A @ x, 1)
    result = fg.solve(A, y, fg.priors.Laplace(4), channel, mode=mode, method=method)
    report = check_fixed_point(A, y, replace(result, converged=False, residual=1.0))
    assert result.converged and report.ok, report
    wrong = [{"x": 1.01 * result.x}, {"x": 1.01 * result.x, "z": 1.01 * result.z}]
    if method != "auto":
        wrong += [{name: 1.05 * getattr(result, name)} for name in ("s", "x_var", "s_var")]
    for change in wrong:
        assert not check_fixed_point(A, y, replace(result, **change)).ok, change.keys()


def test_check_names_what_does_not_apply():
    A, _, y, _, channel = iid(60, 40)
    result = fg.solve(A, y, fg.priors.Laplace(9), channel, mode="max-sum", method="fista")
    report = check_fixed_point(A, y, result)
    assert report.ok and report.variance_x is None and "does not apply" in str(report)
    with pytest.raises(ValueError, match="sum-product"):
        free_energy(A, y, result)
    with pytest.raises(ValueError, match="does not belong"):
        check_fixed_point(A[:, 1:], y, result)


def test_approximate_diagonals_against_the_inverse_hessian():
    rng = np.random.default_rng(0)
    A, d_x, d_z = iid(600, 900)[0], rng.uniform(0.2, 2, 900), rng.uniform(1, 5, 600)
    xi_x, xi_z = approximate_diagonals(A, d_x, d_z)
    assert error(xi_x, np.linalg.inv(np.diag(d_x) + A.T * d_z @ A).diagonal()) < 0.03
    assert error(xi_z, np.linalg.inv(np.diag(1 / d_z) + A / d_x @ A.T).diagonal()) < 0.03


def test_lasso_variances_are_approximate_diagonals():
    A, _, y, _, channel = iid(100, 200)
    result = fg.solve(A, y, fg.priors.Laplace(9), channel, mode="max-sum", method="gamp", tol=1e-10)
    xi_x, xi_z = approximate_diagonals(A, np.where(result.x == 0, np.inf, 0), 1e3)
    assert error(xi_x, result.x_var) < 1e-6 and error(xi_z, result.s_var) < 1e-6


@pytest.mark.parametrize("noise", [1e-3, 0.1])
def test_free_energy_against_the_exact_evidence(noise):
    A, _, y, prior, channel = iid(300, 500, 0, fg.priors.Gaussian(), fg.channels.Gaussian(noise))
    exact = -stats.multivariate_normal(cov=A @ A.T + noise * np.eye(300)).logpdf(y)
    assert free_energy(A, y, fg.solve(A, y, prior, channel)) == pytest.approx(exact, abs=3)
