"""The Gaussian prior and channel. Mean and mode coincide, so the modes differ only in log_z.

A complex kernel is two real ones, each with half of the variance.
"""

import math

from fastgamp._runtime.compile import inlined
from fastgamp.kernels.mixing import Input, Output
from fastgamp.kernels.special import LOG_2PI, log, log1p, square


@inlined
def prior_prox(r: float, precision: float, mean: float, var: float) -> tuple[float, float, float]:
    shrink = 1.0 / (1.0 + precision * var)
    x = (mean + precision * var * r) * shrink
    return x, var * shrink, -0.5 * precision * shrink * (r - mean) ** 2


@inlined
def prior_moments(
    r: float, precision: float, mean: float, var: float
) -> tuple[float, float, float]:
    x, x_var, exponent = prior_prox(r, precision, mean, var)
    return x, x_var, exponent - 0.5 * log1p(precision * var)


@inlined
def channel_prox(
    p: float, p_var: float, y: float, var: float
) -> tuple[float, float, float, float, float]:
    total = p_var + var
    # A noiseless, empty row carries no information.
    s_var = 1.0 / total if total > 0.0 else 0.0
    s = (y - p) * s_var
    z = (var * p + p_var * y) * s_var if total > 0.0 else y
    return z, p_var * var * s_var, -0.5 * (y - p) * s, s, s_var


@inlined
def channel_moments(
    p: float, p_var: float, y: float, var: float
) -> tuple[float, float, float, float, float]:
    z, z_var, exponent, s, s_var = channel_prox(p, p_var, y, var)
    normaliser = 0.5 * (log(s_var) - LOG_2PI) if s_var > 0.0 else 0.0
    return z, z_var, exponent + normaliser, s, s_var


@inlined
def complex_prior_prox(
    r: complex, precision: float, mean_real: float, mean_imag: float, var: float
) -> Input:
    mean, shrink = complex(mean_real, mean_imag), 1.0 / (1.0 + precision * var)
    x = (mean + precision * var * r) * shrink
    return x, var * shrink, -precision * shrink * square(r - mean)


@inlined
def complex_prior_moments(
    r: complex, precision: float, mean_real: float, mean_imag: float, var: float
) -> Input:
    x, x_var, exponent = complex_prior_prox(r, precision, mean_real, mean_imag, var)
    return x, x_var, exponent - log1p(precision * var)


@inlined
def complex_channel_prox(
    p: complex, p_var: float, y_real: float, y_imag: float, var: float
) -> Output:
    real, imag = channel_prox(p.real, p_var, y_real, var), channel_prox(p.imag, p_var, y_imag, var)
    exponent = 2.0 * (real[2] + imag[2])
    return complex(real[0], imag[0]), real[1], exponent, complex(real[3], imag[3]), real[4]


@inlined
def complex_channel_moments(
    p: complex, p_var: float, y_real: float, y_imag: float, var: float
) -> Output:
    z, z_var, exponent, s, s_var = complex_channel_prox(p, p_var, y_real, y_imag, var)
    return z, z_var, exponent + (log(s_var / math.pi) if s_var > 0.0 else 0.0), s, s_var


@inlined
def echo(p: float, p_var: float, weight: float) -> tuple[float, float, float, float, float]:
    """No channel: it answers s = -p and τs = weight, so that a sweep multiplies by AᴴA."""
    return p, p_var, 0.0, -p, weight


@inlined
def complex_echo(
    p: complex, p_var: float, weight: float
) -> tuple[complex, float, float, complex, float]:
    return p, p_var, 0.0, -p, weight
