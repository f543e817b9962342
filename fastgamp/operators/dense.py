"""Dense matrices in either memory order, read where they lie."""

from typing import Any

import numpy as np

from fastgamp._arrays import Array, read_only
from fastgamp._threads import parts_for, run
from fastgamp.kernels.block import Belief, BoundKernel
from fastgamp.operators import dense_batch, dense_loops
from fastgamp.operators.base import DenseView, Operator, Sweep


def _total(shares: Array) -> Array:
    return shares[0] if len(shares) == 1 else shares.sum(axis=0)


class Dense(Operator):
    """A C-ordered matrix, swept in one pass."""

    def __init__(self, matrix: Array) -> None:
        self.matrix = read_only(matrix)
        self.shape = matrix.shape
        self.is_complex = matrix.dtype.kind == "c"
        self.entries = matrix.size
        self.shares_passes = matrix.size >= 1e6 and not self.is_complex

    def forward(self, x: Array, x_var: Array) -> tuple[Array, Array]:
        ax, p_var = np.zeros(self.shape[0], x.dtype), np.zeros(self.shape[0])
        run(dense_loops.forward, parts_for(self.entries), self.matrix, x, x_var, ax, p_var)
        return ax, p_var

    def adjoint(self, s: Array, s_var: Array) -> tuple[Array, Array]:
        gradient, precision = self._accumulators(s.dtype)
        run(dense_loops.adjoint, len(gradient), self.matrix, s, s_var, gradient, precision)
        return _total(gradient), _total(precision)

    def sweep(
        self, x: Array, x_var: Array, s: Array, channel: BoundKernel,
        shift: Any = 0.0, extra_var: Any = 0.0,
    ) -> Sweep:  # fmt: skip
        ax, p, p_var, means, reals = self._blank_sweep(x.dtype, shift, extra_var)
        gradient, precision = self._accumulators(x.dtype)
        run(
            dense_loops.sweep, len(gradient), self.matrix, x, x_var, s, channel.address,
            channel.table, ax, p, p_var, means, reals, gradient, precision,
        )  # fmt: skip
        return Sweep(ax, p, p_var, Belief(means, reals), _total(gradient), _total(precision))

    def _accumulators(self, dtype: Any) -> tuple[Array, Array]:
        """Each thread's own share of Aᴴs and Sᵀτs. A thread gets eight rows at least."""
        shape = min(parts_for(self.entries), 1 + self.shape[0] // 8), self.shape[1]
        return np.zeros(shape, dtype), np.zeros(shape)

    def columns(self, index: Array | slice) -> Array:
        picked = self.matrix[:, index] if isinstance(index, slice) else self.matrix.take(index, 1)
        return np.asarray(picked, self.wide_type)

    def rows(self, index: slice) -> Array:
        return np.asarray(self.matrix[index], self.wide_type)

    def multiply(self, means: Array, variances: Array | None, adjoint: bool) -> Any:
        return dense_batch.multiply(self.matrix, means, variances, adjoint)

    def dense_view(self) -> DenseView | None:
        n = self.shape[1]
        return None if self.is_complex else DenseView(self.matrix, False, np.zeros(n), np.ones(n))

    def blas_adjoint(self, s: Array) -> Array:
        return s @ self.matrix if self.matrix.dtype == s.dtype == float else self.adjoint_times(s)

    @property
    def column_store_bytes(self) -> float:
        return self.matrix.nbytes

    def column_store(self) -> Array:
        return read_only(np.ascontiguousarray(self.matrix.T))


class ColumnMajor(Operator):
    """A Fortran-ordered matrix. Its transpose is C-ordered, so a sweep takes two passes."""

    def __init__(self, matrix: Array) -> None:
        self.transpose = Dense(matrix.T)
        self.shape = matrix.shape
        self.is_complex = self.transpose.is_complex
        self.entries, self.shares_passes = matrix.size, self.transpose.shares_passes

    def multiply(self, means: Array, variances: Array | None, adjoint: bool) -> Any:
        return self.transpose.multiply(means, variances, not adjoint)

    def dense_view(self) -> DenseView | None:
        n, matrix = self.shape[1], self.transpose.matrix
        return None if self.is_complex else DenseView(matrix, True, np.zeros(n), np.ones(n))

    def forward(self, x: Array, x_var: Array) -> tuple[Array, Array]:
        ax, p_var = self.transpose.adjoint(x.conj(), x_var)
        return ax.conj(), p_var

    def adjoint(self, s: Array, s_var: Array) -> tuple[Array, Array]:
        gradient, precision = self.transpose.forward(s.conj(), s_var)
        return gradient.conj(), precision

    def columns(self, index: Array | slice) -> Array:
        return np.asarray(self.transpose.matrix[index].T, self.wide_type)

    def rows(self, index: slice) -> Array:
        return self.transpose.columns(index).T

    def blas_adjoint(self, s: Array) -> Array:
        matrix = self.transpose.matrix
        return matrix @ s if matrix.dtype == s.dtype == float else self.adjoint_times(s)

    @property
    def column_store_bytes(self) -> float:
        return 0

    def column_store(self) -> Array:
        return self.transpose.matrix
