"""A dense real matrix with missing entries, each of which reads as a value of its column's own."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from fastgamp._runtime.arrays import Array, read_only
from fastgamp._runtime.compile import inlined, loop
from fastgamp._runtime.threads import parts_for, run, share
from fastgamp.operators.base import Operator
from fastgamp.operators.columns.panel import Panel, dense_panel, from_calls
from fastgamp.operators.dense.matrix import Dense, is_mapped, storage_type
from fastgamp.operators.entries import widen

_BAND_ENTRIES = 1_000_000


class Masked(Operator):
    """`matrix - center`, with `fill` where the matrix has NaN or `code`."""

    def __init__(self, matrix: Array, code: float, center: Array, fill: Array) -> None:
        self.matrix, self.code, self.center, self.fill = read_only(matrix), code, center, fill
        self.shape, self.entries, self.is_complex = matrix.shape, matrix.size, False
        self.is_out_of_core = is_mapped(matrix)
        self.is_compact = matrix.itemsize <= 2 or self.is_out_of_core

    @classmethod
    def by_means(cls, matrix: Array, code: float) -> "Masked":
        """The matrix whose missing entries are their columns' means, or 0 if all are missing."""
        (m, n), ones = matrix.shape, np.ones(len(matrix))
        sums, with_ones = (cls(matrix, code, np.zeros(n), np.full(n, fill)) for fill in (0.0, 1.0))
        known = m - with_ones._products(ones, ones, True, counts=True)[0]
        means = sums.adjoint(ones, ones)[0] / np.maximum(known, 1)
        return cls(matrix, code, np.zeros(n), np.where(np.isfinite(means), means, 0.0))

    def centered(self, center: Array) -> Operator:
        return Masked(self.matrix, self.code, self.center + center, self.fill - center)

    def _bands(self) -> Iterator[tuple[slice, Array, bool]]:
        """Rows as the loops read them, and whether they are transposed."""
        matrix, dtype = self.matrix, storage_type(self.matrix.dtype)
        if matrix.dtype == dtype and matrix.flags.forc and matrix.flags.aligned:
            is_transposed = not matrix.flags.c_contiguous
            yield slice(None), Dense(matrix.T if is_transposed else matrix).raw, is_transposed
            return
        height = max(8, _BAND_ENTRIES // self.shape[1])
        for top in range(0, self.shape[0], height):
            rows = slice(top, top + height)
            yield rows, Dense(np.array(matrix[rows], dtype, order="C")).raw, False

    def _products(self, v: Array, v_var: Array, adjoint: bool, counts: bool = False) -> Any:
        """With `counts`, the entries that are known read as 0."""
        if v.dtype.kind == "c":
            real, imag = (self._products(part.copy(), v_var, adjoint) for part in (v.real, v.imag))
            return real[0] + 1j * imag[0], real[1]
        out = np.zeros((2, self.shape[adjoint]))
        for rows, raw, is_transposed in self._bands():
            given = (v[rows], v_var[rows]) if adjoint else (v, v_var)
            target = out if adjoint else out[:, rows]
            worker = _gather if adjoint == is_transposed else _scatter
            entries = raw, is_transposed, self.code, self.center, self.fill, 1.0 - counts
            run(worker, parts_for(raw.size), *entries, *given, target[0], target[1])
        return out[0], out[1]

    def forward(self, x: Array, x_var: Array) -> tuple[Array, Array]:
        return self._products(x, x_var, False)

    def adjoint(self, s: Array, s_var: Array) -> tuple[Array, Array]:
        return self._products(s, s_var, True)

    def _filled(self, picked: Array, columns: Array | slice) -> Array:
        wide = picked.astype(float)
        is_missing = (wide == self.code) | np.isnan(wide)
        return np.where(is_missing, self.fill[columns], wide - self.center[columns])

    def columns(self, index: Array | slice) -> Array:
        return self._filled(self.matrix[:, index], index)

    def rows(self, index: slice) -> Array:
        return self._filled(self.matrix[index], slice(None))

    def panel(self, index: Array) -> Panel:
        if self.matrix.dtype == np.int8 and self.matrix.flags.forc:
            _, raw, is_transposed = next(self._bands())
            calls = dense_panel(raw, is_transposed, index).values
            if own := from_calls(calls, self.code, (self.fill + self.center)[index]):
                return own.transformed(self.center[index], 1.0)
        return super().panel(index)


@inlined
def _entry(stored: Any, code: float, center: float, fill: float, known: float) -> float:
    a = widen(stored)
    return fill if a == code or a != a else known * (a - center)


@loop
def _gather(
    part: int, parts: int, raw: Array, by_line: bool, code: float, center: Array, fill: Array,
    known: float, v: Array, v_var: Array, out: Array, out_var: Array,
) -> None:  # fmt: skip
    """Multiply each line of `raw` by v. `by_line` says whether lines are the matrix's columns."""
    start, stop = share(len(raw), part, parts)
    for k in range(start, stop):
        line, first, second = raw[k], 0.0, 0.0
        own, own_fill = (center[k], fill[k]) if by_line else (0.0, 0.0)
        for i in range(line.size if by_line else 0):
            a = _entry(line[i], code, own, own_fill, known)
            first, second = first + a * v[i], second + a * a * v_var[i]
        for i in range(0 if by_line else line.size):
            a = _entry(line[i], code, center[i], fill[i], known)
            first, second = first + a * v[i], second + a * a * v_var[i]
        out[k], out_var[k] = out[k] + first, out_var[k] + second


@loop
def _scatter(
    part: int, parts: int, raw: Array, by_line: bool, code: float, center: Array, fill: Array,
    known: float, v: Array, v_var: Array, out: Array, out_var: Array,
) -> None:  # fmt: skip
    """Add up the lines of `raw`, each times its v."""
    start, stop = share(raw.shape[1], part, parts)
    first, second = out[start:stop], out_var[start:stop]
    centers, fills = center[start:stop], fill[start:stop]
    for k in range(len(raw)):
        line, weight, weight_var = raw[k, start:stop], v[k], v_var[k]
        own, own_fill = (center[k], fill[k]) if by_line else (0.0, 0.0)
        for i in range(line.size if by_line else 0):
            a = _entry(line[i], code, own, own_fill, known)
            first[i], second[i] = first[i] + a * weight, second[i] + a * a * weight_var
        for i in range(0 if by_line else line.size):
            a = _entry(line[i], code, centers[i], fills[i], known)
            first[i], second[i] = first[i] + a * weight, second[i] + a * a * weight_var
