"""Adaptive quadrature of a density that falls away from a peak.

Gauss-Lobatto panels march outwards. They double while the integrand's highest Legendre
coefficients are negligible, and shrink where they are not, which isolates a kink or a jump.
"""

import math
from typing import Any

import numpy as np
from numba import carray, types
from numba.core import cgutils
from numba.extending import intrinsic
from numpy.polynomial import legendre

from fastgamp._runtime.compile import inner_loop, scalar
from fastgamp.kernels.special import INF, exp, log

# Its nodes fill whole vector registers.
_DEGREE = 23
_POINTS = np.r_[-1.0, np.sort(legendre.Legendre.basis(_DEGREE).deriv().roots().real), 1.0]
_POINTS = 0.5 * (_POINTS - _POINTS[::-1])
_EVEN, _ODD = legendre.legvander(_POINTS, _DEGREE).T[-2:].copy()
_WEIGHTS = 1 / (_DEGREE * (_DEGREE + 1) * _ODD**2)
# On [0, 1], and a hair inside, since a density need not be defined on the edge of its support.
_NODES = 0.5 + 0.5 * _POINTS * (1 - 1e-14)
_TOLERANCE, _NEGLIGIBLE, _MOST_FAILURES = 3e-11, 1e-17, 400
_FAINTEST = -600.0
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


@intrinsic
def _room(_: Any) -> Any:
    """A value for each node, on the stack."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return cgutils.alloca_once(builder, context.get_value_type(types.float64), _NODES.size)

    return types.CPointer(types.float64)(), generate


@inner_loop
def _panel(logs: Any, start: float, width: float) -> tuple[float, float, float, float, float]:
    """Sums, and the two highest Legendre coefficients. With no call in it, this vectorises."""
    mass = first = second = odd = even = 0.0
    for k in range(logs.size):
        # Subnormal numbers are slow, and count for nothing beside the peak.
        density = exp(max(logs[k], _FAINTEST)) * (logs[k] > _FAINTEST)
        t, term = start + width * _NODES[k], abs(width) * _WEIGHTS[k] * density
        mass, first, second = mass + term, first + term * t, second + term * t * t
        odd, even = odd + term * _ODD[k], even + term * _EVEN[k]
    return mass, first, second, odd, even


@scalar
def march(
    log_weight: Any, arguments: Any, start: float, end: float, step: float, noise: float, sums: Sums
) -> Sums:
    """Add the integrals from `start` to `end`, or to where the density becomes negligible.

    `step` is the first panel's signed width, and `noise` the rounding error of the log-density.
    """
    mass, first, second = sums
    unit, failures, logs = step * step, 0, carray(_room(), _NODES.size)
    last = exp(log_weight(end, arguments)) * abs(end - start) if abs(end) < INF else 0.0
    while (end - start) * step > 0.0:
        if abs(start) > FARTHEST * math.sqrt(unit):
            return mass, first, INF
        is_last = abs(step) >= abs(end - start)
        width = end - start if is_last else step
        for k in range(_NODES.size):
            logs[k] = log_weight(start + width * _NODES[k], arguments)
        own, own_first, own_second, odd, even = _panel(logs, start, width)
        # Errors count towards the variance too, and so weigh more far from the peak.
        leverage = 1.0 + (start + width) ** 2 / unit
        size = mass + own + (second + own_second) / unit
        error = abs(odd) + abs(even) - 4.0 * noise * own
        if error * leverage > _TOLERANCE * size and failures < _MOST_FAILURES:
            step, failures = 0.4 * width, failures + 1
            continue
        mass, first, second = mass + own, first + own_first, second + own_second
        start, step = start + width, 2.0 * width
        rest = max(exp(logs[_DEGREE]) * max(abs(step), abs(start)), last) * leverage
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
