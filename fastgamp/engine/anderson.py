"""Anderson acceleration of a fixed-point iteration."""

from collections.abc import Sequence

import numpy as np

from fastgamp._runtime.arrays import Array
from fastgamp._runtime.norms import add_multiple, inner


class Anderson:
    """Extrapolates to the affine combination of recent updates whose defects combine to least."""

    def __init__(self, memory: int) -> None:
        self.memory = memory
        self._defects: list[Array] = []
        self._updates: list[Sequence[Array]] = []
        self._gram = np.zeros((0, 0))

    def extrapolate(self, defect: Array, update: Sequence[Array]) -> list[Array]:
        self._defects = [*self._defects[-self.memory :], defect]
        self._updates = [*self._updates[-self.memory :], update]
        kept = len(self._defects) - 1
        gram = np.empty((kept + 1, kept + 1))
        gram[:kept, :kept] = self._gram[len(self._gram) - kept :, len(self._gram) - kept :]
        gram[kept] = gram[:, kept] = [inner(earlier, defect) for earlier in self._defects]
        self._gram = gram
        sizes = np.sqrt(gram.diagonal())
        if not (kept and 0 < sizes.min() and sizes.max() < np.inf):
            return list(update)
        cosines = gram / np.outer(sizes, sizes) + 1e-10 * np.eye(kept + 1)
        weights = np.linalg.solve(cosines, sizes.min() / sizes) / sizes
        weights /= weights.sum()
        combined = [weights[-1] * part for part in update]
        for weight, earlier in zip(weights, self._updates[:-1], strict=False):
            for total, part in zip(combined, earlier, strict=True):
                add_multiple(weight, part, total)
        return combined
