"""How each method passes variances between the halves. Each yields τr and the error, for ever."""

import math
from collections.abc import Iterator

import numpy as np

from fastgamp._runtime.arrays import Array
from fastgamp.evolution.halves import ChannelHalf, PriorHalf

# Knowing nothing is a fixed point of an even channel. A spectral start leaves this much unknown.
_AFTER_SPECTRAL_START = 0.9
# Variances stay above this share of their first values, where quadrature can still resolve them.
_LEAST = 1e-24
# A precision below this share of the prior's tells nothing.
_NO_PRECISION = 1e-14


def gamp(prior: PriorHalf, channel: ChannelHalf, ratio: float) -> Iterator[tuple[float, float]]:
    """1/τr = ratio·E τs(mse), and mse = E τx(τr)."""
    mse = _first_var(prior, channel)
    while True:
        s_var, _ = channel.averages(max(mse, _LEAST * prior.var), prior.power)
        r_var = _r_var(ratio * s_var, prior)
        yield r_var, (mse := prior.mse(r_var))


def vamp(
    prior: PriorHalf, channel: ChannelHalf, ratio: float, spectrum: Array
) -> Iterator[tuple[float, float]]:
    """Each half becomes a Gaussian site, and the linear step gives both their next cavities."""
    # The shares of the n and of the m dimensions that have a singular value.
    of_x, of_z, squares = min(ratio, 1.0), min(1 / ratio, 1.0), spectrum**2
    gain, site_var = of_z * float(squares.mean()), _first_var(prior, channel)
    p_var = gain * site_var
    while not gain:
        yield math.inf, prior.var
    while True:
        s_var, z_var = channel.averages(p_var, gain * prior.power)
        # This is 1/τz - 1/τp, without the cancellation, and finite even without noise.
        site_precision = s_var * p_var / max(z_var, _LEAST * p_var)
        spread = squares * site_var
        left = 1 / (1 + spread * site_precision)
        passed, kept = float(np.mean(spread * left)), float(left.mean())
        precision = of_x * passed * site_precision / (site_var * (1 - of_x + of_x * kept))
        p_var = max(of_z * passed / (1 - of_z + of_z * kept), _LEAST * gain * prior.var)
        r_var = _r_var(precision, prior)
        yield r_var, (mse := prior.mse(r_var))
        # No site is wider than the prior, since no error exceeds that of a linear estimate.
        site_var = mse / max(1 - mse / r_var, mse / prior.var) if mse else 0.0
        site_var = max(site_var, _LEAST * prior.var)


def _first_var(prior: PriorHalf, channel: ChannelHalf) -> float:
    return _AFTER_SPECTRAL_START * prior.var if channel.is_even else prior.var


def _r_var(precision: float, prior: PriorHalf) -> float:
    return 1 / precision if precision > _NO_PRECISION / prior.var else math.inf
