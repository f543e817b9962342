"""A large real sparse matrix, repacked in tiles whose share of the vectors fits in cache.

A tile lists its entries with 16-bit local rows and columns, so one loop serves A and Aᵀ.
"""

from typing import Any

import numpy as np
from numba import uint64

from fastgamp._runtime.arrays import Array
from fastgamp._runtime.calls import Calls
from fastgamp._runtime.compile import inlined, loop
from fastgamp._runtime.norms import fill
from fastgamp._runtime.threads import in_parts, parts_for, run, share
from fastgamp.operators.entries import widen
from fastgamp.operators.sparse.loops import answer
from fastgamp.operators.sparse.pairs import add_pair, interleave

_ROW_BITS, _COLUMN_BITS = 13, 13
_ROWS_IN_CACHE = 1024


def would_gain(shape: tuple[int, int], entries: int) -> bool:
    """Whether (x, τx) overflows the cache, and tiles would not be nearly empty."""
    tiles = ((shape[0] >> _ROW_BITS) + 1) * ((shape[1] >> _COLUMN_BITS) + 1)
    return shape[1] > 50_000 and entries > max(500_000, 500 * tiles)


class Tiles:
    def __init__(self, arrays: tuple[Array, ...], shape: tuple[int, int]) -> None:
        data, _, indptr = arrays
        grid = -(-shape[0] >> _ROW_BITS), -(-shape[1] >> _COLUMN_BITS)
        self.starts = np.zeros((grid[0], grid[1] + 1), np.int64)
        self.values = np.empty(indptr[-1], data.dtype)
        self.places = np.empty(indptr[-1], np.uint32)
        self.parts = parts_for(4 * int(indptr[-1]))
        cursors = np.empty((self.parts, grid[1] + 16), np.int64)
        run(_repack, self.parts, *arrays, self.starts, cursors, self.values, self.places)

    def multiply(self, pairs: Array, size: int, adjoint: bool) -> Array:
        """(A x, S τ) or (Aᵀx, Sᵀτ) for (x, τ), all interleaved."""
        sums = np.empty(2 * size)
        parts = parts_for(4 * self.values.size)
        run(_multiply, parts, self.starts, self.values, self.places, adjoint, pairs, sums)
        return sums

    def sweeping(self, calls: Calls, pairs: Array, output: tuple[Any, ...]) -> int:
        """The call that replaces the pairs (x, τx) by (Aᵀs, Sᵀτs). `output` is `_answer`'s."""
        parts, rows = parts_for(4 * self.values.size), np.empty(2 * output[0].size)
        product = calls, _multiply, parts, self.starts, self.values, self.places
        return calls.in_order(
            in_parts(*product, False, pairs, rows),
            in_parts(calls, _answer, parts, rows, *output),
            in_parts(*product, True, rows, pairs),
        )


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


@loop
def _multiply(
    part: int, parts: int, starts: Array, values: Array, places: Array, adjoint: bool,
    pairs: Array, sums: Array,
) -> None:  # fmt: skip
    bands, tiles = starts.shape[0], starts.shape[1] - 1
    first, last = share(tiles if adjoint else bands, part, parts)
    bits = _COLUMN_BITS if adjoint else _ROW_BITS
    for outer in range(first, last):
        target = sums[2 * outer << bits : 2 * (outer + 1) << bits]
        fill(target, 0.0)
        for inner in range(bands if adjoint else tiles):
            band, tile = (inner, outer) if adjoint else (outer, inner)
            start, stop = starts[band, tile], starts[band, tile + 1]
            if adjoint:
                source = pairs[2 * band << _ROW_BITS :]
                for k in range(uint64(start), uint64(stop)):
                    _add(target, places[k] & 0xFFFF, values[k], source, places[k] >> 16)
                continue
            source = pairs[2 * tile << _COLUMN_BITS :]
            # Neighbours often share a row, and a load that follows its own store stalls. A stride
            # keeps them apart.
            for chunk in range(start, stop, 256):
                for offset in range(chunk, chunk + 4):
                    for step in range((min(chunk + 256, stop) - offset + 3) >> 2):
                        k = uint64(offset + 4 * step)
                        _add(target, places[k] >> 16, values[k], source, places[k] & 0xFFFF)


@inlined
def _add(target: Array, i: int, stored: Any, source: Array, j: int) -> None:
    a, place = widen(stored), uint64(2) * uint64(j)
    add_pair(target, i, a, a * a, source[place], source[place + uint64(1)])


@loop
def _answer(
    part: int, parts: int, sums: Array, s_old: Array, address: int, table: Array, ax: Array,
    p: Array, p_var: Array, means: Array, reals: Array,
) -> None:  # fmt: skip
    """Replace each row's pair (A x, S τx) by the channel's (s, τs)."""
    start, stop = share(ax.size, part, parts)
    for top in range(start, stop, _ROWS_IN_CACHE):
        bottom = min(top + _ROWS_IN_CACHE, stop)
        for i in range(top, bottom):
            ax[i], p_var[i] = ax[i] + sums[2 * i], p_var[i] + sums[2 * i + 1]
        answer(top, bottom, s_old, address, table, ax, p, p_var, means, reals)
        interleave(0, 1, means[1, top:bottom], reals[2, top:bottom], sums[2 * top :])
