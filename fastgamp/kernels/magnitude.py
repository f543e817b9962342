"""The channel y = |z + N(0, var)|, in which a sign or a phase is lost."""

from typing import Any

from fastgamp._runtime.compile import inlined, scalar
from fastgamp.kernels.bessel import von_mises
from fastgamp.kernels.mixing import Output
from fastgamp.kernels.special import LOG_2PI, exp, expm1, log


@inlined
def _sign_terms(kappa: float) -> tuple[float, float, float]:
    """As `von_mises`, for a sign: exp(-κ)·cosh κ, tanh κ and 1 - tanh κ."""
    odds = exp(-2.0 * kappa)
    return 0.5 * (1.0 + odds), -expm1(-2.0 * kappa) / (1.0 + odds), 2.0 * odds / (1.0 + odds)


@inlined
def _direction(p: Any) -> Any:
    nonzero = p + 1.0 * (p == 0)
    return nonzero / abs(nonzero)


@scalar
def _posterior(p: Any, p_var: float, y: float, var: float, parts: float, terms: Any) -> Output:
    """`parts` is the number of real numbers in z. Constants are left out of log_z."""
    total, direction = p_var + var, _direction(p)
    if total == 0.0:
        return y * direction, 0.0, 0.0, 0.0 * p, 0.0
    scaled, cosine, lack = terms(parts * y * abs(p) / total)
    spread = y * y * lack * (1.0 + cosine)  # The variance of z + noise.
    gain = p_var / total
    z = (var * abs(p) + p_var * y * cosine) / total
    log_z = log(2.0 * scaled) - 0.5 * parts * ((y - abs(p)) ** 2 / total + log(total))
    s, s_var = (y * cosine - abs(p)) / total, (1.0 - spread / total) / total
    return z * direction, gain * (var + gain * spread), log_z, s * direction, s_var


@scalar
def moments(p: float, p_var: float, y: float, var: float) -> Output:
    z, z_var, log_z, s, s_var = _posterior(p, p_var, y, var, 1.0, _sign_terms)
    return z, z_var, log_z - 0.5 * LOG_2PI, s, s_var


@scalar
def complex_moments(p: complex, p_var: float, y: float, var: float) -> Output:
    z, z_var, log_z, s, s_var = _posterior(p, p_var, y, var, 2.0, von_mises)
    return z, z_var, log_z + (log(y) if y > 0.0 else 0.0), s, s_var


@scalar
def _peak(p: Any, p_var: float, y: float, var: float, parts: float, terms: Any) -> Output:
    total, size, direction = p_var + var, abs(p), _direction(p)
    if total == 0.0:
        return y * direction, 0.0, 0.0, 0.0 * p, 0.0
    # |z| = (var·|p| + p_var·y·R)/total, with R concave in |z|: Newton's method falls to the root.
    z, cosine, slope, scaled = (var * size + p_var * y) / total, 1.0, 0.0, 1.0
    for _ in range(200 if var > 0.0 else 0):
        kappa = parts * y * z / var
        scaled, cosine, lack = terms(kappa)
        slope = lack * (1.0 + cosine) - (parts - 1.0) * ((cosine + 5e-301) / (kappa + 1e-300))
        slope = max(slope, 0.0) * parts * y * y / var  # d(y·R)/d|z|
        step = (total * z - var * size - p_var * y * cosine) / (total - p_var * slope)
        if not step > 1e-15 * z:
            break
        z = max(z - step, 0.0)
    s = (y * cosine - size) / total
    gain = 1.0 / max(total - p_var * slope, 1e-9 * total)
    z_var, s_var = p_var * var * gain, (1.0 - slope) * gain
    if parts > 1.0 and size > 0.0:
        # The mean of the derivatives along p and across it.
        z_var, s_var = 0.5 * (z_var + p_var * z / size), 0.5 * (s_var - s / size)
    misfit = (y - z) ** 2 / var if var > 0.0 else 0.0
    log_z = log(scaled) - 0.5 * parts * (misfit + p_var * s * s)
    return z * direction, z_var, log_z, s * direction, s_var


@scalar
def prox(p: float, p_var: float, y: float, var: float) -> Output:
    return _peak(p, p_var, y, var, 1.0, _sign_terms)


@scalar
def complex_prox(p: complex, p_var: float, y: float, var: float) -> Output:
    return _peak(p, p_var, y, var, 2.0, von_mises)
