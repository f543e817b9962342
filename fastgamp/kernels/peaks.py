"""Finds the peaks of exp(log f(x) - precision·(x - r)²/2), given only values of log f."""

import math
from typing import Any, NamedTuple

import numpy as np

from fastgamp._runtime.arrays import Array
from fastgamp._runtime.compile import inlined, scalar
from fastgamp.kernels.adaptive import FARTHEST
from fastgamp.kernels.special import INF

_GOLDEN = 0.5 * (3 - math.sqrt(5))


class Posterior(NamedTuple):
    arguments: Any
    """What the log-density takes after x."""
    r: float
    precision: float
    low: float
    high: float
    scale: float
    """A length on which the density changes."""


@inlined
def log_density(density: Any, at: Posterior, x: float) -> float:
    value = density(x, at.arguments) if at.low <= x <= at.high else -INF
    return value if value < INF else -INF


@inlined
def height(density: Any, at: Posterior, x: float) -> float:
    return log_density(density, at, x) - 0.5 * at.precision * (x - at.r) ** 2


@scalar
def _foothold(density: Any, at: Posterior, x: float, step: float) -> tuple[float, float, float]:
    """A point near x at which the density is not 0, its height, and a step to go on with."""
    value = height(density, at, x)
    for k in range(0 if value > -INF else 240):
        step *= -1.0 if k % 2 else -1.5
        value = height(density, at, x + step)
        if value > -INF:
            return x + step, value, abs(step)
    return x, value, abs(step)


@scalar
def climb(
    density: Any, at: Posterior, start: float, step: float, enough: float
) -> tuple[float, float, float]:
    """A peak uphill of `start`, its height, and the width of a bracket within `enough` of that."""
    x, value, step = _foothold(density, at, min(max(start, at.low), at.high), step)
    if value == -INF:
        return x, value, step
    step = max(step, 1e-15 * abs(x))
    a, b = x - step, x + step
    at_a, at_b = height(density, at, a), height(density, at, b)
    if at_a > at_b:
        a, b, at_a, at_b = b, a, at_b, at_a
    while at_b > value and abs(b - x) < FARTHEST * step:
        a, at_a, x, value, b = x, value, b, at_b, b + 3.0 * (b - x)
        at_b = height(density, at, b)
    for _ in range(120):
        if abs(a - x) > abs(b - x):
            a, b, at_a, at_b = b, a, at_b, at_a
        # Beyond the edge of the support there is nothing to compare with, nor any need to.
        near = value if x == at.low or x == at.high else at_a
        trial = x + _GOLDEN * (b - x)
        if min(near, at_b) >= value - enough or trial == x:
            break
        at_trial = height(density, at, trial)
        if at_trial > value:
            a, at_a, x, value = x, value, trial, at_trial
        else:
            b, at_b = trial, at_trial
    return x, value, abs(b - a)


@scalar
def find(density: Any, at: Posterior, points: Array) -> Array:
    """Rows of (place, height, width), in order, for the peaks uphill of r and of each point."""
    found, count = np.empty((points.size + 1, 3)), 0
    width = min(at.scale, 1.0 / math.sqrt(at.precision))
    for k in range(points.size + 1):
        # A small first step keeps a narrow peak at a point from being stepped over.
        start, step = (points[k], 1e-3 * width) if k < points.size else (at.r, width)
        x, value, spread = climb(density, at, start, step, 0.5)
        place = count
        for other in range(count):
            close = abs(x - found[other, 0]) <= spread + found[other, 2]
            place = other if close and abs(value - found[other, 1]) < 0.6 else place
        if value > -INF and (place == count or value > found[place, 1]):
            found[place, 0], found[place, 1], found[place, 2] = x, value, spread
            count += place == count
    top = -INF
    for k in range(count):
        top = max(top, found[k, 1])
    kept = 0
    for k in range(count):
        x, value, spread = found[k, 0], found[k, 1], found[k, 2]
        if value > top - 100.0:
            place, kept = kept, kept + 1
            while place and found[place - 1, 0] > x:
                for column in range(3):
                    found[place, column] = found[place - 1, column]
                place -= 1
            found[place, 0], found[place, 1], found[place, 2] = x, value, spread
    return found[:kept]
