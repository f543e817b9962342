"""The prior that is flat between two bounds, either of which may be infinite."""

import math

from fastgamp._runtime.compile import inlined, scalar
from fastgamp.kernels.mixing import Input
from fastgamp.kernels.special import INF, LOG_2PI, log
from fastgamp.kernels.truncated import interval


@inlined
def prox(r: float, precision: float, low: float, high: float) -> Input:
    x = min(max(r, low), high)
    return x, 1.0 / precision if low < r < high else 0.0, -0.5 * precision * (x - r) ** 2


@scalar
def moments(r: float, precision: float, low: float, high: float) -> Input:
    width = high - low
    if width == 0.0:
        return prox(r, precision, low, high)
    if precision == 0.0:
        x = 0.5 * (low + high) if width < INF else min(max(r, low), high)
        return x, width * width / 12.0, 0.0
    x, _, var, _, log_mass = interval(r, 1.0 / math.sqrt(precision), low, high)
    log_mass += 0.5 * (LOG_2PI - log(precision))
    return x, var / precision, log_mass - (log(width) if width < INF else 0.0)


@inlined
def complex_flat_prox(r: complex, precision: float, low: float, high: float) -> Input:
    return r, 1.0 / precision, 0.0


@inlined
def complex_flat_moments(r: complex, precision: float, low: float, high: float) -> Input:
    return r, 1.0 / precision, log(math.pi / precision) if precision > 0.0 else 0.0
