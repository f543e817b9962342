"""Small integers, a memory map under a cap, and a Dask cluster."""

import subprocess
import sys
import time
import tracemalloc

import dask.array as da
import numpy as np
import psutil
import pytest
from distributed import Client, LocalCluster

import fastgamp as fg
from problems import error, genotypes, lasso

PRIOR, CHANNEL = fg.priors.BernoulliGaussian(0.02, 0, 1e-3), fg.channels.Gaussian(0.2)
CAP = 700_000_000
UNDER_A_CAP = """
import resource, sys
resource.setrlimit(resource.RLIMIT_DATA, ({cap}, {cap}))
import numpy as np, fastgamp as fg
A, y = np.load("A.npy", mmap_mode="r"), np.load("y.npy")
fg.save("result.npz", fg.solve(A, y, fg.priors.{prior!r}, fg.channels.{channel!r}))
"""


def simulated(operator):
    x = PRIOR.sample(operator.shape[1], 0)
    return x, CHANNEL.sample(operator @ x, 1)


def iterations(operator, y, count=10):
    return lambda: fg.solve(operator, y, PRIOR, CHANNEL, method="gamp", tol=0, max_iter=count)


@pytest.fixture(scope="module")
def counts():
    return genotypes(20_000, 50_000)


@pytest.mark.parametrize("task", ["known parameters", "learning", "lasso"])
def test_genotypes(report, counts, task):
    """20,000 x 50,000 genotypes in int8, {task}."""

    def solve(A, y):
        if task == "lasso":
            return lasso(A, y, 0.1 * np.abs(A.adjoint_times(y)).max())
        return fg.solve(A, y, PRIOR, CHANNEL, learn=task == "learning")

    for A in (counts[:2000], counts):  # The first compiles.
        x, y = simulated(fg.operators.standardized(A))
        tracemalloc.start()
        began = time.perf_counter()
        result = solve(fg.operators.standardized(A), y)
        seconds, peak = time.perf_counter() - began, tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert result.converged
    report(
        f"{result.n_iter} iterations of {result.method} in {seconds:.0f} s, error "
        f"{error(result.x, x):.0%}; extra memory {peak / counts.nbytes:.1%} of A"
    )


def test_int8_iterations(race, counts):
    """10 iterations on 5,000 of their rows."""
    small, wide = fg.operators.standardized(counts[:5000]), counts[:5000].astype(float)
    wide -= small.mean
    wide *= small.scale
    y = simulated(small)[1]
    race(iterations(small, y), {"float64": iterations(fg.operators.prepare(wide), y)}, rounds=3)


def test_memory_map_under_a_cap(report, tmp_path):
    """A memory map."""
    A = np.random.default_rng(0).standard_normal((25_000, 4 * CAP // (8 * 25_000)))
    y = simulated(fg.operators.prepare(A))[1]
    want = fg.solve(A, y, PRIOR, CHANNEL)
    np.save(tmp_path / "A.npy", A)
    np.save(tmp_path / "y.npy", y)
    code = UNDER_A_CAP.format(cap=CAP, prior=PRIOR, channel=CHANNEL)
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, check=True)
    (tmp_path / "A.npy").unlink()
    result = fg.load(tmp_path / "result.npz")
    assert result.converged
    pace = [np.median(np.diff(one.history.seconds)) for one in (result, want)]
    report(
        f"{A.nbytes / 1e9:.1f} GB under a cap of {CAP / 1e9:.1f} GB differs from the in-memory "
        f"answer by {error(result.x, want.x):.0e}; {pace[0] / pace[1]:.2f} x its time per iteration"
    )


@pytest.mark.parametrize("chunks", [2, 16])
def test_two_workers(race, report, chunks):
    """10 iterations at 12,500 x 20,000, in {chunks} chunks on two workers."""
    m, n = 12_500, 20_000
    with (
        LocalCluster(
            n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"
        ) as cluster,
        Client(cluster),
    ):
        A = da.random.default_rng(0).standard_normal((m, n), chunks=(-(-m // chunks), n))
        spread = fg.operators.prepare(A)
        local, y = fg.operators.prepare(A.compute(scheduler="threads")), simulated(spread)[1]
        race(iterations(spread, y), {"two threads": iterations(local, y)}, rounds=4)
        before = psutil.net_io_counters(pernic=True)["lo"].bytes_sent
        iterations(spread, y)()
        sent = (psutil.net_io_counters(pernic=True)["lo"].bytes_sent - before) / 10
        # Each byte makes two hops, to and from the scheduler.
        model = 2 * (32 * n * 2 + 88 * m)
        report(f"{sent / 1e6:.1f} MB an iteration over loopback; the model gives {model / 1e6:.1f}")
