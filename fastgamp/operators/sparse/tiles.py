"""A large real sparse matrix, repacked in tiles whose share of the vectors fits in cache.

A tile lists its entries with 16-bit local rows and columns, so one loop serves A and Aᵀ.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types, uint64
from numba.extending import intrinsic

from fastgamp._runtime.arrays import Array
from fastgamp._runtime.compile import loop
from fastgamp._runtime.threads import parts_for, run, share
from fastgamp.operators.entries import widen
from fastgamp.operators.simd import memories

_ROW_BITS, _COLUMN_BITS = 13, 13


def would_gain(shape: tuple[int, int], entries: int) -> bool:
    """Whether (x, τx) overflows the cache, and tiles would not be nearly empty."""
    tiles = ((shape[0] >> _ROW_BITS) + 1) * ((shape[1] >> _COLUMN_BITS) + 1)
    return shape[1] > 30_000 and entries > max(500_000, 500 * tiles)


class Tiles:
    def __init__(self, arrays: tuple[Array, ...], shape: tuple[int, int]) -> None:
        data, indices, indptr = arrays
        grid = -(-shape[0] >> _ROW_BITS), -(-shape[1] >> _COLUMN_BITS)
        self.starts = np.zeros((grid[0], grid[1] + 1), np.int64)
        self.values = np.empty(indptr[-1], data.dtype)
        self.places = np.empty(indptr[-1], np.uint32)
        self.parts = parts_for(4 * int(indptr[-1]))
        cursors = np.empty((self.parts, grid[1] + 16), np.int64)
        run(
            _repack,
            self.parts,
            data,
            indices,
            indptr,
            self.starts,
            cursors,
            self.values,
            self.places,
        )

    def multiply(self, pairs: Array, size: int, adjoint: bool) -> Array:
        """(A x, S τ) or (Aᵀx, Sᵀτ) for (x, τ), all interleaved."""
        sums = np.zeros(2 * size)
        parts = parts_for(4 * self.values.size)
        run(_multiply, parts, self.starts, self.values, self.places, adjoint, pairs, sums)
        return sums


@loop
def _repack(
    part: int, parts: int, data: Array, indices: Array, indptr: Array, starts: Array,
    cursors: Array, values: Array, places: Array,
) -> None:  # fmt: skip
    """A counting sort of each band of rows by tile."""
    cursor = cursors[part]
    first, last = share(len(starts), part, parts)
    for band in range(first, last):
        top, bottom = band << _ROW_BITS, min((band + 1) << _ROW_BITS, indptr.size - 1)
        start = starts[band]
        for k in range(uint64(indptr[top]), uint64(indptr[bottom])):
            start[uint64((indices[k] >> _COLUMN_BITS) + 1)] += 1
        start[0] = indptr[top]
        for tile in range(start.size - 1):
            start[tile + 1] += start[tile]
            cursor[tile] = start[tile]
        for i in range(top, bottom):
            for k in range(uint64(indptr[i]), uint64(indptr[i + 1])):
                tile = uint64(indices[k] >> _COLUMN_BITS)
                place = uint64(cursor[tile])
                cursor[tile] += 1
                values[place] = data[k]
                places[place] = (i - top) << 16 | indices[k] & ((1 << _COLUMN_BITS) - 1)


@intrinsic
def _add_pair(_: Any, target: Any, i: Any, a: Any, source: Any, j: Any) -> Any:
    """Pair i of target += (a, a²)·(pair j of source), in one two-lane operation."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        target, i, a, source, j = memories(context, builder, signature, args)
        pair = ir.VectorType(ir.DoubleType(), 2)
        place = builder.gep(builder.bitcast(target.pointer, pair.as_pointer()), [i])
        origin = builder.gep(builder.bitcast(source.pointer, pair.as_pointer()), [j])
        factor = builder.insert_element(pair(None), a, i.type(0))
        factor = builder.insert_element(factor, builder.fmul(a, a), i.type(1))
        product = builder.fmul(factor, builder.load(origin, align=8), flags=["contract"])
        total = builder.fadd(builder.load(place, align=8), product, flags=["contract"])
        builder.store(total, place, align=8)
        return context.get_dummy_value()

    return types.void(target, types.int64, types.float64, source, types.int64), generate


@loop
def _multiply(
    part: int, parts: int, starts: Array, values: Array, places: Array, adjoint: bool,
    pairs: Array, sums: Array,
) -> None:  # fmt: skip
    bands, tiles = starts.shape[0], starts.shape[1] - 1
    first, last = share(tiles if adjoint else bands, part, parts)
    for outer in range(first, last):
        for inner in range(bands if adjoint else tiles):
            band, tile = (inner, outer) if adjoint else (outer, inner)
            top, left = band << _ROW_BITS, tile << _COLUMN_BITS
            start, stop = starts[band, tile], starts[band, tile + 1]
            if adjoint:
                for k in range(uint64(start), uint64(stop)):
                    i, j = top + (places[k] >> 16), left + (places[k] & 0xFFFF)
                    _add_pair(sums, j, widen(values[k]), pairs, i)
                continue
            # Neighbours often share a row, and a load that follows its own store stalls. A stride
            # keeps them apart.
            for chunk in range(start, stop, 256):
                for offset in range(chunk, chunk + 4):
                    for step in range((min(chunk + 256, stop) - offset + 3) >> 2):
                        k = uint64(offset + 4 * step)
                        i, j = top + (places[k] >> 16), left + (places[k] & 0xFFFF)
                        _add_pair(sums, i, widen(values[k]), pairs, j)
