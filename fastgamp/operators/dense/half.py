"""A copy of A by columns in 16-bit floats, a quarter of the size of double precision.

The format is bfloat16, the top half of a float32. Rows 2i and 2i + 1 share a 32-bit word, so one
shift and one mask unpack a vector of each.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import float32, types, uint32
from numba.extending import intrinsic

from fastgamp._runtime.arrays import Array
from fastgamp._runtime.compile import inlined, inner_loop, loop
from fastgamp._runtime.threads import parts_for, run, share
from fastgamp.operators.base import Operator
from fastgamp.operators.entries import widen

_PAIRS, _WIDTH = 16, 512


def half_copy(A: Operator) -> Array:
    """Row j holds column j of A, scaled to unit norm."""
    view: Any = A.dense_view()
    words = np.empty((A.shape[1], (A.shape[0] + 1) // 2), np.uint32)
    parts, scale = parts_for(A.entries), view.scale * A.column_scale
    if view.transposed:
        run(_pack_columns, parts, view.matrix, view.center, scale, words)
    else:
        tiles = np.empty((parts, _PAIRS, _WIDTH + 16), np.uint32)
        run(_pack_rows, parts, view.matrix, view.center, scale, words, tiles)
    return words


def split(vector: Array) -> Array:
    """A vector over the rows as the two float32 halves that `dot` and `add` work on."""
    halves = np.zeros((2, (vector.size + 1) // 2), np.float32)
    halves[0], halves[1, : vector.size // 2] = vector[::2], vector[1::2]
    return halves


@intrinsic
def _bits(_: Any, value: Any) -> Any:
    return types.uint32(types.float32), lambda c, b, s, args: b.bitcast(args[0], ir.IntType(32))


@intrinsic
def _float(_: Any, value: Any) -> Any:
    return types.float32(types.uint32), lambda c, b, s, args: b.bitcast(args[0], ir.FloatType())


@inlined
def _word(even: float, odd: float) -> Any:
    low = uint32(_bits(float32(even)) + uint32(0x8000)) >> uint32(16)
    return uint32(low | (uint32(_bits(float32(odd)) + uint32(0x8000)) & uint32(0xFFFF0000)))


@inner_loop
def _pack(even: Array, odd: Array, center: Array, scale: Array, has_odd: float, out: Array) -> None:
    for j in range(even.size):
        first, second = widen(even[j]) - center[j], widen(odd[j]) - center[j]
        out[j] = _word(first * scale[j], has_odd * second * scale[j])


@loop
def _pack_rows(
    part: int, parts: int, A: Array, center: Array, scale: Array, words: Array, tiles: Array
) -> None:
    m, n = A.shape
    start, stop = share(n, part, parts)
    tile = tiles[part]
    for top in range(0, words.shape[1], _PAIRS):
        pairs = min(_PAIRS, words.shape[1] - top)
        for left in range(start, stop, _WIDTH):
            right = min(left + _WIDTH, stop)
            for k in range(pairs):
                i = 2 * (top + k)
                even, odd = A[i, left:right], A[min(i + 1, m - 1), left:right]
                _pack(even, odd, center[left:right], scale[left:right], 1.0 * (i + 1 < m), tile[k])
            for j in range(right - left):
                line = words[left + j, top : top + pairs]
                for k in range(line.size):
                    line[k] = tile[k, j]


@loop
def _pack_columns(
    part: int, parts: int, columns: Array, center: Array, scale: Array, words: Array
) -> None:
    n, m = columns.shape
    start, stop = share(n, part, parts)
    for j in range(start, stop):
        shift, factor = center[j], scale[j]
        for k in range(m // 2):
            even, odd = widen(columns[j, 2 * k]) - shift, widen(columns[j, 2 * k + 1]) - shift
            words[j, k] = _word(even * factor, odd * factor)
        if m % 2:
            words[j, m // 2] = _word((widen(columns[j, m - 1]) - shift) * factor, 0.0)


@inner_loop
def dot(column: Array, even: Array, odd: Array) -> float:
    first = second = float32(0)
    for k in range(column.size):
        first += _float(uint32(column[k] << uint32(16))) * even[k]
        second += _float(uint32(column[k] & uint32(0xFFFF0000))) * odd[k]
    return first + second


@inner_loop
def add(column: Array, factor: Any, even: Array, odd: Array) -> None:
    for k in range(column.size):
        word = column[k]
        even[k] += _float(uint32(word << uint32(16))) * factor
        odd[k] += _float(uint32(word & uint32(0xFFFF0000))) * factor
