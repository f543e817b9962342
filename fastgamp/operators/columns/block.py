"""Some real columns of A, in the form that `column_loops` reads, for working-set methods.

Column k of a block is column `index[k]` of `store`, less `center[index[k]]`.
"""

from functools import partial
from typing import Any

import numpy as np
from numba import uint64

from fastgamp._runtime.arrays import Array, compressed_arrays, read_only
from fastgamp._runtime.compile import loop
from fastgamp._runtime.threads import parts_for, run, share
from fastgamp.operators.entries import widen


class DenseBlock:
    """A copy, whose rows begin with the columns."""

    def __init__(self, store: Array, m: int | None = None) -> None:
        self.store, self.m = read_only(store), store.shape[1] if m is None else m
        self.index, self.center = np.arange(len(store)), np.zeros(len(store))

    def times(self, x: Array) -> Array:
        return x.dot(self.store)[: self.m]

    def squared_products(self, chosen: Array) -> tuple[Any, Any]:
        """Functions that multiply by S and by Sᵀ, for the chosen columns."""

        def product(adjoint: bool, vector: Array) -> Array:
            out = np.zeros(chosen.size if adjoint else self.m)
            _squared_product(self.store, chosen, vector, adjoint, out)
            return out

        return partial(product, False), partial(product, True)


@loop
def _squared_product(store: Array, index: Array, vector: Array, adjoint: bool, out: Array) -> None:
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
        return self._product(self.index, x, False, False)

    def squared_products(self, chosen: Array) -> tuple[Any, Any]:
        """Functions that multiply by S and by Sᵀ, for the chosen columns."""
        index = self.index[chosen]
        return (
            lambda vector: self._product(index, vector, True, False),
            lambda vector: self._product(index, vector, True, True),
        )

    def _product(self, index: Array, vector: Array, squared: bool, adjoint: bool) -> Array:
        out = np.zeros(index.size if adjoint else self.m)
        _sparse_product(self.store, self.center, index, vector, squared, adjoint, out)
        return out


@loop
def _sparse_product(
    store: Any, center: Array, index: Array, vector: Array, squared: bool, adjoint: bool, out: Array
) -> None:
    """(a - c)² = a·(a - 2c) + c², whose first term is as sparse as a."""
    data, rows, starts = store
    total = 0.0
    for i in range(vector.size if adjoint else 0):
        total += vector[i]
    for k in range(index.size):
        c = center[index[k]]
        common = c * c if squared else -c
        for entry in range(uint64(starts[index[k]]), uint64(starts[index[k] + 1])):
            a = widen(data[entry])
            a = a * (a - 2.0 * c) if squared else a
            if adjoint:
                out[k] += a * vector[uint64(rows[entry])]
            else:
                out[uint64(rows[entry])] += a * vector[k]
        if adjoint:
            out[k] += common * total
        else:
            total += common * vector[k]
    for i in range(0 if adjoint else out.size):
        out[i] += total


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
