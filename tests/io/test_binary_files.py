"""MATLAB's and NumPy's files: what else they hold, how they are named, and their limits."""

import gzip
import os
import struct
import subprocess
import threading
import zlib
from pathlib import Path

import h5py
import numpy as np
import pytest
from scipy import io, sparse

from fastgamp._runtime.arrays import densely
from fastgamp.io.readers import Wanted, files, limits, mat73, read_problem, streams
from mat_writers import mat4, mat5

A, Y = np.array([[2, 0, 1.5], [0, -3, 0]]), np.array([[1.0], [2.0]])
# SciPy ships files that many releases of MATLAB wrote, in both byte orders.
REAL_FILES = sorted(Path(io.matlab.__file__).parent.glob("tests/data/test*_[4-8]*.mat"))


@pytest.mark.parametrize("storage", [np.array, sparse.csc_array])
@pytest.mark.parametrize("unit", [1, 1 - 2j])
@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize("version", [4, 6, 7])
def test_matlab_versions(tmp_path, version, order, unit, storage):
    variables = {"A": storage(unit * A), "y": Y}
    objects = {"s": "string", **variables, "t": "table", "": np.ones((1, 9))}
    content = mat4(variables, order) if version == 4 else mat5(objects, order, version == 7)
    (path := tmp_path / "p.mat").write_bytes(content)
    got, y = read_problem(path)
    assert np.array_equal(densely(got), unit * A) and y.tolist() == [1, 2]
    assert sparse.issparse(got) == (storage is not np.array) and got.dtype.isnative


@pytest.mark.skipif(not REAL_FILES, reason="this SciPy has no test data")
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_files_that_matlab_wrote():
    compared = 0
    for path in (path for path in REAL_FILES if "hdf5" not in path.name):
        if "matlabstring" in path.name:
            with pytest.raises(ValueError, match="there is no variable 'A'; it has matstring1"):
                files.read(path, Wanted("A"))
            continue
        for name, value in io.loadmat(path).items():
            if name.startswith("__"):
                continue
            if value.dtype.kind in "biufc":
                got = files.read(path, Wanted("A", name)).value
                assert np.array_equal(densely(got), densely(value)), path.name
                compared += 1
            else:
                with pytest.raises(ValueError, match="not a numeric array"):
                    files.read(path, Wanted("A", name))
    assert compared > 30


def test_an_only_numeric_variable_needs_no_name(tmp_path):
    (path := tmp_path / "p.mat").write_bytes(mat5({"note": "string", "Phi": A}, "<", True))
    np.savez(tmp_path / "p.npz", note="text", Phi=A)
    for name in ("p.mat", "p.npz"):
        assert np.array_equal(files.read(tmp_path / name, Wanted("A")).value, A)
    with pytest.raises(ValueError, match="note is a MATLAB string object"):
        files.read(path, Wanted("A", "note"))


@pytest.mark.parametrize("form", ["csr", "csc", "coo", "bsr", "dia"])
def test_sparse_npz(tmp_path, form):
    sparse.save_npz(path := tmp_path / "A.npz", sparse.csr_array(A).asformat(form))
    assert np.array_equal(files.read(path, Wanted("A")).value.toarray(), A)


@pytest.mark.parametrize(("indices", "indptr"), [([10**9], [0, 1, 1]), ([0], [0, 10**9, 0])])
def test_indices_that_point_outside(tmp_path, indices, indptr):
    arrays = {"data": [1.0], "indices": indices, "indptr": indptr}
    np.savez(path := tmp_path / "y.npz", format=b"csr", shape=(2, 1), **arrays)
    with pytest.raises(ValueError, match="damaged"):
        files.read(path, Wanted("y"))


def test_a_compressed_binary_file(tmp_path):
    np.save(path := tmp_path / "A.npy", A)
    for content in (path.read_bytes(), mat5({"A": A}, "<", False)):
        path.write_bytes(gzip.compress(content))
        assert np.array_equal(files.read(path, Wanted("A")).value, A)


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs named pipes")
def test_a_pipe(tmp_path):
    os.mkfifo(path := tmp_path / "pipe")
    (writer := threading.Thread(target=path.write_text, args=["1.5,2\n"])).start()
    assert files.read(path, Wanted("A")).value.tolist() == [[1.5, 2]]
    writer.join()


def test_size_limits(tmp_path, monkeypatch):
    monkeypatch.setattr(streams, "HARMLESS_SIZE", 10**5)
    monkeypatch.setattr(limits, "memory", lambda: 10**8)
    start = mat5({}, "<", False)
    padded = zlib.compress(mat5({"A": A}, "<", False)[128:] + bytes(3 * 10**7))
    for content, cause in [
        (gzip.compress(b"0\n" * 10**6), "bomb"),
        (b"1,2\n" * 2 * 10**6, "memory"),
        (b"1," * 10**6, "longest line"),
        (start + struct.pack("<2I", 15, len(padded)) + padded, "beyond its stated size"),
        (mat4({"A": sparse.coo_array((10**12, 2))}, "<"), "memory"),
        (struct.pack("<5i", 0, 2**31 - 1, 2**31 - 1, 0, 2) + b"A\0", "truncated"),
    ]:
        (tmp_path / "A").write_bytes(content)
        with pytest.raises(ValueError, match=cause):
            files.read(tmp_path / "A", Wanted("A"))


def test_a_dead_or_stuck_hdf5_library_is_reported(tmp_path, monkeypatch):
    with h5py.File(path := tmp_path / "A.mat", "w", userblock_size=512) as file:
        file["A"] = A.T
    monkeypatch.setattr(mat73, "PATIENCE", 0.0)
    with pytest.raises(ValueError, match="had not read it"):
        files.read(path, Wanted("A"))
    monkeypatch.setattr(subprocess, "run", lambda *a, **k: subprocess.CompletedProcess(a, -11))
    with pytest.raises(ValueError, match="died with status -11"):
        files.read(path, Wanted("A"))
