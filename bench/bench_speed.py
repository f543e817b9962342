"""Many right-hand sides, start-up, and growth with size."""

import compileall
import os
import signal
import subprocess
import sys
import threading
import time
import tracemalloc

import numpy as np
import pytest

import fastgamp as fg
from fastgamp.sklearn import Lasso
from problems import iid, lambda_max, lasso, observed, random_csr, real_set
from small import fewest_iterations, numpy_loop

PRIOR, CHANNEL = fg.priors.BernoulliGaussian(0.1), fg.channels.Gaussian(1e-3)
DATA = """
import numpy as np
rng = np.random.default_rng(0)
A = rng.standard_normal((500, 1000))
y = A[:, :50] @ rng.standard_normal(50) + rng.standard_normal(500)
rate = np.abs(A.T @ y).max() / 10
"""
OURS = """
import fastgamp as fg
fg.solve(A, y, fg.priors.Laplace(rate), fg.channels.Gaussian(), mode="max-sum")
"""
PEER = "from {} import Lasso; Lasso(rate / 500, fit_intercept=False, tol=1e-6).fit(A, y)"


@pytest.mark.parametrize("mode", ["sum-product", "lasso"])
def test_32_right_hand_sides(race, mode):
    """32 right-hand sides at 4,000 x 8,000, {mode}."""
    A = iid(4000, 8000)[0]
    Y = np.column_stack([observed(A, PRIOR, CHANNEL, seed)[1] for seed in range(32)])
    rate = 0.1 * lambda_max(A, Y[:, 0])

    def solve(y):
        return lasso(A, y, rate) if mode == "lasso" else fg.solve(A, y, PRIOR, CHANNEL)

    rivals = {"32 solves": lambda: [solve(y) for y in Y.T]}
    if mode == "sum-product":
        count = fewest_iterations(A, Y, CHANNEL.var, most=60)[0]
        rivals["NumPy's matrix products"] = lambda: numpy_loop(A, Y, count, CHANNEL.var)
    race(lambda: solve(Y), rivals, rounds=2)


@pytest.mark.parametrize("intercept", ["without", "with"])
@pytest.mark.parametrize("name", ["wheat", "4,000 x 8,000"])
def test_estimator(race, name, intercept):
    """The `Lasso` estimator on {name}, {intercept} an intercept."""
    A, y = real_set(name, standardize=True) if name == "wheat" else iid(4000, 8000)[:3:2]
    A, y = A - A.mean(0), y - y.mean()
    rate = 0.1 * lambda_max(A, y)
    model = Lasso(rate / len(y), fit_intercept=intercept == "with", tol=1e-6)
    race(lambda: model.fit(A, y), {"`solve`": lambda: lasso(A, y, rate)})


@pytest.mark.parametrize("cache", ["empty", "warm"])
def test_new_process(race, tmp_path_factory, cache):
    """A new process imports and solves a 500 x 1,000 lasso, {cache} cache."""
    warm = tmp_path_factory.mktemp("cache")
    # pip has done this for the peers, but does not for an editable install.
    compileall.compile_dir(fg.__path__[0], quiet=1)

    def run(code):
        folder = warm if cache == "warm" else tmp_path_factory.mktemp("cache")
        environment = {**os.environ, "NUMBA_CACHE_DIR": str(folder)}
        subprocess.run([sys.executable, "-c", DATA + code], env=environment, check=True)

    peer = "skglm" if cache == "empty" else "sklearn.linear_model"
    name = "skglm" if cache == "empty" else "scikit-learn"
    race(lambda: run(OURS), {name: lambda: run(PEER.format(peer))}, rounds=3)


@pytest.mark.parametrize("storage", ["dense", "CSR"])
def test_ten_times_the_entries(race, report, storage):
    """20 iterations on ten times the entries, {storage}."""
    if storage == "dense":
        small, large = iid(2000, 4000)[0], iid(6325, 12_649)[0]
    else:
        small, large = random_csr(20_000, 40_000, 60), random_csr(200_000, 400_000, 60)
    solves, peaks = [], []
    for A in (large, small):
        y = observed(A, PRIOR, CHANNEL)[1]
        solves.append(
            lambda A=A, y=y: fg.solve(A, y, PRIOR, CHANNEL, method="gamp", tol=0, max_iter=20)
        )
        solves[-1]()
        tracemalloc.start()
        solves[-1]()
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    race(solves[0], {"a tenth": solves[1]}, rounds=2)
    report(f"{peaks[0] / peaks[1]:.1f} x the extra memory")


@pytest.mark.parametrize("shape", [(50, 100), (1000, 2000), (4000, 8000)])
def test_ctrl_c(report, shape):
    """Ctrl-C in an endless solve at {shape[0]:,} x {shape[1]:,}."""
    A, _, y, prior, channel = iid(*shape)
    fg.solve(A, y, prior, channel, tol=0, max_iter=300 if A.size < 10**7 else 3)
    delays = []
    for wait in np.linspace(0.3, 0.6, 5):
        threading.Timer(wait, signal.raise_signal, [signal.SIGINT]).start()
        began = time.perf_counter()
        with pytest.raises(KeyboardInterrupt):
            fg.solve(A, y, prior, channel, tol=0, max_iter=10**9)
        delays.append(time.perf_counter() - began - wait)
    report(f"answered within {max(delays) * 1e3:.0f} ms")
