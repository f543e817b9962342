"""MIMO detection, against enumeration and the usual detector."""

import itertools

import numpy as np
import pytest
from scipy.special import softmax

import fastgamp as fg
from problems import complex_iid, error, shared_module

pytestmark = pytest.mark.filterwarnings("ignore::fastgamp.ConvergenceWarning")
QPSK = np.array([1 + 1j, 1 - 1j, -1 + 1j, -1 - 1j]) / 2**0.5
PSK8 = np.exp(2j * np.pi * np.arange(8) / 8)


def link(symbols, count, m, n, var, seed=0):
    """H, y, x and the model."""
    rng, model = (
        np.random.default_rng(seed),
        (fg.priors.Discrete(symbols), fg.channels.Gaussian(var)),
    )
    H, x = complex_iid(count * m, n, seed).reshape(count, m, n), rng.choice(symbols, (count, n))
    return H, model[1].sample((H @ x[..., None])[..., 0], rng), x, model


def enumerated(symbols, H, y, var):
    """Each symbol's exact posterior probabilities."""
    codes = np.array(list(itertools.product(range(len(symbols)), repeat=H.shape[2])))
    logs = -np.sum(np.abs(y[..., None] - H @ symbols[codes].T) ** 2, axis=1) / var
    weights = np.exp(logs - logs.max(axis=1, keepdims=True))
    marginals = np.einsum("kc,cnq->knq", weights, np.eye(len(symbols))[codes])
    return marginals / weights.sum(axis=1)[:, None, None]


def linear_soft_output(symbols, H, y, var):
    """That of the unbiased LMMSE detector."""
    Hh = H.conj().swapaxes(1, 2)
    covariance = np.linalg.inv(Hh @ H / var + np.eye(H.shape[2]))
    gain = 1 - np.einsum("kii->ki", covariance).real[..., None]
    r = covariance @ Hh @ y[..., None] / (var * gain)
    return softmax(-(np.abs(r - symbols) ** 2) * gain / (1 - gain), axis=2)


@pytest.mark.parametrize("symbols", [QPSK, PSK8], ids=["square", "round"])
def test_soft_output_is_nearer_the_posterior_than_a_linear_detectors(symbols):
    H, y, _, model = link(symbols, 200, 6, 3, 0.5)
    result = fg.solve(H, y, *model)
    soft, exact = result.symbol_probabilities, enumerated(symbols, H, y, 0.5)
    assert result.method == "ep" and result.converged.mean() > 0.97
    assert (result.r_pseudo_var is not None) == (symbols is QPSK)
    ours, linear = (
        np.abs(p - exact).mean() for p in (soft, linear_soft_output(symbols, H, y, 0.5))
    )
    assert ours < 0.8 * linear
    np.testing.assert_allclose(soft @ symbols, result.x, atol=1e-9)


def test_orthogonal_streams_are_exact():
    H, y, _, model = link(QPSK, 20, 5, 3, 0.5)
    H = np.linalg.qr(H)[0]
    soft = fg.solve(H, y, *model, tol=1e-10).symbol_probabilities
    np.testing.assert_allclose(soft, enumerated(QPSK, H, y, 0.5), atol=1e-8)


@pytest.mark.parametrize("symbols", [QPSK, PSK8], ids=["square", "round"])
@pytest.mark.parametrize("shape", [(9, 5), (5, 7)])
def test_lanes_give_the_iterates_of_one_problem(symbols, shape, tmp_path):
    H, y, _, model = link(symbols, 11, *shape, 0.1)
    options = {"method": "ep", "max_iter": 6, "tol": 0}
    fg.save(tmp_path / "link.npz", fg.solve(H, y, *model, **options))
    result = fg.load(tmp_path / "link.npz")
    for k in range(len(H)):
        alone = fg.solve(H[k], y[k], *model, **options)
        assert error(result.x[k], alone.x) < 1e-7
        assert error(result.symbol_probabilities[k], alone.symbol_probabilities) < 1e-7


@pytest.mark.parametrize("options", [{}, {"method": "ep", "max_iter": 10, "tol": 0}], ids=str)
@pytest.mark.parametrize(("correlation", "snr"), [(0.0, 19), (0.7, 26)])
def test_no_more_errors_than_the_usual_detector(correlation, snr, options):
    mimo = shared_module("baselines/mimo.py")
    H, y, x, var = mimo.problem(400, 16, 16, snr, correlation, seed=31)
    result = fg.solve(H, y, fg.priors.Discrete(mimo.QAM16), fg.channels.Gaussian(var), **options)
    theirs = mimo.symbol_error_rate(mimo.ep(H, y, var), x)
    assert result.method == "ep" and 0 < mimo.symbol_error_rate(result.x, x) <= theirs
