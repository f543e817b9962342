"""Reads NumPy's files, with each declared size checked before anything is allocated."""

import math
from typing import IO, Any

import numpy as np

from fastgamp._runtime.arrays import Array
from fastgamp._runtime.memory import check_declared_size


def header(file: IO[bytes]) -> tuple[tuple[int, ...], np.dtype]:
    """The shape and type of the array in a .npy stream."""
    version = np.lib.format.read_magic(file)
    read = getattr(np.lib.format, f"read_array_header_{min(version[0], 2)}_0")
    shape, _, dtype = read(file)
    if min(shape, default=0) < 0:
        raise ValueError(f"it declares the shape {shape}")
    return shape, dtype


def check_header(file: IO[bytes], length: int, name: str) -> int:
    """The size of the array in a .npy stream of `length` bytes."""
    shape, dtype = header(file)
    if dtype.hasobject:
        raise ValueError(f"{name} holds pickled objects, which are never loaded")
    size = math.prod(shape) * dtype.itemsize
    if size > length - file.tell():
        check_declared_size(f"{name}, which is truncated,", size)
        raise ValueError(f"{name} is truncated: it declares {size:,} bytes, but has {length:,}")
    return size


def member(archive: Any, name: str) -> Array:
    """An array from an open ``np.load`` archive."""
    entry = archive.zip.getinfo(f"{name}.npy")
    with archive.zip.open(entry) as file:
        size = check_header(file, entry.file_size, name)
        check_declared_size(name, size)
        # The checksum is tested only at the member's end, which a damaged shape would not reach.
        if file.tell() + size < entry.file_size:
            raise ValueError(f"{name} is longer than its header declares")
    return archive[name]
