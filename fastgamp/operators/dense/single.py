"""A single-precision copy of a matrix that fits in cache, which is swept in half of the time.

A solve sweeps the copy while that rounding is far below its residual, and ends on A itself.
"""

from typing import Any, NamedTuple

import numpy as np

from fastgamp._runtime.arrays import Array, aligned
from fastgamp._runtime.calls import Calls, call
from fastgamp._runtime.compile import inner_loop, loop
from fastgamp._runtime.norms import fill
from fastgamp._runtime.threads import in_parts, parts_for, share
from fastgamp.operators.dense import loops
from fastgamp.operators.simd import WIDTH

MOST_ENTRIES = 2**21
# Within these factors of 1 for a column's energy and for a variance, nothing leaves the range.
_ENERGY_RANGE, _VARIANCE_RANGE = 1e8, 1e14
# Smaller numbers are dropped, since subnormal ones are slow.
_LEAST_MEAN, _LEAST_VARIANCE = 1e-18, 1e-30


class Copy(NamedTuple):
    matrix: Array
    """Its rows are padded to whole vectors."""
    x: Array
    x_var: Array
    gradient: Array
    precision: Array
    is_used: Array
    """Whether the next sweep reads the copy."""

    @classmethod
    def empty(cls, shape: tuple[int, int]) -> "Copy":
        (m, n), lanes = shape, 2 * WIDTH
        width, parts = -(-n // lanes) * lanes, min(parts_for(m * n / 2), 1 + m // 8)
        x, x_var = aligned((2, width), np.float32)
        gradient, precision = aligned((2, parts, width), np.float32)
        return cls(aligned((m, width), np.float32), x, x_var, gradient, precision, np.zeros(1))

    def filling(self, calls: Calls, A: Array, energies: Array) -> int:
        """The call that copies A, and leaves each thread's share of its columns' energies."""
        return in_parts(calls, _fill, len(energies), A, self.matrix, energies)

    def sweeping(self, calls: Calls, on: Any, channel: Any, exact: int) -> int:
        """The sweep of the copy while that `is_used`, and otherwise the `exact` one."""
        arguments: Any = self.x, self.x_var, on.s, channel.address, channel.table, on.ax
        arguments += (*on.channel[:4], self.gradient, self.precision, False)
        rough = in_parts(
            calls, loops.sweep, len(self.gradient), self.matrix, None, None, *arguments
        )
        return calls.compiled(_sweep, self, on.x, on.x_var, on.gradient, on.precision, rough, exact)


@loop
def is_in_range(energy: Array, prior_var: Array, data_var: Array) -> bool:
    beyond = 0
    for j in range(energy.size):
        beyond += (energy[j] > _ENERGY_RANGE) | (0.0 < energy[j] < 1 / _ENERGY_RANGE)
        beyond += max(prior_var[j], data_var[j]) > _VARIANCE_RANGE
        beyond += min(prior_var[j], data_var[j]) < 1 / _VARIANCE_RANGE
    return not beyond


@loop
def _fill(part: int, parts: int, A: Array, copy: Array, energies: Array) -> None:
    (start, stop), energy = share(len(A), part, parts), energies[part]
    fill(energy, 0.0)
    for i in range(start, stop):
        row, target = A[i], copy[i]
        for j in range(row.size):
            target[j] = row[j]
            energy[j] += row[j] * row[j]


@inner_loop
def _sweep(
    own: Copy, x: Array, x_var: Array, gradient: Array, precision: Array, rough: int, exact: int
) -> None:
    if not own.is_used[0]:
        call(exact)
        return
    for j in range(x.size):
        own.x[j] = 0.0 if abs(x[j]) < _LEAST_MEAN else x[j]
    for j in range(x.size):
        own.x_var[j] = 0.0 if x_var[j] < _LEAST_VARIANCE else x_var[j]
    for part in range(len(own.gradient)):
        fill(own.gradient[part], 0.0)
        fill(own.precision[part], 0.0)
    call(rough)
    for part in range(len(own.gradient)):
        for j in range(x.size):
            gradient[0, j] += own.gradient[part, j]
        for j in range(x.size):
            precision[0, j] += own.precision[part, j]
