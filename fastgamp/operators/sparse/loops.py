"""Compiled passes over a CSR matrix.

(x, τx) and (Aᴴs, Sᵀτs) are interleaved, so that an entry touches one cache line of each.

`center` is None, or is taken from every row. Then |a - c|² = (|a|² - 2·Re(c̄a)) + |c|², and these
loops sum the part in brackets, which is as sparse as A.
"""

from typing import Any

from numba import uint64

from fastgamp._runtime.arrays import Array
from fastgamp._runtime.compile import inlined, inner_loop, loop, scalar
from fastgamp._runtime.norms import add_multiple, fill
from fastgamp._runtime.threads import share
from fastgamp.kernels.block import call_kernel
from fastgamp.kernels.special import square
from fastgamp.operators.entries import widen
from fastgamp.operators.sparse.pairs import add_pair

# A block this large lets x and the sums each hold the second-level cache for a while, and is
# itself still in the third level when it is read again.
_BLOCK_ENTRIES = 250_000


@scalar
def _gather(
    matrix: Any, center: Any, start: int, stop: int, pairs: Array, ax: Array, p_var: Array
) -> None:
    data, indices, indptr = matrix
    for i in range(start, stop):
        # Two chains of sums hide the latency of one; hardware gathers would be slower.
        even = odd = (pairs.dtype.type(0), 0.0)
        first, last = uint64(indptr[i]), uint64(indptr[i + 1])
        for half in range((last - first) >> uint64(1)):
            k = first + uint64(2) * uint64(half)
            even = _add_entry(even, pairs, center, uint64(indices[k]), data[k])
            odd = _add_entry(
                odd, pairs, center, uint64(indices[k + uint64(1)]), data[k + uint64(1)]
            )
        if (last - first) & uint64(1):
            k = last - uint64(1)
            even = _add_entry(even, pairs, center, uint64(indices[k]), data[k])
        ax[i] += even[0] + odd[0]
        p_var[i] += even[1] + odd[1]


@inlined
def _squared(a: Any, center: Any, j: Any) -> float:
    if center is None:
        return square(a)
    return (a.conjugate() * (a - 2.0 * center[j])).real


@inlined
def _add_entry(totals: Any, pairs: Array, center: Any, j: Any, stored: Any) -> Any:
    a, place = widen(stored), uint64(2) * j
    spread = _squared(a, center, j) * pairs[place + uint64(1)].real
    return totals[0] + a * pairs[place], totals[1] + spread


@scalar
def _scatter(
    matrix: Any, center: Any, start: int, stop: int, s: Array, s_var: Array, sums: Array
) -> None:
    data, indices, indptr = matrix
    for i in range(start, stop):
        s_i, s_var_i = s[i], s_var[i]
        for k in range(uint64(indptr[i]), uint64(indptr[i + 1])):
            a, j = widen(data[k]), uint64(indices[k])
            add_pair(sums, j, a.conjugate(), _squared(a, center, j), s_i, s_var_i)


@loop
def forward(
    part: int, parts: int, data: Array, indices: Array, indptr: Array, bounds: Array,
    center: Any, pairs: Array, ax: Array, p_var: Array,
) -> None:  # fmt: skip
    _gather((data, indices, indptr), center, bounds[part], bounds[part + 1], pairs, ax, p_var)


@loop
def adjoint(
    part: int, parts: int, data: Array, indices: Array, indptr: Array, bounds: Array,
    center: Any, s: Array, s_var: Array, sums: Array,
) -> None:  # fmt: skip
    fill(sums[part], 0.0)
    _scatter((data, indices, indptr), center, bounds[part], bounds[part + 1], s, s_var, sums[part])


@inner_loop
def answer(
    top: int, bottom: int, s_old: Array, address: int, table: Array, ax: Array, p: Array,
    p_var: Array, means: Array, reals: Array,
) -> None:  # fmt: skip
    """The channel's, on some rows whose A x and S τx are known."""
    for i in range(uint64(top), uint64(bottom)):
        p_var[i] = 0.0 if p_var[i] < 0.0 else p_var[i]
        p[i] = ax[i] - s_old[i] * p_var[i]
    call_kernel(address, top, bottom, table, p, p_var, means, reals)


@loop
def sweep(
    part: int, parts: int, data: Array, indices: Array, indptr: Array, bounds: Array,
    center: Any, pairs: Array, s_old: Array, address: int,
    table: Array, ax: Array, p: Array, p_var: Array, means: Array, reals: Array, sums: Array,
) -> None:  # fmt: skip
    fill(sums[part], 0.0)
    height = 1 + _BLOCK_ENTRIES * ax.size // (data.size + ax.size)
    for top in range(bounds[part], bounds[part + 1], height):
        bottom = min(top + height, bounds[part + 1])
        _gather((data, indices, indptr), center, top, bottom, pairs, ax, p_var)
        answer(top, bottom, s_old, address, table, ax, p, p_var, means, reals)
        _scatter((data, indices, indptr), center, top, bottom, means[1], reals[2], sums[part])


@loop
def multiply(
    part: int, parts: int, data: Array, indices: Array, indptr: Array, inputs: Array, count: int,
    out: Array,
) -> None:  # fmt: skip
    """A times the first `count` columns of `inputs`, and S times the rest."""
    start, stop = share(len(out), part, parts)
    for i in range(start, stop):
        means, variances = out[i, :count], out[i, count:]
        for k in range(indptr[i], indptr[i + 1]):
            a = widen(data[k])
            add_multiple(a, inputs[indices[k], :count], means)
            add_multiple(a * a, inputs[indices[k], count:], variances)


@loop
def stored_weight(indices: Array, indptr: Array, weights: Array, out: Array) -> None:
    """For each column, add up the weights of the rows in which it has an entry."""
    for i in range(weights.size):
        for k in range(uint64(indptr[i]), uint64(indptr[i + 1])):
            out[uint64(indices[k])] += weights[i]


@loop
def line_totals(data: Array, indptr: Array, sums: Array, squares: Array) -> None:
    """Of each row of a real CSR matrix, or each column of a CSC one."""
    for line in range(sums.size):
        total = energy = 0.0
        for k in range(uint64(indptr[line]), uint64(indptr[line + 1])):
            total, energy = total + widen(data[k]), energy + widen(data[k]) ** 2
        sums[line], squares[line] = total, energy


@loop
def is_canonical(indices: Array, indptr: Array, bound: int) -> bool:
    """Whether indptr is valid, and the indices rise strictly along each line, from 0 to `bound`."""
    faults, count = int(indptr[0] != 0), indptr[indptr.size - 1]
    for i in range(indptr.size - 1):
        faults += indptr[i] > indptr[i + 1]
    if faults or not 0 < count <= indices.size:
        return False
    # An index may fall only where a line begins.
    for k in range(count - 1):
        faults += (indices[k] >= indices[k + 1]) + (uint64(indices[k]) >= uint64(bound))
    for i in range(indptr.size - 1):
        if 0 < indptr[i] < indptr[i + 1]:
            faults -= indices[indptr[i] - 1] >= indices[indptr[i]]
    return faults == 0 and 0 <= indices[count - 1] < bound
