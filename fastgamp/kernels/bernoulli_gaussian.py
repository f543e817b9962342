"""The spike-and-slab prior (1 - rho)·δ(x) + rho·N(x; mean, var)."""

import math

from fastgamp._runtime.compile import inlined
from fastgamp.kernels import gaussian
from fastgamp.kernels.mixing import Input
from fastgamp.kernels.special import INF, exp, log, square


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


@inlined
def _complex_posterior(
    r: complex, precision: float, rho: float, mean_real: float, mean_imag: float, var: float
) -> tuple[float, float, float, complex, float]:
    mean, spread, exponent = gaussian.complex_prior_prox(r, precision, mean_real, mean_imag, var)
    factor = 1.0 / (1.0 + precision * var)
    return (*slab_odds(rho, factor, exponent, -precision * square(r)), mean, spread)


@inlined
def complex_moments(
    r: complex, precision: float, rho: float, mean_real: float, mean_imag: float, var: float
) -> Input:
    slab, spike, log_z, mean, var = _complex_posterior(r, precision, rho, mean_real, mean_imag, var)
    return slab * mean, slab * (var + spike * square(mean)), log_z


@inlined
def complex_inclusion(
    r: complex, precision: float, rho: float, mean_real: float, mean_imag: float, var: float
) -> Input:
    slab, spike, log_z, _, _ = _complex_posterior(r, precision, rho, mean_real, mean_imag, var)
    return slab, slab * spike, log_z
