"""Mixtures of two beliefs, weighted by their evidence. Folding these mixes any number."""

from typing import Any

from fastgamp._runtime.compile import inlined
from fastgamp.kernels.special import INF, exp, log1p, square

Input = tuple[Any, float, float]
"""A prior kernel's result: mean, variance and log_z."""
Output = tuple[Any, float, float, Any, float]
"""A channel kernel's result: the same, then s and τs."""


@inlined
def shares(first: float, second: float) -> tuple[float, float, float]:
    """The shares of two masses that are given as logarithms, and the logarithm of their sum."""
    ratio = exp(-abs(first - second)) if min(first, second) > -INF else 0.0
    large, total = 1.0 / (1.0 + ratio), max(first, second) + log1p(ratio)
    return (large, ratio * large, total) if first > second else (ratio * large, large, total)


@inlined
def mixed_inputs(a: Input, b: Input) -> Input:
    u, v, log_z = shares(a[2], b[2])
    return u * a[0] + v * b[0], u * a[1] + v * b[1] + u * v * square(a[0] - b[0]), log_z


@inlined
def mixed_outputs(a: Output, b: Output) -> Output:
    u, v, log_z = shares(a[2], b[2])
    z_var = u * a[1] + v * b[1] + u * v * square(a[0] - b[0])
    s_var = u * a[4] + v * b[4] - u * v * square(a[3] - b[3])
    return u * a[0] + v * b[0], z_var, log_z, u * a[3] + v * b[3], s_var


@inlined
def weighted(part: Output, log_weight: float) -> Output:
    return part[0], part[1], part[2] + log_weight, part[3], part[4]
