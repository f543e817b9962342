"""Adaptive quadrature of a density that falls away from a peak.

Gauss-Lobatto panels march outwards. They double while the integrand's highest Legendre
coefficients are negligible, and shrink where they are not, which isolates a kink or a jump.
"""

import math
from typing import Any

import numpy as np
from numpy.polynomial import legendre

from fastgamp._runtime.compile import scalar
from fastgamp.kernels.special import INF, exp, log

_DEGREE = 24
_POINTS = np.r_[-1.0, np.sort(legendre.Legendre.basis(_DEGREE).deriv().roots().real), 1.0]
_POINTS = 0.5 * (_POINTS - _POINTS[::-1])
_ODD, _EVEN = legendre.legvander(_POINTS, _DEGREE).T[-2:].copy()
_WEIGHTS = 1 / (_DEGREE * (_DEGREE + 1) * _EVEN**2)
# On [0, 1], and a hair inside, since a density need not be defined on the edge of its support.
_NODES = 0.5 + 0.5 * _POINTS * (1 - 1e-14)
_TOLERANCE, _NEGLIGIBLE, _MOST_FAILURES = 3e-11, 1e-17, 400
FARTHEST = 1e30
"""A density that has not fallen off after this many widths has no finite variance."""

Sums = tuple[float, float, float]
"""The integrals of 1, t and t² times the density, where t is the offset from the peak."""


@scalar
def fall_distance(log_weight: Any, arguments: Any, guess: float, end: float) -> float:
    """An offset, of the sign of `end`, at which the log-density has fallen by a few units."""
    top, t = log_weight(0.0, arguments), math.copysign(min(guess, abs(end)), end)
    for _ in range(200):
        if abs(t) >= min(abs(end), FARTHEST * guess) or not log_weight(t, arguments) > top - 3.0:
            break
        t *= 2.0
    t = math.copysign(min(abs(t), abs(end)), end)
    for _ in range(60):
        if log_weight(t * (1 - 1e-14), arguments) > top - 12.0:
            break
        t *= 0.5
    return t


@scalar
def march(
    log_weight: Any, arguments: Any, start: float, end: float, step: float, noise: float, sums: Sums
) -> Sums:
    """Add the integrals from `start` to `end`, or to where the density becomes negligible.

    `step` is the first panel's signed width, and `noise` the rounding error of the log-density.
    """
    mass, first, second = sums
    unit, failures = step * step, 0
    last = exp(log_weight(end, arguments)) * abs(end - start) if abs(end) < INF else 0.0
    while (end - start) * step > 0.0:
        if abs(start) > FARTHEST * math.sqrt(unit):
            return mass, first, INF
        is_last = abs(step) >= abs(end - start)
        width = end - start if is_last else step
        own = own_first = own_second = odd = even = density = 0.0
        for k in range(_NODES.size):
            t = start + width * _NODES[k]
            density = exp(log_weight(t, arguments))
            term = abs(width) * _WEIGHTS[k] * density
            own, own_first, own_second = own + term, own_first + term * t, own_second + term * t * t
            odd, even = odd + term * _ODD[k], even + term * _EVEN[k]
        # Errors count towards the variance too, and so weigh more far from the peak.
        leverage = 1.0 + (start + width) ** 2 / unit
        size = mass + own + (second + own_second) / unit
        error = abs(odd) + abs(even) - 4.0 * noise * own
        if error * leverage > _TOLERANCE * size and failures < _MOST_FAILURES:
            step, failures = 0.4 * width, failures + 1
            continue
        mass, first, second = mass + own, first + own_first, second + own_second
        start, step = start + width, 2.0 * width
        rest = max(density * max(abs(step), abs(start)), last) * leverage
        if is_last or not rest > _NEGLIGIBLE * size:
            break
    return mass, first, second


@scalar
def summary(sums: Sums) -> tuple[float, float, float]:
    """The mean offset, the variance and the log of the mass."""
    mass, first, second = sums
    if second == INF:
        return 0.0, INF, log(mass)
    mean = first / mass
    return mean, max(second / mass - mean * mean, 0.0), log(mass)


@scalar
def peak_moments(
    log_weight: Any, arguments: Any, width: float, low: float
) -> tuple[float, float, float]:
    """The `summary` of a smooth density with one peak, near t = 0, on t > low."""
    sums = 0.0, 0.0, 0.0
    for end in (INF, low):
        step = fall_distance(log_weight, arguments, 3.0 * width, end)
        sums = march(log_weight, arguments, 0.0, end, step, 1e-15, sums)
    return summary(sums)
