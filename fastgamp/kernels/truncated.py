"""Moments of a normal density cut to a half-line or an interval."""

import math

from fastgamp._runtime.compile import inlined, scalar
from fastgamp.kernels.quadrature import slice_moments
from fastgamp.kernels.special import INF, INV_SQRT_2PI, LOG_2PI, exp, expm1, log, log1p, remainder


@inlined
def tail(a: float) -> tuple[float, float, float, float]:
    """For a standard normal u > a: its mean, its mean less a, its variance, and log P(u > a).

    One less the variance is the product of the first two.
    """
    size = abs(a)
    rest = remainder(size)
    excess = 1.0 / (size + rest)
    hazard = size + excess
    density = INV_SQRT_2PI * exp(-0.5 * a * a)
    beyond = density / hazard
    logarithm = log1p(hazard - 1.0 if a >= 0.0 else -beyond)
    if a >= 0.0:
        return hazard, excess, excess * (rest - excess), -0.5 * (a * a + LOG_2PI) - logarithm
    mean = density / (1.0 - beyond)
    return mean, mean + size, 1.0 - mean * (mean + size), logarithm


@scalar
def interval(
    center: float, sd: float, low: float, high: float
) -> tuple[float, float, float, float, float]:
    """Moments of w ~ N(center, sd²) given low < w < high, with u = (w - center)/sd.

    Returns E w, E u, var u, 1 - var u and log P(low < w < high), each to relative accuracy.
    """
    if low == -INF and high == INF:
        return center, 0.0, 1.0, 0.0, 0.0
    sign = 1.0
    if low + high < 2.0 * center:
        sign, center, low, high = -1.0, -center, -high, -low
    a, b, width = (low - center) / sd, (high - center) / sd, (high - low) / sd
    middle = (0.5 * (low + high) - center) / sd
    if width * b <= 4.0:
        offset, var, mass = slice_moments(middle, 0.5 * width)
        log_mass = log(mass) - 0.5 * (middle * middle + LOG_2PI)
        mean = 0.5 * (low + high) + sd * offset
        return sign * mean, sign * (middle + offset), var, 1.0 - var, log_mass
    hazard, excess, var, log_mass = tail(a)
    shift, shrink = hazard, hazard * excess
    decay = exp(-width * middle)  # φ(b)/φ(a)
    if decay > 0.0:
        # The interval is the tail beyond a less the tail beyond b, of relative mass `cut`.
        hazard_b, excess_b, var_b, _ = tail(b)
        cut = decay * hazard / hazard_b
        log_mass += log1p(-cut)
        shift = -hazard * expm1(-width * middle) / (1.0 - cut)
        if a >= 0.0:
            reach = width + excess_b
            second = (var + excess * excess - cut * (var_b + reach * reach)) / (1.0 - cut)
            excess = (excess - cut * reach) / (1.0 - cut)
            var = second - excess * excess
            shrink = 1.0 - var
        else:
            shrink = shift * shift + hazard * (b * decay - a) / (1.0 - cut)
            var = 1.0 - shrink
    mean = low + sd * excess if a >= 0.0 else center + sd * shift
    return sign * mean, sign * shift, var, shrink, log_mass


@inlined
def one_sided(slope: float, precision: float) -> tuple[float, float, float]:
    """Mean, variance and inverse mass of exp(-slope·x - precision·x²/2) on x > 0."""
    sd = 1.0 / math.sqrt(precision)
    a = slope * sd
    if not a < 1e100:
        return 1.0 / slope, 1.0 / (slope * slope), slope
    hazard, excess, var, _ = tail(a)
    return sd * excess, var / precision, hazard / sd
