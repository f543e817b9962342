"""Dense matrices in either memory order, read where they lie."""

import mmap
from typing import Any

import numpy as np

from fastgamp._runtime.arrays import Array, read_only
from fastgamp._runtime.calls import Calls, invoke
from fastgamp._runtime.threads import in_parts, parts_for, run
from fastgamp.kernels.block import Belief, BoundKernel
from fastgamp.operators.base import DenseView, Operator, Sweep
from fastgamp.operators.dense import ahead, loops, many, single
from fastgamp.operators.products import LONG_PASS, Products

# As NumPy's characters: three floats, two complex types, int8, uint8, int16 and bool.
_SWEPT_AS_STORED = "efdFDbBh?"
_CARRIERS = {"?": np.uint8, "e": np.uint16}


def storage_type(dtype: np.dtype[Any]) -> np.dtype[Any]:
    """The type in which a matrix of `dtype` is swept."""
    if dtype.char in _SWEPT_AS_STORED:
        return dtype.newbyteorder("=")
    return np.dtype(complex if dtype.kind == "c" else np.float32 if dtype.itemsize == 2 else float)


def is_mapped(array: Any) -> bool:
    """Whether an array is a view of a file."""
    while isinstance(array, np.ndarray | memoryview):
        array = array.base if isinstance(array, np.ndarray) else array.obj
    return isinstance(array, mmap.mmap)


def _total(shares: Array) -> Array:
    return shares[0] if len(shares) == 1 else shares.sum(axis=0)


def _view(matrix: Array, transposed: bool, center: Any) -> DenseView | None:
    n = matrix.shape[not transposed]
    view = DenseView(matrix, transposed, np.zeros(n) if center is None else center, np.ones(n))
    return None if matrix.dtype.kind == "c" else view


class Dense(Operator):
    """A C-ordered matrix, less a `center` for each column or `offsets` for each row."""

    def __init__(self, matrix: Array, center: Any = None, offsets: Any = None) -> None:
        self.matrix, self.center, self.offsets = read_only(matrix), center, offsets
        self.raw = self.matrix.view(_CARRIERS.get(matrix.dtype.char, matrix.dtype))
        """The matrix as the compiled loops take it."""
        self._stored = self.raw, center, offsets
        self.is_out_of_core = is_mapped(matrix)
        self.is_compact = matrix.itemsize <= 2 or self.is_out_of_core
        self.is_plain = center is None and offsets is None
        self.shape = matrix.shape
        self.is_complex = matrix.dtype.kind == "c"
        self.entries = matrix.size
        self.shares_passes = matrix.size >= 1e6 and self.is_plain and not self.is_complex

    def centered(self, center: Array) -> Operator:
        return Dense(self.matrix, center if self.center is None else center + self.center)

    def forward(self, x: Array, x_var: Array) -> tuple[Array, Array]:
        ax, p_var = np.zeros(self.shape[0], x.dtype), np.zeros(self.shape[0])
        run(loops.forward, parts_for(self.entries), *self._stored, x, x_var, ax, p_var)
        return ax, p_var

    def adjoint(self, s: Array, s_var: Array) -> tuple[Array, Array]:
        gradient, precision = self._accumulators(s.dtype)
        run(loops.adjoint, len(gradient), *self._stored, s, s_var, gradient, precision)
        return _total(gradient), _total(precision)

    def sweep(
        self, x: Array, x_var: Array, s: Array, channel: BoundKernel,
        shift: Any = 0.0, extra_var: Any = 0.0,
    ) -> Sweep:  # fmt: skip
        ax, p, p_var, means, reals = self._blank_sweep(x.dtype, shift, extra_var)
        gradient, precision = self._accumulators(x.dtype)
        run(
            loops.sweep, len(gradient), *self._stored, x, x_var, s, channel.address,
            channel.table, ax, p, p_var, means, reals, gradient, precision, False,
        )  # fmt: skip
        return Sweep(ax, p, p_var, Belief(means, reals), _total(gradient), _total(precision))

    def prepared(self, calls: Calls, name: str, on: Products, channel: Any) -> int:
        if type(self).sweep is not Dense.sweep:
            return super().prepared(calls, name, on, channel)
        if name == "times":
            arguments: Any = on.x, on.x_var, on.ax, np.zeros(self.shape[0])
        elif name == "adjoint_times":
            arguments = on.s, np.zeros(self.shape[0]), on.gradient, on.precision
        else:
            arguments = on.x, on.x_var, on.s, channel.address, channel.table, on.ax
            arguments += (*on.channel[:4], on.gradient, on.precision, False)
        worker = {"times": loops.forward, "adjoint_times": loops.adjoint}.get(name, loops.sweep)
        handle = in_parts(calls, worker, len(on.gradient), *self._stored, *arguments)
        return calls.interruptible(handle) if self.entries > LONG_PASS else handle

    def single_copy(self) -> single.Copy | None:
        is_small = self.entries <= single.MOST_ENTRIES and type(self) is Dense
        if self.is_complex or self.is_compact or not (is_small and self.is_plain):
            return None
        copy, calls = single.Copy.empty(self.shape), Calls()
        invoke(copy.filling(calls, self.matrix, np.empty((len(copy.gradient), self.shape[1]))))
        return copy

    @property
    def parts(self) -> int:
        """A thread gets eight rows at least."""
        return min(parts_for(self.entries), 1 + self.shape[0] // 8)

    def _accumulators(self, dtype: Any) -> tuple[Array, Array]:
        """Each thread's own share of Aᴴs and Sᵀτs."""
        shape = self.parts, self.shape[1]
        return np.zeros(shape, dtype), np.zeros(shape)

    def columns(self, index: Array | slice) -> Array:
        picked = self.matrix[:, index] if isinstance(index, slice) else self.matrix.take(index, 1)
        return self._shifted(picked, slice(None), index)

    def rows(self, index: Array | slice) -> Array:
        return self._shifted(self.matrix[index], index, slice(None))

    def _shifted(self, picked: Array, rows: Array | slice, columns: Array | slice) -> Array:
        if self.center is not None:
            return picked - self.center[columns]
        if self.offsets is not None:
            return picked - self.offsets[rows, None]
        return np.asarray(picked, self.wide_type)

    def multiply(self, means: Array, variances: Array | None, adjoint: bool) -> Any:
        return many.multiply(self.raw, means, variances, adjoint)

    def dense_view(self) -> DenseView | None:
        return _view(self.raw, False, self.center)

    @property
    def column_store_bytes(self) -> float:
        return self.matrix.nbytes if self.is_plain else super().column_store_bytes

    def column_store(self) -> Array:
        if not self.is_plain:
            return super().column_store()
        return read_only(np.ascontiguousarray(self.raw.T))


class ColumnMajor(Operator):
    """A Fortran-ordered matrix. Its transpose is C-ordered, so a lone sweep takes two passes."""

    def __init__(self, matrix: Array, center: Any = None) -> None:
        self.transpose, self.center = Dense(matrix.T, offsets=center), center
        self.shape = matrix.shape
        self.is_complex, self.is_compact = self.transpose.is_complex, self.transpose.is_compact
        self.entries, self.shares_passes = matrix.size, self.transpose.shares_passes
        self.is_out_of_core = self.transpose.is_out_of_core

    def centered(self, center: Array) -> Operator:
        total = center if self.center is None else center + self.center
        return ColumnMajor(self.transpose.matrix.T, total)

    def multiply(self, means: Array, variances: Array | None, adjoint: bool) -> Any:
        return self.transpose.multiply(means, variances, not adjoint)

    def dense_view(self) -> DenseView | None:
        return _view(self.transpose.raw, True, self.center)

    def forward(self, x: Array, x_var: Array) -> tuple[Array, Array]:
        ax, p_var = self.transpose.adjoint(x.conj(), x_var)
        return ax.conj(), p_var

    def adjoint(self, s: Array, s_var: Array) -> tuple[Array, Array]:
        gradient, precision = self.transpose.forward(s.conj(), s_var)
        return gradient.conj(), precision

    def sweeping_ahead(self, calls: Calls, on: Products, channel: Any, prior: Any) -> int:
        if self.shape[0] < ahead.FEWEST_ROWS:
            return 0
        own = self.transpose
        return ahead.sweeping(calls, own._stored, own.parts, on, channel, prior)

    def columns(self, index: Array | slice) -> Array:
        return self.transpose.rows(index).T

    def rows(self, index: slice) -> Array:
        return self.transpose.columns(index).T

    @property
    def column_store_bytes(self) -> float:
        return 0 if self.center is None else super().column_store_bytes

    def column_store(self) -> Array:
        return self.transpose.raw if self.center is None else super().column_store()
