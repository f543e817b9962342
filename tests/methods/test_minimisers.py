"""ISTA, FISTA and the two ADMMs."""

import numpy as np
import pytest
from scipy import optimize, sparse, special

import fastgamp as fg
from fastgamp.operators import Operator
from fastgamp.operators.dense.matrix import Dense
from problems import error, iid, lambda_max, lasso, lasso_gap

pytestmark = pytest.mark.filterwarnings("ignore::fastgamp.ConvergenceWarning")
METHODS = ["gamp", "ista", "fista", "admm", "linearized-admm"]
OPTIONS = [fg.options.ADMM(x_step="cg"), fg.options.ADMM(0.5), fg.options.LinearizedADMM(0.5)]


@pytest.mark.parametrize("storage", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("method", METHODS + OPTIONS, ids=str)
def test_all_methods_reach_one_lasso_minimiser(method, storage):
    A, _, y, _, _ = iid(150, 300)
    rate = lambda_max(A, y) / 20
    result = lasso(storage(A), y, rate, method=method)
    assert result.converged and lasso_gap(A, y, rate, result.x) < 1e-6
    assert error(result.x, lasso(A, y, rate, method="gamp", tol=1e-12).x) < 1e-4
    assert fg.diagnostics.check_fixed_point(A, y, result).ok


@pytest.mark.parametrize("method", METHODS)
def test_probit_ridge_against_bfgs(method):
    A, _, y, prior, channel = iid(200, 30, prior=fg.priors.Gaussian(), channel=fg.channels.Probit())
    want = optimize.minimize(
        lambda x: x @ x / 2 - special.log_ndtr((2 * y - 1) * (A @ x)).sum(), A[0]
    )
    assert error(fg.solve(A, y, prior, channel, mode="max-sum", method=method).x, want.x) < 1e-4


@pytest.mark.parametrize("method", ["gamp", "multipliers", "admm", "linearized-admm"])
def test_basis_pursuit(method):
    A, x, y, _, channel = iid(100, 160, channel=fg.channels.Gaussian(0))
    result = fg.solve(A, y, fg.priors.Laplace(), channel, mode="max-sum", method=method)
    assert result.converged and error(result.x, x) < 1e-4


def test_fixed_steps_give_the_papers_iterates():
    A, _, y, _, _ = iid(40, 60)
    shrink = fg.kernels.soft_threshold
    x = np.zeros(60)
    for _ in range(5):
        x = shrink(x + A.T @ (y - A @ x) / 4, 0.02 / 4)
    assert error(lasso(A, y, 0.02, method=fg.options.ISTA(4), tol=0, max_iter=5).x, x) < 1e-12

    alpha, c, x = 0.5, 3.0, np.zeros(60)
    z = y / (1 + alpha)
    s, previous = alpha * z, None
    for _ in range(5):
        # The paper's x-update; before the first there is no earlier s to extrapolate from.
        pull = s if previous is None else s - alpha * (A @ x - z)
        x = shrink(x + A.T @ pull / c, 0.02 / c)
        z = (y + alpha * A @ x - s) / (1 + alpha)
        s, previous = s + alpha * (z - A @ x), s
    got = lasso(A, y, 0.02, method=fg.options.LinearizedADMM(1, alpha, c), tol=0, max_iter=5)
    assert error(got.x, x) < 1e-12 and error(got.s, s) < 1e-12


@pytest.mark.parametrize("method", ["gamp", "ista", "fista", "linearized-admm"])
def test_an_iteration_takes_one_pass(method):
    class Counting(Dense):
        passes = 0

        def __getattribute__(self, name):
            Counting.passes += name in ("sweep", "forward", "adjoint")
            return super().__getattribute__(name)

        prepared = Operator.prepared

    A, _, y, _, _ = iid(150, 300)
    lasso(Counting(A), y, 0.002, method=method, tol=0, max_iter=200)
    assert 200 <= Counting.passes <= 220
