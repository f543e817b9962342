"""Numba's environment variables, and the cache on disk."""

import os
import pickle

import numba
import numpy as np
import pytest
from scipy import special

import fastgamp as fg
from fastgamp._runtime.cache import _Files
from fresh import python

RIDGE = """
import numpy as np, fastgamp as fg
A = np.random.default_rng(0).standard_normal((30, 21)).astype(np.float16)
B, y = A.astype(float), np.arange(30.0)
x = fg.solve(A, y, fg.priors.Gaussian(), fg.channels.Gaussian(50), method="gamp", tol=1e-10).x
np.testing.assert_allclose(x, np.linalg.solve(B.T @ B + 50 * np.eye(21), B.T @ y), 1e-7)
"""


def test_every_float16_on_a_generic_processor():
    """The JIT is off as well, since here there is nothing to load from the cache."""
    code = """
from fastgamp.operators.dense.matrix import Dense
every = np.arange(2**16, dtype=np.uint16).view(np.float16)
# The first column is read as part of a vector, and the last on its own.
for column in (0, 8):
    A = np.zeros((every.size, 9), np.float16)
    A[:, column] = every
    np.testing.assert_array_equal(Dense(A).forward(np.ones(9), np.ones(9))[0], every)
"""
    settings = {"NUMBA_CPU_NAME": "generic", "NUMBA_DISABLE_JIT": "1", "NUMBA_NUM_THREADS": "1"}
    python("-c", RIDGE + code, **settings)


def test_disabled_jit_applies_to_the_users_functions_alone():
    code = """
import inspect, math, types, numba

@numba.njit
def square(x):
    return x * x

helpers = types.ModuleType("helpers")
helpers.half = numba.njit(lambda x: 0.5 * square(x))

def density_of(spread):
    scaled = numba.njit(lambda x: helpers.half(x) / spread + np.ones(2).sum())
    return lambda x: -scaled(x)

mean, var = fg.priors.Custom(density_of(3.0)).moments(2.0, 1.0)
np.testing.assert_allclose([mean, var], [1.5, 0.75])
shrunk = numba.njit(lambda r: fg.kernels.soft_threshold(r, 1.0))
assert shrunk(3.0) == 2 and inspect.isfunction(shrunk) and numba.config.DISABLE_JIT == 1
"""
    python("-c", RIDGE + code, NUMBA_DISABLE_JIT="1")


def key(kind=numba.float64, processor="znver3"):
    return (kind,), ("x86_64", processor, ""), "hash of the bytecode"


def test_cache_keeps_types_targets_and_settings_apart(tmp_path, monkeypatch):
    files = _Files(str(tmp_path), "f", "stamp")
    keys = [key(), key(numba.float32), key(processor="generic")]
    for code, each in enumerate(keys):
        files.save(each, code)
    assert [files.load(each) for each in keys] == [0, 1, 2]
    assert len(os.listdir(tmp_path)) == 3, "writers would race for a shared index"
    assert _Files(str(tmp_path), "f", "another stamp").load(key()) is None
    monkeypatch.setattr(numba.config, "BOUNDSCHECK", 1)
    assert files.load(key()) is None


@pytest.mark.parametrize("kept", [0, 0.1, 0.9])
def test_truncated_cache_file_is_replaced(tmp_path, kept):
    files = _Files(str(tmp_path), "f", "stamp")
    files.save(key(), np.arange(100).tobytes())
    (path,) = tmp_path.iterdir()
    os.truncate(path, int(kept * path.stat().st_size))
    assert files.load(key()) is None
    files.save(key(), b"code")
    assert files.load(key()) == b"code"


def test_ufuncs_raise_no_spurious_floating_point_error():
    x = np.array([-5, 0, 5, 1e3, 1e200] * 8)
    with np.errstate(all="raise"):
        got = fg.kernels.erfcx(x)
    np.testing.assert_allclose(got, special.erfcx(x), 1e-13)


def test_ufuncs_can_be_sent_to_other_processes():
    assert pickle.loads(pickle.dumps(fg.kernels.erfcx))(1.0) == pytest.approx(special.erfcx(1.0))
