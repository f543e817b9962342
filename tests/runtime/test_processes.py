"""Threads, forks, the compilation cache and the demo, each in a process of its own."""

import os
import shutil
from pathlib import Path

import pytest

import fastgamp as fg
from fresh import python

SETUP = """
import numpy as np, fastgamp as fg
A = np.random.default_rng(0).standard_normal((900, 1000))
prior, channel = fg.priors.BernoulliGaussian(0.1), fg.channels.Gaussian(0.01)
y = A @ prior.sample(1000, 0)
def run(_=None):
    return fg.solve(A, y, prior, channel, n_threads=2).x
"""


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_threads_and_forked_children():
    code = """
import multiprocessing
from concurrent.futures import ThreadPoolExecutor
want = run()
with ThreadPoolExecutor(4) as pool:
    results = list(pool.map(run, range(12)))
with multiprocessing.get_context("fork").Pool(2) as pool:
    results += pool.map_async(run, range(2)).get(120)
print(sum(np.array_equal(x, want) for x in results))
"""
    assert python("-c", SETUP + code).strip() == "14"


def test_second_process_compiles_nothing():
    code = """
from numba.core import event
with event.install_recorder("numba:run_pass") as passes:
    run()
    fg.solve(A, y, fg.priors.Laplace(1e3), channel, mode="max-sum")
    fg.kernels.soft_threshold([1.0], 0.5)
print(len(passes.buffer))
"""
    python("-c", SETUP + code)
    assert python("-c", SETUP + code).strip() == "0"


def test_cache_notices_a_changed_callee_and_needs_no_folder(tmp_path):
    copy = tmp_path / "fastgamp"
    shutil.copytree(Path(fg.__file__).parent, copy, ignore=shutil.ignore_patterns("__pycache__"))
    code = "import fastgamp as fg; print(fg.priors.GaussianMixture(1, 0, 1).moments(2.0, 1.0)[0])"
    assert float(python("-c", code, cwd=tmp_path)) == 1
    source = copy / "kernels" / "gaussian.py"
    source.write_text(source.read_text().replace("x = (mean +", "x = (4 + mean +"))
    assert float(python("-c", code, cwd=tmp_path)) == 3
    # No folder can be made beneath a file, even by root.
    shutil.rmtree(copy / "kernels" / "__pycache__", ignore_errors=True)
    (copy / "kernels" / "__pycache__").touch()
    nowhere = dict.fromkeys(("NUMBA_CACHE_DIR", "XDG_CACHE_HOME", "HOME"), str(source / "cache"))
    assert float(python("-c", code, cwd=tmp_path, **nowhere)) == 3


def test_demo_beats_least_squares(tmp_path):
    lines = python("-m", "fastgamp", "demo", "--size", "64", cwd=tmp_path).splitlines()
    rows = [
        [float(w[:-1]) for w in line.split() if w.endswith("%")] for line in lines if "%" in line
    ]
    assert len(rows) == 3 and all(ours < 0.8 * baseline for ours, _, baseline in rows)
    assert all(ours < separable for ours, separable, _ in rows)
    assert (tmp_path / "fastgamp-demo.png").read_bytes().startswith(b"\x89PNG")
