"""Minimises a quadratic model of f_z plus a Penalty over a working set of coordinates.

Coordinate descent finds which coordinates sit on a kink or a bound. Newton steps on the others
then remove the slow directions that correlated columns leave to it.
"""

from typing import Any, NamedTuple

import numpy as np

from fastgamp._arrays import Array
from fastgamp._norms import inner
from fastgamp.solvers import quadratic_loops as loops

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


def by_gram(gram: Array, model: Model, reduction: float) -> Array:
    """Shrink the largest coordinate move by the factor `reduction`, given the whole Hessian."""
    x, gradient, penalty = model.x.copy(), model.gradient.copy(), model.penalty
    enough = reduction**2 * loops.gram_epochs(gram, gradient, x, penalty, 0.0, 1)
    for _ in range(_ROUNDS):
        # These epochs cost about as much as the factorisation that follows.
        if loops.gram_epochs(gram, gradient, x, penalty, enough, 6 + x.size // 40) <= enough:
            break
        free, slope, l2, low, high = _face(x, penalty)
        rows = gram[free]
        hessian = rows.take(free, axis=1)
        # The ridge turns a null direction into a long one, which ends at a kink.
        hessian.flat[:: free.size + 1] = hessian.diagonal() * (1 + 1e-11) + l2
        try:
            upper = np.ascontiguousarray(np.linalg.cholesky(hessian, upper=True))
        except np.linalg.LinAlgError:
            continue
        moved = x[free]
        loops.newton_path(upper, gradient[free] - slope, moved, low, high, np.empty(free.size))
        gradient -= (moved - x[free]) @ rows
        x[free] = moved
    return x


def by_columns(block: Any, model: Model, reduction: float) -> Array:
    """The same from the columns themselves, with conjugate gradients for the Newton steps."""
    x, s, scratch = model.x.copy(), model.s.copy(), np.empty(model.x.size)
    state = block.store, block.center, model.weights, model.curvature, s, x, model.penalty
    enough = reduction**2 * loops.column_epochs(*state, 0.0, 1, scratch)
    for attempt in range(_ROUNDS):
        if loops.column_epochs(*state, enough, 12, scratch) <= enough:
            break
        _newton_step(block, model, x, s, 10 + 10 * attempt)
    return x


def _newton_step(block: Any, model: Model, x: Array, s: Array, iterations: int) -> None:
    free, slope, l2, low, high = _face(x, model.penalty)
    columns = block.store, block.center, free
    pull, product, effect = np.empty(free.size), np.empty(free.size), np.empty(s.size)
    loops.pull_of(*columns, s, pull)
    diagonal = model.curvature[free] + l2
    if free.size > s.size and l2.all():
        diagonal = l2  # A wide Hessian is this plus a matrix of low rank.
    scaling = 1 / np.where(diagonal > 0, diagonal, 1.0)
    defect, move = pull - slope, np.zeros(free.size)
    direction = scaling * defect
    first = energy = inner(defect, direction)
    for _ in range(iterations if np.isfinite(low).any() or np.isfinite(high).any() else 500):
        loops.effect_of(*columns, direction, model.weights, effect)
        loops.pull_of(*columns, effect, product)
        product = l2 * direction - product
        curvature = inner(direction, product)
        if not (
            curvature > 1e-12 * inner(direction, diagonal * direction) and energy > 1e-8 * first
        ):
            break
        move += energy / curvature * direction
        defect -= energy / curvature * product
        previous, energy = energy, inner(defect, scaling * defect)
        direction = scaling * defect + energy / previous * direction
    for length in (1.0, 0.4, 0.1, 0.02):
        moved = np.clip(x[free] + length * move, low, high)
        step = moved - x[free]
        loops.effect_of(*columns, step, model.weights, effect)
        rise = 0.5 * (inner(effect, effect / model.weights) + inner(step, l2 * step))
        if rise < inner(pull - slope, step):
            x[free] = moved
            s += effect
            return
