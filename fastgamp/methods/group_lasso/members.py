"""The groups in a working set: their columns, turned to be orthogonal, and their Gram matrix."""

from typing import Any

import numpy as np
from scipy import sparse

from fastgamp._runtime.arrays import Array, densely
from fastgamp.kernels.groups import Groups
from fastgamp.operators.base import Operator

# A direction within a group that has less than this share of its largest energy is rounding.
_NULL = 1e-14


class Members:
    """A rotation within a group leaves its norm alone. Rows are scaled by `roots`."""

    def __init__(self, A: Operator, groups: Groups, roots: Array, dtype: Any) -> None:
        self.A, self.groups, self.roots, self.sizes = A, groups, roots, groups.sizes
        self.chosen = self.index = np.zeros(0, np.intp)
        self.columns, self.gram = np.zeros((0, A.shape[0]), dtype), np.zeros((0, 0), dtype)
        """The weighted columns lie in rows, as they are before the rotation."""
        self.turn: Any = sparse.csr_array((0, 0), dtype=dtype) if self.sizes.max() > 1 else None

    @property
    def starts(self) -> Array:
        return np.concatenate([[0], self.sizes[self.chosen].cumsum()])

    def change(self, is_kept: Array, added: Array) -> None:
        kept = np.flatnonzero(is_kept.repeat(self.sizes[self.chosen]))
        added = added[np.argsort(self.sizes[added], kind="stable")]
        sizes = self.sizes[added]
        first = (self.groups.starts[added] - sizes.cumsum() + sizes).repeat(sizes)
        index = self.groups.members[first + np.arange(first.size)]
        columns = np.empty((kept.size + index.size, self.roots.size), self.columns.dtype)
        self.columns.take(kept, 0, columns[: kept.size], "clip")
        np.multiply(densely(self.A.columns(index)).T, self.roots, out=columns[kept.size :])
        cross = columns[kept.size :].conj() @ columns.T
        if self.turn is not None:
            turn, energies = _rotation(cross[:, kept.size :], sizes)
            self.turn = sparse.block_diag([self.turn[kept][:, kept], turn], "csr")
            cross = (turn.conj().T @ cross) @ self.turn
            cross[energies == 0], cross[:, kept.size :][:, energies == 0] = 0, 0
        gram = np.empty((len(columns),) * 2, columns.dtype)
        gram[: kept.size, : kept.size] = self.gram.take(kept, 0).take(kept, 1)
        gram[kept.size :], gram[: kept.size, kept.size :] = cross, cross[:, : kept.size].conj().T
        self.chosen = np.concatenate([self.chosen[is_kept], added])
        self.index, self.columns, self.gram = np.append(self.index[kept], index), columns, gram

    def turned(self, rows: Array) -> Array:
        """The members' rows of x or of a gradient, in the Gram matrix's basis, transposed."""
        own = rows[self.index]
        return (own if self.turn is None else self.turn.conj().T @ own).T

    def unturned(self, own: Array) -> Array:
        return own.T if self.turn is None else self.turn @ own.T

    def times(self, own: Array) -> Array:
        """A x, from the members' rows of x."""
        return (own.T @ self.columns).T / self.roots[:, None]


def _rotation(gram: Array, sizes: Array) -> tuple[Any, Array]:
    """The eigenvectors of the diagonal blocks, which come in order of size, and their values."""
    blocks, energies, start = [sparse.csr_array((0, 0))], [np.zeros(0)], 0
    for size, count in zip(*np.unique(sizes, return_counts=True), strict=True):
        places = start + np.arange(count * size).reshape(count, size)
        values, vectors = np.linalg.eigh(gram[places[:, :, None], places[:, None]])
        blocks.append(sparse.bsr_array((vectors, np.arange(count), np.arange(count + 1))))
        energies.append(np.where(values > _NULL * values[:, -1:], values, 0).ravel())
        start += count * size
    return sparse.block_diag(blocks, "csr"), np.concatenate(energies)
