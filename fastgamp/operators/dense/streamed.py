"""A memory map that the compiled loops cannot read where it lies."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from fastgamp._runtime.arrays import Array
from fastgamp.kernels.block import BoundKernel
from fastgamp.operators.base import Operator, Sweep, of_rows
from fastgamp.operators.dense.matrix import Dense, storage_type

_BAND_ENTRIES = 1_000_000


class Streamed(Operator):
    """Each pass converts a band of rows at a time: for a strided map, or one of another type."""

    is_compact = is_out_of_core = True

    def __init__(self, matrix: Array, center: Any = None) -> None:
        self.matrix, self.center = matrix, center
        self.shape, self.entries = matrix.shape, matrix.size
        self.is_complex = matrix.dtype.kind == "c"

    def centered(self, center: Array) -> Operator:
        return Streamed(self.matrix, center if self.center is None else center + self.center)

    def _bands(self) -> Iterator[tuple[slice, Dense]]:
        height = max(8, _BAND_ENTRIES // self.shape[1])
        for top in range(0, self.shape[0], height):
            rows = slice(top, top + height)
            band = np.array(self.matrix[rows], storage_type(self.matrix.dtype), order="C")
            yield rows, Dense(band, self.center)

    def forward(self, x: Array, x_var: Array) -> tuple[Array, Array]:
        ax, p_var = zip(*(band.forward(x, x_var) for _, band in self._bands()), strict=True)
        return np.concatenate(ax), np.concatenate(p_var)

    def adjoint(self, s: Array, s_var: Array) -> tuple[Array, Array]:
        gradient, precision = np.zeros(self.shape[1], s.dtype), np.zeros(self.shape[1])
        for rows, band in self._bands():
            own = band.adjoint(s[rows], s_var[rows])
            gradient, precision = gradient + own[0], precision + own[1]
        return gradient, precision

    def sweep(
        self, x: Array, x_var: Array, s: Array, channel: BoundKernel,
        shift: Any = 0.0, extra_var: Any = 0.0,
    ) -> Sweep:  # fmt: skip
        return Sweep.stacked(
            band.sweep(x, x_var, s[rows], channel.take(rows), *of_rows(rows, shift, extra_var))
            for rows, band in self._bands()
        )

    def columns(self, index: Array | slice) -> Array:
        picked: Array = np.array(self.matrix[:, index], self.wide_type)
        return picked if self.center is None else picked - self.center[index]

    def rows(self, index: slice) -> Array:
        picked: Array = np.array(self.matrix[index], self.wide_type)
        return picked if self.center is None else picked - self.center
