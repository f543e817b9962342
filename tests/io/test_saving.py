"""Saved results, and checkpoints."""

import json
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import catalogue
import fastgamp as fg
from fastgamp.storage import Described
from problems import correlated, error, iid, lasso, observed

A, _, Y, PRIOR, CHANNEL = iid(120, 100)
FIXTURES = Path(__file__).parents[1] / "fixtures"
posix = pytest.mark.skipif(sys.platform == "win32", reason="needs signals and limits")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "state.npz"


def assert_same(got, want):
    for name, value in vars(want).items():
        assert type(getattr(got, name)) is type(value), name
        if isinstance(value, np.ndarray):
            assert getattr(got, name).tobytes() == value.tobytes(), name
        else:
            assert getattr(got, name) == value, name


def test_results_come_back_whole(path):
    blocks = fg.priors.Blocks([fg.priors.Flat(), fg.priors.Laplace(np.ones(99))], [1, 99])
    for result in (
        fg.solve(A, Y, blocks, CHANNEL),
        fg.solve(A, np.column_stack([Y, 2 * Y]), PRIOR, CHANNEL, learn=True),
        fg.solve(A, Y + 1j, fg.priors.Gaussian(1j), CHANNEL),
        lasso(A, Y, 0.1, method="fista"),
    ):
        fg.save(path, result)
        assert_same(fg.load(path), result)
        np.testing.assert_array_equal(np.load(path, allow_pickle=False)["x"], result.x)


@pytest.mark.parametrize("model", catalogue.PRIORS + catalogue.IMPROPER_PRIORS + catalogue.CHANNELS)
def test_every_model_is_stored(path, model):
    result = fg.solve(A, Y, PRIOR, CHANNEL)
    fg.save(path, fg.Result(**{**vars(result), "prior": model}))
    want = Described(model.name, dict(model.params)) if hasattr(model, "params") else model
    assert fg.load(path).prior == want


def fixture_problem():
    """From formulas, so that it does not depend on a random generator."""
    A = np.sin(np.arange(1, 25) ** 2).reshape(6, 4)
    return A, A @ [1.0, 0, 0, -2], fg.priors.BernoulliGaussian(0.5), fg.channels.Gaussian(0.01)


def test_version_1_files_open_and_resume(path):
    want = fg.solve(*fixture_problem(), learn="rho", tol=1e-9)
    saved = fg.load(FIXTURES / "result_v1.npz")
    assert saved.converged and saved.method == "ep" and saved.channel == want.channel
    assert saved.prior.rho == pytest.approx(want.prior.rho, 1e-4)
    assert error(saved.x, want.x) < 1e-6 and len(saved.history) == saved.n_iter
    path.write_bytes((FIXTURES / "checkpoint_v1.npz").read_bytes())
    resumed = fg.solve(*fixture_problem(), learn="rho", tol=1e-9, checkpoint=path)
    assert error(resumed.x, want.x) < 1e-8
    assert resumed.history[:3].tolist() == fg.load(FIXTURES / "checkpoint_v1.npz").history.tolist()


def interrupted(count, *problem, **options):
    calls = iter(range(count - 1, -1, -1))

    def interrupt(_):
        if not next(calls):
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        fg.solve(*problem, callback=interrupt, **options)


@pytest.mark.parametrize(
    ("matrix", "options"),
    [
        (A, {}),
        (A, {"learn": True}),
        (A, {"method": "swept"}),
        (correlated(120, 100, 0.8), {}),
        (correlated(120, 100, 0.8), {"learn": True}),
        (A, {"mode": "max-sum"}),
        (A, {"mode": "max-sum", "method": "admm"}),
    ],
)
@pytest.mark.parametrize("columns", [(), (3,)])
def test_resumes_to_the_uninterrupted_answer(path, matrix, options, columns):
    y = np.column_stack([observed(matrix, PRIOR, CHANNEL, seed)[1] for seed in range(3)])
    prior = fg.priors.Laplace(30) if "mode" in options else PRIOR
    problem, options = (matrix, y if columns else y[:, 0], prior, CHANNEL), {**options, "tol": 1e-9}
    want = fg.solve(*problem, **options)
    interrupted(np.sum(want.n_iter) * 2 // 3, *problem, checkpoint=path, **options)
    calls = []
    got = fg.solve(*problem, checkpoint=path, callback=calls.append, **options)
    assert np.all(got.converged) and error(got.x, want.x) < 1e-7
    assert 0 < len(calls) < np.sum(got.n_iter)
    again = fg.solve(*problem, checkpoint=path, callback=pytest.fail, **options)
    np.testing.assert_array_equal(again.x, got.x)


@pytest.mark.filterwarnings("ignore::fastgamp.ConvergenceWarning")
def test_algorithm_1_resumes_exactly(path):
    options = {"method": "gamp", "damping": 0, "tol": 0, "max_iter": 9}
    interrupted(4, A, Y, PRIOR, CHANNEL, checkpoint=path, **options)
    got = fg.solve(A, Y, PRIOR, CHANNEL, checkpoint=path, **options)
    np.testing.assert_array_equal(got.x, fg.solve(A, Y, PRIOR, CHANNEL, **options).x)
    assert got.n_iter == 9


@posix
@pytest.mark.parametrize("where", ["between writes", "while writing"])
def test_resumes_after_the_process_is_killed(path, where):
    code = f"""
import os, signal, numpy as np, fastgamp as fg
A, y = np.load({str(path.with_name("problem.npz"))!r}).values()
def die(file=None, **_):
    if file:
        file.write(b"PK half of a file")
        file.flush()
    os.kill(os.getpid(), signal.SIGKILL)
def callback(result):
    if result.n_iter == 7:
        np.savez = die if {where!r} == "while writing" else die()
fg.solve(A, y, fg.priors.{PRIOR!r}, fg.channels.{CHANNEL!r}, callback=callback,
         checkpoint=fg.Checkpoint({str(path)!r}, iterations=3))
"""
    np.savez(path.with_name("problem.npz"), A, Y)
    assert subprocess.run([sys.executable, "-c", code]).returncode == -signal.SIGKILL
    assert fg.load(path).n_iter == 6
    got, want = (fg.solve(A, Y, PRIOR, CHANNEL, tol=1e-9, checkpoint=c) for c in (path, None))
    assert got.converged and error(got.x, want.x) < 1e-8
    assert sorted(file.name for file in path.parent.iterdir()) == ["problem.npz", "state.npz"]


def nudged(values):
    values = values.copy()
    values.flat[17] += 1e-4
    return values


@pytest.mark.parametrize(
    ("change", "name"),
    [
        ({"A": nudged(A)}, "A"),
        ({"y": nudged(Y)}, "y"),
        ({"A": A[:, 1:]}, "shape"),
        ({"prior": fg.priors.BernoulliGaussian(0.16)}, "prior"),
        ({"channel": fg.channels.Laplace()}, "channel"),
        ({"learn": True}, "learn"),
    ],
)
def test_another_problem_is_refused(path, change, name):
    problem = {"A": A, "y": Y, "prior": PRIOR, "channel": CHANNEL, "checkpoint": path}
    fg.solve(**problem)
    before = path.read_bytes()
    with pytest.raises(ValueError, match=f"another problem: its {name} differs"):
        fg.solve(**{**problem, **change})
    assert path.read_bytes() == before
    assert fg.solve(**{**problem, "A": np.asfortranarray(A)}).converged


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture], max_examples=150)
@given(st.floats(0, 1, exclude_max=True), st.booleans())
def test_damage_is_refused_or_harmless(path, place, truncates):
    whole = bytearray((FIXTURES / "checkpoint_v1.npz").read_bytes())
    whole[int(place * len(whole))] ^= 0x10
    path.write_bytes(whole[: int(place * len(whole))] if truncates else whole)
    try:
        result = fg.load(path)
    except ValueError as refusal:
        assert "damaged" in str(refusal) or "not a fastgamp" in str(refusal)
    else:
        assert not truncates
        assert_same(result, fg.load(FIXTURES / "checkpoint_v1.npz"))


def test_other_files_are_refused_and_kept(path):
    arrays = dict(np.load(FIXTURES / "checkpoint_v1.npz"))
    meta = {**json.loads(arrays["meta"].tobytes()), "version": 4}
    newer = {**arrays, "meta": np.frombuffer(json.dumps(meta).encode(), np.uint8)}
    for contents, message in [
        (newer, "newer fastgamp"),
        ({"x": Y}, "not a fastgamp"),
        (np.load(FIXTURES / "result_v1.npz"), "no checkpoint"),
        ({"meta": np.array([None])}, "pickled"),
    ]:
        np.savez(path, **contents)
        before = path.read_bytes()
        with pytest.raises(ValueError, match=message):
            fg.solve(A, Y, PRIOR, CHANNEL, checkpoint=path)
        assert path.read_bytes() == before


@posix
def test_a_full_disk_leaves_the_earlier_file(path):
    import resource

    result = fg.solve(A, Y, PRIOR, CHANNEL)
    fg.save(path, result)
    before, limits = path.read_bytes(), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (len(before) // 2, limits[1]))
    try:
        with pytest.raises(OSError, match=r"could not write .*state\.npz.*intact"):
            fg.save(path, result)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert path.read_bytes() == before and list(path.parent.iterdir()) == [path]
