"""The softmax channel in sum-product.

Posterior moments are exact integrals. Since (Σ exp z)⁻ʷ = ∫ exp(-w·t - Σ exp(z - t)) dt/Γ(w), the
classes are independent given t. So the k-fold integral is one over t, of a product of single ones,
and the trapezoid rule converges geometrically on both.
"""

import math
from typing import Any

import numpy as np
from numba import carray

from fastgamp._runtime.arrays import Array
from fastgamp._runtime.compile import inner_loop
from fastgamp.kernels.softmax.modes import prox, softmax
from fastgamp.kernels.special import exp, log, rough_exp

# The longest step of the trapezoid rule, whose error is about exp(-π²/step).
_STEP = 0.65
# The deviations around the mode that hold the posterior.
_REACH = 6.0
# Beyond this deviation the softmax is nearly a maximum, and a wider one stands in for it.
_WIDEST = 16.0
# exp(-exp(v)) is 1 below the first, and 0 above the second plus the log of the weight.
_LEFT, _RIGHT = -15.0, 3.3
# A row of more weight than this gets Laplace's approximation.
_HEAVY = 10.0
_MOST_NODES = 2048


def moments(
    start: int, stop: int, size: int, rows: int, columns: int,
    table: Any, center: Any, spread: Any, means: Any, reals: Any,
) -> None:  # fmt: skip
    own, p, var = carray(table, (rows, columns)), carray(center, size), carray(spread, size)
    means, reals, k = carray(means, (2, size)), carray(reals, (3, size)), int(own[2, 0])
    work, nodes, sums = np.empty((5, k)), np.empty((5, _MOST_NODES)), np.empty((k, 2, _MOST_NODES))
    for i in range(-(-start // k) * k, stop, k):
        run, w, widest = slice(i, i + k), own[1, i], 0.0
        y, z, s, s_var = own[0, run], means[0, run], means[1, run], reals[2, run]
        for c in range(k):
            widest = max(widest, var[i + c])
        unit = 1.0 if w > _HEAVY else max(1.0, math.sqrt(widest) / _WIDEST)
        for c in range(k):
            work[3, c], work[4, c] = p[i + c] / unit, var[i + c] / unit**2
        log_z = prox(work[3], work[4], y, w, z, s, reals[0, run], s_var, work)
        if w <= _HEAVY and widest > 0.0 and log_z > -math.inf:
            log_z = _integrate(work[3], work[4], y, w, z, s, s_var, work, nodes, sums)
        for c in range(k):
            s[c], s_var[c] = s[c] / unit, max(s_var[c], 1e-300) / unit**2
            z[c], reals[1, i + c] = p[i + c] + var[i + c] * s[c], log_z / k
            reals[0, i + c] = var[i + c] * (1.0 - var[i + c] * s_var[c])


@inner_loop
def _integrate(
    p: Array, var: Array, y: Array, w: float, mode: Array, s: Array, s_var: Array, work: Array,
    nodes: Array, sums: Array,
) -> float:  # fmt: skip
    """With e = exp(z - t): s = w·y - E e, and τs = E e - Var e. Returns log_z."""
    k, step, narrowest, log_z = p.size, _STEP / math.sqrt(max(w, 1.0)), math.inf, -math.lgamma(w)
    for c in range(k):
        sd = math.sqrt(var[c])
        work[0, c], work[1, c] = mode[c] - _REACH * sd, mode[c] + _REACH * sd
        narrowest = min(narrowest, sd)
    low, high = softmax(work[0], work[2]), softmax(work[1], work[2])
    first = low[0] + low[1] - _RIGHT - log(max(w, 1.0))
    stride = max(step, 0.4 * narrowest)
    count = min(int((high[0] + high[1] - _LEFT / (1.0 + w) - first) / stride) + 2, _MOST_NODES)
    density = nodes[0, :count]
    for a in range(count):
        density[a] = -w * a * stride
    for c in range(k):
        tilt = w * y[c]
        log_z += tilt * (mode[c] - first)
        _one_class(mode[c] - first, s[c], tilt, var[c], w, step, stride, density, nodes, sums[c])
        log_z -= 0.5 * var[c] * s[c] ** 2
    top = -math.inf
    for a in range(count):
        top = max(top, density[a])
    total = 0.0
    for a in range(count):
        density[a] = exp(density[a] - top)
        total += density[a]
    # Beyond the last node only exp(-w·t) still varies.
    total += density[count - 1] / math.expm1(w * stride)
    for c in range(k):
        mean = square = 0.0
        for a in range(count):
            mean, square = mean + density[a] * sums[c, 0, a], square + density[a] * sums[c, 1, a]
        s[c], s_var[c] = -mean / total, (mean - square) / total + (mean / total) ** 2
    _from_the_others(y, s, s_var, sums, density, total)
    return log_z + top + log(total * stride)


@inner_loop
def _from_the_others(
    y: Array, s: Array, s_var: Array, sums: Array, density: Array, total: float
) -> None:
    """The observed class's s and τs would cancel, but z + a constant has the same likelihood.

    So the s sum to 0, and its τs is the sum of the others' whole Hessian.
    """
    pull = curvature = 0.0
    for c in range(y.size):
        pull -= s[c] * (1.0 - y[c])
    for a in range(density.size):
        mean = within = 0.0
        for c in range(y.size):
            mean += sums[c, 0, a] * (1.0 - y[c])
            within += (sums[c, 1, a] - sums[c, 0, a] ** 2) * (1.0 - y[c])
        curvature += density[a] * (mean - within - mean * mean)
    for c in range(y.size):
        if y[c]:
            s[c], s_var[c] = pull, curvature / total + pull * pull


@inner_loop
def _one_class(
    mode: float, pull: float, tilt: float, var: float, w: float, step: float, stride: float,
    density: Array, nodes: Array, sums: Array,
) -> None:  # fmt: skip
    """At each t = a·stride, add this class's log-integral to the density, and note E e and E e²."""
    sd = math.sqrt(var)
    spacing = min(0.9, step / sd) if sd else 0.9
    side = min(int(_REACH / spacing) + 1, _MOST_NODES // 2 - 1)
    weights, before, powers = nodes[1], nodes[2], nodes[3]
    gap, left = spacing * sd, mode - side * spacing * sd
    for b in range(2 * side + 1):
        u = (b - side) * spacing
        weights[b] = exp((tilt - pull) * sd * u - 0.5 * u * u) * spacing / math.sqrt(2 * math.pi)
        powers[b] = exp(min(b * gap, 700.0))
    before[0] = 0.0
    for b in range(2 * side + 1):
        before[b + 1] = before[b] + weights[b]
    masses, right = nodes[4], _RIGHT + log(max(w, 1.0)) + 0.5
    for a in range(density.size):
        offset = left - a * stride
        start = int(min(max((_LEFT - offset) / (gap + 1e-300), 0.0), 2.0 * side + 1))
        start *= gap > 0.9 * step
        stop = int(min(max((right - offset) / (gap + 1e-300) + 1, 0.0), 2.0 * side + 1))
        own, base = weights[start:stop], exp(offset + start * gap)
        mass, first, second = before[start], 0.0, 0.0
        for b in range(own.size):
            e = base * powers[b]
            term = own[b] * rough_exp(-e)
            mass, first, second = mass + term, first + term * e, second + term * e * e
        masses[a] = mass
        sums[0, a], sums[1, a] = (first / mass, second / mass) if mass else (0.0, 0.0)
    for a in range(density.size):
        density[a] += log(masses[a])
