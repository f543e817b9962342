"""A prior on finitely many values. Its table lists the values, and then their probabilities."""

from typing import Any

from fastgamp._runtime.arrays import Array
from fastgamp._runtime.compile import inlined, scalar
from fastgamp.kernels.mixing import Input, mixed_inputs
from fastgamp.kernels.special import INF, log, square


@inlined
def _real_value(table: Array, count: int, k: int) -> float:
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


@scalar
def _posterior(r: Any, stiffness: float, table: Array, count: int, value: Any) -> Input:
    best = _likeliest(r, stiffness, table, count, value)[0]
    total = best, 0.0, -INF
    for k in range(count):
        # Exponents relative to the likeliest value's, so that large ones do not cancel.
        x = value(table, count, k)
        gain = 2.0 * stiffness * ((x - best).conjugate() * (r - 0.5 * (x + best))).real
        total = mixed_inputs(total, (x, 0.0, log(table[k - count]) + gain))
    return total[0], total[1], total[2] - stiffness * square(best - r)


@scalar
def moments(r: float, precision: float, table: Array) -> Input:
    return _posterior(r, 0.5 * precision, table, table.size // 2, _real_value)


@scalar
def prox(r: float, precision: float, table: Array) -> Input:
    return _likeliest(r, 0.5 * precision, table, table.size // 2, _real_value)


@scalar
def complex_moments(r: complex, precision: float, table: Array) -> Input:
    return _posterior(r, precision, table, table.size // 3, _complex_value)


@scalar
def complex_prox(r: complex, precision: float, table: Array) -> Input:
    return _likeliest(r, precision, table, table.size // 3, _complex_value)
