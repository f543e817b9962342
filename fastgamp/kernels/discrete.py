"""A prior on finitely many values. Its table lists the values, and then their probabilities."""

from typing import Any

from fastgamp._runtime.arrays import Array
from fastgamp._runtime.compile import inlined, scalar
from fastgamp.kernels.mixing import Input
from fastgamp.kernels.special import INF, exp, log, square

# Only rounding can give another value more weight than the nearest.
_MOST_GAIN = 600.0


@inlined
def _real_value(table: Any, count: int, k: int) -> float:
    return table[k]


@inlined
def _complex_value(table: Array, count: int, k: int) -> complex:
    return complex(table[k], table[count + k])


@scalar
def _likeliest(r: Any, stiffness: float, table: Array, count: int, value: Any) -> Input:
    best, height = value(table, count, 0), -INF
    for k in range(count):
        own = log(table[k - count]) - stiffness * square(value(table, count, k) - r)
        if own > height:
            best, height = value(table, count, k), own
    return best, 0.0, height


@inlined
def _posterior(r: Any, stiffness: float, table: Any, count: int, value: Any) -> Input:
    nearest, least = value(table, count, 0), INF
    for k in range(count):
        own = square(value(table, count, k) - r) if table[len(table) - count + k] > 0.0 else INF
        nearest, least = value(table, count, k) if own < least else nearest, min(own, least)
    mass, mean, squares = 0.0, 0.0 * nearest, 0.0
    for k in range(count):
        # Exponents relative to the nearest value's, so that large ones do not cancel.
        x, prob = value(table, count, k), table[len(table) - count + k]
        gain = 2.0 * stiffness * ((x - nearest).conjugate() * (r - 0.5 * (x + nearest))).real
        weight = prob * exp(min(gain, _MOST_GAIN))
        share = weight / (mass + weight) if weight > 0.0 else 0.0
        squares += mass * share * square(x - mean)
        mass, mean = mass + weight, mean + share * (x - mean)
    return mean, squares / mass, log(mass) - stiffness * least


@scalar
def moments(r: float, precision: float, table: Array) -> Input:
    return _posterior(r, 0.5 * precision, table, table.size // 2, _real_value)


@inlined
def moments_of_four(
    r: float, precision: float, a: float, b: float, c: float, d: float,
    of_a: float, of_b: float, of_c: float, of_d: float,
) -> Input:  # fmt: skip
    """With a fixed number of values, the loop over the coordinates vectorises."""
    return _posterior(r, 0.5 * precision, (a, b, c, d, of_a, of_b, of_c, of_d), 4, _real_value)


@scalar
def prox(r: float, precision: float, table: Array) -> Input:
    return _likeliest(r, 0.5 * precision, table, table.size // 2, _real_value)


@scalar
def complex_moments(r: complex, precision: float, table: Array) -> Input:
    return _posterior(r, precision, table, table.size // 3, _complex_value)


@scalar
def complex_prox(r: complex, precision: float, table: Array) -> Input:
    return _likeliest(r, precision, table, table.size // 3, _complex_value)
