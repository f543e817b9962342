"""Some real columns of A, in the form that `column_loops` reads, for working-set methods.

Column k of a block is column `index[k]` of `store`, less `center[index[k]]`.
"""

from typing import Any

import numpy as np
from numba import types, uint64
from numba.extending import overload

from fastgamp._runtime.arrays import Array, compressed_arrays, read_only
from fastgamp._runtime.compile import loop
from fastgamp._runtime.norms import fill
from fastgamp._runtime.threads import parts_for, run, share
from fastgamp.operators.entries import widen


class DenseBlock:
    """A copy, whose rows begin with the columns."""

    def __init__(self, store: Array, m: int | None = None) -> None:
        self.store, self.m = read_only(store), store.shape[1] if m is None else m
        self.index, self.center = np.arange(len(store)), np.zeros(len(store))

    def times(self, x: Array) -> Array:
        return x.dot(self.store)[: self.m]


class SparseBlock:
    """Columns of a CSC matrix of m rows, read where they lie."""

    def __init__(self, store: Any, m: int, index: Array, center: Array) -> None:
        self.store, self.m, self.index, self.center = store, m, index, center

    @classmethod
    def of(cls, columns: Any, center: Array) -> "SparseBlock":
        """A block that owns its columns."""
        from scipy import sparse

        own = sparse.csc_array(columns, dtype=float)
        return cls(compressed_arrays(own), own.shape[0], np.arange(own.shape[1]), center)

    def scaled(self, scale: Array) -> "SparseBlock":
        from scipy import sparse

        whole = sparse.csc_array(self.store, shape=(self.m, self.center.size))
        return self.of(whole[:, self.index] * scale, self.center[self.index] * scale)

    def times(self, x: Array) -> Array:
        from scipy import sparse

        whole = sparse.csc_array(self.store, shape=(self.m, self.center.size))
        return whole[:, self.index] @ x - self.center[self.index] @ x


def squared_product(block: Any, vector: Array, adjoint: bool, out: Array) -> None:
    """Multiply by the S or Sᵀ of a block's (store, center, index)."""


@overload(squared_product, jit_options={"fastmath": {"reassoc", "contract"}, "_nrt": False})
def _squared_product_for(block: Any, vector: Array, adjoint: bool, out: Array) -> Any:
    return _dense_squares if isinstance(block[0], types.Array) else _sparse_squares


def _dense_squares(block: Any, vector: Array, adjoint: bool, out: Array) -> None:
    store, _, index = block
    fill(out, 0.0)
    for k in range(index.size):
        column, total = store[index[k]], 0.0
        if adjoint:
            for i in range(vector.size):
                total += column[i] * column[i] * vector[i]
            out[k] = total
        else:
            weight = vector[k]
            for i in range(out.size):
                out[i] += column[i] * column[i] * weight


def _sparse_squares(block: Any, vector: Array, adjoint: bool, out: Array) -> None:
    # (a - c)² = a·(a - 2c) + c², whose first term is as sparse as a.
    (data, rows, starts), center, index = block
    common = 0.0
    for k in range(vector.size):
        common += vector[k] * (1.0 if adjoint else center[index[k]] ** 2)
    fill(out, common)
    for k in range(index.size):
        c, total, weight = center[index[k]], 0.0, 0.0 if adjoint else vector[k]
        for entry in range(uint64(starts[index[k]]), uint64(starts[index[k] + 1])):
            a = widen(data[entry])
            if adjoint:
                total += a * (a - 2.0 * c) * vector[uint64(rows[entry])]
            else:
                out[uint64(rows[entry])] += a * (a - 2.0 * c) * weight
        if adjoint:
            out[k] = total + c * c * common


def copy_columns(A: Any, index: Array, out: Array) -> None:
    """Write the columns of a dense operator into the rows of `out`."""
    view = A.dense_view()
    if view is None:
        out[:] = A.columns(index).T
    else:
        run(gather, parts_for(8 * out.size), *view, index, out)


@loop
def gather(
    part: int, parts: int, matrix: Array, transposed: bool, center: Array, scale: Array,
    index: Array, out: Array,
) -> None:  # fmt: skip
    start, stop = share(matrix.shape[1] if transposed else len(matrix), part, parts)
    height = stop - start if transposed else 16
    for top in range(start, stop, max(height, 1)):
        for k in range(index.size):
            j = index[k]
            for i in range(top, min(top + height, stop)):
                entry = matrix[j, i] if transposed else matrix[i, j]
                out[k, i] = (widen(entry) - center[j]) * scale[j]
