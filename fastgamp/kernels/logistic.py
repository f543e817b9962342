"""The logistic channel, P(y = 1) = 1/(1 + exp(-z)).

Logistic noise is N(0, 4ψ²) with ψ from the Kolmogorov distribution (Andrews and Mallows, 1974).
So the moments are those of a mixture of probits, which the trapezoid rule in log ψ sums.
"""

import math

import numpy as np

from fastgamp._runtime.compile import inlined, scalar
from fastgamp.kernels.mixing import Output
from fastgamp.kernels.newton import smooth_prox
from fastgamp.kernels.special import exp, log, log1p
from fastgamp.kernels.truncated import tail

_STEP = 0.13
_PSI, _TERMS = 0.19 * np.exp(_STEP * np.arange(26)), np.arange(1, 40)[:, None]
_WEIGHTS = (
    -8 * _STEP * _PSI**2 * ((-1.0) ** _TERMS * _TERMS**2 * np.exp(-2 * (_TERMS * _PSI) ** 2)).sum(0)
)
_VARIANCES = 4 * _PSI**2


@scalar
def _mixed_probits(margin: float, p_var: float) -> tuple[float, float, float, float, float]:
    """For y = 1 and p = margin ≥ -p_var/2, where the rule is accurate in relative terms."""
    # The widest component has the most evidence, or all have much the same.
    total = p_var + _VARIANCES[-1]
    hazard, excess, _, lead = tail(-margin / math.sqrt(total))
    reference = _VARIANCES[-1] * margin / total + p_var * excess / math.sqrt(total)
    mass = first = second = s = s_square = s_var = 0.0
    for k in range(_WEIGHTS.size):
        inverse = 1.0 / (p_var + _VARIANCES[k])
        root = math.sqrt(inverse)
        hazard, excess, spread, log_z = tail(-margin * root)
        weight = _WEIGHTS[k] * exp(log_z - lead)
        offset = _VARIANCES[k] * inverse * margin + p_var * root * excess - reference
        mass, first = mass + weight, first + weight * offset
        second += weight * (p_var * (_VARIANCES[k] + p_var * spread) * inverse + offset * offset)
        s, s_square = s + weight * hazard * root, s_square + weight * hazard * hazard * inverse
        s_var += weight * hazard * excess * inverse
    first, s = first / mass, s / mass
    s_var = max((s_var - s_square) / mass + s * s, 0.0)
    return reference + first, max(second / mass - first * first, 0.0), lead + log(mass), s, s_var


@scalar
def moments(p: float, p_var: float, y: float) -> Output:
    sign = 1.0 if y > 0.0 else -1.0
    margin = sign * p
    if margin >= -0.5 * p_var:
        z, z_var, log_z, s, s_var = _mixed_probits(margin, p_var)
        return sign * z, z_var, log_z, sign * s, s_var
    # σ(z) = exp(z)·σ(-z): the other label, with the Gaussian tilted.
    z, z_var, log_z, s, s_var = _mixed_probits(-margin - p_var, p_var)
    return -sign * z, z_var, log_z + margin + 0.5 * p_var, sign * (1.0 - s), s_var


@inlined
def _loss(z: float, sign: float) -> tuple[float, float, float]:
    odds = exp(-abs(z))
    likely = 1.0 / (1.0 + odds)
    miss = odds * likely if sign * z > 0.0 else likely
    return min(sign * z, 0.0) - log1p(odds), sign * miss, odds * likely * likely


@scalar
def prox(p: float, p_var: float, y: float) -> Output:
    return smooth_prox(_loss, (1.0 if y > 0.0 else -1.0,), p, p_var, p)


@inlined
def _weighted_loss(z: float, sign: float, weight: float) -> tuple[float, float, float]:
    value, slope, curvature = _loss(z, sign)
    return weight * value, weight * slope, weight * curvature


@scalar
def weighted_prox(p: float, p_var: float, y: float, weight: float) -> Output:
    return smooth_prox(_weighted_loss, (1.0 if y > 0.0 else -1.0, weight), p, p_var, p)
