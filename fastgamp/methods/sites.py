"""The loop that EP and VAMP share.

Each factor of the prior and of the channel is replaced by a Gaussian site. A linear step solves
the resulting Gaussian model and returns the cavities (r, τr) and (p, τp): what all the other
factors say about each x and z. The sites are then matched to the true factors at those cavities.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from fastgamp._runtime.arrays import Array, quotient
from fastgamp.engine.damping import GAVE_UP, Relaxation, State
from fastgamp.engine.problem import Iterate, Iterates, Problem
from fastgamp.kernels.block import Belief

# A site's variance stays within this factor of its cavity's, so that the two can be told apart
# in floating point. Means are matched exactly whatever the variance.
_RANGE = 1e6
# Nor may it exceed this many times the variance of the prior's widest component.
_WIDEST = 3.0


class Sites(NamedTuple):
    """x ~ N(x_mean, x_var), and z_mean = A x + N(0, z_var)."""

    x_mean: Array
    x_var: Array
    z_mean: Array
    z_var: Array


class Solution(NamedTuple):
    """The Gaussian model's posterior, relative to the sites."""

    move: Array
    """The posterior mean of x less x_mean."""
    x_share: Any
    """The share of a site's variance that the data remove."""
    misfit: Array
    """z_mean less the posterior mean of z."""
    z_share: Any
    """The share of a site's variance that the other rows and the prior remove."""


def pooled(values: Array, counted: Array) -> Array:
    return np.full(values.size, values[counted].mean() if counted.any() else 0.5)


def channel_sites(z: Belief, p_var: Array, uniform: bool) -> tuple[Array, Array]:
    """The Gaussian observations of z that have the channel's effect."""
    share = z.s_var * p_var
    share = pooled(share, p_var > 0) if uniform else share
    var = p_var * np.clip(1 / np.maximum(share, 0) - 1, 1 / _RANGE, _RANGE**2)
    # A row that is already certain has no say, whatever its site's variance.
    var = np.where(p_var > 0, var, var.max() or 1.0)
    return z.mean + z.s * var, var


def channel_cavities(mean: Array, var: Array, misfit: Array, share: Any) -> tuple[Array, Array]:
    share = np.clip(share, 1e-15, 1 - 1e-15)
    return mean - misfit / share, var * (1 - share) / share


def prior_sites(
    problem: Problem, x: Array, x_var: Array, r: Array, precision: Array, uniform: bool
) -> tuple[Array, Array]:
    seen = precision > 0
    share = x_var * precision
    with np.errstate(invalid="ignore"):
        most = np.fmin(1 / (1 + 1 / (_WIDEST * problem.widest_var * precision)), 1 - 1 / _RANGE)
    if uniform:
        share, most = pooled(share, seen), pooled(most, seen)
    # Where the posterior is wider than the cavity, a site would need a negative variance. The
    # other sites take up the excess: dropping it would make all of them overconfident.
    room, excess = np.maximum(most - share, 0), np.maximum(share - most, 0).sum()
    share = np.minimum(share, most) + room * min(1.0, excess / (room.sum() or 1.0))
    odds = np.maximum(share / (1 - share), 1 / _RANGE)
    return x - odds * (r - x), quotient(odds, precision)


def _cavities(problem: Problem, sites: Sites, solution: Solution) -> State:
    seen = (problem.A.column_energy > 0) & (sites.x_var > 0)
    share = np.clip(solution.x_share, 1e-15, 1 - 1e-15)
    precision = np.where(seen, quotient(share / (1 - share), sites.x_var), 0.0)
    p, p_var = channel_cavities(sites.z_mean, sites.z_var, solution.misfit, solution.z_share)
    return sites.x_mean + solution.move / share, precision, p, p_var


def _first_cavities(problem: Problem, solve: Callable[[Sites], Solution], uniform: bool) -> State:
    """Those of a warm start, or else those that sites at the starting x and τx lead to."""
    init, energy = problem.init, problem.A.column_energy
    if getattr(init, "r", None) is not None:
        r, precision, p, p_var = init.r, 1 / init.r_var, init.p, init.p_var
        if uniform:
            precision = energy * pooled(quotient(precision, energy), energy > 0)
            p_var = pooled(p_var, p_var > 0)
        if (precision[energy > 0] > 0).all() and p_var.any():
            return np.array(r, problem.dtype), precision, np.array(p, problem.dtype), p_var.copy()
    x, x_var, _ = problem.start()
    x_var = np.maximum(x_var, 1e-9 * problem.data_var)
    x_var = quotient(pooled(x_var * energy, energy > 0), energy) if uniform else x_var
    p, p_var = problem.A.forward(x, x_var)
    p_var = pooled(p_var, p_var > 0) if uniform else p_var
    sites = Sites(x, x_var, *channel_sites(problem.output(p, p_var), p_var, uniform))
    return _cavities(problem, sites, solve(sites))


def propagate(problem: Problem, solve: Callable[[Sites], Solution], uniform: bool) -> Iterates:
    """Iterate on the cavities. With `uniform`, all sites of a kind share one scaled variance."""
    state = _first_cavities(problem, solve, uniform)
    # A sparse prior's belief jumps with its cavity, so the belief is damped too.
    first = problem.bounded(problem.input(*state[:2]))
    state = *state, first.mean, first.var
    relaxation = Relaxation(problem, variances=(1, 3, 5), step=0.7, costly=True)
    while not relaxation.exhausted:
        r, precision, p, p_var, x, x_var = state
        sites = Sites(
            *prior_sites(problem, x, x_var, r, precision, uniform),
            *channel_sites(problem.output(p, p_var), p_var, uniform),
        )
        r, precision, p, p_var = update = _cavities(problem, sites, solve(sites))
        new, z = problem.bounded(problem.input(r, precision)), problem.output(p, p_var)
        current = Iterate.of_beliefs(new, r, precision, z, p, p_var, 1 - relaxation.step)
        defect = problem.defect(x, x_var, problem.A.times(new.mean), current)
        yield current
        state = relaxation.towards(state, (*update, new.mean, new.var), defect)
    return GAVE_UP
