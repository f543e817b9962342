"""The spike-and-slab prior (1 - rho)·δ(x) + rho·N(x; mean, var)."""

import math

from fastgamp._compile import inlined
from fastgamp.kernels.special import INF, exp, log


@inlined
def slab_odds(
    rho: float, slab_factor: float, slab_exponent: float, spike_exponent: float
) -> tuple[float, float, float]:
    """Posterior probabilities of the slab and of the spike, and log_z.

    The evidence is slab_factor·exp(slab_exponent) for the slab, exp(spike_exponent) for the spike.
    """
    slab_exponent = slab_exponent if rho > 0.0 else -INF
    spike_exponent = spike_exponent if rho < 1.0 else -INF
    slab_leads = slab_exponent > spike_exponent
    ratio = exp(-abs(slab_exponent - spike_exponent))
    slab = rho * slab_factor * (1.0 if slab_leads else ratio)
    spike = (1.0 - rho) * (ratio if slab_leads else 1.0)
    inverse = 1.0 / (slab + spike)
    leading = slab_exponent if slab_leads else spike_exponent
    return slab * inverse, spike * inverse, leading - log(inverse)


@inlined
def _posterior(
    r: float, precision: float, rho: float, mean: float, var: float
) -> tuple[float, float, float, float, float]:
    shrink = 1.0 / (1.0 + precision * var)
    exponent = -0.5 * precision * shrink * (r - mean) ** 2
    slab, spike, log_z = slab_odds(rho, math.sqrt(shrink), exponent, -0.5 * precision * r * r)
    return slab, spike, log_z, (mean + precision * var * r) * shrink, var * shrink


@inlined
def moments(
    r: float, precision: float, rho: float, mean: float, var: float
) -> tuple[float, float, float]:
    slab, spike, log_z, slab_mean, slab_var = _posterior(r, precision, rho, mean, var)
    return slab * slab_mean, slab * (slab_var + spike * slab_mean * slab_mean), log_z


@inlined
def inclusion(
    r: float, precision: float, rho: float, mean: float, var: float
) -> tuple[float, float, float]:
    """The moments of the indicator of x ≠ 0."""
    slab, spike, log_z, _, _ = _posterior(r, precision, rho, mean, var)
    return slab, slab * spike, log_z
