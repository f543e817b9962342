"""The paths that only large problems take give the answers of the plain ones."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from sklearn.linear_model import enet_path

import fastgamp as fg
from fastgamp.methods.active_set import coarse
from fastgamp.operators.dense import half
from fastgamp.operators.sparse.loops import is_canonical
from fastgamp.operators.sparse.tiles import Tiles
from fastgamp.result import VECTORS
from problems import (
    complex_iid,
    correlated,
    error,
    iid,
    lambda_max,
    lasso,
    lasso_gap,
    observed,
    random_csr,
)

PRIOR, CHANNEL = fg.priors.BernoulliGaussian(0.1), fg.channels.Gaussian(1e-3)


@given(st.integers(1, 110), st.integers(1, 900), st.integers(1, 20), st.sampled_from("CF"))
def test_products_with_many_vectors(m, n, k, order):
    rng = np.random.default_rng(m * n)
    A = np.asarray(rng.standard_normal((m, n)), order=order)
    for form in (A, sparse.csr_array(A)):
        for adjoint, B in ((False, A), (True, A.T)):
            means, variances = rng.random((2, k, B.shape[1]))
            got = fg.operators.prepare(form).multiply(means, variances, adjoint)
            np.testing.assert_allclose(got, [means @ B.T, variances @ B.T**2], atol=1e-11)


@given(st.integers(1, 70), st.integers(1, 600), st.sampled_from("CF"))
def test_half_copy(m, n, order):
    A = np.asarray(np.random.default_rng(m * n).standard_normal((m, n)), order=order)
    words = half.half_copy(fg.operators.prepare(A))
    unpacked = (words.view(np.uint16).astype(np.uint32) << 16).view(np.float32)
    np.testing.assert_allclose(unpacked[:, :m].T, A / np.linalg.norm(A, axis=0), rtol=2**-8)
    assert not unpacked[:, m:].any()


def test_tiles():
    A = random_csr(21_251, 50_003, 60)
    tiles, rng = Tiles(fg.operators.prepare(A).arrays, A.shape), np.random.default_rng(0)
    for adjoint, B in ((False, A), (True, A.T)):
        pairs = rng.random((B.shape[1], 2))
        got = tiles.multiply(pairs.ravel(), B.shape[0], adjoint).reshape(-1, 2).T
        np.testing.assert_allclose(got, [B @ pairs[:, 0], B.power(2) @ pairs[:, 1]], atol=1e-12)
    x, y = observed(A, PRIOR, CHANNEL)
    result = fg.solve(A, y, PRIOR, CHANNEL)
    assert result.converged and result.method == "gamp" and error(result.x, x) < 0.1


@pytest.mark.parametrize("storage", ["dense", "csr"])
@pytest.mark.parametrize("options", [{}, {"tol": 1e-11}, {"learn": True}, {"damping": 0}], ids=str)
def test_columns_share_passes_and_keep_their_own_answers(storage, options):
    A = iid(801, 1300)[0] if storage == "dense" else random_csr(2500, 4000, 90)
    Y = np.column_stack([observed(A, PRIOR, CHANNEL, seed)[1] for seed in range(6)])
    Y[:, 2] = 0
    together = fg.solve(A, Y, PRIOR, CHANNEL, **options)
    assert together.converged.all() and len(set(together.n_iter)) > 1
    for k in (0, 5):
        alone = fg.solve(A, Y[:, k], PRIOR, CHANNEL, **options)
        assert error(together.x[:, k], alone.x) < options.get("tol", 1e-6)


@pytest.fixture
def coarse_calls(monkeypatch):
    calls, minimise = [], coarse.Coarse.minimise
    monkeypatch.setattr(coarse.Coarse, "minimise", lambda *a: calls.append(1) or minimise(*a))
    return calls


@pytest.mark.parametrize("fraction", [0.1, 0.003])
@pytest.mark.parametrize("scale", [1.0, 1e-30])
def test_lasso_on_the_half_copy(coarse_calls, fraction, scale):
    A = iid(801, 1300)[0] * scale
    Y = np.column_stack([observed(A / scale, PRIOR, CHANNEL, seed)[1] for seed in range(5)])
    rate = fraction * lambda_max(A, Y[:, 0])
    result = lasso(A, Y, rate, tol=1e-9)
    assert coarse_calls and result.converged.all()
    assert max(lasso_gap(A, y, rate, x) for y, x in zip(Y.T, result.x.T, strict=True)) < 1e-9


def test_lasso_survives_correlation_that_the_sample_missed(coarse_calls, monkeypatch):
    monkeypatch.setattr(coarse, "suits", lambda *_: True)
    A = iid(801, 1300)[0]
    A[:, :500] = correlated(801, 500, 0.999)
    y = observed(A, PRIOR, CHANNEL)[1]
    result = lasso(A, y, rate := 0.003 * lambda_max(A, y))
    assert coarse_calls and result.converged and lasso_gap(A, y, rate, result.x) < 1e-6


@pytest.mark.parametrize("storage", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("shape", [(60, 200), (801, 1300)])
def test_elastic_net_against_scikit_learn(storage, shape):
    A, _, y, _, _ = iid(*shape)
    rate, m = 0.05 * lambda_max(A, y), len(y)
    want = enet_path(A, y, l1_ratio=0.5, alphas=[2 * rate / m], tol=1e-13)[1][:, 0]
    prior = fg.priors.ElasticNet(rate, rate)
    result = fg.solve(storage(A), y, prior, fg.channels.Gaussian(), mode="max-sum", tol=1e-9)
    assert result.converged and error(result.x, want) < 1e-7


def test_path():
    A = correlated(80, 200, 0.8)
    y = observed(A, PRIOR, CHANNEL)[1]
    path = fg.lasso_path(A, y, n_rates=12)
    assert path.rates[0] == pytest.approx(lambda_max(A, y)) and not path.x[:, 0].any()
    assert (
        max(lasso_gap(A, y, rate, x) for rate, x in zip(path.rates, path.x.T, strict=True)) < 1e-6
    )
    cold = sum(lasso(A, y, rate).n_iter for rate in path.rates)
    assert sum(result.n_iter for result in path.results) < cold
    shuffled = fg.lasso_path(A, y, path.rates[[5, 2, 9]])
    assert error(shuffled.x, path.x[:, [5, 2, 9]]) < 1e-5
    with pytest.raises(ValueError, match=r"rates\[1\] is -1"):
        fg.lasso_path(A, y, [1, -1])


@pytest.mark.parametrize("storage", [np.asarray, sparse.csc_array])
@pytest.mark.parametrize("channel", [fg.channels.Gaussian(0.5), fg.channels.Logistic()], ids=repr)
def test_a_path_carries_nothing_stale_from_one_solve_to_the_next(storage, channel):
    A = 5 * correlated(60, 150, 0.9)
    Y = np.column_stack([observed(A, PRIOR, channel, seed)[1] for seed in range(2)])
    path = fg.lasso_path(storage(A), Y, l2=0.05, channel=channel, n_rates=8, tol=1e-9)
    for rate, result in list(zip(path.rates, path.results, strict=True))[1:]:
        cold = fg.solve(A, Y, fg.priors.ElasticNet(rate, 0.05), channel, mode="max-sum", tol=1e-9)
        assert result.converged.all() and result.method == "active-set"
        assert error(result.x, cold.x) < 1e-6 and error(result.x_var, cold.x_var) < 1e-4


@pytest.mark.parametrize("damping", [None, 0, 0.3])
@pytest.mark.parametrize("kind", ["real", "complex", "centred", "probit"])
def test_one_read_of_fortran_order_gives_the_iterates_of_c_order(kind, damping):
    A = complex_iid(403, 610) if kind == "complex" else iid(403, 610)[0]
    channel = fg.channels.Probit(0.01) if kind == "probit" else CHANNEL
    y, results = observed(A, PRIOR, channel)[1], []
    for B in (A, np.asfortranarray(A)):
        B = fg.operators.prepare(B).centered(A.mean(axis=0)) if kind == "centred" else B
        options = {"method": "gamp", "damping": damping, "tol": 0, "max_iter": 12}
        results.append(fg.solve(B, y, PRIOR, channel, **options))
    for name in VECTORS:
        assert error(*(getattr(result, name) for result in results)) < 1e-9


@pytest.mark.parametrize("scale", [1.0, 1e-3, 1e20])
@pytest.mark.parametrize("tol", [1e-3, 1e-6, 1e-12])
def test_early_sweeps_in_single_precision_leave_no_trace(scale, tol):
    A, _, y, *_ = iid(150, 200, prior=PRIOR, channel=CHANNEL)
    model = fg.priors.BernoulliGaussian(0.1, var=scale**-2), CHANNEL
    result = fg.solve(scale * A, y, *model, tol=tol)
    exact = fg.solve(scale * A, y, *model, method="gamp", damping=0, tol=1e-14)
    assert result.converged and error(result.x, exact.x) < 3 * tol


@given(st.integers(0, 10**6), st.sampled_from([np.int32, np.int64]))
def test_the_quick_check_of_a_sparse_structure(seed, kind):
    rng = np.random.default_rng(seed)
    A = sparse.csr_array(rng.random((5, 6)) < 0.4)
    for _ in range(30):
        indices, indptr = arrays = A.indices.astype(kind), A.indptr.astype(kind)
        damaged = arrays[rng.integers(2)]
        damaged[rng.integers(damaged.size)] += rng.integers(-7, 8) * rng.integers(2)
        lines = [np.r_[-1, indices[a:b], 6] for a, b in itertools.pairwise(indptr)]
        rises = indptr[0] == 0 and min(np.diff(indptr)) >= 0 and 0 < indptr[-1] <= indices.size
        want = rises and all(min(np.diff(line)) > 0 for line in lines)
        assert is_canonical(indices, indptr, 6) == want
