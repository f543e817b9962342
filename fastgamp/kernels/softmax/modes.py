"""The softmax channel in max-sum."""

import math
from typing import Any

import numpy as np
from numba import carray

from fastgamp._runtime.arrays import Array
from fastgamp._runtime.compile import inner_loop
from fastgamp.kernels.special import exp


@inner_loop
def softmax(z: Array, chances: Array) -> tuple[float, float]:
    """Returns the largest z, and the log of the sum of exp(z - that)."""
    top, rest = 0, 0.0
    for c in range(z.size):
        top = c if z[c] > z[top] else top
    for c in range(z.size):
        chances[c] = exp(z[c] - z[top])
    for c in range(z.size):
        rest += chances[c] if c != top else 0.0
    for c in range(z.size):
        chances[c] *= 1.0 / (1.0 + rest)
    return z[top], math.log1p(rest)


@inner_loop
def _loss(z: Array, y: Array, w: float, chances: Array, s: Array) -> float:
    """-w·log softmax_y(z). Writes its negative slope, without cancellation, into s."""
    top, excess = softmax(z, chances)
    others = 0.0
    for c in range(z.size):
        others, top = others + chances[c] * (1.0 - y[c]), top - y[c] * z[c]
    for c in range(z.size):
        s[c] = w * (others if y[c] else -chances[c])
    return w * (top + excess)


@inner_loop
def _mode(p: Array, var: Array, y: Array, w: float, z: Array, s: Array, work: Array) -> float:
    """Newton's method on u, where z = p + var·u, so a variance may be 0. Returns the minimum."""
    chances, u, move, k, total = work[0], work[1], work[2], p.size, 0.0
    for c in range(k):
        z[c], u[c], total = p[c], 0.0, total + var[c]
    value = _loss(z, y, w, chances, s)
    for _ in range(200 if total else 0):
        # The Hessian is diagonal but for a term of rank one.
        along = weight = decrement = 0.0
        for c in range(k):
            gain = chances[c] / (1.0 + w * chances[c] * var[c])
            along, weight = along + gain * var[c] * (s[c] - u[c]), weight + gain
        for c in range(k):
            pull = s[c] - u[c] + w * chances[c] * along / weight
            move[c] = pull / (1.0 + w * chances[c] * var[c])
            decrement += var[c] * move[c] * (s[c] - u[c])
        step, before = 1.0, value
        for _ in range(60):
            value = 0.0
            for c in range(k):
                z[c] = p[c] + var[c] * (u[c] + step * move[c])
                value += 0.5 * var[c] * (u[c] + step * move[c]) ** 2
            value += _loss(z, y, w, chances, s)
            if value <= before - 0.25 * step * decrement + 1e-14 * before:
                break
            step *= 0.5
        for c in range(k):
            u[c] += step * move[c]
        if not decrement > 1e-18 * before:
            break
    return value


@inner_loop
def prox(
    p: Array, var: Array, y: Array, w: float, z: Array, s: Array, z_var: Array, s_var: Array,
    work: Array,
) -> float:  # fmt: skip
    """The mode, the diagonals of Laplace's approximation, and log_z."""
    value, chances, gains, weight = _mode(p, var, y, w, z, s, work), work[0], work[1], 0.0
    for c in range(p.size):
        gains[c] = chances[c] / (1.0 + w * chances[c] * var[c])
        weight += gains[c]
    for c in range(p.size):
        s_var[c] = w * gains[c] * max(1.0 - gains[c] / weight, 1e-16)
        z_var[c] = var[c] * (1.0 - var[c] * s_var[c])
    return -value


@inner_loop
def _at_points(
    p: Array, var: Array, table: Array, start: int, k: int, means: Array, reals: Array
) -> bool:
    """The same, if every variance is 0, with the exponentials in one loop, which vectorises."""
    y, w, z, s = table[0, start:], table[1, start:], means[0, start:], means[1, start:]
    z_var, log_z, s_var, widest = reals[0, start:], reals[1, start:], reals[2, start:], 0.0
    for t in range(p.size):
        z[t], z_var[t], widest = p[t], 0.0, widest + var[t]
    if widest:
        return False
    for i in range(0, p.size, k):
        top = -math.inf
        for t in range(np.uint64(i), np.uint64(i + k)):
            top = p[t] if p[t] > top else top
        for t in range(np.uint64(i), np.uint64(i + k)):
            log_z[t] = p[t] - top
    for t in range(p.size):
        s[t] = exp(log_z[t])
    for i in range(0, p.size, k):
        own = others = margin = 0.0
        for t in range(np.uint64(i), np.uint64(i + k)):
            own, others = own + y[t] * s[t], others + (1.0 - y[t]) * s[t]
            margin += y[t] * log_z[t]
        inverse = 1.0 / (own + others)
        each = w[i] * (margin - math.log1p(others + (own - 1.0) if margin else others)) / k
        for t in range(np.uint64(i), np.uint64(i + k)):
            wrong = inverse * (others if y[t] else s[t])
            s_var[t] = w[i] * wrong * max(inverse * own if y[t] else 1.0 - wrong, 1e-16)
            s[t], log_z[t] = w[i] * wrong * (2.0 * y[t] - 1.0), each
    return True


def proxes(
    start: int, stop: int, size: int, rows: int, columns: int,
    table: Any, center: Any, spread: Any, means: Any, reals: Any,
) -> None:  # fmt: skip
    own, p, var = carray(table, (rows, columns)), carray(center, size), carray(spread, size)
    means, reals, k = carray(means, (2, size)), carray(reals, (3, size)), int(own[2, 0])
    work, start, stop = np.empty((3, k)), -(-start // k) * k, -(-stop // k) * k
    if _at_points(p[start:stop], var[start:stop], own, start, k, means, reals):
        return
    for i in range(start, stop, k):
        run = slice(i, i + k)
        log_z = prox(
            p[run], var[run], own[0, run], own[1, i], means[0, run], means[1, run], reals[0, run],
            reals[2, run], work,
        )  # fmt: skip
        for c in range(k):
            reals[1, i + c] = log_z / k
