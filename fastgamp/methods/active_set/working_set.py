"""The coordinates that an active-set method is working on, with their columns and Hessian."""

from typing import Any

import numpy as np

from fastgamp._runtime.arrays import Array
from fastgamp._runtime.compile import loop
from fastgamp.methods.active_set import gram_loops, quadratic
from fastgamp.operators.base import Operator
from fastgamp.operators.columns.block import DenseBlock, copy_columns

_FIRST_SIZE = 50


class WorkingSet:
    """Columns that stay in the set keep their part of the Hessian while the weights do."""

    def __init__(self, A: Operator, memory: float) -> None:
        self.A, self.memory = A, memory
        self.index = self._order = np.zeros(0, np.intp)
        self.block: Any = None
        self._gram: Any = None
        self._weights: Any = None
        self._upper: Any = None

    def renew(self, urgency: Array) -> bool:
        """Take in the most urgent coordinates. Says whether that left out none that must move."""
        inside, outside = urgency[self.index], urgency.copy()
        outside[self.index] = -np.inf
        pressing, free = np.count_nonzero(outside > 0), np.count_nonzero(urgency == np.inf)
        if self.block is not None and not pressing:
            return True
        staying = np.count_nonzero(inside == np.inf)
        room = free - staying + max(_FIRST_SIZE, free * (4 if self.A.is_sparse else 0.7))
        # Those that nearly must move come too, which saves passes.
        count = int(min(room, 1.5 * pressing + 20, urgency.size - inside.size))
        bar = np.partition(outside, -count)[-count] if count else np.inf
        added = np.flatnonzero((outside >= bar) & (outside > -np.inf))
        if added.size > 2 * count:
            added = np.sort(added[np.argsort(-outside[added], kind="stable")[:count]])
        # Whatever is in the Cholesky factor stays.
        inside[self._order] = np.inf
        spare = staying // 3 + _FIRST_SIZE // 2
        kept = np.sort((-inside).argsort()[: np.count_nonzero(inside == np.inf) + spare])
        self._replace(kept, added)
        return bool(pressing <= count)

    def _replace(self, kept: Array, added: Array) -> None:
        self.index = np.concatenate([self.index[kept], added])
        size, m = self.index.size, self.A.shape[0]
        if self.A.is_sparse:
            self.block = self.A.column_block(self.index)
            return
        if 16 * size * m > self.memory:
            raise MemoryError(f"its {size} columns outgrew the memory budget")
        store = np.empty((size, m))
        copy_columns(self.A, added, store[kept.size :])
        if kept.size:
            self.block.store.take(kept, axis=0, out=store[: kept.size], mode="clip")
        self.block, old, self._gram = DenseBlock(store), self._gram, None
        if old is not None and self._suits_gram():
            self._gram, self._order = np.empty((size, size)), kept.searchsorted(self._order)
            np.dot(store[kept.size :] * self._weights, store.T, out=self._gram[kept.size :])
            _complete(self._gram, old, kept)

    def _suits_gram(self) -> bool:
        size = self.index.size
        small = size <= max(300, 3 * self.A.shape[0]) and 32 * size**2 <= self.memory
        return small and size <= 5000 and not self.A.is_sparse

    def minimise(self, model: quadratic.Model, reduction: float) -> Array:
        if not self._suits_gram():
            self._order = self._order[:0]
            return quadratic.by_columns(self.block, model, reduction)
        if self._gram is None or model.weights is not self._weights:
            scaled = self.block.store * np.sqrt(model.weights)
            self._gram, self._weights, self._order = (
                scaled @ scaled.T,
                model.weights,
                self._order[:0],
            )
        size, count, x = self.index.size, self._order.size, model.x.copy()
        if self._upper is None or len(self._upper) < size:
            old, self._upper = self._upper, np.empty((size * 3 // 2 | 1,) * 2)
            if count:
                self._upper[:count, :count] = old[:count, :count]
        order, work = np.empty(size, np.intp), np.zeros((gram_loops.BATCH + 1, size))
        order[:count] = self._order
        count = gram_loops.minimise(
            self._gram, model.gradient.copy(), x, model.penalty, reduction, self._upper, order,
            count, work,
        )  # fmt: skip
        self._order = order[:count]
        return x


@loop
def _complete(gram: Array, old: Array, kept: Array) -> None:
    """Fill the kept columns' rows, from the old Gram matrix and by symmetry."""
    for i in range(kept.size):
        row = old[kept[i]]
        for k in range(kept.size):
            gram[i, k] = row[kept[k]]
        for k in range(kept.size, len(gram)):
            gram[i, k] = gram[k, i]
