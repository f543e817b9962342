"""Small types, standardizing and memory maps give the answer of a float64 matrix in memory."""

import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

import fastgamp as fg
from problems import assert_acts_as, error, genotypes, lambda_max, lasso, observed, standard

PRIOR, CHANNEL = fg.priors.BernoulliGaussian(0.1), fg.channels.Gaussian(0.5)


def peak_bytes(call):
    call()
    tracemalloc.start()
    call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


@pytest.mark.parametrize("dtype", ["int8", "uint8", "bool", "float16"])
@given(m=st.integers(1, 40), n=st.integers(1, 70))
def test_small_types_are_read_exactly(dtype, m, n):
    bits = np.random.default_rng(m * n).integers(0, 2**16, (m, n), np.uint16)
    A = np.nan_to_num(bits.view(dtype), posinf=0, neginf=0) if dtype == "float16" else bits
    A = A % 3 == 0 if dtype == "bool" else A.astype(dtype)
    assert_acts_as(fg.operators.prepare(A), A.astype(float))


def test_float16_that_is_not_finite():
    with pytest.raises(ValueError, match=r"A\[0, 1\] is inf"):
        fg.operators.prepare(np.array([[1, np.inf]], np.float16))


@pytest.mark.parametrize("dtype", ["int8", "float64", "complex128"])
@pytest.mark.parametrize("storage", [np.asarray, np.asfortranarray, sparse.csr_array])
@given(m=st.integers(1, 40), n=st.integers(2, 70))
def test_standardized_has_the_exact_products(storage, dtype, m, n):
    A = genotypes(m, n).astype(dtype)
    A = A + 1j * genotypes(m, n, 1) if dtype == "complex128" else A
    A[:, 1] = 2 if dtype == "int8" else 0.1
    B = fg.operators.standardized(storage(A))
    assert B.std[1] == 0 and np.allclose(B.mean, A.mean(0))
    assert_acts_as(B, standard(A))


def test_standardized_far_from_zero():
    A = 1e9 + np.random.default_rng(0).standard_normal((50, 20))
    np.testing.assert_allclose(fg.operators.standardized(A).std, (A - 1e9).std(0), 1e-9)


@pytest.mark.parametrize("storage", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("method", ["auto", "swept", "vamp", "ep", "rotated", "bp", "active-set"])
def test_every_method_on_standardized_genotypes(storage, method):
    A = genotypes(90, 120)
    A[:, 5] = 1
    y = observed(standard(A), PRIOR, CHANNEL)[1]
    options = {"method": method, "tol": 1e-9}
    prior = fg.priors.Laplace(30) if method == "active-set" else PRIOR
    options |= {"mode": "max-sum"} if method == "active-set" else {}
    got = fg.solve(fg.operators.standardized(storage(A)), y, prior, CHANNEL, **options)
    assert got.converged and got.x[5] == 0
    assert error(got.x, fg.solve(standard(A), y, prior, CHANNEL, **options).x) < 1e-6


def test_genotypes_are_never_widened():
    A = genotypes(2500, 5000)
    y = observed(standard(A), PRIOR, CHANNEL)[1]

    def solve():
        assert fg.solve(fg.operators.standardized(A), y, PRIOR, CHANNEL, learn=True).converged

    assert peak_bytes(solve) < 0.5 * A.nbytes


@pytest.mark.parametrize("form", ["<f8", ">f4", "<i4", "strided"])
def test_memory_maps_are_streamed(tmp_path, form):
    A = genotypes(4000, 2000)
    stored = A.repeat(2, axis=1).astype("f4") if form == "strided" else A.astype(form)
    np.save(tmp_path / "A.npy", stored)
    mapped = np.load(tmp_path / "A.npy", mmap_mode="r")[:, :: 1 + (form == "strided")]
    B, in_memory = fg.operators.standardized(mapped), fg.operators.standardized(A)
    y = observed(standard(A), PRIOR, CHANNEL)[1]
    want = fg.solve(in_memory, y, PRIOR, CHANNEL).x
    assert error(fg.solve(B, y, PRIOR, CHANNEL).x, want) < 1e-9
    assert peak_bytes(lambda: fg.solve(B, y, PRIOR, CHANNEL, tol=0.1)) < 0.4 * 8 * A.size
    rate = 0.5 * lambda_max(standard(A), y)
    assert error(lasso(B, y, rate).x, lasso(in_memory, y, rate).x) < 1e-9


def test_a_small_budget_is_kept_and_reported():
    A = genotypes(300, 200).repeat(2, axis=1)
    A[::3] = genotypes(100, 400, 1)
    y = observed(standard(A), PRIOR, CHANNEL)[1]
    options = {"method": fg.options.Auto(memory=1e5), "learn": True, "tol": 1e-3}
    with pytest.warns(fg.AccuracyWarning, match="'ep' would need"):
        result = fg.solve(fg.operators.standardized(A), y, PRIOR, CHANNEL, **options)
    assert result.converged and "conjugate gradients" in result.reason
