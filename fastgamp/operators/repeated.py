"""One matrix on every column of x, as a single operator on x and z flattened by rows."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from fastgamp._runtime.arrays import Array, densely
from fastgamp._runtime.calls import Calls
from fastgamp.operators.base import DenseView, Operator
from fastgamp.operators.dense import skinny
from fastgamp.operators.dense.matrix import Dense
from fastgamp.operators.products import LONG_PASS, Products

# The most by which a column's squared mean may exceed its variance.
_OFF_CENTRE = 1e4


class Repeated(Operator):
    """A ⊗ I. Its prepared sweep may pool the variances over the columns: see `skinny`."""

    def __init__(self, A: Operator, copies: int) -> None:
        self.A, self.copies = A, copies
        self.shape, self.entries = (A.shape[0] * copies, A.shape[1] * copies), A.entries * copies
        self.is_complex, self.is_explicit, self.rounding = A.is_complex, A.is_explicit, A.rounding
        self.is_sparse, self.is_compact = A.is_sparse, A.is_compact
        self._matrix = A.raw if type(A) is Dense and A.is_plain and not A.is_complex else None

    @property
    def of_one_column(self) -> Operator:
        return self.A

    def _each(self, means: Array, variances: Array | None, adjoint: bool) -> Any:
        """The products of the means, and of the variances unless they are None."""
        A, k = self.A, self.copies
        rows = np.ascontiguousarray(means.reshape(-1, k).T)
        spreads = None if variances is None else np.ascontiguousarray(variances.reshape(-1, k).T)
        if A.shares_passes and rows.dtype == float:
            products = A.multiply(rows, spreads, adjoint)
        elif spreads is None:
            products = np.array(list(map(A.adjoint_times if adjoint else A.times, rows))), None
        else:
            pairs = map(A.adjoint if adjoint else A.forward, rows, spreads)
            products = tuple(map(np.array, zip(*pairs, strict=True)))
        return tuple(None if each is None else each.T.ravel() for each in products)

    def _both(self, means: Array, variances: Array, adjoint: bool) -> tuple[Array, Array]:
        if variances.min() < variances.max():
            return self._each(means, variances, adjoint)
        if not variances[0]:
            return self._plain(means, adjoint), np.zeros(self.shape[adjoint])
        energy = self.column_energy if adjoint else self.row_energy
        return self._plain(means, adjoint), variances[0] * energy

    def _plain(self, means: Array, adjoint: bool) -> Array:
        view, columns = self._view, means.reshape(-1, self.copies)
        if view is None or means.dtype != float:
            return self._each(means, None, adjoint)[0]
        if adjoint:
            product = skinny.multiply(view.matrix, columns, not view.transposed)
            if view.center.any():
                product -= np.outer(view.center, np.einsum("ik->k", columns))
            return (product if (view.scale == 1).all() else product * view.scale[:, None]).ravel()
        columns = columns * view.scale[:, None]
        product = skinny.multiply(view.matrix, columns, view.transposed)
        return (product - np.einsum("j,jk->k", view.center, columns)).ravel()

    @cached_property
    def _view(self) -> DenseView | None:
        """The entries, unless taking their centre out afterwards would cancel too many digits."""
        view, energy = self.A.dense_view(), self.A.column_energy
        if view is None or np.any(
            (view.center * view.scale) ** 2 * self.A.shape[0] > _OFF_CENTRE * energy
        ):
            return None
        return view

    def forward(self, x: Array, x_var: Array) -> tuple[Array, Array]:
        return self._both(x, x_var, False)

    def adjoint(self, s: Array, s_var: Array) -> tuple[Array, Array]:
        return self._both(s, s_var, True)

    def prepared(self, calls: Calls, name: str, on: Products, channel: Any) -> int:
        if self._matrix is None or on.x.dtype != float:
            return super().prepared(calls, name, on, channel)
        handle = skinny.prepared(calls, name, self._matrix, self.A.column_energy, on, channel)
        return calls.interruptible(handle) if self.entries > LONG_PASS else handle

    def single_copy(self) -> skinny.Copy | None:
        view = self.A.dense_view()
        if view is None or self.is_compact or self.A.entries > skinny.MOST_COPIED:
            return None
        return skinny.Copy.of(view, self.A.column_energy)

    @cached_property
    def column_energy(self) -> Array:
        return self.A.column_energy.repeat(self.copies)

    @cached_property
    def row_energy(self) -> Array:
        return self.A.row_energy.repeat(self.copies)

    @property
    def nonzeros(self) -> float:
        return self.A.nonzeros * self.copies

    def check_finite(self) -> None:
        self.A.check_finite()

    def columns(self, index: Array | slice) -> Any:
        own, copy = np.divmod(np.arange(self.shape[1])[index], self.copies)
        return self._spread(densely(self.A.columns(own)), copy)

    def rows(self, index: slice) -> Any:
        own, copy = np.divmod(np.arange(self.shape[0])[index], self.copies)
        picked = densely(self.A.rows(slice(own.min(), own.max() + 1)))[own - own.min()]
        return self._spread(picked.T, copy).T

    def _spread(self, columns: Array, copy: Array) -> Any:
        """Each column, on the rows of its own copy."""
        height, width = columns.shape
        rows = np.arange(height) * self.copies + copy[:, None]
        arrays = columns.T.ravel(), rows.ravel(), np.arange(width + 1) * height
        return sparse.csc_array(arrays, shape=(height * self.copies, width))
