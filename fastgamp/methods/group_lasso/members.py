"""The groups in a working set: their columns, turned to be orthogonal, and their Gram matrix."""

from typing import Any

import numpy as np

from fastgamp._runtime.arrays import Array, densely
from fastgamp._runtime.compile import loop
from fastgamp.kernels.groups import Groups
from fastgamp.operators.base import Operator

# A direction within a group that has less than this share of its largest energy is rounding.
_NULL = 1e-14


class Members:
    """A rotation within a group leaves its norm alone. The rows of A are scaled by `roots`."""

    def __init__(self, A: Operator, groups: Groups, roots: Array, dtype: Any) -> None:
        self.A, self.groups, self.roots, self.sizes = A, groups, roots, groups.sizes
        self.chosen = self.index = np.zeros(0, np.intp)
        self.columns, self.gram = np.zeros((0, A.shape[0]), dtype), np.zeros((0, 0), dtype)
        """The turned columns lie in rows."""
        self.turns = np.zeros((0, self.sizes.max()), dtype)
        """For each of them, its weights on the columns of its group."""

    @property
    def starts(self) -> Array:
        return np.concatenate([[0], self.sizes[self.chosen].cumsum()])

    def change(self, is_kept: Array, added: Array) -> None:
        kept = np.flatnonzero(is_kept.repeat(self.sizes[self.chosen]))
        added = added[np.argsort(self.sizes[added], kind="stable")]
        sizes, old = self.sizes[added], kept.size
        first = (self.groups.starts[added] - sizes.cumsum() + sizes).repeat(sizes)
        index = self.groups.members[first + np.arange(first.size)]
        columns = np.empty((old + index.size, self.roots.size), self.columns.dtype)
        self.columns.take(kept, 0, columns[:old], "clip")
        np.multiply(densely(self.A.columns(index)).T, self.roots, out=columns[old:])
        turns = _make_orthogonal(columns[old:], sizes, self.turns.shape[1])
        gram, new = np.empty((len(columns),) * 2, columns.dtype), columns[old:]
        gram[:old, :old] = self.gram.take(kept, 0).take(kept, 1)
        gram[old:, old:], gram[old:, :old] = new.conj() @ new.T, new.conj() @ columns[:old].T
        gram[:old, old:] = gram[old:, :old].conj().T
        self.chosen, self.turns = np.append(self.chosen[is_kept], added), np.vstack([self.turns[kept], turns])
        self.index, self.columns, self.gram = np.append(self.index[kept], index), columns, gram

    def turned(self, rows: Array) -> Array:
        """The members' rows of x or of a gradient, in the Gram matrix's basis, transposed."""
        _turn(self.turns, self.starts, own := rows[self.index], out := np.zeros_like(own), False)
        return out.T

    def unturned(self, own: Array) -> Array:
        _turn(self.turns, self.starts, own := own.T.copy(), out := np.zeros_like(own), True)
        return out

    def times(self, own: Array) -> Array:
        """A x, from the members' x as `turned` gives it."""
        return (own @ self.columns / self.roots).T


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
