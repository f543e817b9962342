"""Channels that report an interval holding w = z + N(0, var): the quantizer and the probit."""

import math

from fastgamp._runtime.compile import inlined, scalar
from fastgamp.kernels.mixing import Output
from fastgamp.kernels.newton import smooth_prox
from fastgamp.kernels.special import INF
from fastgamp.kernels.truncated import interval, tail


@inlined
def _projection(p: float, p_var: float, low: float, high: float) -> Output:
    """The noiseless prox, and the limit of the moments as every variance vanishes."""
    z = low if p < low else (high if p > high else p)
    s_var = 1.0 / p_var if z != p and p_var > 0.0 else 0.0
    return z, p_var if z == p else 0.0, -0.5 * s_var * (z - p) ** 2, (z - p) * s_var, s_var


@scalar
def moments(p: float, p_var: float, low: float, high: float, var: float) -> Output:
    total = p_var + var
    if total == 0.0:
        return _projection(p, p_var, low, high)
    sd = math.sqrt(total)
    w, shift, spread, shrink, log_z = interval(p, sd, low, high)
    z = (var * p + p_var * w) / total
    return z, p_var * (var + p_var * spread) / total, log_z, shift / sd, shrink / total


@scalar
def _loss(z: float, low: float, high: float, var: float) -> tuple[float, float, float]:
    return moments(z, 0.0, low, high, var)[2:]


@scalar
def prox(p: float, p_var: float, low: float, high: float, var: float) -> Output:
    if var == 0.0:
        return _projection(p, p_var, low, high)
    return smooth_prox(_loss, (low, high, var), p, p_var, p)


@inlined
def probit_moments(p: float, p_var: float, y: float, var: float) -> Output:
    sign = 1.0 if y > 0.0 else -1.0
    total = p_var + var
    inverse_sd = 1.0 / math.sqrt(total)
    hazard, excess, spread, log_z = tail(-sign * p * inverse_sd)
    if total == 0.0:
        return p if sign * p > 0.0 else 0.0, 0.0, 0.0, 0.0, 0.0
    inverse = inverse_sd * inverse_sd
    z = var * inverse * p + p_var * inverse_sd * sign * excess
    z_var = p_var * (var + p_var * spread) * inverse
    return z, z_var, log_z, sign * hazard * inverse_sd, hazard * excess * inverse


@scalar
def probit_prox(p: float, p_var: float, y: float, var: float) -> Output:
    return prox(p, p_var, 0.0 if y > 0.0 else -INF, INF if y > 0.0 else 0.0, var)


@inlined
def _paired(real: Output, imag: Output) -> Output:
    """A complex result from those of its parts, each of which has half of the variance."""
    z, s = complex(real[0], imag[0]), complex(0.5 * real[3], 0.5 * imag[3])
    return z, real[1] + imag[1], real[2] + imag[2], s, 0.25 * (real[4] + imag[4])


@scalar
def complex_moments(
    p: complex, p_var: float, low: float, high: float, low_imag: float, high_imag: float, var: float
) -> Output:
    real = moments(p.real, 0.5 * p_var, low, high, 0.5 * var)
    return _paired(real, moments(p.imag, 0.5 * p_var, low_imag, high_imag, 0.5 * var))


@scalar
def complex_prox(
    p: complex, p_var: float, low: float, high: float, low_imag: float, high_imag: float, var: float
) -> Output:
    real = prox(p.real, 0.5 * p_var, low, high, 0.5 * var)
    return _paired(real, prox(p.imag, 0.5 * p_var, low_imag, high_imag, 0.5 * var))
