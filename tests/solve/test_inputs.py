"""Ordinary inputs in unusual forms give the answer of the clean form, by every method."""

import tracemalloc
from functools import partial

import numpy as np
import pandas as pd
import pytest
from scipy import sparse, stats

import fastgamp as fg
from problems import error, iid, lambda_max, lasso, lasso_gap, random_csr

SUM_PRODUCT_METHODS = ["auto", "gamp", "swept", "vamp", "ep", "rotated", "bp"]
MAX_SUM_METHODS = ["auto", "gamp", "swept", "ista", "fista", "admm", "linearized-admm"]
MAX_SUM_METHODS += ["active-set", "vamp", "ep", "rotated"]
CASES = [("sum-product", m) for m in SUM_PRODUCT_METHODS] + [
    ("max-sum", m) for m in MAX_SUM_METHODS
]


@pytest.fixture(params=CASES, ids="-".join)
def solve(request):
    """Solves a sparse regression whose x has size `x_scale` and whose y has size `y_scale`."""
    mode, method = request.param

    def run(A, y, x_scale=1.0, y_scale=1.0, **options):
        prior = fg.priors.BernoulliGaussian(0.15, 0, x_scale**2)
        prior = fg.priors.Laplace(10 / x_scale) if mode == "max-sum" else prior
        channel = fg.channels.Gaussian(0.01 * y_scale**2)
        result = fg.solve(A, y, prior, channel, mode=mode, method=method, **options)
        assert np.all(result.converged) and np.isfinite(result.x).all()
        return result

    run.mode, run.method = mode, method
    return run


@pytest.fixture(params=[np.asarray, sparse.csr_array], ids=["dense", "csr"])
def storage(request):
    return request.param


def untidy_csr(A):
    """Unsorted 64-bit indices, explicit zeros, and every entry split in two."""
    m, n = A.shape
    data = np.hstack([3 * A[:, ::-1], -2 * A]).ravel()
    matrix = sparse.csr_array(A)
    matrix.data, matrix.indices = data, np.tile(np.r_[np.arange(n)[::-1], np.arange(n)], m)
    matrix.indptr = np.arange(m + 1) * 2 * n
    return matrix


def forms_of(A, folder):
    np.save(folder / "A.npy", A)
    frozen = A.copy()
    frozen.flags.writeable = False
    yield from (np.asfortranarray(A), np.repeat(A, 2, axis=1)[:, ::2], frozen, A.astype(">f8"))
    yield from (np.load(folder / "A.npy", mmap_mode="r"), A.view(np.matrix), A.tolist())
    yield from (pd.DataFrame(A), pd.DataFrame(A).convert_dtypes(), untidy_csr(A))
    yield fg.operators.prepare(A)
    for name in ("csr", "csc", "coo", "bsr", "dia", "dok", "lil"):
        yield from (getattr(sparse, f"{name}_{kind}")(A) for kind in ("array", "matrix"))


@pytest.mark.filterwarnings("ignore::scipy.sparse.SparseEfficiencyWarning")
def test_forms_of_the_matrix(solve, tmp_path):
    A, _, y, _, _ = iid(70, 60)
    A[np.abs(A) < 0.02] = 0
    want = solve(A, y)
    for form in forms_of(A, tmp_path):
        assert error(solve(form, y).x, want.x) < 1e-5, type(form)


@pytest.mark.parametrize("dtype", [np.int8, np.int64, np.float32, bool])
def test_types_of_the_matrix(solve, storage, dtype):
    A, x, _, _, _ = iid(80, 40)
    A = A > 0.1 if dtype is bool else np.clip(A * 200, -127, 127).astype(dtype)
    scale = 1 if dtype is bool else 200
    y = A.astype(float) @ x
    got = solve(storage(A), y, y_scale=scale)
    assert error(got.x, solve(A.astype(float), y, y_scale=scale).x) < 1e-5


def test_duplicates_of_small_integers_do_not_overflow():
    A = sparse.coo_array((np.int8([100, 100]), ([0, 0], [0, 0])), shape=(1, 1))
    assert fg.operators.prepare(A).column_energy == [200**2]


def test_forms_of_y(solve):
    A, _, y, _, _ = iid(70, 60)
    y = np.round(4 * y)
    want = solve(A, y, 4, 4).x
    for form in (y.tolist(), pd.Series(y), y.astype(int)):
        np.testing.assert_array_equal(solve(A, form, 4, 4).x, want)
    np.testing.assert_array_equal(solve(A, y[:, None], 4, 4).x, want[:, None])


@pytest.mark.parametrize("k", [None, 1, 3, 8])
def test_parameters_per_coordinate_apply_to_the_rows_of_a_result(k):
    rng, rho, var = np.random.default_rng(0), np.linspace(0.05, 0.9, 8), np.linspace(1, 3, 8)
    prior = fg.priors.BernoulliGaussian(rho, 0, var)
    halves = [fg.priors.BernoulliGaussian(rho[own], 0, var[own]) for own in np.s_[:3, 3:7]]
    blocks = fg.priors.Blocks([*halves, fg.priors.Gaussian(0, 3)], [3, 4, 1])
    y = rng.standard_normal((20, k) if k else 20)
    result = fg.solve(iid(20, 8)[0], y, prior, fg.channels.Gaussian())
    r, r_var = result.r.T, result.r_var.T
    slab = rho * stats.norm.pdf(r, 0, np.sqrt(var + r_var))
    chance = slab / (slab + (1 - rho) * stats.norm.pdf(r, 0, np.sqrt(r_var)))
    for model, want in ((prior, chance), (blocks, np.where(np.arange(8) == 7, 1, chance))):
        got = model.inclusion_probability(result.r, result.r_var)
        np.testing.assert_allclose(got, want.T, 1e-9, strict=True)
        mean = want * r * var / (var + r_var)
        np.testing.assert_allclose(model.moments(r, r_var)[0], mean, 1e-9)
        if k == 3:
            np.testing.assert_allclose(model.moments(result.r, result.r_var)[0], mean.T, 1e-9)


def test_prox_and_channels_take_a_results_shape_too():
    r, values = np.arange(8.0).reshape(4, 2), np.array([1.0, 2, 3, 7])
    got = fg.priors.Laplace(values).prox(r, 1.0)[0]
    np.testing.assert_allclose(got, np.maximum(r - values[:, None], 0))
    got = fg.channels.Gaussian(values).moments(r, 0.0, 1.0)[0]
    np.testing.assert_allclose(got, r / (1 + values[:, None]))


def test_forms_of_labels():
    A, _, y, prior, channel = iid(150, 60, channel=fg.channels.Probit(0.01))
    results = [fg.solve(A, labels, prior, channel).x for labels in (y, 2 * y - 1, y > 0)]
    np.testing.assert_array_equal(results, [results[0]] * 3)


def test_inputs_are_not_modified(solve):
    A, x, y, _, _ = iid(70, 60)
    untidy = untidy_csr(A)
    arrays = [A, y, x, untidy.data, untidy.indices, untidy.indptr]
    before = [array.copy() for array in arrays]
    solve(A, y, init=x)
    solve(untidy, y)
    for now, then in zip(
        [A, y, x, untidy.data, untidy.indices, untidy.indptr], before, strict=True
    ):
        np.testing.assert_array_equal(now, then)


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_contiguous_matrices_are_not_copied(order, dtype):
    A, _, y, prior, channel = iid(1500, 2000)
    A = np.asarray(A, dtype, order)
    fg.solve(A, y, prior, channel)
    tracemalloc.start()
    fg.solve(A, y, prior, channel)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.1 * A.nbytes


def test_huge_nearly_empty_matrix(solve):
    if solve.method in ("vamp", "ep", "rotated"):
        pytest.skip("factorising methods refuse it, which test_bad_inputs covers")
    index = np.arange(0, 60_000, 600)
    A = sparse.csr_array((np.ones(100), (index, index[::-1])), shape=(60_000, 60_000))
    result = solve(A, A @ np.full(60_000, 3.0))
    np.testing.assert_allclose(result.x[index], 3, rtol=0.05)
    assert np.count_nonzero(result.x) == 100


def test_empty_column_keeps_the_prior_and_empty_row_changes_nothing(solve, storage):
    A, _, y, _, _ = iid(70, 60)
    want = solve(A, y, tol=1e-9)
    got = solve(storage(np.pad(A, (0, 1))), np.append(y, 0.3), tol=1e-9)
    assert error(got.x[:-1], want.x) < 1e-6 and got.x[-1] == 0
    if solve.mode == "sum-product":
        assert got.x_var[-1] == pytest.approx(0.15)


@pytest.mark.parametrize("kind", ["duplicate", "constant", "one row", "one column", "tall", "zero"])
def test_degenerate_shapes(solve, storage, kind):
    shape = {"one row": (1, 30), "one column": (30, 1), "tall": (3000, 4)}.get(kind, (70, 60))
    A, x, _, _, _ = iid(*shape, seed=3)
    x[0] = 1
    if kind in ("duplicate", "constant"):
        A[:, 1] = A[:, 0] if kind == "duplicate" else 0.1
    A *= kind != "zero"
    y = A @ x
    assert np.linalg.norm(A @ solve(storage(A), y).x - y) <= 0.8 * np.linalg.norm(y)


def test_zero_and_constant_y(solve):
    A = iid(120, 60)[0]
    assert not solve(A, np.zeros(120)).x.any()
    solve(A, np.full(120, 0.1))


@pytest.mark.parametrize("method", MAX_SUM_METHODS)
@pytest.mark.parametrize("factor", [1.0, 1.5])
def test_lasso_is_exactly_zero_from_lambda_max(method, factor):
    A, _, y, _, _ = iid(70, 60)
    result = lasso(A, y, factor * lambda_max(A, y), method=method)
    assert result.converged and not result.x.any()


@pytest.mark.parametrize("scale", [1e-8, 1e8])
def test_rescaling(solve, scale):
    A, _, y, _, _ = iid(70, 60)
    want = solve(A, y)
    for got, x_scale in (
        (solve(A, y * scale, scale, scale), scale),
        (solve(A * scale, y, 1 / scale), 1 / scale),
    ):
        assert error(got.x / x_scale, want.x) < 1e-5
        assert abs(got.n_iter - want.n_iter) <= 2 + 0.2 * want.n_iter


@pytest.mark.parametrize("method", MAX_SUM_METHODS)
def test_noise_variance_trades_with_the_rate(method):
    A, _, y, _, _ = iid(70, 60)
    model = fg.priors.Laplace(20), fg.channels.Gaussian(0.003)
    result = fg.solve(A, y, *model, mode="max-sum", method=method)
    assert lasso_gap(A, y, 0.06, result.x) < 1e-6
    assert error(result.x, lasso(A, y, 0.06, method=method).x) < 1e-4


@pytest.mark.parametrize("method", SUM_PRODUCT_METHODS)
def test_noiseless_recovery(method):
    A, x, y, prior, channel = iid(150, 300, channel=fg.channels.Gaussian(0))
    result = fg.solve(A, y, prior, channel, method=method)
    assert result.converged and error(result.x, x) < 1e-5


def test_thread_count_does_not_change_the_answer():
    for A in (iid(1100, 1200)[0], random_csr(5000, 6000, 60)):
        prior, channel = fg.priors.BernoulliGaussian(0.1), fg.channels.Gaussian(1e-3)
        run = partial(fg.solve, A, A @ prior.sample(A.shape[1], 0), prior, channel, method="gamp")
        for n_threads in (2, 3):
            assert error(run(n_threads=n_threads).x, run(n_threads=1).x) < 1e-10
