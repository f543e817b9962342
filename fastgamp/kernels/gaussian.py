"""The Gaussian prior and channel. Mean and mode coincide, so the modes differ only in log_z."""

from fastgamp._compile import inlined
from fastgamp.kernels.special import LOG_2PI, log, log1p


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
def echo(p: float, p_var: float, weight: float) -> tuple[float, float, float, float, float]:
    """No channel: it answers s = -p and τs = weight, so that a sweep multiplies by AᴴA."""
    return p, p_var, 0.0, -p, weight


@inlined
def complex_echo(
    p: complex, p_var: float, weight: float
) -> tuple[complex, float, float, complex, float]:
    return p, p_var, 0.0, -p, weight
