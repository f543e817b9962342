"""Sparse matrices, swept in CSR form."""

from functools import cached_property
from typing import Any

import numpy as np

from fastgamp._runtime.arrays import Array, compressed_arrays
from fastgamp._runtime.calls import Calls
from fastgamp._runtime.threads import in_parts, parts_for, run
from fastgamp.kernels.block import Belief, BoundKernel
from fastgamp.operators.base import Operator, Sweep
from fastgamp.operators.columns import loops as column_loops
from fastgamp.operators.columns.block import SparseBlock
from fastgamp.operators.columns.panel import Panel
from fastgamp.operators.dense.matrix import Dense
from fastgamp.operators.products import LONG_PASS, Products
from fastgamp.operators.sparse import loops, pairs, tiles

# Σ(a - c)² is at least c² for each entry that is not stored. So while this share of a column is
# empty, expanding the square cancels about two digits at most.
_LEAST_EMPTY = 0.01
# A copy by columns of so many entries costs little.
_SMALL = 200_000


class CSR(Operator):
    """A valid CSR matrix without duplicate entries, swept in one pass.

    Given only `by_columns`, its CSC form, it makes the other when a product first needs it.
    """

    is_sparse = True
    center: Any = None
    _came_by_columns = False

    def __init__(self, matrix: Any, by_columns: Any = None) -> None:
        if by_columns is not None:
            self._by_columns = by_columns
        if matrix is None:
            matrix, self._came_by_columns = by_columns, by_columns.dtype.kind != "c"
        else:
            self.matrix = matrix
        self.shape = int(matrix.shape[0]), int(matrix.shape[1])
        self.is_complex = matrix.dtype.kind == "c"
        self.entries = int(matrix.indptr[-1])
        self.shares_passes = self.entries >= 200_000 and not self.is_complex
        self._tiles: Any = None
        self._passes = 0

    @cached_property
    def matrix(self) -> Any:
        return self._by_columns.tocsr()

    @cached_property
    def arrays(self) -> Any:
        return compressed_arrays(self.matrix)

    def centered(self, center: Array) -> Operator:
        return CenteredCSR(self, center)

    def filled_columns(self, weights: Array | None = None) -> tuple[Array, Array]:
        """The columns that are stored in nearly all rows, by weight, and a dense copy of them."""
        (m, n), (_, indices, indptr) = self.shape, self.arrays
        weights, stored = np.ones(m) if weights is None else weights, np.zeros(n)
        loops.stored_weight(indices, indptr, weights, stored)
        index = np.flatnonzero(stored > (1 - _LEAST_EMPTY) * weights.sum())
        return index, self.matrix[:, index].toarray(order="C") if index.size else np.zeros((m, 0))

    def _is_tiled(self, vector: Array, passes: int = 1) -> bool:
        """Repacking costs about as much as a pass, so it waits for the second."""
        self._passes += passes
        if vector.dtype.kind == "c" or self._passes < 2:
            return False
        if self._tiles is None and tiles.would_gain(self.shape, self.entries):
            self._tiles = tiles.Tiles(self.arrays, self.shape)
        return self._tiles is not None

    def multiply(self, means: Array, variances: Array | None, adjoint: bool) -> Any:
        matrix = self._by_columns if adjoint else self.matrix
        inputs = np.concatenate([means, means[:0] if variances is None else variances]).T.copy()
        out = np.zeros((self.shape[adjoint], inputs.shape[1]))
        parts = parts_for(self.entries * len(means))
        run(loops.multiply, parts, *compressed_arrays(matrix), inputs, len(means), out)
        return out.T[: len(means)], out.T[len(means) :]

    def forward(self, x: Array, x_var: Array) -> tuple[Array, Array]:
        if self._is_tiled(x):
            return _collected(self._tiles.multiply(_pairs(x, x_var), self.shape[0], False)[None])
        ax, p_var = np.zeros(self.shape[0], x.dtype), np.zeros(self.shape[0])
        self._run("forward", self._bounds(), _pairs(x, x_var), ax, p_var)
        return ax, p_var

    def adjoint(self, s: Array, s_var: Array) -> tuple[Array, Array]:
        if self._is_tiled(s):
            return _collected(self._tiles.multiply(_pairs(s, s_var), self.shape[1], True)[None])
        bounds = self._bounds()
        sums = np.empty((bounds.size - 1, 2 * self.shape[1]), s.dtype)
        self._run("adjoint", bounds, s, s_var, sums)
        return _collected(sums)

    def adjoint_times(self, s: Array) -> Array:
        if not self._dots_columns(s):
            return super().adjoint_times(s)
        out = np.empty(self.shape[1])
        run(column_loops.dots, parts_for(self.entries), self._column_arrays, s, out)
        return out

    def _dots_columns(self, s: Array) -> bool:
        """Whether Aᵀs is to come from the columns, which a working set needs anyway."""
        is_real = self.center is None and not self.is_complex and s.dtype.kind != "c"
        return is_real and (self._came_by_columns or self.entries <= _SMALL)

    @cached_property
    def column_totals(self) -> tuple[Array, Array]:
        if not self._came_by_columns:
            return super().column_totals
        sums, squares = np.empty((2, self.shape[1]))
        loops.line_totals(self._column_arrays[0], self._column_arrays[2], sums, squares)
        return sums, squares

    def sweep(
        self, x: Array, x_var: Array, s: Array, channel: BoundKernel,
        shift: Any = 0.0, extra_var: Any = 0.0,
    ) -> Sweep:  # fmt: skip
        if self._is_tiled(x):
            return super().sweep(x, x_var, s, channel, shift, extra_var)
        ax, p, p_var, means, reals = self._blank_sweep(x.dtype, shift, extra_var)
        bounds = self._bounds()
        sums = np.empty((bounds.size - 1, 2 * x.size), x.dtype)
        self._run(
            "sweep", bounds, _pairs(x, x_var), s, channel.address, channel.table,
            ax, p, p_var, means, reals, sums,
        )  # fmt: skip
        return Sweep(ax, p, p_var, Belief(means, reals), *_collected(sums))

    def prepared(self, calls: Calls, name: str, on: Products, channel: Any) -> int:
        if name == "adjoint_times" and self._dots_columns(on.s):
            dots = column_loops.dots, parts_for(self.entries), self._column_arrays
            return self._briefly(calls, in_parts(calls, *dots, on.s, on.gradient[0]))
        if name != "sweep" or self.center is not None:
            return super().prepared(calls, name, on, channel)
        bounds, both = self._bounds(), np.empty(2 * self.shape[1], on.x.dtype)
        parts, output = (
            bounds.size - 1,
            (on.s, channel.address, channel.table, on.ax, *on.channel[:4]),
        )
        if self._is_tiled(on.x, passes=2):
            sums, sweep = both[None], self._tiles.sweeping(calls, both, output)
        else:
            sums = np.empty((parts, both.size), both.dtype)
            stored = *self.arrays, bounds, None
            sweep = in_parts(calls, loops.sweep, parts, *stored, both, *output, sums)
        handle = calls.in_order(
            in_parts(calls, pairs.interleave, parts, on.x, on.x_var, both),
            sweep,
            in_parts(calls, pairs.collect, parts, sums, on.gradient[0], on.precision[0]),
        )
        return self._briefly(calls, handle)

    def _briefly(self, calls: Calls, handle: int) -> int:
        """A sparse entry takes as long as ten dense ones."""
        return calls.interruptible(handle) if 10 * self.entries > LONG_PASS else handle

    def _run(self, name: str, bounds: Array, *arguments: Any) -> None:
        run(getattr(loops, name), bounds.size - 1, *self.arrays, bounds, self.center, *arguments)

    def _bounds(self) -> Array:
        """Row ranges with equal numbers of entries, one for each thread."""
        parts = parts_for(4 * self.entries)
        indptr = self.arrays[2]
        shares = (np.arange(parts + 1) * self.entries // parts).astype(indptr.dtype)
        bounds = np.searchsorted(indptr, shares)
        bounds[-1] = self.shape[0]
        return bounds

    @cached_property
    def _by_columns(self) -> Any:
        return self.matrix.tocsc()

    @cached_property
    def _column_arrays(self) -> tuple[Array, ...]:
        return compressed_arrays(self._by_columns)

    def columns(self, index: Array | slice) -> Any:
        return self._by_columns[:, index].astype(self.wide_type)

    def rows(self, index: slice) -> Any:
        return self.matrix[index].astype(self.wide_type)

    def column_block(self, index: Array) -> Any:
        return SparseBlock(self._column_arrays, self.shape[0], index, np.zeros(self.shape[1]))

    def __sizeof__(self) -> int:
        """Dask places and spills by this."""
        arrays = self._column_arrays if self._came_by_columns else self.arrays
        return sum(array.nbytes for array in arrays)

    @property
    def column_store_bytes(self) -> float:
        return self.__sizeof__()

    def column_store(self) -> tuple[Array, ...]:
        return self._column_arrays


class CenteredCSR(CSR):
    """The loops sum the sparse part of each product, and this adds the rest.

    The two parts cancel where a mean is large against its deviation, which takes a filled column.
    Those are centred entry by entry, in a dense copy. `weights` tells which rows will count.
    """

    # For one that release 0.1 pickled.
    weights: Array | None = None
    _dense: Dense | None = None

    def __init__(self, plain: CSR, center: Array, weights: Array | None = None) -> None:
        super().__init__(plain.matrix)
        self.plain, self.center, self.weights = plain, center, weights
        self.shares_passes, self._square = False, np.abs(center) ** 2
        index, copy = (
            plain.shared(CSR.filled_columns) if weights is None else plain.filled_columns(weights)
        )
        self._filled = index if center[index].any() else index[:0]
        self._dense = Dense(copy, center[index]) if self._filled.size else None

    def centered(self, center: Array) -> Operator:
        return CenteredCSR(self.plain, self.center + center, self.weights)

    def _is_tiled(self, vector: Array, passes: int = 1) -> bool:
        return False

    def _split(self, x: Array, x_var: Array) -> tuple[Array, Array, Any, Any]:
        """The x and τx for the sparse loops, and what their sums lack of A x and S τx."""
        shift: Any = 0.0
        extra_var: Any = 0.0
        if self._dense is not None:
            shift, extra_var = self._dense.forward(x[self._filled], x_var[self._filled])
            x, x_var = x.copy(), x_var.copy()
            x[self._filled] = x_var[self._filled] = 0
        return x, x_var, shift - np.sum(self.center * x), extra_var + np.sum(self._square * x_var)

    def _completed(self, sums: Any, s: Array, s_var: Array) -> tuple[Array, Array]:
        gradient = sums[0] - self.center.conj() * s.sum()
        precision = sums[1] + self._square * s_var.sum()
        if s_var.min() >= 0:
            precision = np.maximum(precision, 0)
        if self._dense is not None:
            gradient[self._filled], precision[self._filled] = self._dense.adjoint(s, s_var)
        return gradient, precision

    def forward(self, x: Array, x_var: Array) -> tuple[Array, Array]:
        x, x_var, shift, extra_var = self._split(x, x_var)
        ax, p_var = super().forward(x, x_var)
        return ax + shift, np.maximum(p_var + extra_var, 0)

    def adjoint(self, s: Array, s_var: Array) -> tuple[Array, Array]:
        return self._completed(super().adjoint(s, s_var), s, s_var)

    def adjoint_times(self, s: Array) -> Array:
        return self._completed((self.plain.adjoint_times(s), 0.0), s, np.zeros(s.size))[0]

    def sweep(
        self, x: Array, x_var: Array, s: Array, channel: BoundKernel,
        shift: Any = 0.0, extra_var: Any = 0.0,
    ) -> Sweep:  # fmt: skip
        x, x_var, mean, var = self._split(x, x_var)
        out = super().sweep(x, x_var, s, channel, shift + mean, extra_var + var)
        return Sweep(*out[:4], *self._completed(out[4:], out.belief.s, out.belief.s_var))

    @property
    def nonzeros(self) -> float:
        return self.shape[0] * self.shape[1]

    def columns(self, index: Array | slice) -> Array:
        return self.plain.columns(index).toarray() - self.center[index]

    def rows(self, index: slice) -> Array:
        return self.plain.rows(index).toarray() - self.center

    def column_block(self, index: Array) -> Any:
        from scipy import sparse

        if self._dense is None or not (filled := np.isin(index, self._filled)).any():
            return SparseBlock(self.plain.column_store(), self.shape[0], index, self.center)
        exact = self._dense.columns(self._filled.searchsorted(index[filled]))
        both = sparse.hstack([self.plain.columns(index[~filled]), sparse.csc_array(exact)], "csc")
        order = np.argsort(np.argsort(filled, kind="stable"))
        return SparseBlock.of(both[:, order], np.where(filled, 0, self.center[index]))

    def panel(self, index: Array) -> Panel:
        return self.plain.panel(index).transformed(self.center[index], 1.0)

    column_store, column_store_bytes = Operator.column_store, Operator.column_store_bytes


def _pairs(x: Array, x_var: Array) -> Array:
    pairs.interleave(0, 1, x, x_var, both := np.empty(2 * x.size, x.dtype))
    return both


def _collected(sums: Array) -> tuple[Array, Array]:
    n = sums.shape[1] // 2
    gradient, precision = np.zeros(n, sums.dtype), np.zeros(n)
    pairs.collect(0, 1, sums, gradient, precision)
    return gradient, precision
