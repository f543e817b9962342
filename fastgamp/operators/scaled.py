"""A matrix whose columns are rescaled on the fly."""

from functools import cached_property
from typing import Any

from fastgamp._runtime.arrays import Array, quotient
from fastgamp.kernels.block import BoundKernel
from fastgamp.operators.base import DenseView, Operator, Sweep
from fastgamp.operators.columns.panel import Panel


class Scaled(Operator):
    """A·diag(scale)."""

    def __init__(self, A: Operator, scale: Array) -> None:
        self.A, self.scale, self._square = A, scale, scale**2
        self.shape, self.is_complex, self.entries = A.shape, A.is_complex, A.entries
        self.is_explicit, self.is_sparse = A.is_explicit, A.is_sparse
        self.is_compact, self.is_out_of_core = A.is_compact, A.is_out_of_core

    def forward(self, x: Array, x_var: Array) -> tuple[Array, Array]:
        return self.A.forward(x * self.scale, x_var * self._square)

    def adjoint(self, s: Array, s_var: Array) -> tuple[Array, Array]:
        gradient, precision = self.A.adjoint(s, s_var)
        return gradient * self.scale, precision * self._square

    def sweep(
        self, x: Array, x_var: Array, s: Array, channel: BoundKernel,
        shift: Any = 0.0, extra_var: Any = 0.0,
    ) -> Sweep:  # fmt: skip
        out = self.A.sweep(x * self.scale, x_var * self._square, s, channel, shift, extra_var)
        return out._replace(
            gradient=out.gradient * self.scale, precision=out.precision * self._square
        )

    def centered(self, center: Array) -> Operator:
        return Scaled(self.A.centered(quotient(center, self.scale)), self.scale)

    @cached_property
    def column_energy(self) -> Array:
        return self.A.column_energy * self._square

    @property
    def nonzeros(self) -> float:
        return self.A.nonzeros

    def columns(self, index: Array | slice) -> Any:
        return self.A.columns(index) * self.scale[index]

    def rows(self, index: slice) -> Any:
        return self.A.rows(index) * self.scale

    def dense_view(self) -> DenseView | None:
        view = self.A.dense_view()
        return view and view._replace(scale=view.scale * self.scale)

    def panel(self, index: Array) -> Panel:
        return self.A.panel(index).transformed(0.0, self.scale[index])

    @property
    def edges(self) -> list[int]:
        return self.A.edges

    def column_block(self, index: Array) -> Any:
        return self.A.column_block(index).scaled(self.scale[index])
