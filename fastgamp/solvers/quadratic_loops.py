"""Compiled steps on a quadratic plus a Penalty, whose fields are the rows of `penalty`."""

import math
from typing import Any

from fastgamp._arrays import Array
from fastgamp._compile import inlined, inner_loop, loop
from fastgamp.operators.column_loops import column_dot, column_subtract


@inlined
def _best(x: float, pull: float, curvature: float, penalty: Array, j: int) -> float:
    """The minimiser of penalty(v) - pull·(v - x) + curvature·(v - x)²/2."""
    l1, l2 = penalty[0, j], penalty[1, j]
    target = curvature * x + pull + l2 * penalty[2, j]
    excess = abs(target) - l1
    best = math.copysign(excess, target) / (curvature + l2) if excess > 1e-13 * l1 else 0.0
    return min(max(best, penalty[3, j]), penalty[4, j])


@loop
def urgency(x: Array, gradient: Array, curvature: Array, penalty: Array, out: Array) -> None:
    """How hard each coordinate is pulled off its kink or bound; infinite if it is on neither."""
    for j in range(x.size):
        l1, l2 = penalty[0, j], penalty[1, j]
        pull = gradient[j] - l2 * (x[j] - penalty[2, j])
        up = pull - (l1 if x[j] >= 0.0 else -l1) if x[j] < penalty[4, j] else -math.inf
        down = -pull - (l1 if x[j] <= 0.0 else -l1) if x[j] > penalty[3, j] else -math.inf
        stuck = (x[j] == 0.0 and l1 > 0.0) or not penalty[3, j] < x[j] < penalty[4, j]
        total = curvature[j] + l2
        out[j] = (
            (max(up, down) / math.sqrt(total) if total > 0.0 else -math.inf) if stuck else math.inf
        )


@loop
def gram_epochs(
    gram: Array, gradient: Array, x: Array, penalty: Array, enough: float, epochs: int
) -> float:
    """Coordinate descent with the gradient kept up to date. Returns the last largest move²."""
    largest = 0.0
    for _ in range(epochs):
        largest = 0.0
        for j in range(x.size):
            best = _best(x[j], gradient[j], gram[j, j], penalty, j)
            move = best - x[j]
            if move != 0.0:
                x[j] = best
                largest = max(largest, move * move * (gram[j, j] + penalty[1, j]))
                for k in range(x.size):
                    gradient[k] -= move * gram[j, k]
        if largest <= enough:
            break
    return largest


@inner_loop
def _dot(a: Array, b: Array) -> float:
    total = 0.0
    for k in range(a.size):
        total += a[k] * b[k]
    return total


@inner_loop
def _subtract(step: float, a: Array, b: Array) -> None:
    for k in range(a.size):
        b[k] -= step * a[k]


@inner_loop
def _rotate(cosine: float, sine: float, a: Array, b: Array) -> None:
    for k in range(a.size):
        a[k], b[k] = cosine * a[k] + sine * b[k], cosine * b[k] - sine * a[k]


@loop
def newton_path(upper: Array, slope: Array, x: Array, low: Array, high: Array, move: Array) -> None:
    """Minimise a quadratic of Hessian upperᵀ·upper, fixing each coordinate that meets a bound."""
    size = x.size
    for _ in range(size):
        for i in range(size):
            move[i] = slope[i]
        for i in range(size):
            move[i] /= upper[i, i]
            _subtract(move[i], upper[i, i + 1 :], move[i + 1 :])
        reach, blocked = 1.0, -1
        for i in range(size - 1, -1, -1):
            move[i] = (move[i] - _dot(upper[i, i + 1 :], move[i + 1 :])) / upper[i, i]
            room = (high[i] if move[i] > 0.0 else low[i]) - x[i]
            if move[i] != 0.0 and room / move[i] < reach:
                reach, blocked = room / move[i], i
        for i in range(size):
            x[i] = min(max(x[i] + reach * move[i], low[i]), high[i])
            slope[i] *= 1.0 - reach
        if blocked < 0:
            break
        x[blocked] = high[blocked] if move[blocked] > 0.0 else low[blocked]
        # Rotate the blocked row into those below it, and leave a row and column of the identity.
        for i in range(blocked + 1, size):
            length = math.sqrt(upper[i, i] ** 2 + upper[blocked, i] ** 2)
            cosine, sine = upper[i, i] / length, upper[blocked, i] / length
            _rotate(cosine, sine, upper[i, i:], upper[blocked, i:])
        for i in range(size):
            upper[i, blocked] = upper[blocked, i] = 0.0
        upper[blocked, blocked], slope[blocked] = 1.0, 0.0


@loop
def column_epochs(
    store: Any, center: Array, weights: Array, curvature: Array, s: Array, x: Array,
    penalty: Array, enough: float, epochs: int, sums: Array,
) -> float:  # fmt: skip
    """Coordinate descent on centred columns, with s kept up to date: ds = -weights·A dx.

    Centring adds a multiple of `weights` to s, which is carried as a number until the end.
    """
    total = total_weight = carried = largest = 0.0
    for i in range(s.size):
        total += s[i]
        total_weight += weights[i]
    for j in range(x.size):
        sums[j] = column_dot(store, j, weights)
    for _ in range(epochs):
        largest = 0.0
        for j in range(x.size):
            pull = column_dot(store, j, s) + carried * sums[j] - center[j] * total
            best = _best(x[j], pull, curvature[j], penalty, j)
            move = best - x[j]
            if move != 0.0:
                x[j] = best
                largest = max(largest, move * move * (curvature[j] + penalty[1, j]))
                column_subtract(store, j, move, weights, s)
                carried += move * center[j]
                total -= move * (sums[j] - center[j] * total_weight)
        if largest <= enough:
            break
    _subtract(-carried, weights, s)
    return largest


@loop
def pull_of(store: Any, center: Array, chosen: Array, s: Array, out: Array) -> None:
    """The chosen entries of Aᵀs."""
    total = 0.0
    for i in range(s.size):
        total += s[i]
    for k in range(chosen.size):
        out[k] = column_dot(store, chosen[k], s) - center[chosen[k]] * total


@loop
def effect_of(
    store: Any, center: Array, chosen: Array, move: Array, weights: Array, out: Array
) -> None:
    """-weights·A·move, for a move of the chosen coordinates."""
    carried = 0.0
    for k in range(chosen.size):
        carried += move[k] * center[chosen[k]]
    for i in range(out.size):
        out[i] = carried * weights[i]
    for k in range(chosen.size):
        column_subtract(store, chosen[k], move[k], weights, out)
