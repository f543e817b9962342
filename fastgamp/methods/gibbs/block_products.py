"""Compiled products with one block of columns.

A store has a row of int8 or float32 for each column, or is the (data, indices, indptr) of a CSC
matrix. `root` weights the rows of A, and `factor` its columns.
"""

from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from fastgamp._runtime.arrays import Array
from fastgamp._runtime.compile import inlined, inner_loop
from fastgamp._runtime.norms import fill
from fastgamp.operators.columns.loops import column_dot, column_subtract
from fastgamp.operators.simd import SINGLE, WIDTH, Lanes, Total, counting, memories

_LANES = 2 * WIDTH
_PREFETCH_BYTES = 1024


@intrinsic
def _eight_dots(_: Any, store: Any, starts: Any, first: Any, second: Any, length: Any) -> Any:
    """Four columns times two vectors, in single precision. `length` is a multiple of the lanes."""
    result = types.UniTuple(types.float32, 8)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        store, starts, *vectors, length = memories(context, builder, signature, args)
        totals = [Total(builder, _LANES, False, SINGLE) for _ in range(8)]
        with counting(builder, length.type(0), length, _LANES) as i:
            lanes = [vector.at(i).load(_LANES, SINGLE) for vector in vectors]
            for k, start in enumerate(starts):
                column = store.at(start).at(i)
                if store.dtype == types.float32:
                    column.prefetch(_PREFETCH_BYTES)
                entries: Lanes = column.load(_LANES, SINGLE)
                for total, vector in zip(totals[k::4], lanes, strict=True):
                    total.add(entries, vector)
        return context.make_tuple(builder, result, [t.value().folded().number() for t in totals])

    return result(store, starts, first, second, length), generate


@inlined
def _starts(first: int, count: int, m: int) -> tuple[int, int, int, int]:
    last = count - 1
    return m * first, m * min(first + 1, last), m * min(first + 2, last), m * min(first + 3, last)


@inner_loop
def dense_dots(
    pair: int, _: int, store: Array, factor: Array, root: Array, vectors: Array, singles: Array,
    out: Array,
) -> None:  # fmt: skip
    """The columns' products with two rows of `vectors`, at one read of the store."""
    (count, m), one = store.shape, 2 * pair
    for row in range(one, one + 2):
        source, target = vectors[row], singles[row]
        for i in range(m):
            target[i] = root[i] * source[i]
    first, second, whole = singles[one], singles[one + 1], m - m % _LANES
    for j in range(0, count, 4):
        sums = _eight_dots(store, _starts(j, count, m), first, second, whole)
        for k in range(min(4, count - j)):
            a, b = sums[k], sums[4 + k]
            for i in range(whole, m):
                entry = np.float32(store[j + k, i])
                a, b = a + entry * first[i], b + entry * second[i]
            out[one, j + k], out[one + 1, j + k] = factor[j + k] * a, factor[j + k] * b


@inner_loop
def dense_subtract(
    row: int, _: int, store: Array, factor: Array, root: Array, vectors: Array, singles: Array,
    steps: Array,
) -> None:  # fmt: skip
    """Take the columns, each times its step, from one row of `vectors`. Three go at a time."""
    own, change, first, second, is_empty = steps[row], singles[row], -1, -1, True
    for j in range(len(store) + 1):
        is_last = j == len(store)
        if (first < 0) if is_last else (own[j] == 0.0):
            continue
        if not is_last and second < 0:
            first, second = (j, -1) if first < 0 else (first, j)
            continue
        if is_empty:
            fill(change, 0.0)
        a, b, c = first, max(first, second), first if is_last else j
        _add_three(
            store[a], np.float32(own[a] * factor[a]),
            store[b], np.float32(own[b] * factor[b] * (second >= 0)),
            store[c], np.float32(own[c] * factor[c] * (not is_last)), change,
        )  # fmt: skip
        first, second, is_empty = -1, -1, False
    target = vectors[row]
    for i in range(0 if is_empty else target.size):
        target[i] -= root[i] * change[i]


@inner_loop
def _add_three(u: Array, a: float, v: Array, b: float, w: Array, c: float, out: Array) -> None:
    for i in range(out.size):
        out[i] += a * np.float32(u[i]) + b * np.float32(v[i]) + c * np.float32(w[i])


@inner_loop
def sparse_dots(
    pair: int, _: int, store: Any, factor: Array, root: Array, vectors: Array, singles: Array,
    out: Array,
) -> None:  # fmt: skip
    """A sparse store has its rows weighted already."""
    for row in range(2 * pair, 2 * pair + 2):
        for j in range(factor.size):
            out[row, j] = factor[j] * column_dot(store, j, vectors[row])


@inner_loop
def sparse_subtract(
    row: int, _: int, store: Any, factor: Array, ones: Array, vectors: Array, singles: Array,
    steps: Array,
) -> None:  # fmt: skip
    for j in range(factor.size):
        if steps[row, j] != 0.0:
            column_subtract(store, j, steps[row, j] * factor[j], ones, vectors[row])
