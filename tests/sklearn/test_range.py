"""Large means, constant columns and extreme weights: sparse equals dense, and both are right."""

import dask.array as da
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse, special
from sklearn import linear_model

import fastgamp as fg
from fastgamp import sklearn as ours
from problems import assert_acts_as, error, lambda_max, lasso

pytestmark = pytest.mark.filterwarnings("error", "ignore:.*deprecated:FutureWarning")

STORAGES = [np.asarray, sparse.csr_array]
SEEDS = st.integers(0, 10**6)
# A mean and a deviation: a reading, seconds since 1970, and nanoseconds.
FAR = st.sampled_from([(0.0, 1.0), (1e6, 1.0), (-1e6, 1.0), (1.7e9, 30.0), (1.7e18, 1e13)])
FORMATS = {
    "dense": np.asarray,
    "fortran": np.asfortranarray,
    "csr": sparse.csr_array,
    "csc": sparse.csc_matrix,
    "dask": lambda X: da.from_array(X, (35, 5)).map_blocks(sparse.csr_array, meta=np.zeros((0, 0))),
}


def table(seed, far=(0.0, 1.0), m=90, n=12):
    """X, whose column 3 is far from 0 and column 7 constant; X less those offsets; and y."""
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((m, n)) * (rng.random((m, n)) < 0.3)
    X[:, 3], X[:, 7] = far[0] + far[1] * rng.standard_normal(m), 14.62
    near = X.copy()
    near[:, 3], near[:, 7] = X[:, 3] - far[0], 0
    return X, near, near[:, 3] / far[1] + X[:, 0] - X[:, 1] + rng.standard_normal(m)


def fit(kind, X, y, weights=None, home=ours, **options):
    if kind == "LogisticRegression":
        options = {"tol": 1e-9} | options
        options |= {} if home is ours else {"solver": "newton-cholesky"}
        return home.LogisticRegression(**options).fit(X, y > 0, weights)
    options = {"alpha": 0.02, "tol": 1e-9 if home is ours else 1e-12} | options
    return getattr(home, kind)(**options).fit(X, y, weights)


KINDS = pytest.mark.parametrize("kind", ["Lasso", "ElasticNet", "LogisticRegression"])


@pytest.mark.parametrize("form", FORMATS)
@settings(max_examples=5)
@given(SEEDS, FAR)
def test_standardized_far_and_constant_columns(form, seed, far):
    X, near, _ = table(seed, far)
    A = fg.operators.standardized(FORMATS[form](X))
    np.testing.assert_allclose(A.std, near.std(0), 1e-9)
    assert A.std[7] == 0 and A.mean[7] == 14.62
    np.testing.assert_allclose(A.mean, X.mean(0), 1e-13)
    assert_acts_as(A, (X - A.mean) * A.scale)


@settings(max_examples=15)
@given(SEEDS, FAR, st.sampled_from(["csr", "csc"]))
def test_sparse_equals_dense_in_solve(seed, far, form):
    X, _, y = table(seed, far)
    A, B, y = *map(fg.operators.standardized, (FORMATS[form](X), X)), y - y.mean()
    model = fg.priors.BernoulliGaussian(0.3), fg.channels.Gaussian(1.0)
    assert error(*(fg.solve(M, y, *model, tol=1e-9).x for M in (A, B))) < 1e-6
    rate = 0.05 * lambda_max(B.rows(slice(None)), y)
    assert error(*(lasso(M, y, rate, tol=1e-9).x for M in (A, B))) < 1e-6


@KINDS
@settings(max_examples=15)
@given(SEEDS, FAR)
def test_sparse_equals_dense_equals_the_centred_fit(kind, seed, far):
    X, near, y = table(seed, far)
    units = np.where(np.arange(12) == 3, far[1], 1)
    want = fit(kind, near, y)
    for storage in STORAGES:
        got = fit(kind, storage(X), y)
        assert error(got.coef_ * units, want.coef_ * units) < 1e-6 and got.coef_.ravel()[7] == 0
        shifted = want.intercept_ - far[0] * want.coef_.ravel()[3]
        np.testing.assert_allclose(got.intercept_, shifted, 1e-6, 1e-7)


@KINDS
@settings(max_examples=10)
@given(SEEDS, st.sampled_from(STORAGES))
def test_a_weight_counts_copies_of_a_row(kind, seed, storage):
    X, _, y = table(seed, (1e6, 1.0))
    counts = np.random.default_rng(seed).integers(0, 3, len(y))
    X[counts == 0, 7], X[counts == 0, 3] = -5, 0
    got = fit(kind, storage(X), y, counts)
    want = fit(kind, X.repeat(counts, 0), y.repeat(counts))
    assert error(got.coef_, want.coef_) < 1e-6 and got.coef_.ravel()[7] == 0
    assert error(got.intercept_, want.intercept_) < 1e-6


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("storage", STORAGES)
@pytest.mark.parametrize("weighted", [False, True])
def test_a_constant_column_without_a_penalty(storage, dtype, weighted):
    X, _, y = table(0, m=300)
    X, rng = X.astype(dtype), np.random.default_rng(1)
    weights = rng.random(300) * (rng.random(300) < 0.5) if weighted else np.ones(300)
    X[weights == 0, 7] = 0
    rest = np.delete(X, 7, 1).astype(float)
    logistic = fit("LogisticRegression", rest, y, weights, linear_model, C=1e30)
    for got, want in (
        (fit("LogisticRegression", storage(X), y, weights, C=np.inf), logistic),
        (
            fit("Lasso", storage(X), y, weights, alpha=0),
            linear_model.LinearRegression().fit(rest, y, weights),
        ),
    ):
        assert got.coef_.ravel()[7] == 0
        assert error(np.delete(got.coef_, 7), want.coef_.ravel()) < 1e-6
        assert error(got.intercept_, want.intercept_) < 1e-6


@KINDS
@pytest.mark.parametrize("storage", STORAGES)
def test_weights_that_fade_leave_a_far_column_in_few_rows(kind, storage):
    X, near, y = table(0, (1e7, 1.0), m=8000)
    X[1500:, [3, 7]], weights = 0, 0.9 ** np.arange(8000)
    got = fit(kind, storage(X), y, weights)
    want = fit(kind, near[:500], y[:500], weights[:500], linear_model)
    # Column 7 varies only in rows of weight below 1e-68.
    assert error(got.coef_, want.coef_) < 1e-6 and abs(got.coef_.ravel()[7]) < 1e-60


@pytest.mark.parametrize("unit", [2.0**-1063, 1e-300, 1e300, 1e307])
def test_weights_that_are_all_tiny_or_all_huge(unit):
    _, X, y = table(0)
    counts = np.arange(90) % 4.0
    want = fit("Lasso", X, y, counts, linear_model)
    assert error(fit("Lasso", X, y, unit * counts).coef_, want.coef_) < 1e-6
    got = fit("LogisticRegression", X, y, unit * counts)
    if unit < 1:
        assert np.abs(got.coef_).max() < 1e-100
        assert special.expit(got.intercept_) == pytest.approx(np.average(y > 0, weights=counts))
    else:
        want = fit("LogisticRegression", np.delete(X, 7, 1), y, counts, linear_model, C=1e30)
        assert error(np.delete(got.coef_, 7), want.coef_[0]) < 1e-6


def test_class_weights_undo_extreme_sample_weights():
    _, X, y = table(0)
    weights, kind = np.where(y > 0, 1e-300, 1e300), "LogisticRegression"
    got = fit(kind, X, y, weights, class_weight={True: 1e300, False: 1e-300})
    assert error(got.coef_, fit(kind, X, y, None, linear_model).coef_) < 1e-6
    # Balancing keeps the total weight, which is 1e300 for each negative row.
    got = fit(kind, X, y, weights, class_weight="balanced", C=1e-300 / np.mean(y <= 0))
    want = fit(kind, X, y, None, linear_model, class_weight="balanced")
    assert error(got.coef_, want.coef_) < 1e-6


def test_single_precision_does_not_spoil_the_intercept():
    X, _, y = table(0, (1e5, 1.0))
    X = X.astype(np.float32)
    y = y + 1e5 * fit("Lasso", X.astype(float), y).coef_[3]
    got, want = fit("Lasso", X, y), fit("Lasso", X.astype(float), y)
    assert got.coef_.dtype == got.intercept_.dtype == np.float32 and abs(want.intercept_) < 1
    assert got.intercept_ == pytest.approx(want.intercept_, abs=1e-6)
