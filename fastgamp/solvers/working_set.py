"""The coordinates that an active-set method is working on, with their columns and Hessian."""

from typing import Any

import numpy as np

from fastgamp._arrays import Array
from fastgamp.operators.base import Operator
from fastgamp.operators.column_block import DenseBlock
from fastgamp.solvers import quadratic

_FIRST_SIZE = 40


class WorkingSet:
    """Columns that stay in the set keep their part of the Hessian while the weights do."""

    def __init__(self, A: Operator, memory: float) -> None:
        self.A, self.memory = A, memory
        self.index = np.zeros(0, np.intp)
        self.block: Any = None
        self._gram: Array | None = None
        self._weights: Any = None

    def renew(self, urgency: Array) -> bool:
        """Take in the most urgent coordinates. Says whether that left out none that must move."""
        free = int(np.count_nonzero(urgency == np.inf))
        size = min(urgency.size, free + max(_FIRST_SIZE, free // 2))
        is_complete = bool(np.count_nonzero(urgency > 0) <= size)
        outside = np.ones(urgency.size, bool)
        outside[self.index] = False
        if self.block is not None and not (urgency[outside] > 0).any():
            return True
        wanted = np.zeros(urgency.size, bool)
        wanted[np.argpartition(urgency, urgency.size - size)[urgency.size - size :]] = True
        self._replace(np.flatnonzero(wanted[self.index]), np.flatnonzero(wanted & outside))
        return is_complete

    def _replace(self, kept: Array, added: Array) -> None:
        self.index = np.concatenate([self.index[kept], added])
        if self.A.is_sparse:
            self.block = self.A.column_block(self.index)
            return
        size, m = self.index.size, self.A.shape[0]
        if 16 * size * m > self.memory:
            raise MemoryError(f"its {size} columns outgrew the memory budget")
        store = np.empty((size, m))
        store[kept.size :] = self.A.columns(added).T
        if kept.size:
            self.block.store.take(kept, axis=0, out=store[: kept.size], mode="clip")
        self.block, old, self._gram = DenseBlock(store), self._gram, None
        if old is not None and self._suits_gram():
            self._gram = np.empty((size, size))
            self._gram[: kept.size, : kept.size] = old[kept].take(kept, axis=1)
            self._gram[kept.size :] = (store[kept.size :] * self._weights) @ store.T
            self._gram[: kept.size, kept.size :] = self._gram[kept.size :, : kept.size].T

    def _suits_gram(self) -> bool:
        size = self.index.size
        small = size <= max(200, 3 * self.A.shape[0]) and 32 * size**2 <= self.memory
        return small and size <= 4000 and not self.A.is_sparse

    def minimise(self, model: quadratic.Model, reduction: float) -> Array:
        if not self._suits_gram():
            return quadratic.by_columns(self.block, model, reduction)
        if self._gram is None or model.weights is not self._weights:
            scaled = self.block.store * np.sqrt(model.weights)
            self._gram, self._weights = scaled @ scaled.T, model.weights
        return quadratic.by_gram(self._gram, model, reduction)
