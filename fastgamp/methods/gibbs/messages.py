"""The Gaussian messages that give the sampled moments back, so that a result is like any other."""

from typing import Any

import numpy as np

from fastgamp._families.base import SUM_PRODUCT
from fastgamp._runtime.arrays import Array, quotient
from fastgamp.kernels.block import BoundKernel
from fastgamp.methods.gibbs.mixtures import NEVER, Mixtures

# A message narrows a variance by at least this share, whatever the sampling noise says.
_LEAST_NARROWING = 1e-3
_SURE = 1e-9
_NEWTON_STEPS, _BISECTIONS, _SITE_STEPS = 12, 50, 12


def to_prior(
    prior: Any, table: Mixtures, x: Array, x_var: Array, inclusion: Array
) -> tuple[Array, Array]:
    """r and 1/τr, at which the prior has these means and inclusion probabilities.

    That takes a closed form for a spike and one slab. Other priors start from their slabs' moments.
    """
    weights = np.exp(table.log_weight - table.log_weight.max(0))
    odds = table.log_weight.max(0) + np.log(weights.sum(0))
    weights /= weights.sum(0)
    center = (weights * table.mean).sum(0)
    width = (weights * (table.var + (table.mean - center) ** 2)).sum(0)
    # A lone point mass has no width, so it borrows that of its distance from the spike.
    width = np.where(width > 0, width, center**2 + (center == 0))
    chance = np.clip(inclusion, 1e-300, 1.0)
    mean, widest = np.where(inclusion > 0, x / chance, 0.0), (1 - _LEAST_NARROWING) * width
    var = np.clip((x_var + x**2) / chance - mean**2, 1e-24 * (x**2 + width * _SURE), widest)
    var = np.where(table.has_spike & (var < _SURE * x_var), np.minimum(x_var, widest), var)
    evidence = np.log(chance / np.maximum(1 - chance, _SURE)) - odds + center**2 / (2 * width)
    slab_mean, slab_var = _with_evidence(mean, var, width, evidence)
    is_sure = (chance > 1 - _SURE) & (slab_var > var)
    is_free = table.has_spike & ~is_sure & (odds > NEVER / 2)
    mean, var = np.where(is_free, slab_mean, mean), np.where(is_free, slab_var, var)
    precision = (1 / var - 1 / width) * table.is_seen
    r = np.where(precision > 0, quotient(mean / var - center / width, precision), x)
    is_rough = table.is_cut | (table.var[0] == 0) | (table.log_weight[1:] > NEVER).any(0)
    if is_rough.any():
        kernel = prior.bind(x.size, SUM_PRODUCT)
        r = np.where(is_rough & (precision > 0), _with_mean(kernel, r, precision, x), r)
    return r, precision


def _with_evidence(mean: Array, var: Array, width: Array, evidence: Array) -> tuple[Array, Array]:
    """The slab's posterior nearest to (mean, var) with log(var/width)/2 + mean²/(2·var) = evidence.

    With u = mean²/var that is u - log u = level, which has a root on each side of 1.
    """
    with np.errstate(all="ignore"):
        level = 2 * evidence - np.log(mean**2 / width)
        widest = (1 - _LEAST_NARROWING) * width
        logs = np.array([np.log(2 * level), -level])
        for _ in range(_NEWTON_STEPS):
            logs -= (np.exp(logs) - logs - level) / np.expm1(logs)
        narrow, wide = mean**2 * np.exp(-logs)
        root = np.where((mean**2 < var) & (wide < widest), wide, narrow)
        has_root = (level > 1) & (root > 0) & (root < widest)
        # Otherwise the probability is kept, and the mean gives way.
        var = np.clip(np.minimum(var, width * np.exp(2 * evidence)), 1e-100 * width, None)
        size = np.sqrt(np.maximum(var * (2 * evidence - np.log(var / width)), 0.0))
    return np.where(has_root, mean, np.copysign(size, mean)), np.where(has_root, root, var)


def _with_mean(kernel: BoundKernel, r: Array, precision: Array, x: Array) -> Array:
    """By bisection, since the mean rises with r."""
    reach = np.abs(r) + np.abs(x) + 40 * np.sqrt(quotient(1.0, precision))
    for _ in range(_BISECTIONS):
        r, reach = r + reach * np.sign(x - kernel(r, precision).mean), 0.5 * reach
    return r


def to_channel(kernel: BoundKernel, z: Array, z_var: Array) -> tuple[Array, Array, Array, Array]:
    """p, τp, s and τs. A Gaussian channel settles in one step."""
    p, p_var = z, z_var
    for _ in range(_SITE_STEPS):
        belief = kernel(p, p_var)
        site = belief.s_var / np.maximum(1 - p_var * belief.s_var, _SURE)
        slope = belief.s + site * (belief.mean - z)
        earlier, p_var = p, z_var / np.maximum(1 - site * z_var, _LEAST_NARROWING)
        p = z - p_var * slope
        if np.allclose(p, earlier, rtol=1e-9, atol=0):
            break
    belief = kernel(p, p_var)
    return p, p_var, belief.s, belief.s_var
