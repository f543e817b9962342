"""NumPy's .npy and .npz, and SciPy's sparse .npz."""

from io import BytesIO
from typing import IO, Any

import numpy as np

from fastgamp.io import npz
from fastgamp.io.readers import compressed_sparse, limits, streams
from fastgamp.io.readers.variable import NUMERIC, Refusal, Variable, Wanted, listed


def read_npy(file: IO[bytes], wanted: Wanted) -> Variable:
    wanted.check_alone()
    size = npz.check_header(file, streams.length(file), wanted.name)
    if size and not isinstance(file, BytesIO):
        return Variable(np.load(file.name, mmap_mode="r", allow_pickle=False))
    file.seek(0)
    return Variable(np.load(file, allow_pickle=False))


def read_npz(file: IO[bytes], wanted: Wanted) -> Variable:
    with np.load(file, allow_pickle=False) as archive:
        entries = {e.filename[:-4]: e for e in archive.zip.infolist() if e.filename[-4:] == ".npy"}
        if archive.files and not entries:
            raise Refusal(
                f"it is a zip archive of {listed(archive.files[:3])}, not of NumPy arrays. "
                "Unpack it, or if it is a workbook, save the sheet as CSV"
            )
        if wanted.name in entries or not {"format", "shape", "data"} <= set(entries):
            # The wanted array is judged as it is read, and the others only if one must stand in.
            kinds = {n: NUMERIC if wanted.name in entries else _kind(archive, n) for n in entries}
            name = wanted.choose(kinds)
            limits.check_size(name, entries[name].file_size)
            return Variable(npz.member(archive, name), name)
        wanted.check_alone()
        limits.check_size(wanted.name, sum(entry.file_size for entry in entries.values()))
        for name in entries:
            npz.member(archive, name)
    return Variable(_sparse(file, wanted.name))


def _kind(archive: Any, name: str) -> str:
    with archive.zip.open(f"{name}.npy") as file:
        dtype = npz.header(file)[1]
    return NUMERIC if dtype.kind in "biufc" else f"of type {dtype}"


def _sparse(file: IO[bytes], name: str) -> Any:
    from scipy import sparse

    file.seek(0)
    matrix = sparse.load_npz(file)
    limits.check_shape(name, matrix.shape)
    if matrix.format in ("csr", "csc", "bsr"):
        shape = (1, *matrix.shape)[-2:]
        lines, bound = np.floor_divide(shape, getattr(matrix, "blocksize", 1))
        lines, bound = (bound, lines) if matrix.format == "csc" else (lines, bound)
        compressed_sparse.check_indices(matrix.indices, matrix.indptr, lines, bound)
    elif matrix.format == "dia":
        # Diagonals outside the matrix hold nothing, and their offsets could overflow an index.
        inside = (matrix.offsets > -matrix.shape[0]) & (matrix.offsets < matrix.shape[1])
        matrix.data, matrix.offsets = matrix.data[inside], matrix.offsets[inside]
    return matrix
