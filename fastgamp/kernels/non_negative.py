"""Priors on x ≥ 0: a spike with a truncated Gaussian slab, and the positive elastic net."""

import math

from fastgamp._runtime.compile import inlined, scalar
from fastgamp.kernels import elastic_net, gaussian, laplace, uniform
from fastgamp.kernels.mixing import Input, mixed_inputs, shares
from fastgamp.kernels.special import log, log1p
from fastgamp.kernels.truncated import one_sided, tail


@inlined
def _parts(r: float, precision: float, rho: float, mean: float, var: float) -> tuple[Input, Input]:
    center, spread, log_z = gaussian.prior_moments(r, precision, mean, var)
    sd = math.sqrt(spread)
    _, excess, share, log_kept = tail(-center / sd)
    log_z += log_kept - tail(-mean / math.sqrt(var))[3] + log(rho)
    return (0.0, 0.0, log1p(-rho) - 0.5 * precision * r * r), (sd * excess, spread * share, log_z)


@scalar
def sparse_moments(r: float, precision: float, rho: float, mean: float, var: float) -> Input:
    spike, slab = _parts(r, precision, rho, mean, var)
    return mixed_inputs(spike, slab)


@scalar
def sparse_inclusion(r: float, precision: float, rho: float, mean: float, var: float) -> Input:
    spike, slab = _parts(r, precision, rho, mean, var)
    outside, inside, log_z = shares(spike[2], slab[2])
    return inside, inside * outside, log_z


@inlined
def net_prox(r: float, precision: float, l1: float, l2: float) -> Input:
    if r > 0.0:
        return elastic_net.prox(r, precision, l1, l2)
    return 0.0, 0.0, -0.5 * precision * r * r


@scalar
def net_moments(r: float, precision: float, l1: float, l2: float) -> Input:
    if l1 + l2 == 0.0:
        return uniform.moments(r, precision, 0.0, math.inf)
    shrink = precision / (precision + l2) if l2 > 0.0 else 1.0
    x, x_var, _ = one_sided(l1 - precision * r, precision + l2)
    log_mass = laplace.log_half_mass(shrink * r, precision + l2, l1) - 0.5 * l2 * shrink * r * r
    return x, x_var, log_mass - laplace.log_half_mass(0.0, l2, l1)
