"""Dask arrays, on the threaded scheduler and on worker processes on loopback."""

import math
import os
import signal

import dask
import dask.array as da
import numpy as np
import pytest
from distributed import Client, LocalCluster
from scipy import sparse

import fastgamp as fg
from fastgamp.kernels import user_code
from fastgamp.operators.distributed import placement as chunk_placement
from problems import (
    assert_acts_as,
    complex_iid,
    correlated,
    error,
    genotypes,
    iid,
    lambda_max,
    lasso,
    observed,
    standard,
)

A, _, Y, PRIOR, CHANNEL = iid(150, 200)
BANDS, UNEVEN = ((70, 1, 0, 79), 200), ((50, 3, 97), (120, 1, 79))


def chunked(matrix, chunks, kind="dense"):
    array = da.from_array(matrix, chunks)
    meta = sparse.csr_array((0, 0), dtype=matrix.dtype)
    return array if kind == "dense" else array.map_blocks(sparse.csr_array, meta=meta)


@pytest.fixture(scope="module")
def cluster():
    with LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"
    ) as started:
        yield started


@pytest.fixture
def client(cluster):
    with Client(cluster) as connected:
        yield connected


@pytest.mark.parametrize("kind", ["dense", "sparse"])
@pytest.mark.parametrize("chunks", [BANDS, UNEVEN, (15, 200)], ids=["bands", "uneven", "many"])
def test_products(chunks, kind):
    counts = genotypes(150, 200)
    assert_acts_as(fg.operators.prepare(chunked(A, chunks, kind)), A)
    assert_acts_as(fg.operators.standardized(chunked(counts, chunks, kind)), standard(counts))
    assert_acts_as(fg.operators.prepare(chunked(B := complex_iid(150, 200), chunks, kind)), B)


@pytest.mark.parametrize("kind", ["dense", "sparse"])
def test_auto_learning_and_the_lasso(kind):
    B = correlated(150, 200, 0.6)
    y = observed(B, PRIOR, CHANNEL)[1]
    got, want = (fg.solve(M, y, PRIOR, CHANNEL, learn=True) for M in (chunked(B, UNEVEN, kind), B))
    assert got.converged and got.method == want.method == "ep" and error(got.x, want.x) < 1e-5
    rate = 0.1 * lambda_max(B, y)
    got, want = (lasso(M, y, rate, tol=1e-10) for M in (chunked(B, UNEVEN, kind), B))
    assert got.converged and error(got.x, want.x) < 1e-7


def declared(pieces, meta=None):
    """A Dask array of these bands, of which Dask knows only what it is told."""
    array = da.concatenate([da.from_delayed(dask.delayed(p), (75, 200), float) for p in pieces])
    return array if meta is None else array.map_blocks(lambda chunk: chunk, meta=meta)


@pytest.mark.parametrize(
    ("first", "second", "meta"),
    [
        (sparse.csr_array, sparse.coo_matrix, None),
        (np.asarray, sparse.csr_array, None),
        (sparse.csc_matrix, np.asarray, None),
        (np.asarray, np.asarray, sparse.csr_array((0, 0))),
    ],
)
def test_chunks_that_are_not_what_meta_says(first, second, meta):
    B = declared([first(A[:75]), second(A[75:])], meta=meta)
    assert_acts_as(fg.operators.standardized(B), standard(A))
    for method in ("swept", "ep"):
        got, want = (fg.solve(M, Y, PRIOR, CHANNEL, method=method, tol=1e-8) for M in (B, A))
        assert error(got.x, want.x) < 1e-6
    got, want = (lasso(M, Y, 0.1 * lambda_max(A, Y), tol=1e-10) for M in (B, A))
    assert got.converged and error(got.x, want.x) < 1e-7


def test_chunks_of_another_type_or_shape_than_declared():
    B = complex_iid(150, 200)
    assert_acts_as(fg.operators.prepare(declared([B[:75], B[75:]])), B)
    with pytest.raises(TypeError, match=r"chunk \(1, 0\) of A is complex"):
        fg.operators.prepare(declared([A[:75], B[75:]]))
    with pytest.raises(ValueError, match=r"shape \(80, 200\), but was declared as \(75, 200\)"):
        fg.operators.prepare(declared([A[:75], A[70:]]))


def test_bad_arrays():
    broken = A.copy()
    broken[60, 130] = np.nan
    with pytest.raises(ValueError, match=r"A\[60, 130\] is nan"):
        fg.solve(chunked(broken, UNEVEN), Y, PRIOR, CHANNEL)
    with pytest.raises(ValueError, match="compute_chunk_sizes"):
        fg.solve(chunked(A, 50)[da.ones(150, chunks=50) > 0], Y, PRIOR, CHANNEL)


@pytest.mark.parametrize(("chunks", "kind"), [(UNEVEN, "dense"), (BANDS, "sparse")])
def test_on_a_cluster(client, chunks, kind):
    result = fg.solve(chunked(A, chunks, kind), Y, PRIOR, CHANNEL)
    assert result.converged and error(result.x, fg.solve(A, Y, PRIOR, CHANNEL).x) < 1e-7


def test_a_deep_tree_on_a_cluster(client, monkeypatch):
    monkeypatch.setattr(chunk_placement.OnCluster, "_grouped", chunk_placement.Local._grouped)
    assert_acts_as(fg.operators.prepare(chunked(A, (14, 200))), A)


def test_a_users_channel_runs_on_the_workers(client):
    channel = fg.channels.Custom(lambda y, z: -math.log1p(400 * (y - z) ** 2))
    got, want = (fg.solve(M, Y, PRIOR, channel, tol=1e-3) for M in (chunked(A, BANDS), A))
    assert error(got.x, want.x) < 1e-7
    assert max(client.run(lambda: user_code.compiled.cache_info().currsize).values()) == 1


def test_chunks_stay_on_their_workers(client):
    B = da.random.default_rng(0).standard_normal((2000, 1000), chunks=(500, 1000)).persist()
    operator = fg.operators.prepare(B)
    y = operator @ PRIOR.sample(1000, 0)

    def received():
        logs = client.run(lambda dask_worker: list(dask_worker.transfer_incoming_log))
        return sum(entry["total"] for log in logs.values() for entry in log)

    before = received()
    result = fg.solve(operator, y, PRIOR, CHANNEL, tol=1e-2)
    assert result.converged and received() - before < 0.02 * B.nbytes * result.n_iter


@pytest.mark.skipif(not hasattr(signal, "SIGKILL"), reason="needs SIGKILL")
def test_a_worker_killed_in_mid_solve(client):
    killed = []

    def kill(result):
        if result.n_iter == 4:
            address, keys = max(client.has_what().items(), key=lambda item: len(item[1]))
            killed.append(len(keys))
            os.kill(client.run(os.getpid, workers=[address])[address], signal.SIGKILL)

    result = fg.solve(chunked(A, BANDS), Y, PRIOR, CHANNEL, callback=kill)
    assert killed[0] > 0 and error(result.x, fg.solve(A, Y, PRIOR, CHANNEL).x) < 1e-7
