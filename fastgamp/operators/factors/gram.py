"""Gram matrices on the smaller side of A, built from panels so that A is never widened whole."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg, sparse

from fastgamp._runtime.arrays import Array
from fastgamp._runtime.memory import machine_memory
from fastgamp.operators.base import Operator

_PANEL_ENTRIES = 4_000_000


def check_fits(A: Operator, method: str, needed_bytes: float) -> None:
    """Refuse a factorisation that is impossible, or larger than the machine's memory."""
    alternative = "method='auto', or method='gamp', which needs only vectors"
    if not A.is_explicit:
        raise ValueError(
            f"{method} needs the entries of A, but A is matrix-free; use method='auto'"
        )
    memory = machine_memory()
    if needed_bytes > memory:
        raise ValueError(
            f"{method} needs {needed_bytes / 1e9:,.1f} GB to factorise A of shape {A.shape}, but "
            f"this machine has {memory / 1e9:,.1f} GB of memory; use {alternative}"
        )


def square_bytes(A: Operator) -> int:
    """The size of one matrix on the smaller side."""
    return min(A.shape) ** 2 * np.dtype(A.wide_type).itemsize


def inverse_factor(gram: Array, diagonal: Array) -> tuple[Array, Array]:
    """A lower triangle T with TᴴT = (gram + diag(diagonal))⁻¹, and that inverse's diagonal."""
    factorise, invert = linalg.get_lapack_funcs(("potrf", "trtri"), (gram,))
    total = gram.diagonal() + diagonal
    for jitter in (0.0, 1e-14, 1e-11, 1e-7):
        np.fill_diagonal(gram, total * (1 + jitter))
        factor, failed = factorise(gram, lower=True, clean=True)
        if not failed:
            factor = invert(factor, lower=True, overwrite_c=True)[0]
            return factor, np.einsum("ij,ij->j", factor, factor.conj()).real
    return gram * np.nan, diagonal * np.nan


class Panels:
    """B in slices of columns, where B is A if A is wide and Aᴴ if it is tall."""

    def __init__(self, A: Operator, is_wide: bool | None = None) -> None:
        self.A = A
        self.is_wide = A.shape[0] < A.shape[1] if is_wide is None else is_wide
        self.short, self.long = A.shape if self.is_wide else A.shape[::-1]

    def __iter__(self) -> Iterator[tuple[slice, Any]]:
        width = max(256, _PANEL_ENTRIES // self.short)
        if width >= self.long:
            yield slice(None), self._whole
            return
        for start in range(0, self.long, width):
            yield slice(start, start + width), self._read(slice(start, start + width))

    @cached_property
    def _whole(self) -> Any:
        return self._read(slice(None))

    def _read(self, span: slice) -> Any:
        panel = self.A.columns(span) if self.is_wide else self.A.rows(span).conj().T
        if not sparse.issparse(panel):
            return np.asfortranarray(panel)
        # Beyond a few percent of non-zeros, dense arithmetic on a panel is faster.
        dense = panel.nnz > 0.03 * panel.shape[0] * panel.shape[1]
        return panel.toarray(order="F") if dense else sparse.csc_array(panel)

    def gram(self, weights: Array) -> Array:
        """B·diag(weights)·Bᴴ in the lower triangle of a Fortran-ordered array."""
        total: Array = np.zeros((self.short, self.short), self.A.wide_type, order="F")
        update = linalg.get_blas_funcs("herk" if self.A.is_complex else "syrk", (total,))
        for span, panel in self:
            if sparse.issparse(panel):
                product = (panel.multiply(weights[span]) @ panel.conj().T).tocoo()
                total[product.row, product.col] += product.data
            else:
                scaled = panel * np.sqrt(weights[span])
                total = update(1.0, scaled, beta=1.0, c=total, lower=True, overwrite_c=True)
        return total

    def energies(self, triangle: Array) -> Array:
        """‖triangle·b‖² for each column b of B, where `triangle` is lower triangular."""
        result = np.empty(self.long)
        multiply = linalg.get_blas_funcs("trmm", (triangle,))
        for span, panel in self:
            if sparse.issparse(panel):
                product = (panel.T @ triangle.T).T
            else:
                product = multiply(1.0, triangle, panel, lower=True)
            result[span] = np.einsum("ij,ij->j", product, product.conj()).real
        return result
