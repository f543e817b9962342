"""The groups in a working set: their columns, turned to be orthogonal, and their Gram matrix."""

from contextlib import nullcontext
from typing import Any

import numpy as np

from fastgamp._runtime.arrays import Array, densely
from fastgamp._runtime.compile import loop
from fastgamp._runtime.threads import serial_blas
from fastgamp.kernels.groups import Groups
from fastgamp.operators.base import Operator

# A direction within a group that has less than this share of its largest energy is rounding.
_NULL = 1e-14
_ROOM = 4
# The multiplications from which BLAS gains by its threads.
_WORTH_THREADS = 1e8


class Members:
    """A rotation within a group leaves its norm alone. The rows of A are scaled by `roots`."""

    def __init__(self, A: Operator, groups: Groups, roots: Array, dtype: Any) -> None:
        self.A, self.groups, self.roots, self.sizes = A, groups, roots, groups.sizes
        self.dtype = dtype
        self.clear()

    def clear(self) -> None:
        self.chosen = self.index = np.zeros(0, np.intp)
        self.starts = np.zeros(1, np.intp)
        self.columns = np.zeros((0, self.roots.size), self.dtype)
        """The turned columns lie in rows. This and `gram` have room to spare."""
        self.gram = np.zeros((0, 0), self.dtype)
        self.turns = np.zeros((0, self.sizes.max()), self.dtype)
        """For each of them, its weights on the columns of its group."""

    def add(self, groups: Array, most: int) -> None:
        """`most` is the width beyond which no room may be reserved."""
        groups = groups[np.argsort(self.sizes[groups], kind="stable")]
        sizes, old = self.sizes[groups], self.index.size
        first = (self.groups.starts[groups] - sizes.cumsum() + sizes).repeat(sizes)
        index, width = self.groups.members[first + np.arange(first.size)], old + first.size
        if width > len(self.gram):
            # Pages that are never written cost nothing.
            room, earlier = max(width, min(_ROOM * width, most)), (self.columns, self.gram)
            self.columns = np.empty((room, self.roots.size), self.dtype)
            self.gram = np.empty((room, room), self.dtype)
            self.columns[:old], self.gram[:old, :old] = earlier[0][:old], earlier[1][:old, :old]
        new, gram = self.columns[old:width], self.gram[:width, :width]
        np.multiply(densely(self.A.columns(index)).T, self.roots, out=new)
        is_small = new.size * width < _WORTH_THREADS
        with serial_blas if is_small else nullcontext():
            turns = _make_orthogonal(new, sizes, self.turns.shape[1])
            np.matmul(new.conj(), new.T, out=gram[old:, old:])
            np.matmul(new.conj(), self.columns[:old].T, out=gram[old:, :old])
        gram[:old, old:] = gram[old:, :old].conj().T
        self.chosen, self.index = np.append(self.chosen, groups), np.append(self.index, index)
        self.starts = np.append(self.starts, old + sizes.cumsum())
        self.turns = np.vstack([self.turns, turns])

    def turned(self, rows: Array) -> Array:
        """The members' rows of x or of a gradient, in the Gram matrix's basis, transposed."""
        _turn(self.turns, self.starts, own := rows[self.index], out := np.zeros_like(own), False)
        return out.T

    def unturned(self, own: Array) -> Array:
        _turn(self.turns, self.starts, own := own.T.copy(), out := np.zeros_like(own), True)
        return out

    def times(self, own: Array) -> Array:
        """A x, from the members' x as `turned` gives it."""
        return (own @ self.columns[: self.index.size] / self.roots).T


def _make_orthogonal(columns: Array, sizes: Array, widest: int) -> Array:
    """Turn each group, in place. The groups come in order of size."""
    turns, start = np.zeros((len(columns), widest), columns.dtype), 0
    turns[:, 0] = 1
    for size, count in zip(*np.unique(sizes, return_counts=True), strict=True):
        span, start = slice(start, start + count * size), start + count * size
        if size > 1:
            blocks = columns[span].reshape(count, size, -1)
            values, vectors = np.linalg.eigh(blocks.conj() @ blocks.mT)
            blocks[:] = (vectors * (values > _NULL * values[:, -1:])[:, None]).mT @ blocks
            turns[span, :size] = vectors.mT.reshape(-1, size)
    return turns


@loop
def _turn(turns: Array, starts: Array, rows: Array, out: Array, back: bool) -> None:
    for g in range(starts.size - 1):
        for j in range(starts[g], starts[g + 1]):
            for t in range(starts[g], starts[g + 1]):
                weight = turns[t, j - starts[g]] if back else turns[j, t - starts[g]].conjugate()
                for c in range(rows.shape[1]):
                    out[j, c] += weight * rows[t, c]
