"""The Poisson channel, with mean exp(z)."""

import math

from fastgamp._runtime.compile import inlined, scalar
from fastgamp.kernels.adaptive import peak_moments
from fastgamp.kernels.mixing import Output
from fastgamp.kernels.newton import smooth_prox
from fastgamp.kernels.special import INF, LOG_2PI, exp, expm1, log


@inlined
def _loss(z: float, y: float) -> tuple[float, float, float]:
    rate = exp(z)
    return y * z - rate, y - rate, rate


@scalar
def prox(p: float, p_var: float, y: float) -> Output:
    # w = p_var·exp(z) solves w + log w = level.
    level = p + p_var * y + log(p_var)
    if level > 1.0:
        start = log((level - log(level)) / p_var)
    else:
        start = p + p_var * y - 1.0 / (1.0 + exp(-level))
    return smooth_prox(_loss, (y,), p, p_var, start)


@inlined
def _log_weight(t: float, arguments: tuple[float, float, float]) -> float:
    mode, rate, p_var = arguments
    # The rate at the mode can underflow, while that at mode + t still matters.
    rise = rate * expm1(t) if t < 30.0 else exp(mode + t) - rate
    return rate * t - rise - 0.5 * t * t / p_var


@scalar
def moments(p: float, p_var: float, y: float) -> Output:
    mode, spread, height, s, s_var = prox(p, p_var, y)
    height -= math.lgamma(y + 1.0)
    if not spread > 1e-14:
        return mode, spread, height + (0.5 * log(spread / p_var) if spread > 0.0 else 0.0), s, s_var
    offset, z_var, log_mass = peak_moments(
        _log_weight, (mode, exp(mode), p_var), math.sqrt(spread), -INF
    )
    z, log_z = mode + offset, height + log_mass - 0.5 * (LOG_2PI + log(p_var))
    shrink = 1.0 - z_var / p_var
    if shrink < 1e-6 and p_var < 1.0:
        # The difference is lost in rounding, but the posterior is then Gaussian.
        rate = exp(z + 0.5 * z_var)
        return z, z_var, log_z, y - rate, rate / (1.0 + p_var * rate)
    return z, z_var, log_z, s + offset / p_var, max(shrink, 0.0) / p_var
