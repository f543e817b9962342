"""Minimises a quadratic model of f_z plus a Penalty over a working set of coordinates.

Coordinate descent finds which coordinates sit on a kink or a bound. Newton steps on the others
then remove the slow directions that correlated columns leave to it.
"""

from typing import Any, NamedTuple

import numpy as np

from fastgamp._runtime.arrays import Array
from fastgamp._runtime.norms import inner
from fastgamp.methods.active_set import quadratic_loops as loops

_ROUNDS = 30


class Model(NamedTuple):
    """The model at x, on the working set: its slope is Aᵀs, and its Hessian Aᵀ·weights·A."""

    x: Array
    gradient: Array
    curvature: Array
    """The Hessian's diagonal."""
    penalty: Array
    s: Array
    weights: Array


def penalty_change(penalty: Array, x: Array, new: Array) -> float:
    l1, l2, center = penalty[:3]
    return inner(l1, np.abs(new) - np.abs(x)) + inner(l2 * (new - x), 0.5 * (new + x) - center)


def _face(x: Array, penalty: Array) -> tuple[Array, Array, Array, Array, Array]:
    """The free coordinates, the penalty's slope and curvature there, and where it stays smooth."""
    free = np.flatnonzero(((x != 0) | (penalty[0] == 0)) & (penalty[3] < x) & (x < penalty[4]))
    (l1, l2, center, low, high), x = penalty[:, free], x[free]
    side = np.sign(x * l1)
    low, high = np.where(side > 0, low.clip(0), low), np.where(side < 0, high.clip(None, 0), high)
    return free, l1 * side + l2 * (x - center), np.ascontiguousarray(l2), low, high


def by_columns(block: Any, model: Model, reduction: float) -> Array:
    """Shrink the largest coordinate move by the factor `reduction`, without a Gram matrix."""
    x, s, sums = model.x.copy(), model.s.copy(), np.zeros(model.x.size)
    if block.center.any():
        loops.pull_of(block.store, 0 * block.center, block.index, model.weights, sums)
    columns = block.store, block.center, block.index
    state = *columns, model.weights, model.curvature, s, x, model.penalty
    enough = reduction**2 * loops.column_epochs(*state, 0.0, 1, sums)
    for attempt in range(_ROUNDS):
        if loops.column_epochs(*state, enough, 25, sums) <= enough:
            break
        _newton_step(block, model, x, s, 20 + 10 * attempt)
    return x


def _newton_step(block: Any, model: Model, x: Array, s: Array, iterations: int) -> None:
    free, slope, l2, low, high = _face(x, model.penalty)
    columns = block.store, block.center, block.index[free]
    pull, work, effect = np.empty(free.size), np.zeros((3, free.size)), np.empty(s.size)
    loops.pull_of(*columns, s, pull)
    pull -= slope
    # A wide Hessian is diag(l2) plus a matrix of low rank.
    diagonal = l2 if free.size > s.size and l2.all() else model.curvature[free] + l2
    diagonal = np.where(diagonal > 0, diagonal, 1.0)
    iterations = iterations if np.isfinite(low).any() or np.isfinite(high).any() else 300
    loops.conjugate_gradients(
        *columns, model.weights, l2, diagonal, pull.copy(), iterations, work, effect
    )
    for length in (1.0, 0.4, 0.1, 0.02):
        moved = np.clip(x[free] + length * work[0], low, high)
        step = moved - x[free]
        loops.effect_of(*columns, step, model.weights, effect)
        if inner(effect, effect / model.weights) + inner(step, l2 * step) < 2 * inner(pull, step):
            x[free] = moved
            s += effect
            return
