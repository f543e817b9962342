"""Anderson acceleration: the affine combination of recent updates with the least defect."""

import math
from typing import NamedTuple

import numpy as np

from fastgamp._runtime.arrays import Array
from fastgamp._runtime.compile import inner_loop
from fastgamp._runtime.norms import add_multiple, copy, fill, inner

# Added to the defects' cosines, which are singular once the defects repeat.
_RIDGE = 1e-10


class Anderson(NamedTuple):
    """The latest defects and updates, in a ring, and the defects' inner products."""

    defects: Array
    updates: Array
    gram: Array
    work: Array

    @classmethod
    def empty(cls, memory: int, defect_size: int, state_size: int) -> "Anderson":
        sizes = defect_size, state_size, memory + 1, memory + 3
        return cls(*(np.empty((memory + 1, size)) for size in sizes))


@inner_loop
def extrapolate(past: Anderson, count: int, defect: Array, update: Array, out: Array) -> None:
    """Note an update, after `count` earlier ones, and write the combination into `out`."""
    slot, size = count % len(past.gram), min(count + 1, len(past.gram))
    copy(defect, past.defects[slot])
    copy(update, past.updates[slot])
    is_sound = size > 1
    for k in range(size):
        past.gram[slot, k] = past.gram[k, slot] = inner(past.defects[k], defect)
        is_sound = is_sound and 0.0 < past.gram[k, k] < math.inf
    if not is_sound:
        copy(update, out)
        return
    weights = past.work[:, -1]
    _least_combination(past.gram, size, past.work, weights)
    fill(out, 0.0)
    for k in range(size):
        add_multiple(weights[k], past.updates[k], out)


@inner_loop
def _least_combination(gram: Array, size: int, rows: Array, weights: Array) -> None:
    """gram⁻¹·1, scaled to sum to 1, by elimination on the cosines."""
    for i in range(size):
        weights[i] = 1.0 / math.sqrt(gram[i, i])
    for i in range(size):
        for k in range(size):
            rows[i, k] = gram[i, k] * weights[i] * weights[k] + _RIDGE * (i == k)
        rows[i, size] = weights[i] / weights[0]
    for pivot in range(size):
        for i in range(size):
            factor = rows[i, pivot] / rows[pivot, pivot] * (i != pivot)
            for k in range(pivot, size + 1):
                rows[i, k] -= factor * rows[pivot, k]
    total = 0.0
    for i in range(size):
        weights[i] *= rows[i, size] / rows[i, i]
        total += weights[i]
    for i in range(size):
        weights[i] /= total
