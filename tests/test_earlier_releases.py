"""Programs and files of release 0.1 still work."""

import importlib
import pickle
import pkgutil
from itertools import islice

import numpy as np
import pytest

import fastgamp as fg
from fixtures.release_0_1 import write as earlier
from fresh import python
from problems import error

A, Y = earlier.A, earlier.Y


def unpickled(name):
    return pickle.loads((earlier.HERE / f"{name}.pickle").read_bytes())


def test_pickled_models_and_settings():
    assert unpickled("models") == earlier.models()
    checkpoint, budget, admm = unpickled("settings")
    assert checkpoint == fg.Checkpoint("state.npz", 5.0)
    assert (budget.seconds, admm.alpha) == (9.0, 2.0)


@pytest.mark.filterwarnings("ignore:Trying to unpickle")
def test_pickled_estimators_predict_as_they_did_and_fit_again():
    from sklearn.base import clone

    for estimator, answers in unpickled("estimators"):
        np.testing.assert_allclose(earlier.answers(estimator), answers, rtol=1e-10)
        is_classifier = hasattr(estimator, "classes_")
        target = np.digitize(Y[:, 0], [-0.7, 0.7]) if is_classifier else Y[:, 0]
        assert clone(estimator).fit(A, target).score(A, target) > 0.8
        assert estimator.fit(A, target).score(A, target) > 0.8


def test_pickled_operators_with_their_factorisations():
    for stored, fresh in zip(unpickled("operators"), earlier.operators(), strict=True):
        for method in ("vamp", "gamp", "rotated"):
            old, new = (
                fg.solve(B, Y[:, 0], *earlier.MODEL, method=method) for B in (stored, fresh)
            )
            assert error(old.x, new.x) < 1e-5


@pytest.mark.parametrize("name", earlier.SOLVES)
def test_results_and_checkpoints(name, tmp_path):
    problem, options = earlier.SOLVES[name]
    want, saved = fg.solve(*problem, **options), fg.load(earlier.HERE / f"{name}.npz")
    pickled = unpickled("results")[name]
    for field in vars(want):
        np.testing.assert_equal(*(_plain(getattr(result, field)) for result in (saved, pickled)))
    assert error(saved.x, want.x) < 1e-3
    path = tmp_path / "state.npz"
    path.write_bytes((earlier.HERE / f"{name}.checkpoint.npz").read_bytes())
    before = fg.load(path).history
    resumed = fg.solve(*problem, **options, checkpoint=path)
    assert np.all(resumed.converged) and error(resumed.x, want.x) < 1e-3
    assert resumed.history[:3].tolist() == before.tolist()


def _plain(value):
    return value.tolist() if isinstance(value, np.ndarray) else value


@pytest.mark.parametrize(
    ("was", "now"),
    [
        ("_model:Model", "_families.base:Model"),
        ("operators.csr:CSR", "operators.sparse.matrix:CSR"),
        ("operators.dense:Dense", "operators.dense.matrix:Dense"),
        ("operators.chunked:Chunked", "operators.distributed.matrix:Chunked"),
        ("solvers.checkpoint:Checkpoint", "engine.checkpoint:Checkpoint"),
        ("solvers.problem:Iterate", "engine.model:Iterate"),
        ("storage:VECTORS", "result:VECTORS"),
    ],
)
def test_earlier_names(was, now):
    assert pkgutil.resolve_name(f"fastgamp.{was}") is pkgutil.resolve_name(f"fastgamp.{now}")


def test_every_earlier_module_imports_and_has_a_home():
    for name, homes in fg._earlier._HOMES.items():
        assert not hasattr(importlib.import_module(name), "no_such_name")
        assert all(importlib.import_module(f"fastgamp.{home}") for home in homes)
    python("-c", "from fastgamp.solvers.checkpoint import Checkpoint")


def test_a_methods_iterates():
    from fastgamp.solvers import gamp
    from fastgamp.solvers.problem import Problem

    problem = Problem(fg.operators.prepare(A), Y[:, 0].copy(), *earlier.MODEL, "sum-product", 0, 0)
    *_, third = islice(gamp.iterate(problem), 3)
    want = fg.solve(A, Y[:, 0], *earlier.MODEL, method="gamp", damping=0, tol=0, max_iter=3)
    assert error(third.x, want.x) < 1e-12


def test_operator_methods():
    operator, x = fg.operators.prepare(A), np.arange(10.0)
    assert error(operator.column_means(), A.mean(0)) < 1e-12
    assert error(operator.normal_sweep(x, x).gradient, -A.T @ A @ x) < 1e-12
