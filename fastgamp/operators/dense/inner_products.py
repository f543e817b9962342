"""Weighted inner products of the rows of a small store, at about the speed of BLAS.

BLAS itself cannot be called between two compiled steps, and its idle threads spin against ours.
"""

from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from fastgamp._runtime.arrays import Array
from fastgamp._runtime.compile import inner_loop
from fastgamp.operators.simd import WIDTH, Total, counting, memories

# Twelve sums and their factors fill sixteen registers.
_LEFT, _RIGHT = 4, 3
# This piece of the left rows stays in the first cache, and of so many right rows in the second.
_PIECE, _PANEL = 512, 60


def padded(length: int) -> int:
    """The length of a row that holds so many entries, and then zeros."""
    return -(-length // WIDTH) * WIDTH


def scratch(parts: int = 1) -> Array:
    return np.empty((parts, _LEFT, _PIECE))


@intrinsic
def _tile(_: Any, left: Any, rows: Any, starts: Any, length: Any) -> Any:
    result = types.UniTuple(types.float64, _LEFT * _RIGHT)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        left, rows, starts, length = memories(context, builder, signature, args)
        sums = [[Total(builder, WIDTH) for _ in starts] for _ in range(_LEFT)]
        with counting(builder, length.type(0), length, WIDTH) as j:
            right = [rows.at(start).at(j).load(WIDTH) for start in starts]
            for i, totals in enumerate(sums):
                factor = left.at(i * _PIECE).at(j).load(WIDTH)
                for total, other in zip(totals, right, strict=True):
                    total.add(factor, other)
        values = [total.value().folded().number() for totals in sums for total in totals]
        return context.make_tuple(builder, result, values)

    return result(left, rows, starts, length), generate


@inner_loop
def inner_products(
    part: int, parts: int, rows: Array, weights: Array, first: int, stop: int, out: Array,
    work: Array,
) -> None:  # fmt: skip
    """out[i, k] = Σ weights·rows[i]·rows[k], for first ≤ i < stop and k ≤ i. Rows are `padded`."""
    width, left, tops = rows.shape[1], work[part], range(first + _LEFT * part, stop, _LEFT * parts)
    for start in range(0, width, _PIECE):
        length = min(_PIECE, width - start)
        for panel in range(0, stop, _PANEL):
            for top in tops:
                height = min(_LEFT, stop - top)
                for i in range(_LEFT if panel < top + height else 0):
                    source, factors = rows[min(top + i, stop - 1), start:], weights[start:]
                    for j in range(length):
                        left[i, j] = source[j] * factors[j]
                for k in range(panel, min(panel + _PANEL, top + height), _RIGHT):
                    second, third = min(k + 1, stop - 1), min(k + 2, stop - 1)
                    starts = k * width + start, second * width + start, third * width + start
                    sums = _tile(left, rows, starts, length)
                    for i in range(height):
                        for d in range(min(_RIGHT, top + i + 1 - k)):
                            before = out[top + i, k + d] if start else 0.0
                            out[top + i, k + d] = before + sums[_RIGHT * i + d]
