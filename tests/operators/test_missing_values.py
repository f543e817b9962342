"""Missing values in disguise are named, and never read as numbers."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

import fastgamp as fg
from fastgamp import sklearn as ours
from problems import error, genotypes, iid

X, Y = iid(40, 6)[0], np.arange(40) % 2
MODEL = fg.priors.Gaussian(), fg.channels.Gaussian()
ESTIMATORS = pytest.mark.parametrize("name", ["Lasso", "ElasticNet", "LogisticRegression"])


def masked(values):
    return np.ma.array(values, mask=np.arange(values.size).reshape(values.shape) == 7)


def with_na(values):
    table = (pd.DataFrame if values.ndim == 2 else pd.Series)(values).convert_dtypes()
    return table.mask(masked(values).mask)


DISGUISES = pytest.mark.parametrize(
    ("hide", "message"),
    [
        (masked, " has masked"),
        (with_na, r"\[(7|1, 1)\] is missing"),
        (lambda values: with_na(values).astype(object), r"\[(7|1, 1)\] is missing"),
    ],
    ids=["masked", "nullable", "object"],
)


@DISGUISES
def test_in_solve(hide, message):
    for name, data in (("A", (hide(X), Y)), ("y", (X, hide(Y)))):
        with pytest.raises(ValueError, match=name + message):
            fg.solve(*data, *MODEL)


def test_a_list_of_masked_rows():
    with pytest.raises(ValueError, match="A has masked"):
        fg.solve(list(masked(X)), Y, *MODEL)


@ESTIMATORS
@DISGUISES
def test_in_an_estimator(name, hide, message):
    model = getattr(ours, name)()
    for argument, data in (("X", (hide(X), Y)), ("y", (X, hide(Y))), ("weight", (X, Y, hide(Y)))):
        with pytest.raises(ValueError, match=argument + message):
            model.fit(*data)
    with pytest.raises(ValueError, match="X" + message):
        model.fit(X, Y).predict(hide(X))


@ESTIMATORS
def test_containers_that_hide_nothing(name):
    model, counts = getattr(ours, name)(alpha=1e-3), 50 * genotypes(40, 6)
    want = model.fit(counts + 0.0, Y).coef_
    # Each entry comes three times, and the first two would overflow in int8.
    entries = np.concatenate([counts, counts, -counts // 2], axis=None)
    thrice = sparse.coo_array((entries, np.tile(np.indices(counts.shape).reshape(2, -1), 3)))
    nullable = pd.DataFrame(counts).convert_dtypes()
    for form in (np.ma.array(counts, mask=False), nullable, counts.view(np.matrix)):
        assert error(model.fit(form, Y).coef_, want) < 1e-6
    assert error(model.fit(thrice, Y).coef_, model.fit(1.5 * counts, Y).coef_) < 1e-6
    assert thrice.nnz == 3 * counts.size


@ESTIMATORS
def test_an_estimator_checks_the_structure_and_every_row(name):
    model, broken, spoiled = getattr(ours, name)().fit(X, Y), sparse.csr_array(X), X.copy()
    broken.indices[5], spoiled[0, 2] = 10**6, np.nan
    for call in (lambda: model.predict(broken), lambda: model.fit(broken, Y)):
        with pytest.raises(ValueError, match="malformed CSR"):
            call()
    for weights in (None, np.arange(40)):
        with pytest.raises(ValueError, match=r"X\[0, 2\] is nan|X contains NaN"):
            model.fit(spoiled, Y, weights)


@pytest.mark.parametrize("code", [-127, -128])
@pytest.mark.parametrize(
    "storage", [np.asarray, np.asfortranarray, sparse.csr_array, lambda A: da.from_array(A, 25)]
)
def test_one_missing_genotype(storage, code):
    A = genotypes(40, 60)
    A[:, 0], A[31, 44] = 30 + np.arange(40), code
    with pytest.raises(ValueError, match=rf"missing calls.*\[31, 44\] is {code}"):
        fg.solve(storage(A), Y, *MODEL)
    imputed = fg.operators.standardized(storage(A))
    np.testing.assert_allclose(imputed.mean, np.ma.masked_equal(A, code).mean(0))
    wider = fg.operators.standardized(storage(A.astype(np.int16)))
    np.testing.assert_allclose(wider.mean, A.mean(0))


@given(st.integers(4, 300), st.integers(2, 200), st.sampled_from([0.001, 0.05, 0.5]))
def test_any_share_of_missing_genotypes(m, n, share):
    A = genotypes(m, n)
    A[np.random.default_rng(m).random((m, n)) < share] = -127
    A[0, :2] = 1, -127
    with pytest.raises(ValueError, match="missing calls"):
        fg.operators.prepare(A)


@ESTIMATORS
@pytest.mark.parametrize("storage", [np.asarray, sparse.csc_array, pd.DataFrame])
def test_missing_genotypes_in_an_estimator(name, storage):
    model, A = getattr(ours, name)().fit(genotypes(40, 6), Y), genotypes(40, 6)
    A[3, 4] = -127
    for call in (model.predict, lambda B: model.fit(B, Y)):
        with pytest.raises(ValueError, match="X looks like genotypes with missing calls"):
            call(storage(A))


@given(st.integers(1, 300), st.integers(20, 300))
def test_other_int8_data_raises_no_alarm(m, n):
    rng = np.random.default_rng(m * n)
    full, heavy = rng.integers(-128, 128, (m, n)), rng.standard_cauchy((m, n))
    quantised, ternary = 127 * heavy / np.abs(heavy).max(0), 127 * rng.integers(-1, 2, (m, n))
    for A in (full, full * (rng.random((m, n)) < 0.02), quantised.round(), ternary, -abs(ternary)):
        energy = fg.operators.prepare(A.astype(np.int8)).column_energy
        np.testing.assert_array_equal(energy, (A**2).sum(0))


@pytest.mark.parametrize("name", ["GAMPRegressor", "GAMPClassifier"])
def test_masked_entries_in_a_bayesian_estimator(name):
    X = genotypes(40, 6).astype(float)
    model = getattr(ours, name)().fit(X, Y)
    for call in (model.predict, lambda B: model.fit(B, Y)):
        with pytest.raises(ValueError, match="X has masked"):
            call(masked(X))
