"""The step that EP and VAMP share.

Each factor of the prior and of the channel is replaced by a Gaussian site. A linear step solves
the resulting Gaussian model and returns the cavities (r, τr) and (p, τp): what all the other
factors say about each x and z. The sites are then matched to the true factors at those cavities.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from fastgamp._runtime.arrays import Array
from fastgamp._runtime.calls import Calls, call
from fastgamp._runtime.compile import inlined, inner_loop, loop
from fastgamp._runtime.norms import copy
from fastgamp.engine.model import Damping, Method, Model, apply_prior
from fastgamp.engine.problem import Problem
from fastgamp.operators.products import times
from fastgamp.result import Result

# A site's variance stays within this factor of its cavity's, so that the two can be told apart
# in floating point. Means are matched exactly whatever the variance.
_RANGE = 1e6
# Nor may it exceed this many times the variance of the prior's widest component.
_WIDEST = 3.0
_LEAST_SHARE = 1e-15
_FIRST_STEP = 0.7


class State(NamedTuple):
    """The cavities. A sparse prior's belief jumps with its cavity, so the belief is damped too."""

    x: Array
    r: Array
    p: Array
    x_var: Array
    precision: Array
    p_var: Array


class Sites(NamedTuple):
    """x ~ N(x_mean, x_var) and z_mean = A x + N(0, z_var), then that model's posterior."""

    x_mean: Array
    x_var: Array
    z_mean: Array
    z_var: Array
    move: Array
    """The posterior mean of x less x_mean."""
    x_share: Array
    """The share of a site's variance that the data remove."""
    misfit: Array
    """z_mean less the posterior mean of z."""
    z_share: Array
    """The share of a site's variance that the other rows and the prior remove."""


LinearStep = Callable[[Calls, Sites], int]
"""Prepares the call that fills in the posterior."""


def start(problem: Problem, linear_step: LinearStep, uniform: bool) -> Method:
    """With `uniform`, all sites of a kind share one scaled variance."""
    (m, n), calls = problem.A.shape, Calls()
    sites = Sites(*(np.empty(k, kind) for k in (n, m, n, m) for kind in (problem.dtype, float)))
    solve = linear_step(calls, sites)
    r, precision, p, p_var = _warm(problem, uniform) or _cold(problem, sites, solve, uniform)
    x = problem.bounded(problem.input(r, precision))

    def tools(problem: Problem, own: Calls) -> tuple[Any, ...]:
        own.keep(calls)
        return sites, solve, problem.widest_var, uniform

    state = State(x.mean, r, p, x.var, precision, p_var)
    return Method(state, step, ["times"], Damping(3, _FIRST_STEP, costly=True), tools)


@inner_loop
def step(model: Model, tools: tuple[Any, ...], state: State, new: State) -> None:
    (sites, solve, widest, uniform), prior, channel = tools, model.prior, model.channel
    prior_sites(state.x, state.x_var, state.r, state.precision, widest, uniform, sites[0], sites[1])
    copy(state.p, channel.center)
    copy(state.p_var, channel.spread)
    call(channel.step)
    channel_sites(channel.means, channel.reals, state.p_var, uniform, sites.z_mean, sites.z_var)
    _cavities(sites, solve, model.energy, new.r, new.precision, new.p, new.p_var)
    copy(new.r, prior.center)
    copy(new.precision, prior.spread)
    copy(new.p, channel.center)
    copy(new.p_var, channel.spread)
    call(channel.step)
    x, x_var = apply_prior(model)
    copy(x, new.x)
    copy(x_var, new.x_var)
    copy(times(model.A, x), model.fit)


@loop
def pool(values: Array, counted: Array) -> None:
    """Replace the values by their mean over the places where `counted` is positive."""
    total = count = 0.0
    for k in range(values.size):
        total, count = total + (values[k] if counted[k] > 0.0 else 0.0), count + (counted[k] > 0.0)
    for k in range(values.size):
        values[k] = total / count if count else 0.5


@loop
def channel_sites(
    means: Array, reals: Array, p_var: Array, uniform: bool, z_mean: Array, z_var: Array
) -> None:
    """The Gaussian observations of z that have the effect of a channel with this belief."""
    widest = 0.0
    for i in range(p_var.size):
        z_var[i] = reals[2, i] * p_var[i]
    if uniform:
        pool(z_var, p_var)
    for i in range(p_var.size):
        odds = 1.0 / z_var[i] - 1.0 if z_var[i] > 0.0 else np.inf
        z_var[i] = p_var[i] * min(max(odds, 1 / _RANGE), _RANGE**2)
        widest = max(widest, z_var[i])
    for i in range(p_var.size):
        # A row that is already certain has no say, whatever its site's variance.
        z_var[i] = z_var[i] if p_var[i] > 0.0 else widest or 1.0
        z_mean[i] = means[0, i] + means[1, i] * z_var[i]


@loop
def prior_sites(
    x: Array, x_var: Array, r: Array, precision: Array, widest: Array, uniform: bool,
    mean: Array, var: Array,
) -> None:  # fmt: skip
    share, most, room, excess = var, np.empty(x.size), 0.0, 0.0
    for j in range(x.size):
        share[j], limit = x_var[j] * precision[j], _WIDEST * widest[j] * precision[j]
        most[j] = limit / (1.0 + limit) if limit < _RANGE - 1 else 1 - 1 / _RANGE
    if uniform:
        pool(share, precision)
        pool(most, precision)
    # Where the posterior is wider than the cavity, a site would need a negative variance. The
    # other sites take up the excess: dropping it would make all of them overconfident.
    for j in range(x.size):
        room, excess = room + max(most[j] - share[j], 0.0), excess + max(share[j] - most[j], 0.0)
    taken = min(1.0, excess / room) if room else 0.0
    for j in range(x.size):
        own = min(share[j], most[j]) + max(most[j] - share[j], 0.0) * taken
        odds = max(own / (1.0 - own), 1 / _RANGE)
        mean[j] = x[j] - odds * (r[j] - x[j])
        var[j] = odds / precision[j] if precision[j] else 0.0


@inlined
def _inside(share: float) -> float:
    return min(max(share, _LEAST_SHARE), 1 - _LEAST_SHARE)


@inlined
def channel_cavity(mean: Any, var: float, misfit: Any, share: float) -> tuple[Any, float]:
    """p and τp."""
    return mean - misfit * (1.0 / _inside(share)), var * (1 - _inside(share)) / _inside(share)


@loop
def _cavities(
    sites: Sites, solve: int, energy: Array, r: Array, precision: Array, p: Array, p_var: Array
) -> None:
    call(solve)
    x_mean, x_var, z_mean, z_var, move, x_share, misfit, z_share = sites
    for j in range(r.size):
        share, is_seen = _inside(x_share[j]), energy[j] > 0.0 and x_var[j] > 0.0
        r[j] = x_mean[j] + move[j] * (1.0 / share)
        precision[j] = share / ((1.0 - share) * x_var[j]) if is_seen else 0.0
    for i in range(p.size):
        p[i], p_var[i] = channel_cavity(z_mean[i], z_var[i], misfit[i], z_share[i])


def _warm(problem: Problem, uniform: bool) -> tuple[Array, ...] | None:
    """The cavities of an earlier result, if it has usable ones."""
    init, energy = problem.init, problem.A.column_energy
    if not isinstance(init, Result) or init.r is None:
        return None
    precision, p_var = 1 / init.r_var, np.array(init.p_var, float)
    if uniform:
        pool(precision := precision / problem.metric, energy)
        pool(p_var, p_var.copy())
        precision *= energy
    if not ((precision[energy > 0] > 0).all() and p_var.any()):
        return None
    return np.array(init.r, problem.dtype), precision, np.array(init.p, problem.dtype), p_var


def _cold(problem: Problem, sites: Sites, solve: int, uniform: bool) -> tuple[Array, ...]:
    """The cavities that sites at the starting x and τx lead to."""
    (x, x_var, _), energy = problem.start(), problem.A.column_energy
    x_var = np.maximum(x_var, 1e-9 * problem.data_var)
    if uniform:
        pool(x_var := x_var * energy, energy)
        x_var *= problem.A.column_scale**2
    p, p_var = problem.A.forward(x, x_var)
    if uniform:
        pool(p_var, p_var.copy())
    sites.x_mean[:], sites.x_var[:] = x, x_var
    channel_sites(*problem.output(p, p_var), p_var, uniform, sites.z_mean, sites.z_var)
    _cavities(sites, solve, energy, x, x_var, p, p_var)
    return x, x_var, p, p_var
