"""Compiled loops that visit the columns of A one at a time.

A column store is the C-ordered transpose of A, or the (data, indices, indptr) of its CSC form.
"""

from typing import Any

from numba import types, uint64
from numba.extending import overload

from fastgamp._runtime.arrays import Array
from fastgamp._runtime.compile import inlined, loop
from fastgamp._runtime.threads import share
from fastgamp.operators.entries import widen

_OPTIONS = {"fastmath": {"reassoc", "contract"}, "error_model": "numpy", "forceinline": True}


def column_dot(store: Any, j: int, s: Array) -> Any:
    """Column j's entry of Aᴴs."""


def column_subtract(store: Any, j: int, step: Any, weights: Array, s: Array) -> None:
    """s -= step·weights·(column j)."""


@inlined
def _sparse_dot(store: Any, j: int, s: Array) -> Any:
    # Two chains of sums in a fixed order. A vectorised loop would gather, which is slower.
    (data, indices, indptr), one = store, uint64(1)
    even = odd = s.dtype.type(0)
    k, last = uint64(indptr[j]), uint64(indptr[j + 1])
    while k + one < last:
        even += widen(data[k]).conjugate() * s[uint64(indices[k])]
        odd += widen(data[k + one]).conjugate() * s[uint64(indices[k + one])]
        k += one + one
    if k < last:
        even += widen(data[k]).conjugate() * s[uint64(indices[k])]
    return even + odd


@overload(column_dot, jit_options=_OPTIONS)
def _dot_for(store: Any, j: int, s: Array) -> Any:
    def dense(store: Any, j: int, s: Array) -> Any:
        total = s.dtype.type(0)
        for i in range(s.size):
            total += widen(store[j, i]).conjugate() * s[i]
        return total

    def sparse(store: Any, j: int, s: Array) -> Any:
        return _sparse_dot(store, j, s)

    return dense if isinstance(store, types.Array) else sparse


@overload(column_subtract, jit_options=_OPTIONS)
def _subtract_for(store: Any, j: int, step: Any, weights: Array, s: Array) -> Any:
    def dense(store: Any, j: int, step: Any, weights: Array, s: Array) -> None:
        for i in range(s.size):
            s[i] -= step * weights[i] * widen(store[j, i])

    def sparse(store: Any, j: int, step: Any, weights: Array, s: Array) -> None:
        data, indices, indptr = store
        for k in range(uint64(indptr[j]), uint64(indptr[j + 1])):
            i = uint64(indices[k])
            s[i] -= step * weights[i] * widen(data[k])

    return dense if isinstance(store, types.Array) else sparse


@loop
def dots(part: int, parts: int, store: Any, s: Array, out: Array) -> None:
    start, stop = share(out.size, part, parts)
    for j in range(start, stop):
        out[j] = column_dot(store, j, s)
