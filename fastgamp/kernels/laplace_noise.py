"""The channel y = z + Laplace noise, which is a Laplace prior on z - y."""

import math

from fastgamp._runtime.compile import inlined, scalar
from fastgamp.kernels import laplace
from fastgamp.kernels.mixing import Output
from fastgamp.kernels.special import LOG_2PI, log
from fastgamp.kernels.truncated import one_sided


@inlined
def prox(p: float, p_var: float, y: float, scale: float) -> Output:
    if abs(y - p) * scale < p_var:
        s = (y - p) / p_var
        return y, 0.0, -0.5 * (y - p) * s, s, 1.0 / p_var
    s = math.copysign(1.0 / scale, y - p) if y != p else 0.0
    z = p + p_var * s
    return z, p_var, -abs(y - z) / scale - 0.5 * p_var * s * s, s, 0.0


@scalar
def moments(p: float, p_var: float, y: float, scale: float) -> Output:
    rate = 1.0 / scale
    if not p_var * rate * rate > 1e-200:
        z, z_var, log_z, s, s_var = prox(p, p_var, y, scale)
        return z, z_var, log_z + log(0.5 * rate), s, s_var
    precision = 1.0 / p_var
    misfit, z_var, log_z = laplace.moments(p - y, precision, rate)
    log_z -= 0.5 * (LOG_2PI + log(p_var))
    if p_var * rate * rate > 1.0:
        s = (misfit - (p - y)) * precision
        return y + misfit, z_var, log_z, s, max(1.0 - z_var * precision, 0.0) * precision
    # s = -E f' and τs = E f'' - var f', where f' = ±rate and f'' is a point mass at z = y.
    pull = abs(p - y) * precision
    near = one_sided(rate - pull, precision)[2]
    odds = near / one_sided(rate + pull, precision)[2]
    share = 1.0 / (1.0 + odds)
    s = math.copysign(rate * share * (1.0 - odds), y - p)
    s_var = 2.0 * rate * share * (near - 2.0 * rate * share * odds)
    return p + p_var * s, z_var, log_z, s, s_var
