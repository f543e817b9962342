"""MATLAB's version 4: each variable is five integers, a name, and its values by columns."""

import struct
from typing import IO, Any, NamedTuple

import numpy as np

from fastgamp._runtime.arrays import Array
from fastgamp.io.readers import limits, matlab, streams
from fastgamp.io.readers.matlab import require
from fastgamp.io.readers.variable import Refusal, Variable, Wanted

_TYPES = "f8", "f4", "i4", "i2", "u2", "u1"
_CLASSES = "double", "char", "sparse"
_HEADER_SIZE = 20
_MAX_NAME = 4096


class _Header(NamedTuple):
    dtype: np.dtype
    matlab_class: str
    # Of the stored array: its real and perhaps imaginary parts, its columns and its rows.
    shape: tuple[int, int, int]
    name_size: int
    is_ieee: bool

    @property
    def size(self) -> int:
        return self.dtype.itemsize * self.shape[0] * self.shape[1] * self.shape[2]


def recognises(head: bytes) -> bool:
    return _header(head[:_HEADER_SIZE]) is not None


def read(file: IO[bytes], wanted: Wanted) -> Variable:
    found: dict[str, tuple[_Header, int]] = {}
    end = streams.length(file)
    while (place := file.tell()) < end:
        if (header := _header(file.read(_HEADER_SIZE))) is None:
            raise Refusal(f"it is truncated or damaged: no variable starts at byte {place:,}")
        name = file.read(header.name_size).partition(b"\0")[0].decode("latin-1")
        place += _HEADER_SIZE + header.name_size
        require(place + header.size <= end, f"{name!r} runs past its end")
        found.setdefault(name, (header, place))
        file.seek(place + header.size)
    name = wanted.choose({key: matlab.kind(entry[0].matlab_class) for key, entry in found.items()})
    header, place = found[name]
    if not header.is_ieee:
        raise Refusal(f"{name} has the numbers of a VAX or a Cray; save it again in MATLAB")
    limits.check_size(name, header.size * header.shape[0])
    file.seek(place)
    parts = np.frombuffer(file.read(header.size), header.dtype).reshape(header.shape)
    values = matlab.joined(*parts)
    return Variable(_sparse(values, name) if header.matlab_class == "sparse" else values.T, name)


def _header(content: bytes) -> _Header | None:
    for order in "<>" if len(content) == _HEADER_SIZE else "":
        code, rows, columns, is_complex, name_size = struct.unpack(f"{order}5I", content)
        machine, precision, form = code // 1000, code % 1000 // 10, code % 10
        is_known = machine <= 4 and precision < len(_TYPES) and form < len(_CLASSES)
        if is_known and is_complex <= 1 and 0 < name_size <= _MAX_NAME:
            dtype = np.dtype(order + _TYPES[precision])
            # A sparse matrix has its imaginary parts in a fourth column, whatever the flag says.
            parts = 1 if _CLASSES[form] == "sparse" else 1 + is_complex
            return _Header(dtype, _CLASSES[form], (parts, columns, rows), name_size, machine <= 1)
    return None


def _sparse(columns: Array, name: str) -> Any:
    """Its columns are row indices, column indices and values. The last row holds the size."""
    from scipy import sparse

    require(len(columns) in (3, 4) and columns.size, f"{name} is no list of sparse entries")
    places, sizes = columns[:2, :-1], columns[:2, -1:]
    are_whole = np.isfinite(columns[:2]).all() and np.all(columns[:2] == np.rint(columns[:2]))
    require(are_whole and np.all((places >= 1) & (places <= sizes)), f"{name} has a bad index")
    limits.check_shape(name, shape := tuple(map(int, sizes.ravel())))
    values = matlab.joined(*columns[2:, :-1].astype(float))
    return sparse.coo_array((values, tuple(places.astype(np.int64) - 1)), shape)
