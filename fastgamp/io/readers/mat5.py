"""MATLAB's versions 5 to 7. Of the variables that are not wanted, only the names are read.

SciPy's reader can crash on a damaged file, and fails to list one that holds a string or a table.
"""

import math
import struct
import zlib
from collections.abc import Iterator
from typing import IO, Any, NamedTuple

import numpy as np

from fastgamp._runtime.arrays import Array
from fastgamp.io.readers import compressed_sparse, limits, matlab, streams
from fastgamp.io.readers.matlab import require
from fastgamp.io.readers.variable import Variable, Wanted

_FILE_HEADER_SIZE = 128
_MATRIX, _COMPRESSED = 14, 15
_TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8"}
_TYPES |= {13: "u8", 16: "u1"}
_CLASSES = dict(enumerate(["cell", "struct", "object", "char", "sparse", "double", "single"], 1))
_CLASSES |= dict(enumerate((f"{u}int{bits}" for bits in (8, 16, 32, 64) for u in ("", "u")), 8))
_CLASSES |= {16: "function handle"}
_OPAQUE = 17
_LOGICAL_FLAG, _COMPLEX_FLAG = 0x200, 0x800
# Enough for a variable's flags, dimensions and name.
_DESCRIPTION_SIZE = 8192
# Deflate expands at most a thousandfold, which bounds what one step can take.
_PIECE = 2**14


class _Element(NamedTuple):
    is_compressed: bool
    start: int
    size: int


class _Field(NamedTuple):
    dtype: np.dtype
    content: memoryview

    def array(self) -> Array:
        require(len(self.content) % self.dtype.itemsize == 0, "a variable ends within a number")
        array = np.frombuffer(self.content, self.dtype)
        return array if array.flags.aligned else array.copy()

    def integers(self) -> Array:
        require(self.dtype.kind in "iu", "a variable has sizes that are not integers")
        return self.array().astype(np.int64)

    def text(self) -> str:
        return bytes(self.content).rstrip(b"\0").decode(errors="replace")


class _Description(NamedTuple):
    name: str
    matlab_class: str
    flags: int
    shape: tuple[int, ...]


def recognises(head: bytes) -> bool:
    return head[124:128] in (b"\x00\x01IM", b"\x01\x00MI") or head.startswith(
        b"MATLAB 5.0 MAT-file"
    )


def read(file: IO[bytes], wanted: Wanted) -> Variable:
    mark = streams.peek(file, _FILE_HEADER_SIZE)[126:]
    require(mark in (b"IM", b"MI"), "its header has no byte order")
    order = "<" if mark == b"IM" else ">"
    kinds, elements = {}, {}
    for element in _elements(file, order):
        about = _description(_fields(_content(file, element, order, _DESCRIPTION_SIZE), order))
        # The contents of strings, tables and other objects are in a variable with no name.
        if about.name and about.name not in kinds:
            kinds[about.name], elements[about.name] = matlab.kind(about.matlab_class), element
    name = wanted.choose(kinds)
    fields = _fields(_content(file, elements[name], order), order)
    return Variable(_value(_description(fields), fields), name)


def _elements(file: IO[bytes], order: str) -> Iterator[_Element]:
    place, end = _FILE_HEADER_SIZE, streams.length(file)
    while place < end:
        file.seek(place)
        if not any(tag := file.read(8)):
            require(not any(file.read(_PIECE)), f"it has a gap at byte {place:,}")
            return  # Some programs pad the file.
        kind, size = struct.unpack(f"{order}2I", tag.ljust(8, b"\xff"))
        require(kind in (_MATRIX, _COMPRESSED), f"no variable starts at byte {place:,}")
        place += 8 + size
        require(place <= end, f"it declares {place:,} bytes, but has {end:,}")
        if size:
            yield _Element(kind == _COMPRESSED, place - size, size)


def _content(file: IO[bytes], element: _Element, order: str, most: float = math.inf) -> memoryview:
    """The bytes of a variable, or at least the first `most` of them."""
    file.seek(element.start)
    if not element.is_compressed:
        limits.check_size("a variable", size := int(min(element.size, most)))
        return memoryview(file.read(size))
    inflater, content, declared = zlib.decompressobj(), bytearray(), None
    for done in range(0, element.size, _PIECE):
        content += inflater.decompress(file.read(min(_PIECE, element.size - done)))
        if len(content) >= most or inflater.eof:
            break
        if declared is None and len(content) >= 8:
            limits.check_size(
                "a variable", declared := struct.unpack_from(f"{order}2I", content)[1]
            )
        require(len(content) <= 16 + (declared or 0), "a variable expands beyond its stated size")
    else:
        require(len(content) == 8 + (declared or 0), "a compressed variable has no end")
    return memoryview(content)[8:]


def _fields(content: memoryview, order: str) -> Iterator[_Field]:
    """The tagged arrays within a variable."""
    place = 0
    while True:
        require(place + 8 <= len(content), "a variable ends early")
        kind, size = struct.unpack_from(f"{order}2I", content, place)
        if kind >> 16:  # Up to four bytes share eight with their tag.
            kind, size, start, place = kind & 0xFFFF, kind >> 16, place + 4, place + 8
        else:
            start, place = place + 8, place + 8 + size + -size % 8
        require(kind in _TYPES, f"a variable has data of the unknown type {kind}")
        require(start + size <= min(place, len(content)), "a variable ends early")
        yield _Field(np.dtype(order + _TYPES[kind]), content[start : start + size])


def _description(fields: Iterator[_Field]) -> _Description:
    flags = next(fields).integers()
    require(len(flags), "a variable has no flags")
    if flags[0] & 0xFF == _OPAQUE:  # It has no dimensions, but names its system and its class.
        name, _, matlab_class = (next(fields).text() for _ in range(3))
        return _Description(name, f"{matlab_class} object", 0, ())
    shape = tuple(map(int, next(fields).integers()))
    matlab_class = _CLASSES.get(int(flags[0]) & 0xFF, "value of an unknown class")
    return _Description(next(fields).text(), matlab_class, int(flags[0]), shape)


def _value(about: _Description, fields: Iterator[_Field]) -> Any:
    limits.check_shape(about.name, about.shape)
    parts = range(2 if about.flags & _COMPLEX_FLAG else 1)
    if about.matlab_class != "sparse":
        arrays = [next(fields).array() for _ in parts]
        require(len(arrays[0]) == math.prod(about.shape), f"{about.name} does not have its size")
        limits.check_size(about.name, 16 * len(arrays[0]) * (len(arrays) - 1))
        return matlab.joined(*arrays).reshape(about.shape, order="F")
    require(len(about.shape) == 2, f"{about.name} is sparse, but no matrix")
    rows, starts = next(fields).integers(), next(fields).integers()
    stored = [next(fields) for _ in parts]
    # MATLAB tags the bytes of a logical sparse matrix as doubles.
    if about.flags & _LOGICAL_FLAG and len(stored[0].content) <= len(rows):
        stored = [_Field(np.dtype(np.uint8), stored[0].content)]
    values = matlab.joined(*(field.array() for field in stored))
    return compressed_sparse.by_columns(values, rows, starts[: about.shape[1] + 1], about.shape)
