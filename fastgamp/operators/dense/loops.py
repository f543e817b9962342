"""Compiled passes over a C-ordered matrix, four rows at a time, in the precision of x.

`center` is None, or is taken from every row. `offsets` is None, or is taken from every column.
"""

from typing import Any

from numba import types
from numba.extending import intrinsic

from fastgamp._runtime.arrays import Array
from fastgamp._runtime.compile import inlined, loop
from fastgamp._runtime.threads import share
from fastgamp.kernels.block import call_kernel
from fastgamp.operators.simd import WIDTH, Lanes, Total, counting, memories

# Entries in a block of rows: two blocks stay in the second-level cache between their two uses.
_BLOCK_ENTRIES = 8192
# How far ahead to ask for memory, unless the matrix is so small that it stays in cache.
_PREFETCH_BYTES, _CACHED_ENTRIES = 2048, 2_500_000


@inlined
def _four(first: int, stop: int) -> tuple[int, int, int, int]:
    """Four row indices. Beyond the end the last row repeats, and its results are dropped."""
    last = stop - 1
    return min(first, last), min(first + 1, last), min(first + 2, last), min(first + 3, last)


@inlined
def _weights(values: Array, first: int, stop: int) -> Any:
    zero = values.dtype.type(0)
    return (
        values[first] if first < stop else zero,
        values[first + 1] if first + 1 < stop else zero,
        values[first + 2] if first + 2 < stop else zero,
        values[first + 3] if first + 3 < stop else zero,
    )


@inlined
def _add_four(target: Array, first: int, stop: int, values: Any) -> None:
    for k in range(min(4, stop - first)):
        target[first + k] += values[k]


@intrinsic
def _gather_and_scatter(
    _: Any, A: Any, center: Any, offsets: Any, n: Any, rows: Any, x: Any, x_var: Any,
    earlier: Any, s: Any, s_var: Any, gradient: Any, precision: Any,
) -> Any:  # fmt: skip
    """Multiply four rows by x, while four earlier rows, still in cache, are added to Aᴴs.

    Doing both in one loop keeps memory busy during the arithmetic. Either half may be None.
    """
    result = types.Tuple([types.UniTuple(x.dtype, 4), types.UniTuple(x_var.dtype, 4)])
    is_single = x_var.dtype == types.float32

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        A, center, offsets, n, rows, x, x_var, earlier, s, s_var, gradient, precision = memories(
            context, builder, signature, args
        )
        real, widest = x_var.pointer.type.pointee, WIDTH * (1 + is_single)
        if is_single and earlier:
            s, s_var = ([builder.fptrunc(value, real) for value in four] for four in (s, s_var))
        ahead = [A.at(builder.mul(i, n)) for i in rows or []]
        behind = [A.at(builder.mul(i, n)) for i in earlier or []]

        size = context.make_array(signature.args[0])(context, builder, args[0]).nitems
        is_cached = builder.icmp_signed("<", size, size.type(_CACHED_ENTRIES))
        lead = builder.select(is_cached, size.type(0), size.type(_PREFETCH_BYTES))

        def entries(row: Any, i: Any, j: Any, width: int) -> Lanes:
            a = row.at(j).load(width, real)
            a = a - center.at(j).load(width) if center else a
            return (
                a - Lanes.repeat(builder, builder.load(offsets.at(i).pointer), width)
                if offsets
                else a
            )

        def columns(start: Any, stop: Any, width: int) -> list[Lanes]:
            dots = [Total(builder, width, x.is_complex, real) for _ in range(4)]
            spreads = [Total(builder, width, False, real) for _ in range(4)]
            with counting(builder, start, stop, width) as j:
                for row in () if is_single else ahead or behind:
                    for line in range(0, width * A.dtype.bitwidth // 8, 64):
                        row.at(j).prefetch(builder.add(lead, lead.type(line)))
                for row, i, dot, spread in zip(ahead, rows or [], dots, spreads, strict=False):
                    a = entries(row, i, j, width)
                    dot.add(a, x.at(j).load(width, real))
                    spread.add(a.square(), x_var.at(j).load(width, real))
                if behind:
                    first, second = (v.at(j).load(width, real) for v in (gradient, precision))
                    for row, i, s_i, s_var_i in zip(behind, earlier, s, s_var, strict=True):
                        a = entries(row, i, j, width)
                        first = first.plus(a.conjugate(), Lanes.repeat(builder, s_i, width))
                        second = second.plus(a.square(), Lanes.repeat(builder, s_var_i, width))
                    gradient.at(j).store(first)
                    precision.at(j).store(second)
            return [total.value().folded() for total in dots + spreads]

        whole = builder.and_(n, n.type(-widest))
        totals = columns(n.type(0), whole, widest)
        # A matrix for single precision is a copy, which is padded and lies in cache.
        if not is_single:
            totals = [a + b for a, b in zip(totals, columns(whole, n, 1), strict=True)]
        sums = [total.number() for total in totals]
        halves = [context.make_tuple(builder, result[k], sums[4 * k : 4 * k + 4]) for k in (0, 1)]
        return context.make_tuple(builder, result, halves)

    kinds = A, center, offsets, n, rows, x, x_var, earlier, s, s_var, gradient, precision
    return result(*kinds), generate


@loop
def forward(
    part: int, parts: int, A: Array, center: Any, offsets: Any, x: Array, x_var: Array, ax: Array,
    p_var: Array,
) -> None:  # fmt: skip
    m, n = A.shape
    start, stop = share(m, part, parts)
    for i in range(start, stop, 4):
        sums = _gather_and_scatter(
            A, center, offsets, n, _four(i, stop), x, x_var, None, None, None, None, None
        )
        _add_four(ax, i, stop, sums[0])
        _add_four(p_var, i, stop, sums[1])


@loop
def adjoint(
    part: int, parts: int, A: Array, center: Any, offsets: Any, s: Array, s_var: Array,
    gradient: Array, precision: Array,
) -> None:  # fmt: skip
    m, n = A.shape
    start, stop = share(m, part, parts)
    for i in range(start, stop, 4):
        _gather_and_scatter(
            A, center, offsets, n, None, s, s_var, _four(i, stop), _weights(s, i, stop),
            _weights(s_var, i, stop), gradient[part], precision[part],
        )  # fmt: skip


@loop
def sweep(
    part: int, parts: int, A: Array, center: Any, offsets: Any, x: Array, x_var: Array,
    s_old: Array, address: int, table: Array, ax: Array, p: Array, p_var: Array, means: Array,
    reals: Array, gradient: Array, precision: Array, is_transposed: bool,
) -> None:  # fmt: skip
    """On the transpose of A, x and s change places, and the kernel is the prior's."""
    m, n = A.shape
    start, stop = share(m, part, parts)
    height = 4 * max(1, min(64, _BLOCK_ENTRIES // (4 * n)))
    s, s_var, first, second = means[1], reals[2], gradient[part], precision[part]
    for top in range(start, stop + height if start < stop else start, height):
        for i in range(top, min(top + height, stop + height * (top > start)), 4):
            rows, old = _four(i, stop), i - height
            if top == start:
                sums = _gather_and_scatter(
                    A, center, offsets, n, rows, x, x_var, None, None, None, None, None
                )
            else:
                earlier = _four(old, stop)
                u, u_var = _weights(s, old, stop), _weights(s_var, old, stop)
                if i >= stop:
                    _gather_and_scatter(
                        A, center, offsets, n, None, x, x_var, earlier, u, u_var, first, second
                    )
                    continue
                sums = _gather_and_scatter(
                    A, center, offsets, n, rows, x, x_var, earlier, u, u_var, first, second
                )
            _add_four(ax, i, stop, sums[0])
            _add_four(p_var, i, stop, sums[1])
        bottom = min(top + height, stop)
        is_usable = True
        for i in range(top, bottom):
            if is_transposed:
                p[i] = s_old[i] + (ax[i].conjugate() * (1.0 / p_var[i]) if p_var[i] else 0.0)
                is_usable = is_usable and p_var[i] >= 0.0
            else:
                p[i] = ax[i] - s_old[i] * p_var[i]
        if is_usable:
            call_kernel(address, top, bottom, table, p, p_var, means, reals)
        for i in range(top, bottom if is_transposed else top):
            s[i], s_var[i] = means[0, i].conjugate(), reals[0, i]
