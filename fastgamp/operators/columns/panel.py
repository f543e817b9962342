"""Some real columns of A, side by side in the smallest type that holds them, for the sampler."""

from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from fastgamp._runtime.arrays import Array, read_only
from fastgamp._runtime.compile import loop
from fastgamp._runtime.threads import parts_for, run, share
from fastgamp.operators.entries import widen
from fastgamp.operators.simd import memories, shuffle

# Columns whose values lie on a grid of so many steps, as genotypes do, are held in int8.
_STEPS = 126
# The distance from the grid, in steps, that rounding to single precision can cause.
_OFF_GRID = 1e-4
_TILE = 16
CALL_UNIT = 127
"""The int8 steps to an allele, among which a missing call's mean finds a place."""


class Panel(NamedTuple):
    """Column k is ``scale[k]·values[k] + offset[k]``."""

    values: Any
    """A row of int8 or float32 for each column, or a SciPy CSR array of float64."""
    scale: Array
    offset: Array

    def transformed(self, center: Any, scale: Any) -> "Panel":
        return Panel(self.values, self.scale * scale, (self.offset - center) * scale)


def is_run(index: Array) -> bool:
    return bool((np.diff(index) == 1).all())


def dense_panel(matrix: Array, transposed: bool, index: Array) -> Panel:
    """Columns of a C-ordered matrix, or rows of its transpose."""
    count, m = index.size, matrix.shape[transposed]
    if matrix.dtype == np.int8:
        values = _bytes(matrix, transposed, index)
        return Panel(read_only(values), np.ones(count), np.zeros(count))
    low, high, total = np.full(count, np.inf), np.full(count, -np.inf), np.zeros(count)
    if not (transposed or is_run(index)):
        matrix, index = matrix.take(index, 1), np.arange(count)
    matrix = read_only(matrix)
    _measure(matrix, transposed, index, low, high, total)
    span = np.where(high > low, high - low, 1.0)
    whole = np.clip(np.rint(span), 1, _STEPS)
    step = span / np.where(span == whole, whole * (_STEPS // whole), _STEPS)
    # Near the mean, so that single precision keeps what varies.
    offset = low + step * np.rint((total / m - low) / step)
    values = np.empty((count, m), np.float32)
    run(_convert, parts_for(4 * values.size), matrix, transposed, index, offset, 1 / step, values)
    rounded = np.empty((count, m), np.int8)
    return Panel(read_only(rounded if _round(values, rounded) else values), step, offset)


def sparse_panel(columns: Any, center: Array) -> Panel:
    """Columns of a SciPy sparse array, less a centre."""
    values = columns.T.tocsr().astype(float)
    m, counts = values.shape[1], np.diff(values.indptr)
    # Only a column without zeros can have a mean that is large against its deviation.
    means = np.where(counts == m, values.sum(axis=1) / m, 0.0)
    values.data -= means.repeat(counts)
    return Panel(values, np.ones(counts.size), means - center)


def from_calls(calls: Array, code: float, means: Array) -> Panel | None:
    """Rows of int8 genotypes with missing calls, or None if they hold anything else."""
    out, fills = np.empty(calls.shape, np.int8), np.rint(CALL_UNIT * (means.clip(0, 2) - 1))
    if code != np.clip(np.rint(code), -128, 127) or not _impute(calls, int(code), fills, out):
        return None
    return Panel(read_only(out), np.full(len(out), 1 / CALL_UNIT), np.ones(len(out)))


@loop
def _impute(calls: Array, code: int, fills: Array, out: Array) -> bool:
    strays, missing = np.uint8(0), np.int8(code)
    for k in range(len(calls)):
        row, target, fill = calls[k], out[k], np.int8(fills[k])
        for i in range(row.size):
            strays = np.uint8(strays | ((np.uint8(row[i]) > 2) & (row[i] != missing)))
            target[i] = fill if row[i] == missing else np.int8(CALL_UNIT * (row[i] - 1))
    return not strays


def _bytes(matrix: Array, transposed: bool, index: Array) -> Array:
    if not is_run(index):
        return np.ascontiguousarray(matrix[index] if transposed else matrix.take(index, 1).T)
    if transposed:
        return matrix[index[0] : index[-1] + 1]
    values = np.empty((index.size, len(matrix)), np.int8)
    run(_transpose, parts_for(values.size), read_only(matrix), int(index[0]), values)
    return values


@loop
def _measure(
    matrix: Array, transposed: bool, index: Array, low: Array, high: Array, total: Array
) -> None:
    if transposed:
        for k in range(index.size):
            least, most, own = low[k], high[k], 0.0
            for entry in matrix[index[k]]:
                a = widen(entry)
                least, most, own = a if a < least else least, a if a > most else most, own + a
            low[k], high[k], total[k] = least, most, own
        return
    for i in range(len(matrix)):
        row = matrix[i, index[0] :]
        for k in range(index.size):
            a = widen(row[k])
            low[k], high[k] = a if a < low[k] else low[k], a if a > high[k] else high[k]
            total[k] += a


@loop
def _convert(
    part: int, parts: int, matrix: Array, transposed: bool, index: Array, offset: Array,
    factor: Array, out: Array,
) -> None:  # fmt: skip
    start, stop = share(out.shape[1], part, parts)
    height = stop - start if transposed else _TILE
    for top in range(start, stop, max(height, 1)):
        for k in range(index.size):
            j, center, times, target = index[k], offset[k], factor[k], out[k, top:stop]
            if transposed:
                source = matrix[j, top:stop]
                for i in range(target.size):
                    target[i] = (widen(source[i]) - center) * times
            else:
                rows = matrix[top:stop]
                for i in range(min(height, target.size)):
                    target[i] = (widen(rows[i, j]) - center) * times


@loop
def _round(values: Array, out: Array) -> bool:
    """Whether the values are whole numbers, which are then left in `out`."""
    for k in range(len(values)):
        row, target, misses = values[k], out[k], 0
        for i in range(row.size):
            whole = np.rint(row[i])
            misses += abs(row[i] - whole) > np.float32(_OFF_GRID)
            target[i] = np.int32(whole)
        if misses:
            return False
    return True


@loop
def _transpose(part: int, parts: int, matrix: Array, first: int, out: Array) -> None:
    count, m = out.shape
    start, stop = share(m, part, parts)
    for top in range(start, stop, _TILE):
        tiled = count - count % _TILE if top + _TILE <= stop else 0
        for k in range(0, tiled, _TILE):
            _transpose_tile(matrix[top, first + k :], matrix.shape[1], out[k, top:], m)
        for k in range(tiled, count):
            for i in range(top, min(top + _TILE, stop)):
                out[k, i] = matrix[i, first + k]


@intrinsic
def _transpose_tile(_: Any, source: Any, source_step: Any, target: Any, target_step: Any) -> Any:
    """Interleaving rows k and k + 8 of 16, four times over, transposes them."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        source, source_step, target, target_step = memories(context, builder, signature, args)
        line, half = ir.VectorType(ir.IntType(8), _TILE).as_pointer(), _TILE // 2

        def rows(memory: Any, step: Any) -> list[Any]:
            return [memory.at(builder.mul(step, step.type(k))) for k in range(_TILE)]

        for row in rows(source, source_step):
            row.prefetch(builder.mul(source_step, source_step.type(_TILE)))
        lines = [
            builder.load(builder.bitcast(row.pointer, line), align=1)
            for row in rows(source, source_step)
        ]
        orders = [[h + k + r for k in range(half) for r in (0, _TILE)] for h in (0, half)]
        for _ in range(4):
            pairs = zip(lines[:half], lines[half:], strict=True)
            lines = [shuffle(builder, a, b, order) for a, b in pairs for order in orders]
        for value, row in zip(lines, rows(target, target_step), strict=True):
            builder.store(value, builder.bitcast(row.pointer, line), align=1)
        return context.get_dummy_value()

    return types.void(source, types.intp, target, types.intp), generate
