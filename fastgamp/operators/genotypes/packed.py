"""Calls of two bits, four to a byte and column after column, as in a PLINK .bed file."""

from typing import Any

import numpy as np

from fastgamp._runtime.arrays import Array, read_only
from fastgamp._runtime.compile import inlined, loop
from fastgamp._runtime.threads import parts_for, run, share
from fastgamp.operators.base import Operator
from fastgamp.operators.columns.panel import CALL_UNIT, Panel

MISSING = 1
COUNTS = np.array([2.0, 0.0, 1.0, 0.0])
"""The copies of the first allele that each code stands for."""


class Packed(Operator):
    """Entry (i, j) is ``values[j, code]``, where the code lies in ``bits[j, i // 4]``."""

    is_complex = False
    is_compact = is_out_of_core = True

    def __init__(self, bits: Array, m: int, values: Array) -> None:
        self.bits, self.values = read_only(bits), values
        self.shape, self.entries = (m, len(bits)), m * len(bits)

    @classmethod
    def by_means(cls, bits: Array, m: int) -> "Packed":
        """Allele counts, in which a missing call is its column's mean."""
        known, sums = (
            cls(bits, m, np.tile(values, (len(bits), 1))).column_totals[0]
            for values in (1.0 * (np.arange(4) != MISSING), COUNTS)
        )
        values = np.tile(COUNTS, (len(bits), 1))
        values[:, MISSING] = sums / np.maximum(known, 1)
        return cls(bits, m, values)

    def centered(self, center: Array) -> Operator:
        return Packed(self.bits, self.shape[0], self.values - center[:, None])

    def forward(self, x: Array, x_var: Array) -> tuple[Array, Array]:
        if x.dtype.kind == "c":
            real, imag = (self.forward(part.copy(), x_var) for part in (x.real, x.imag))
            return real[0] + 1j * imag[0], real[1]
        planes = np.zeros((2, 4, self.bits.shape[1]))
        run(_scatter, parts_for(self.entries), self.bits, self.values, x, x_var, planes)
        ax, p_var = (plane.T.ravel()[: self.shape[0]] for plane in planes)
        return ax, p_var

    def adjoint(self, s: Array, s_var: Array) -> tuple[Array, Array]:
        if s.dtype.kind == "c":
            real, imag = (self.adjoint(part.copy(), s_var) for part in (s.real, s.imag))
            return real[0] + 1j * imag[0], real[1]
        padded, out = np.zeros((2, 4 * self.bits.shape[1])), np.empty((2, self.shape[1]))
        padded[:, : s.size] = s, s_var
        planes = np.ascontiguousarray(padded.reshape(2, -1, 4).transpose(0, 2, 1))
        run(_gather, parts_for(self.entries), self.bits, self.values, planes, out)
        return out[0], out[1]

    def _decoded(self, bits: Array, values: Array) -> Array:
        codes = (bits[..., None] >> np.arange(0, 8, 2, dtype=np.uint8)) & 3
        return np.take_along_axis(values, codes.reshape(len(bits), 4 * bits.shape[1]), 1).T

    def columns(self, index: Array | slice) -> Array:
        return self._decoded(self.bits[index], self.values[index])[: self.shape[0]]

    def rows(self, index: slice) -> Array:
        top, bottom, _ = index.indices(self.shape[0])
        rows = self._decoded(self.bits[:, top // 4 : (bottom + 3) // 4], self.values)
        return rows[top % 4 :][: max(bottom - top, 0)]

    def panel(self, index: Array) -> Panel:
        values = self.values[index]
        # Relative to one copy of the allele, on which any centring falls.
        offset = values[:, 2]
        table = np.rint(CALL_UNIT * (values - offset[:, None])).astype(np.int8).view(np.uint8)
        out = np.empty((index.size, self.shape[0]), np.int8)
        run(_unpack, parts_for(out.size), self.bits, index, table, out)
        return Panel(read_only(out), np.full(index.size, 1 / CALL_UNIT), offset)


@inlined
def _value(byte: Any, place: int, values: Any) -> Any:
    low, high = byte & (1 << 2 * place), byte & (2 << 2 * place)
    return (values[3] if low else values[2]) if high else (values[1] if low else values[0])


@inlined
def _four(values: Array, j: int) -> Any:
    return values[j, 0], values[j, 1], values[j, 2], values[j, 3]


@loop
def _gather(part: int, parts: int, bits: Array, values: Array, planes: Array, out: Array) -> None:
    """A plane holds every fourth row, so that the loops run along the bytes."""
    start, stop = share(len(bits), part, parts)
    for j in range(start, stop):
        line, own, first, second = bits[j], _four(values, j), 0.0, 0.0
        for place in range(4):
            s, s_var = planes[0, place], planes[1, place]
            for k in range(line.size):
                a = _value(line[k], place, own)
                first, second = first + a * s[k], second + a * a * s_var[k]
        out[0, j], out[1, j] = first, second


@loop
def _scatter(
    part: int, parts: int, bits: Array, values: Array, x: Array, x_var: Array, planes: Array
) -> None:
    start, stop = share(bits.shape[1], part, parts)
    for j in range(len(bits)):
        line, own, weight, weight_var = bits[j, start:stop], _four(values, j), x[j], x_var[j]
        for place in range(4 if weight != 0.0 or weight_var != 0.0 else 0):
            ax, p_var = planes[0, place, start:stop], planes[1, place, start:stop]
            for k in range(line.size):
                a = _value(line[k], place, own)
                ax[k], p_var[k] = ax[k] + a * weight, p_var[k] + a * a * weight_var


@loop
def _unpack(part: int, parts: int, bits: Array, index: Array, table: Array, out: Array) -> None:
    start, stop = share(index.size, part, parts)
    whole = out.shape[1] // 4
    for k in range(start, stop):
        line, own, target = bits[index[k]], _four(table, k), out[k]
        for b in range(whole):
            byte = line[b]
            target[4 * b], target[4 * b + 1] = _value(byte, 0, own), _value(byte, 1, own)
            target[4 * b + 2], target[4 * b + 3] = _value(byte, 2, own), _value(byte, 3, own)
        for i in range(4 * whole, target.size):
            target[i] = _value(line[whole], i % 4, own)
