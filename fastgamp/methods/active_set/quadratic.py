"""Minimises a quadratic model of f_z plus a Penalty over a working set of coordinates.

Coordinate descent finds which coordinates sit on a kink or a bound. Newton steps on the others
then remove the slow directions that correlated columns leave to it.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from fastgamp._runtime.arrays import Array
from fastgamp._runtime.compile import inner_loop
from fastgamp._runtime.norms import add_multiple, fill, inner
from fastgamp.methods.active_set.quadratic_loops import (
    column_epochs,
    conjugate_gradients,
    effect_of,
    is_free,
    pull_of,
)

# So many rounds, each of so many epochs and one Newton step.
_ROUNDS, _EPOCHS = 30, 25
# The steps of conjugate gradients: at first, more in each round, and where nothing can block them.
_FIRST_STEPS, _MORE_STEPS, _UNBLOCKED_STEPS = 20, 10, 300
_LENGTHS = (1.0, 0.4, 0.1, 0.02)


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


class Work(NamedTuple):
    columns: Array
    face: Array
    """The places of the free coordinates, and their columns."""
    vectors: Array
    effect: Array
    ones: Array

    @classmethod
    def empty(cls, m: int, n: int) -> "Work":
        places = np.empty((3, n), np.intp)
        return cls(places[0], places[1:], np.empty((10, n)), np.empty(m), np.ones(m))


@inner_loop
def by_columns(
    store: Any, center: Array, index: Array, model: Model, reduction: float, work: Work
) -> None:
    """Shrink the largest coordinate move by the factor `reduction`, without a Gram matrix."""
    x, sums, enough, is_centred = model.x[: index.size], work.vectors[9], 0.0, False
    for k in range(index.size):
        sums[k], is_centred = 0.0, is_centred or center[index[k]] != 0.0
    if is_centred:
        pull_of(store, center, index, model.weights, sums)
        weight = inner(model.weights, work.ones)
        for k in range(index.size):
            sums[k] += center[index[k]] * weight
    for turn in range(_ROUNDS + 1):
        largest = column_epochs(
            store, center, index, model.weights, model.curvature, model.s, x, model.penalty,
            enough, _EPOCHS if turn else 1, sums,
        )  # fmt: skip
        if not turn:
            enough = reduction**2 * largest
        elif largest <= enough:
            break
        else:
            _newton_step(store, center, index, model, _FIRST_STEPS + _MORE_STEPS * (turn - 1), work)


@inner_loop
def _newton_step(
    store: Any, center: Array, index: Array, model: Model, steps: int, work: Work
) -> None:
    (x, _, curvature, penalty, s, weights), free, count = model, work.face[0], 0
    for k in range(index.size):
        free[count], work.face[1, count] = k, index[k]
        count += is_free(x[k], penalty, k)
    columns, v = work.face[1, :count], work.vectors
    pull, defect, l2, diagonal, low, high = v[3], v[4, :count], v[5], v[6], v[7], v[8]
    pull_of(store, center, columns, s, pull)
    is_bounded, is_ridge = False, count > s.size
    for i in range(count):
        k = free[i]
        slope, l2[i] = math.copysign(penalty[0, k], x[k]), penalty[1, k]
        defect[i] = pull[i] = pull[i] - slope - l2[i] * (x[k] - penalty[2, k])
        # The penalty is smooth up to its bounds and its kink.
        low[i] = max(penalty[3, k], 0.0) if slope > 0.0 else penalty[3, k]
        high[i] = min(penalty[4, k], 0.0) if slope < 0.0 else penalty[4, k]
        is_bounded = is_bounded or low[i] > -math.inf or high[i] < math.inf
        is_ridge = is_ridge and l2[i] > 0.0
    for i in range(count):
        # A wide Hessian is diag(l2) plus a matrix of low rank.
        diagonal[i] = l2[i] if is_ridge else curvature[free[i]] + l2[i] or 1.0
    for row in range(3):
        fill(v[row, :count], 0.0)
    conjugate_gradients(
        store, center, columns, weights, l2, diagonal, defect,
        steps if is_bounded else _UNBLOCKED_STEPS, v, work.effect,
    )  # fmt: skip
    moved, step = v[1], v[2]
    for length in _LENGTHS:
        gain = 0.0
        for i in range(count):
            moved[i] = min(max(x[free[i]] + length * v[0, i], low[i]), high[i])
            step[i] = moved[i] - x[free[i]]
            gain += step[i] * (2 * pull[i] - l2[i] * step[i])
        effect_of(store, center, columns, step, weights, work.effect)
        for i in range(s.size):
            gain -= work.effect[i] ** 2 / weights[i]
        if gain > 0.0:
            for i in range(count):
                x[free[i]] = moved[i]
            add_multiple(1.0, work.effect, s)
            return
