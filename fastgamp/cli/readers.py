"""Reads a variable from a MATLAB, NumPy or Matrix Market file, known by its first bytes."""

import math
from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np

from fastgamp import _npz
from fastgamp._extras import require_extra
from fastgamp._memory import check_declared_size
from fastgamp.cli import matrix_market

_NUMERIC = {"double", "single", "logical", "sparse"}
_NUMERIC |= {f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)}
# A solve keeps some thirty vectors of each length.
_BYTES_PER_LINE = 240


class _Refusal(ValueError):
    """A fault that this module found, as opposed to a library's failure to read."""


def read(path: Path, name: str, is_alone: bool) -> Any:
    """The variable `name`. If the file `is_alone` in supplying it, an only variable serves too."""
    with open(path, "rb") as file:
        head = file.read(520)
    if head.startswith(b"\x93NUMPY"):
        reader = _read_npy
    elif head.startswith(b"PK"):
        reader = _read_npz
    elif head.startswith(b"MATLAB 7.3") or head[512:].startswith(b"\x89HDF"):
        reader = _read_hdf5
    elif head.startswith(b"MATLAB") or head[126:128] in (b"IM", b"MI"):
        reader = _read_mat
    elif matrix_market.has_banner(head) or path.name.endswith((".mtx.gz", ".mtx.bz2")):
        reader = _read_matrix_market
    else:
        hint = "; in Octave, save it with -v7" if head.startswith((b"# Created", b"Octave")) else ""
        fault = "is in another format than" if head else "is empty, not"
        raise ValueError(f"{path} {fault} .mat (v5 to v7.3), .npy, .npz or Matrix Market{hint}")
    try:
        value = reader(path, name, is_alone)
        check_declared_size(f"the problem in {name}", _BYTES_PER_LINE * sum(map(int, value.shape)))
    except (_Refusal, MemoryError) as error:
        raise ValueError(f"{path}: {error}") from None
    except ImportError:
        raise
    except Exception as error:  # Each library has its own many ways to fail on a broken file.
        raise ValueError(f"{path} is truncated or damaged, or not numeric: {error}") from None
    return value


def _chosen(name: str, present: Collection[str], is_alone: bool) -> str:
    if name in present:
        return name
    if is_alone and len(present) == 1:
        return next(iter(present))
    raise _Refusal(f"there is no variable {name!r}; it has {', '.join(present) or 'none'}")


def _check_alone(name: str, is_alone: bool) -> None:
    if not is_alone:
        raise _Refusal(f"it holds one unnamed array, so {name} needs a file of its own")


def _check_numeric(name: str, kind: str) -> None:
    if kind not in _NUMERIC:
        raise _Refusal(f"{name} is a MATLAB {kind}, not a numeric array")


def _read_npy(path: Path, name: str, is_alone: bool) -> Any:
    _check_alone(name, is_alone)
    with open(path, "rb") as file:
        size = _npz.check_header(file, path.stat().st_size, name)
    return np.load(path, mmap_mode="r" if size else None, allow_pickle=False)


def _read_npz(path: Path, name: str, is_alone: bool) -> Any:
    with open(path, "rb") as file, np.load(file, allow_pickle=False) as archive:
        if name in archive or not {"format", "shape", "data"} <= set(archive):
            return _npz.member(archive, _chosen(name, archive.files, is_alone))
        _check_alone(name, is_alone)
        for key in archive:
            _npz.member(archive, key)
    from scipy import sparse

    return sparse.load_npz(path)


def _read_mat(path: Path, name: str, is_alone: bool) -> Any:
    from scipy import io

    with open(path, "rb") as file:
        _check_elements(file, path.stat().st_size)
        listed = {entry[0]: entry[1:] for entry in io.whosmat(file)}
        name = _chosen(name, listed, is_alone)
        shape, kind = listed[name]
        _check_numeric(name, kind)
        # A logical array may be sparse, and MATLAB's integers may be one byte wide.
        width = {"double": 8, "single": 4, "sparse": 0, "logical": 0}.get(kind, 1)
        check_declared_size(name, math.prod(shape) * width + 8 * sum(shape))
        return io.loadmat(file, variable_names=[name])[name]


def _check_elements(file: Any, length: int) -> None:
    """A cut can hide a variable, which would otherwise be reported as missing."""
    file.seek(126)
    order: Any = "little" if file.read(2) == b"IM" else "big"
    place = 128
    while place < length:
        file.seek(place + 4)
        place += 8 + int.from_bytes(file.read(4), order)
    if place > length:
        raise _Refusal(f"it is truncated: it declares {place:,} bytes, but has {length:,}")


def _read_hdf5(path: Path, name: str, is_alone: bool) -> Any:
    h5py = require_extra("h5py", "matlab")

    def child(group: Any, key: str) -> Any:
        if not isinstance(group.get(key, getlink=True), h5py.HardLink):
            raise _Refusal(f"{name} is a link, which is never followed")
        return group[key]

    def values(dataset: Any) -> Any:
        if dataset.external or dataset.is_virtual:
            raise _Refusal(f"{name} is stored in another file, which is never opened")
        check_declared_size(name, math.prod(dataset.shape) * dataset.dtype.itemsize)
        array = dataset[()]
        return array["real"] + 1j * array["imag"] if array.dtype.names else array

    with h5py.File(path, "r") as file:
        name = _chosen(name, [key for key in file if not key.startswith("#")], is_alone)
        item = child(file, name)
        kind = item.attrs.get(
            "MATLAB_class", "struct" if isinstance(item, h5py.Group) else "double"
        )
        _check_numeric(name, kind.decode() if isinstance(kind, bytes) else kind)
        if item.attrs.get("MATLAB_empty"):
            raise _Refusal(f"{name} is empty")
        if "MATLAB_sparse" not in item.attrs:
            return values(item).T  # MATLAB stores by columns.
        from scipy import sparse

        data, rows, starts = (
            values(child(item, key)).ravel() if key in item else np.zeros(0)
            for key in ("data", "ir", "jc")
        )
        shape = int(np.ravel(item.attrs["MATLAB_sparse"])[0]), starts.size - 1
        return sparse.csc_array((data, rows.astype(np.int64), starts.astype(np.int64)), shape)


def _read_matrix_market(path: Path, name: str, is_alone: bool) -> Any:
    _check_alone(name, is_alone)
    return matrix_market.read(path, name)
