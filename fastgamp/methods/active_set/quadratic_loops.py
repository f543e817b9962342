"""Compiled steps on a quadratic plus a Penalty, whose fields are the rows of `penalty`."""

import math
from typing import Any

from fastgamp._runtime.arrays import Array
from fastgamp._runtime.compile import inlined, inner_loop, loop
from fastgamp._runtime.norms import total as sum_of
from fastgamp.operators.columns.loops import column_dot, column_subtract


@inlined
def best_value(x: float, pull: float, curvature: float, penalty: Array, j: int) -> float:
    """The minimiser of penalty(v) - pull·(v - x) + curvature·(v - x)²/2."""
    l1, l2 = penalty[0, j], penalty[1, j]
    target = curvature * x + pull + l2 * penalty[2, j]
    excess = abs(target) - l1
    best = math.copysign(excess, target) / (curvature + l2) if excess > 1e-13 * l1 else 0.0
    return min(max(best, penalty[3, j]), penalty[4, j])


@inlined
def is_free(x: float, penalty: Array, j: int) -> bool:
    """Whether x is on neither a kink nor a bound."""
    return (x != 0.0 or penalty[0, j] == 0.0) and penalty[3, j] < x < penalty[4, j]


@loop
def urgency(x: Array, gradient: Array, curvature: Array, penalty: Array, out: Array) -> None:
    """How hard each coordinate is pulled off its kink or bound; infinite if it is on neither."""
    rates, stiffnesses, centers = penalty[0], penalty[1], penalty[2]
    lows, highs = penalty[3], penalty[4]
    # Without branches, so that it vectorises.
    for j in range(x.size):
        l1, l2, own = rates[j], stiffnesses[j], x[j]
        can_rise, can_fall = own < highs[j], own > lows[j]
        pull, total = gradient[j] - l2 * (own - centers[j]), curvature[j] + l2
        up, down = pull - (l1 if own >= 0.0 else -l1), -pull - (l1 if own <= 0.0 else -l1)
        score = max(up if can_rise else -math.inf, down if can_fall else -math.inf)
        score = score / math.sqrt(total) if total > 0.0 else -math.inf
        out[j] = math.inf if ((own != 0.0) | (l1 == 0.0)) & can_rise & can_fall else score


@inner_loop
def _pull(store: Any, center: Array, j: int, s: Array, total: float) -> float:
    return column_dot(store, j, s) - center[j] * total


@inner_loop
def column_epochs(
    store: Any, center: Array, index: Array, weights: Array, curvature: Array, s: Array, x: Array,
    penalty: Array, enough: float, epochs: int, sums: Array,
) -> float:  # fmt: skip
    """Coordinate descent on centred columns, with s kept up to date: ds = -weights·A dx.

    Centring adds a multiple of `weights` to s, which is carried as a number until the end. `sums`
    holds Aᵀ·weights without centring. Returns the last epoch's largest move².
    """
    total, total_weight, carried, largest = sum_of(s), sum_of(weights), 0.0, 0.0
    for _ in range(epochs):
        largest = 0.0
        for k in range(x.size):
            j = index[k]
            pull = _pull(store, center, j, s, total) + carried * sums[k]
            best = best_value(x[k], pull, curvature[k], penalty, k)
            move = best - x[k]
            if move != 0.0:
                x[k] = best
                largest = max(largest, move * move * (curvature[k] + penalty[1, k]))
                column_subtract(store, j, move, weights, s)
                carried += move * center[j]
                total -= move * (sums[k] - center[j] * total_weight)
        if largest <= enough:
            break
    for i in range(s.size):
        s[i] += carried * weights[i]
    return largest


@inner_loop
def pull_of(store: Any, center: Array, index: Array, s: Array, out: Array) -> None:
    """Some entries of Aᵀs."""
    total = sum_of(s)
    for k in range(index.size):
        out[k] = _pull(store, center, index[k], s, total)


@inner_loop
def effect_of(
    store: Any, center: Array, index: Array, move: Array, weights: Array, out: Array
) -> None:
    """-weights·A·move, for a move of some coordinates."""
    carried = 0.0
    for k in range(index.size):
        carried += move[k] * center[index[k]]
    for i in range(out.size):
        out[i] = carried * weights[i]
    for k in range(index.size):
        if move[k] != 0.0:
            column_subtract(store, index[k], move[k], weights, out)


@inner_loop
def conjugate_gradients(
    store: Any, center: Array, index: Array, weights: Array, l2: Array, diagonal: Array,
    defect: Array, iterations: int, work: Array, effect: Array,
) -> None:  # fmt: skip
    """Solve (Aᵀ·weights·A + l2)·move = defect, into the first of three rows of zeros."""
    move, direction, product = work[0, : defect.size], work[1], work[2]
    first = energy = 0.0
    for _ in range(iterations):
        previous, energy = energy, 0.0
        for k in range(move.size):
            energy += defect[k] ** 2 / diagonal[k]
        first = max(first, energy)
        for k in range(move.size):
            direction[k] = (
                defect[k] / diagonal[k] + (energy / previous if previous else 0.0) * direction[k]
            )
        if not energy > 1e-8 * first:
            break
        effect_of(store, center, index, direction, weights, effect)
        pull_of(store, center, index, effect, product)
        curvature = length = 0.0
        for k in range(move.size):
            product[k] = l2[k] * direction[k] - product[k]
            curvature += direction[k] * product[k]
            length += direction[k] ** 2 * diagonal[k]
        if not curvature > 1e-12 * length:
            break
        for k in range(move.size):
            move[k] += energy / curvature * direction[k]
            defect[k] -= energy / curvature * product[k]
