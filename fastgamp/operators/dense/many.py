"""Products of a dense matrix, and of its square, with many vectors at once.

That is bound by arithmetic, not memory. A tile of A is converted and squared once, in cache, and
then meets the vectors a cache line at a time in a register-blocked kernel. The vectors' type,
float32 or float64, sets the precision.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from fastgamp._runtime.arrays import Array
from fastgamp._runtime.compile import inner_loop, loop
from fastgamp._runtime.threads import parts_for, run, share
from fastgamp.operators.entries import widen
from fastgamp.operators.simd import WIDTH, counting, memories

# As many outputs as the registers hold, and the tile's shape and padded row length.
_OUTPUTS, _HEIGHT, _WIDTH, _STRIDE = (12 if WIDTH == 8 else 6), 48, 384, 400


def multiply(A: Array, vectors: Array, variances: Array | None, transposed: bool) -> Any:
    """A·v and S·τ, or the transposes' products, for every row v and τ of the two arrays."""
    inputs = [vectors] if variances is None else [vectors, variances]
    k, lanes, size = len(vectors), 64 // vectors.itemsize, A.shape[transposed]
    groups = -(-k // lanes)
    source = np.zeros((len(inputs), groups, vectors.shape[1], lanes), vectors.dtype)
    for power, rows in enumerate(inputs):
        for group in range(groups):
            chosen = rows[group * lanes : (group + 1) * lanes]
            source[power, group, :, : len(chosen)] = chosen.T
    target = np.zeros((len(inputs), groups, size + _OUTPUTS, lanes), vectors.dtype)
    parts = parts_for(4 * A.size)
    tiles = np.zeros((parts, 2, _HEIGHT * _STRIDE), vectors.dtype)
    # Over its calls for one tile, the kernel visits each cache line of the next.
    line, t = 64 // A.itemsize, np.arange(_WIDTH)
    across = 1 if transposed else _WIDTH // _HEIGHT
    steps = t // across * A.shape[1] + t % across // 2 * line
    run(_multiply, parts, A, transposed, source, target, tiles, steps, max(across // 2, 1) * line)
    products = target[:, :, :size].transpose(0, 1, 3, 2).reshape(len(inputs), -1, size)[:, :k]
    return products[0], None if variances is None else products[1]


@intrinsic
def _accumulate(
    _: Any, tile: Any, first: Any, across: Any, along: Any, count: Any, source: Any, target: Any,
    A: Any, coming: Any, steps: Any,
) -> Any:  # fmt: skip
    """target[r] += Σₜ tile[first + r·across + t·along]·source[t], for each of the outputs.

    Meanwhile it prefetches entry `coming + steps[t]` of A, so that the next tile is in cache.
    """

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        tile, first, across, along, count, *lines, A, coming, steps = memories(
            context, builder, signature, args
        )
        line = ir.VectorType(tile.pointer.type.pointee, 512 // tile.dtype.bitwidth)
        source, target = (builder.bitcast(each.pointer, line.as_pointer()) for each in lines)
        places = [builder.gep(target, [count.type(r)]) for r in range(_OUTPUTS)]
        sums = [cgutils.alloca_once_value(builder, builder.load(p, align=1)) for p in places]
        starts = [
            tile.at(builder.add(first, builder.mul(across, count.type(r)))) for r in range(_OUTPUTS)
        ]
        zeros = ir.VectorType(ir.IntType(32), line.count)(None)
        with counting(builder, count.type(0), count, 1) as t:
            A.at(builder.add(coming, builder.load(steps.at(t).pointer))).prefetch(0)
            values = builder.load(builder.gep(source, [t]), align=1)
            for start, total in zip(starts, sums, strict=True):
                entry = builder.load(start.at(builder.mul(t, along)).pointer)
                entry = builder.insert_element(line(None), entry, count.type(0))
                product = builder.fmul(
                    builder.shuffle_vector(entry, entry, zeros), values, flags=["contract"]
                )
                builder.store(builder.fadd(builder.load(total), product, flags=["contract"]), total)
        for place, total in zip(places, sums, strict=True):
            builder.store(builder.load(total), place, align=1)
        return context.get_dummy_value()

    index = types.int64
    return types.void(tile, index, index, index, index, source, target, A, index, steps), generate


@inner_loop
def _convert(row: Array, plain: Array, squared: Array) -> None:
    for j in range(row.size):
        plain[j] = value = plain.dtype.type(widen(row[j]))
        squared[j] = value * value


@loop
def _multiply(
    part: int, parts: int, A: Array, transposed: bool, source: Array, target: Array, tiles: Array,
    steps: Array, advance: int,
) -> None:  # fmt: skip
    m, n = A.shape
    tile = tiles[part]
    # Threads divide the outputs at multiples of the tile's size, so that no two write to one.
    rows = (0, m) if transposed else share(-(-m // _HEIGHT), part, parts)
    columns = share(-(-n // _WIDTH), part, parts) if transposed else (0, n)
    for top in range(rows[0] * _HEIGHT, min(rows[1] * _HEIGHT, m), _HEIGHT):
        height = min(_HEIGHT, m - top)
        for left in range(columns[0] * _WIDTH, min(columns[1] * _WIDTH, n), _WIDTH):
            width = min(_WIDTH, n - left)
            for i in range(height):
                _convert(
                    A[top + i, left : left + width], tile[0, i * _STRIDE :], tile[1, i * _STRIDE :]
                )
            coming = top * n + left + _WIDTH
            last = coming + _WIDTH - advance
            for power in range(source.shape[0]):
                for group in range(source.shape[1]):
                    inputs, outputs = source[power, group], target[power, group]
                    for k in range(0, width if transposed else height, _OUTPUTS):
                        if transposed:
                            _accumulate(
                                tile[power], k, 1, _STRIDE, height, inputs[top:],
                                outputs[left + k :], A, coming, steps,
                            )  # fmt: skip
                        else:
                            _accumulate(
                                tile[power], k * _STRIDE, _STRIDE, 1, width, inputs[left:],
                                outputs[top + k :], A, coming, steps,
                            )  # fmt: skip
                        coming = min(coming + advance, last)
