"""Operators that are known only through their products."""

import numpy as np
import pylops
import pytest
from scipy import fft
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import fastgamp as fg
from problems import complex_iid, error, iid, lambda_max, lasso, lasso_gap, observed

PRIOR, CHANNEL = fg.priors.BernoulliGaussian(0.1), fg.channels.Gaussian(1e-8)


def subsampled(transform):
    n = transform.shape[0]
    rows = np.sort(np.random.default_rng(0).permutation(n)[: n // 2])
    return pylops.Restriction(n, rows, dtype=transform.dtype) @ transform


def dct(n):
    return pylops.signalprocessing.DCT(n)


def wavelets(n):
    signs = pylops.Diagonal(np.random.default_rng(1).choice([-1.0, 1.0], n))
    return subsampled(dct(n)) @ signs @ pylops.signalprocessing.DWT(n, wavelet="db4", level=4).H


def ill_conditioned(n):
    gains = np.random.default_rng(1).permutation(np.geomspace(1, 0.01, n // 2))
    return dct(n // 2) @ pylops.Diagonal(4 * gains) @ subsampled(dct(n))


OPERATORS = {
    "dct": lambda: subsampled(dct(65_536)),
    "fft": lambda: subsampled(pylops.signalprocessing.FFT(4096, dtype=complex)),
    "wavelets": lambda: wavelets(4096),
    "ill-conditioned": lambda: ill_conditioned(2048),
    "iid": lambda: aslinearoperator(iid(300, 600)[0]),
    "complex": lambda: aslinearoperator(complex_iid(300, 600)),
}


@pytest.mark.filterwarnings("error::fastgamp.AccuracyWarning")
@pytest.mark.parametrize("name", OPERATORS)
def test_sparse_recovery(name):
    A = OPERATORS[name]()
    x, y = observed(A, PRIOR, CHANNEL)
    result = fg.solve(A, y, PRIOR, CHANNEL)
    assert result.converged and error(result.x, x) < 1e-3


def test_learning_and_one_bit():
    A = subsampled(dct(4096))
    x, y = observed(A, PRIOR, fg.channels.Gaussian(1e-4))
    result = fg.solve(A, y, fg.priors.BernoulliGaussian(0.3), fg.channels.Gaussian(), learn=True)
    assert result.converged and result.channel.var == pytest.approx(1e-4, 0.2)
    x, y = observed(A, PRIOR, fg.channels.Probit(1e-4))
    result = fg.solve(A, y, PRIOR, fg.channels.Probit(1e-4))
    assert result.converged and error(result.x, x) < 0.7


def test_the_squared_operator_gives_the_explicit_iterates():
    A, _, y, prior, channel = iid(150, 200)
    A *= np.geomspace(0.3, 3, 200)
    options = {"method": "gamp", "damping": 0.3, "tol": 0, "max_iter": 10}
    want = fg.solve(A, y, prior, channel, **options)
    carrying = aslinearoperator(A)
    carrying.squared = aslinearoperator(A**2)
    for operator in (fg.operators.prepare(aslinearoperator(A), squared=A**2), carrying):
        assert error(fg.solve(operator, y, prior, channel, **options).x_var, want.x_var) < 1e-9


@pytest.mark.parametrize("method", ["auto", "gamp", "ista", "fista", "admm", "linearized-admm"])
def test_lasso(method):
    A, _, y, _, _ = iid(80, 120)
    rate = 0.1 * lambda_max(A, y)
    result = lasso(aslinearoperator(A), y, rate, method=method)
    assert result.converged and lasso_gap(A, y, rate, result.x) < 1e-6


def test_an_operator_may_overwrite_its_input():
    A = LinearOperator(
        (64, 64),
        lambda v: fft.dct(v, norm="ortho", overwrite_x=True),
        lambda v: fft.idct(v, norm="ortho", overwrite_x=True),
        dtype=float,
    )
    x = fg.priors.Gaussian().sample(64, 0, complex)
    result = fg.solve(A, fft.dct(x, norm="ortho"), fg.priors.Gaussian(), CHANNEL)
    assert result.converged and error(result.x, x) < 1e-5


B = complex_iid(30, 40)


@pytest.mark.parametrize(
    ("A", "message"),
    [
        (LinearOperator(B.shape, B.dot, B.T.dot), "not the adjoint"),
        (LinearOperator(B.shape, B.dot, (1.01 * B.conj().T).dot), "not the adjoint"),
        (LinearOperator((30, 30), fft.fft, fft.ifft, dtype=complex), "an inverse"),
        (LinearOperator(B.shape, B.dot), "needs rmatvec"),
        (aslinearoperator(B * np.nan), "NaN"),
    ],
)
def test_bad_operators(A, message):
    with pytest.raises((TypeError, ValueError), match=message):
        fg.solve(A, np.ones(30), PRIOR, CHANNEL)


@pytest.mark.parametrize("method", ["swept", "bp", "ep", "rotated"])
def test_methods_that_need_entries_say_so(method):
    with pytest.raises(ValueError, match="matrix-free"):
        fg.solve(aslinearoperator(B), np.ones(30), PRIOR, CHANNEL, method=method)


def single_precision_dct(n):
    rows = np.random.default_rng(3).permutation(n)[: n // 2]

    def adjoint(v):
        whole = np.zeros(n, np.float32)
        whole[rows] = v.ravel()
        return fft.idct(whole, norm="ortho")

    def forward(v):
        return fft.dct(v.ravel().astype(np.float32), norm="ortho")[rows]

    # The declared type hides the precision.
    return LinearOperator((n // 2, n), forward, adjoint, dtype=float), subsampled_rows(rows, n)


def subsampled_rows(rows, n):
    return fft.dct(np.eye(n), norm="ortho", axis=0)[rows]


@pytest.mark.parametrize(
    ("prior", "mode"),
    [
        (PRIOR, "sum-product"),
        *((p, "max-sum") for p in (fg.priors.Laplace(30), fg.priors.Gaussian())),
    ],
)
def test_the_default_tolerance_suits_single_precision(prior, mode):
    (A, exact), channel = single_precision_dct(512), fg.channels.Gaussian(1e-4)
    y = observed(exact, PRIOR, channel)[1]
    result = fg.solve(A, y, prior, channel, mode=mode)
    want = fg.solve(aslinearoperator(exact), y, prior, channel, mode=mode)
    assert result.converged and error(result.x, want.x) < 1e-3
    with pytest.warns(fg.ConvergenceWarning, match="tol=1e-11"):
        fg.solve(A, y, prior, channel, mode=mode, tol=1e-11, max_iter=100)


def local_operators(n=256):
    places = np.arange(n)
    yield "blur", np.exp(-0.5 * (places[::2, None] - places) ** 2)
    yield "low pass", subsampled_rows(places[: n // 2], n)
    uneven = np.zeros((n // 2, n))
    uneven[:112, :128], uneven[112:, 128:] = iid(112, 128)[0], iid(16, 128)[0]
    yield "uneven", uneven


@pytest.mark.filterwarnings("ignore::fastgamp.ConvergenceWarning")
@pytest.mark.parametrize("A", [pytest.param(A, id=name) for name, A in local_operators()])
def test_vamp_says_when_an_operator_breaks_its_assumptions(A):
    y = observed(A, PRIOR, CHANNEL)[1]
    with pytest.warns(fg.AccuracyWarning, match="like a few others|far better than others"):
        fg.solve(aslinearoperator(A), y, PRIOR, CHANNEL, method="vamp", max_iter=5)
