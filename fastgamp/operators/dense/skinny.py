"""A sweep of a real dense matrix for several columns of x at once, in one read.

The columns share one product with S each way: their variances are taken as a vector for the
coordinates times a factor for each column. On a matrix that suits GAMP, S averages so many terms
that nothing else of them survives.
"""

from typing import Any, NamedTuple

import numpy as np
from numba import types
from numba.extending import intrinsic

from fastgamp._runtime.arrays import Array, aligned, read_only
from fastgamp._runtime.calls import Calls, call
from fastgamp._runtime.compile import inner_loop, loop
from fastgamp._runtime.norms import fill
from fastgamp._runtime.threads import in_parts, parts_for, run, share
from fastgamp.kernels.block import Factor, call_kernel
from fastgamp.operators.base import DenseView
from fastgamp.operators.products import Products
from fastgamp.operators.simd import WIDTH, Lanes, Total, counting, memories

MOST_COPIED = 2**24
"""The entries up to which the first iterations read a copy in single precision."""
# The columns of x in the registers, the rows that stay in cache between the two products, and the
# bytes of a row of x that stay in the first-level cache.
_COLUMNS, _BAND, _PANEL = 4, 24, 4096
# Smaller numbers are dropped in single precision, since subnormal ones are slow.
_LEAST_SINGLE = 1e-18
_FORWARD, _ADJOINT = 1, 2
_WAYS = {"times": _FORWARD, "adjoint_times": _ADJOINT, "sweep": _FORWARD | _ADJOINT}
_NO_FACTOR = Factor(np.zeros(0), np.zeros(0), np.zeros((2, 0)), np.zeros((3, 0)), 0)
_NO_KERNEL = 0, np.zeros((1, 1))


class Buffers(NamedTuple):
    """Each has a row for every column of x, padded to whole registers, then one for variances."""

    x: Array
    gradient: Array
    band: Array
    """These two have a copy for each thread."""
    factors: Array
    least: float


class Copy(NamedTuple):
    matrix: Array
    energy: Array
    is_used: Array
    """Whether the next sweep reads the copy."""

    @classmethod
    def of(cls, view: DenseView, energy: Array) -> "Copy":
        matrix = view.matrix.T if view.transposed else view.matrix
        if view.center.any() or (view.scale != 1).any():
            matrix = (matrix - view.center) * view.scale
        with np.errstate(all="ignore"):
            return cls(read_only(np.ascontiguousarray(matrix, np.float32)), energy, np.zeros(1))

    def sweeping(self, calls: Calls, on: Products, channel: Any, exact: int) -> int:
        rough = prepared(calls, "sweep", self.matrix, self.energy, on, channel, np.float32)
        return calls.compiled(_either, self.is_used, rough, exact)


@inner_loop
def _either(is_used: Array, rough: int, exact: int) -> None:
    call(rough if is_used[0] else exact)


def _buffers(A: Array, k: int, dtype: Any) -> Buffers:
    m, n = A.shape
    rows, parts = -(-k // _COLUMNS) * _COLUMNS + 1, min(parts_for(A.size * k / 4), 1 + m // 8)
    # An odd number of cache lines, so that the rows fall in different sets.
    length = (-(-n // 16) | 1) * 16
    return Buffers(
        aligned((rows, length), dtype), aligned((parts, rows, length), dtype),
        aligned((parts, rows, _BAND), dtype), np.ones(k), _LEAST_SINGLE * (dtype is np.float32),
    )  # fmt: skip


def multiply(A: Array, columns: Array, adjoint: bool) -> Array:
    """A or its transpose, times the columns."""
    (m, n), k = A.shape, columns.shape[1]
    own, ways = _buffers(A, k, float), _ADJOINT if adjoint else _FORWARD
    z = np.array(columns, order="C").ravel() if adjoint else np.zeros(m * k)
    if not adjoint:
        own.x[:k, :n] = columns.T
    run(_bands, len(own.band), A, own, ways, z, z, _NO_FACTOR, *_NO_KERNEL)
    return own.gradient[:, :k, :n].sum(axis=0).T.copy() if adjoint else z.reshape(m, k)


def prepared(
    calls: Calls, name: str, A: Array, energy: Array, on: Products, channel: Any, dtype: Any = float
) -> int:
    own, ways = _buffers(A, on.x.size // A.shape[1], dtype), _WAYS[name]
    kernel = (channel.address, channel.table) if name == "sweep" else _NO_KERNEL
    bands = in_parts(calls, _bands, len(own.band), A, own, ways, on.s, on.ax, on.channel, *kernel)
    return calls.compiled(_around, own, ways, energy, on, bands)


@inner_loop
def _around(own: Buffers, ways: int, energy: Array, on: Products, bands: int) -> None:
    """Transpose x, and pool its variances; and afterwards the reverse."""
    k, n, factors = own.factors.size, energy.size, own.factors
    if ways & _FORWARD:
        fill(factors, 0.0)
        for j in range(n):
            pooled = 0.0
            for c in range(k):
                value, var = on.x[np.uint64(j * k + c)], on.x_var[np.uint64(j * k + c)]
                own.x[c, j] = 0.0 if abs(value) < own.least else value
                pooled, factors[c] = pooled + var, factors[c] + var * energy[j]
            own.x[-1, j] = 0.0 if pooled < own.least**1.5 else pooled
        _normalise(factors)
    call(bands)
    if ways & _ADJOINT:
        s_var, gradient, precision = on.channel.reals[2], on.gradient[0], on.precision[0]
        fill(factors, 0.0)
        for i in range(s_var.size // k if ways & _FORWARD else 0):
            for c in range(k):
                factors[c] += s_var[np.uint64(i * k + c)]
        _normalise(factors)
        total = own.gradient[0].reshape(-1)
        for part in range(1, len(own.gradient)):
            other = own.gradient[part].reshape(-1)
            for t in range(total.size):
                total[t] += other[t]
        for j in range(n):
            pooled = own.gradient[0, -1, j]
            for c in range(k):
                gradient[np.uint64(j * k + c)] = own.gradient[0, c, j]
                precision[np.uint64(j * k + c)] = pooled * factors[c]


@inner_loop
def _normalise(factors: Array) -> None:
    total = 0.0
    for c in range(factors.size):
        total += abs(factors[c])
    for c in range(factors.size):
        factors[c] = abs(factors[c]) / total if total else 1.0 / factors.size


@loop
def _bands(
    part: int, parts: int, A: Array, own: Buffers, ways: int, s: Array, ax: Array, z: Factor,
    address: int, table: Array,
) -> None:  # fmt: skip
    (m, n), k, x = A.shape, own.factors.size, own.x
    gradient, band, panel = own.gradient[part], own.band[part], _PANEL // x.itemsize
    first, last = share(m, part, parts)
    if ways & _ADJOINT:
        fill(gradient.reshape(-1), 0.0)
    for top in range(first, last, _BAND):
        height = min(_BAND, last - top)
        if ways & _FORWARD:
            fill(band.reshape(-1), 0.0)
            for left in range(0, n, panel):
                for c in range(0, k, _COLUMNS):
                    for i in range(0, height, 2):
                        rows = A[top + i, left:], A[top + min(i + 1, height - 1), left:]
                        _dots(
                            rows[0], rows[1], min(panel, n - left), x[c, left:], x.shape[1],
                            x[-1, left:], address != 0 and c == 0, band[c, i:], band[-1, i:],
                        )  # fmt: skip
            for i in range(height):
                for c in range(k):
                    ax[(top + i) * k + c] += band[c, i]
        if address:
            for i in range(height):
                for c in range(k):
                    t = (top + i) * k + c
                    z.spread[t] += band[-1, i] * own.factors[c]
                    z.center[t] = ax[t] - s[t] * z.spread[t]
            start, stop = top * k, (top + height) * k
            call_kernel(address, start, stop, table, z.center, z.spread, z.means, z.reals)
        if ways & _ADJOINT:
            answer = z.means[1] if address else s
            for i in range(height):
                band[-1, i] = 0.0
                for c in range(k):
                    band[c, i] = answer[(top + i) * k + c]
                    band[-1, i] += z.reals[2, (top + i) * k + c] if address else 0.0
            for left in range(0, n, panel // 4):
                for c in range(0, k, _COLUMNS):
                    _updates(
                        A[top, left:], n, height, min(panel // 4, n - left), band[c], band[-1],
                        address != 0 and c == 0, gradient[c, left:], x.shape[1],
                        gradient[-1, left:],
                    )  # fmt: skip


def _variants(builder: Any, with_squares: Any, count: Any, step: int, emit: Any) -> None:
    """Emit ``emit(start, stop, is_vector, has_squares)`` for whole steps, and then for the rest."""
    whole = builder.sub(count, builder.srem(count, count.type(step)))
    with builder.if_else(with_squares) as branches:
        for branch, has_squares in zip(branches, (True, False), strict=True):
            with branch:
                emit(count.type(0), whole, True, has_squares)
                with builder.if_then(builder.icmp_signed("<", whole, count)):
                    emit(whole, count, False, has_squares)


@intrinsic
def _dots(
    _: Any, upper: Any, lower: Any, count: Any, x: Any, stride: Any, x_var: Any, with_squares: Any,
    out: Any, out_var: Any,
) -> Any:  # fmt: skip
    """Add two rows' products with four rows of x to `out`, and their squares' to `out_var`."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        *rows, count, x, stride, x_var, with_squares, out, out_var = memories(
            context, builder, signature, args
        )
        element, lanes = x.pointer.type.pointee, WIDTH * 64 // x.dtype.bitwidth

        def emit(start: Any, stop: Any, is_vector: bool, has_squares: bool) -> None:
            width = lanes if is_vector else 1
            sources = [x.at(builder.mul(stride, stride.type(c))) for c in range(_COLUMNS)]
            targets = [out.at(c * _BAND) for c in range(_COLUMNS)] + [out_var] * has_squares
            sums = [[Total(builder, width, False, element) for _ in rows] for _ in targets]
            with counting(builder, start, stop, width) as j:
                entries = [row.at(j).load(width, element) for row in rows]
                for source, totals in zip([*sources, x_var], sums, strict=False):
                    values = source.at(j).load(width, element)
                    for entry, total in zip(entries, totals, strict=True):
                        total.add(entry.square() if source is x_var else entry, values)
            for target, totals in zip(targets, sums, strict=True):
                for i, total in enumerate(totals):
                    target.at(i).store(target.at(i).load(1, element) + total.value().folded())

        _variants(builder, with_squares, count, lanes, emit)
        return context.get_dummy_value()

    index = types.int64
    return types.void(upper, lower, index, x, index, x_var, types.boolean, out, out_var), generate


@intrinsic
def _updates(
    _: Any, A: Any, n: Any, height: Any, count: Any, s: Any, s_var: Any, with_squares: Any,
    out: Any, stride: Any, out_var: Any,
) -> Any:  # fmt: skip
    """Add a band's products with four rows of s to `out`, and its squares' to `out_var`."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        A, n, height, count, s, s_var, with_squares, out, stride, out_var = memories(
            context, builder, signature, args
        )
        element, lanes = s.pointer.type.pointee, WIDTH * 64 // s.dtype.bitwidth

        def emit(start: Any, stop: Any, is_vector: bool, has_squares: bool) -> None:
            width, offsets = (lanes, (0, lanes)) if is_vector else (1, (0,))
            sources = [s.at(c * _BAND) for c in range(_COLUMNS)] + [s_var] * has_squares
            targets = [out.at(builder.mul(stride, stride.type(c))) for c in range(_COLUMNS)]
            with counting(builder, start, stop, width * len(offsets)) as j:
                sums = [[Total(builder, width, False, element) for _ in offsets] for _ in sources]
                with counting(builder, height.type(0), height, 1) as i:
                    row = A.at(builder.add(builder.mul(i, n), j))
                    entries = [row.at(offset).load(width, element) for offset in offsets]
                    for source, totals in zip(sources, sums, strict=True):
                        value = Lanes.repeat(builder, builder.load(source.at(i).pointer), width)
                        for entry, total in zip(entries, totals, strict=True):
                            total.add(entry.square() if source is s_var else entry, value)
                for target, totals in zip([*targets, out_var], sums, strict=False):
                    for offset, total in zip(offsets, totals, strict=True):
                        place = target.at(j).at(offset)
                        place.store(place.load(width, element) + total.value())

        _variants(builder, with_squares, count, 2 * lanes, emit)
        return context.get_dummy_value()

    index = types.int64
    arguments = A, index, index, index, s, s_var, types.boolean, out, index, out_var
    return types.void(*arguments), generate
