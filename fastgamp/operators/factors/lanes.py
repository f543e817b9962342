"""Cholesky factorisations of small matrices, one in each lane of the vector registers.

For a tall real B, the system is M = Bᵀ·diag(weights)·B + diag(diagonal). The last axis of every
array runs over the lanes, which never mix. So a result does not depend on its neighbours.
"""

from typing import Any, NamedTuple

import numpy as np

from fastgamp._runtime.arrays import Array, aligned
from fastgamp._runtime.compile import inlined, inner_loop
from fastgamp.operators.packs import larger, load, splat, sqrt, store
from fastgamp.operators.simd import WIDTH

# Rows are taken so many at a time, and sizes are padded to match.
_ROWS = 4
# A pivot keeps this share of its diagonal entry, below which it is rounding.
_LEAST_PIVOT = 1e-15


class Lanes(NamedTuple):
    matrix: Array
    weights: Array
    """Those of `gram`, which is to be taken times `gain`."""
    gain: Array
    diagonal: Array
    right: Array
    """The right-hand side is Bᵀ times this, if `is_long`, and otherwise its first part."""
    solution: Array
    image: Array
    """B times the solution."""
    inverse: Array
    """The diagonal of M⁻¹."""
    energies: Array
    """bᵀM⁻¹b for each row b of B."""
    gram: Array
    factor: Array
    """Lower triangular, with the reciprocals on its diagonal."""
    work: Array
    is_long: bool

    @classmethod
    def empty(cls, long: int, short: int, is_long: bool) -> "Lanes":
        m, n = -(-long // _ROWS) * _ROWS, -(-short // _ROWS) * _ROWS
        # An odd length keeps the rows apart in the cache.
        matrix, gram, factor, work = (aligned((k, n + 1, WIDTH)) for k in (m, n, n, _ROWS + 1))
        (weights, right, image, energies), short_ones = (
            aligned((4, m, WIDTH)),
            aligned((3, n, WIDTH)),
        )
        short_ones[0] = 1.0
        diagonal, solution, inverse = short_ones
        return cls(
            matrix, weights, np.ones(WIDTH), diagonal, right, solution, image, inverse, energies,
            gram, factor, work, is_long,
        )  # fmt: skip


@inner_loop
def multiply(own: Lanes) -> None:
    """Form the lower triangle of `gram`."""
    B, row, zero = own.matrix, own.matrix.shape[1] * WIDTH, splat(0.0)
    for top in range(0, len(own.gram), _ROWS):
        for j in range(0, top + _ROWS, 2):
            sums = (zero, zero, zero, zero), (zero, zero, zero, zero)
            for i in range(len(B)):
                weight, at = load(own.weights, i * WIDTH), i * row + j * WIDTH
                four = _four(B, i * row + top * WIDTH, WIDTH)
                sums = _add(sums, four, weight * load(B, at), weight * load(B, at + WIDTH))
            _store_four(own.gram, top * row + j * WIDTH, row, sums[0])
            _store_four(own.gram, top * row + (j + 1) * WIDTH, row, sums[1])


@inner_loop
def solve(own: Lanes) -> None:
    """With M = L·Lᵀ, every result is an inner product of vectors that L⁻¹ has been applied to."""
    L, work, n, row = own.factor, own.work, len(own.factor), own.factor.shape[1] * WIDTH
    _factorise(own)
    half = _ROWS * row
    for j in range(n):
        total = splat(0.0) if own.is_long else load(own.right, j * WIDTH)
        for i in range(len(own.matrix) if own.is_long else 0):
            total += load(own.matrix, i * row + j * WIDTH) * load(own.right, i * WIDTH)
        for k in range(j):
            total -= load(L, j * row + k * WIDTH) * load(work, half + k * WIDTH)
        store(work, half + j * WIDTH, total * load(L, j * row + j * WIDTH))
    for top in range(0, n, _ROWS):
        for i in range(_ROWS):
            for j in range(top, n):
                store(work, i * row + j * WIDTH, splat(1.0 if j == top + i else 0.0))
        _substitute(L, work, 0, work, 0, top, n)
        _reduce(work, top, n, own.inverse, own.solution, top)
    for top in range(0, len(own.matrix), _ROWS):
        _substitute(L, own.matrix, top * row, work, 0, 0, n)
        _reduce(work, 0, n, own.energies, own.image, top)


@inner_loop
def _factorise(own: Lanes) -> None:
    L, row, gain, zero = own.factor, own.factor.shape[1] * WIDTH, load(own.gain, 0), splat(0.0)
    for top in range(0, len(L), _ROWS):
        for i in range(top, top + _ROWS):
            for j in range(top + _ROWS):
                store(L, i * row + j * WIDTH, gain * load(own.gram, i * row + j * WIDTH))
        _substitute(L, L, top * row, L, top * row, 0, top)
        for j in range(top, top + _ROWS):
            corner, sums = top * row + j * WIDTH, (zero, zero, zero, zero)
            for k in range(j):
                sums = _plus(
                    sums, _four(L, top * row + k * WIDTH, row), load(L, j * row + k * WIDTH)
                )
            whole = load(L, j * row + j * WIDTH) + load(own.diagonal, j * WIDTH)
            store(L, j * row + j * WIDTH, whole)
            _store_four(L, corner, row, _plus(_four(L, corner, row), sums, splat(-1.0)))
            pivot = larger(load(L, j * row + j * WIDTH), splat(_LEAST_PIVOT) * whole)
            reciprocal = splat(1.0) / sqrt(pivot)
            _store_four(L, corner, row, _times(_four(L, corner, row), reciprocal))
            store(L, j * row + j * WIDTH, reciprocal)


@inner_loop
def _substitute(
    L: Array, source: Array, origin: int, target: Array, place: int, first: int, stop: int
) -> None:
    """Apply L⁻¹ to four rows, which are 0 before column `first`, as far as column `stop`."""
    row, zero, minus = L.shape[1] * WIDTH, splat(0.0), splat(-1.0)
    for j in range(first, stop, 2):
        sums, at = ((zero, zero, zero, zero), (zero, zero, zero, zero)), j * WIDTH
        for k in range(first * WIDTH, at, WIDTH):
            four = _four(target, place + k, row)
            sums = _add(sums, four, load(L, j * row + k), load(L, (j + 1) * row + k))
        left = _times(_plus(_four(source, origin + at, row), sums[0], minus), load(L, j * row + at))
        below = (j + 1) * row + at
        right = _plus(_four(source, origin + at + WIDTH, row), sums[1], minus)
        right = _times(_plus(right, left, zero - load(L, below)), load(L, below + WIDTH))
        _store_four(target, place + at, row, left)
        _store_four(target, place + at + WIDTH, row, right)


@inner_loop
def _reduce(work: Array, first: int, stop: int, squares: Array, products: Array, top: int) -> None:
    """The squared norms of four rows, and their inner products with the fifth."""
    row, zero = work.shape[1] * WIDTH, splat(0.0)
    own = mixed = (zero, zero, zero, zero)
    for k in range(first * WIDTH, stop * WIDTH, WIDTH):
        a, b, c, d = four = _four(work, k, row)
        own = own[0] + a * a, own[1] + b * b, own[2] + c * c, own[3] + d * d
        mixed = _plus(mixed, four, load(work, _ROWS * row + k))
    _store_four(squares, top * WIDTH, WIDTH, own)
    _store_four(products, top * WIDTH, WIDTH, mixed)


@inlined
def _four(array: Array, place: int, step: int) -> Any:
    first, second = load(array, place), load(array, place + step)
    return first, second, load(array, place + 2 * step), load(array, place + 3 * step)


@inlined
def _store_four(array: Array, place: int, step: int, four: Any) -> None:
    store(array, place, four[0])
    store(array, place + step, four[1])
    store(array, place + 2 * step, four[2])
    store(array, place + 3 * step, four[3])


@inlined
def _times(four: Any, by: Any) -> Any:
    return four[0] * by, four[1] * by, four[2] * by, four[3] * by


@inlined
def _plus(sums: Any, four: Any, by: Any) -> Any:
    a, b, c, d = _times(four, by)
    return sums[0] + a, sums[1] + b, sums[2] + c, sums[3] + d


@inlined
def _add(sums: Any, four: Any, first: Any, second: Any) -> Any:
    return _plus(sums[0], four, first), _plus(sums[1], four, second)
