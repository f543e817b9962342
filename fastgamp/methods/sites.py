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
from fastgamp._runtime.norms import copy, fill
from fastgamp.engine.model import Damping, Method, Model, apply_prior
from fastgamp.engine.problem import Problem
from fastgamp.operators.products import sweep, times
from fastgamp.result import Result

# A site's variance stays within this factor of its cavity's, so that the two can be told apart
# in floating point. Means are matched exactly whatever the variance.
_RANGE = 1e6
# Nor may it exceed this many times the variance of the prior's widest component.
_WIDEST = 3.0
_LEAST_SHARE = 1e-15
# A site starts with at least this share of the variance that would explain y.
_LEAST_START = 1e-9
_FIRST_STEP = 0.7


class State(NamedTuple):
    """The cavities. A sparse prior's belief jumps with its cavity, so the belief is damped too."""

    x: Array
    r: Array
    p: Array
    x_var: Array
    precision: Array
    """-1 until the first step has found the cavities."""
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


def start(problem: Problem, linear_step: LinearStep, uniform: bool, width: int = 1) -> Method:
    """With `uniform`, all sites of a kind share one scaled variance, and else runs of `width`."""
    (m, n), calls = problem.A.shape, Calls()
    sites = Sites(*(np.empty(k, kind) for k in (n, m, n, m) for kind in (problem.dtype, float)))
    solve = linear_step(calls, sites)
    if cavities := _warm(problem, uniform):
        r, precision, p, p_var = cavities
        belief = problem.bounded(problem.input(r, precision))
        state = State(belief.mean, r, p, belief.var, precision, p_var)
    else:
        x, x_var, s = problem.start()
        state = State(x, x, s, x_var, np.full(n, -1.0), np.zeros(m))

    def tools(problem: Problem, own: Calls) -> tuple[Any, ...]:
        own.keep(calls)
        return sites, solve, problem.widest_var, uniform, width

    return Method(state, step, ["times", "sweep"], Damping(3, _FIRST_STEP, costly=True), tools)


@inner_loop
def step(model: Model, tools: tuple[Any, ...], state: State, new: State) -> None:
    sites, solve, widest, uniform, width = tools
    if state.precision[0] < 0.0:
        first_sites(model, sites, state.x, state.x_var, state.p, uniform)
        beliefs(model, sites, solve, state)
    prior_sites(
        state.x, state.x_var, state.r, state.precision, widest, uniform, sites.x_mean, sites.x_var,
        sites.x_share, 1.0,
    )  # fmt: skip
    answer_channel(model, sites, state.p, state.p_var, uniform)
    if width > 1:
        _share_variances(width, sites.x_mean, sites.x_var, state.r, state.precision, False)
        _share_variances(width, sites.z_mean, sites.z_var, state.p, state.p_var, True)
    beliefs(model, sites, solve, new)
    finish(model, new.x, new.p, new.p_var)


@inner_loop
def _share_variances(
    width: int, mean: Array, var: Array, cavity: Array, spread: Array, is_variance: bool
) -> None:
    """Give each run of sites one variance, and keep the means that they have with the cavities."""
    for start in range(0, mean.size, width):
        share = precision = 0.0
        for j in range(start, start + width):
            own = (1.0 / spread[j] if spread[j] else 0.0) if is_variance else spread[j]
            mean[j] = (mean[j] - cavity[j]) * (1.0 / (1.0 + own * var[j]))
            share, precision = share + 1.0 / (1.0 + own * var[j]), precision + own
        # `share` is what the sites remove of the cavities' variance.
        pooled = (width / share - 1.0) * width / precision if precision else var[start]
        for j in range(start, start + width):
            own = (1.0 / spread[j] if spread[j] else 0.0) if is_variance else spread[j]
            mean[j], var[j] = cavity[j] + mean[j] * (1.0 + own * pooled), pooled


@inner_loop
def answer_channel(model: Model, sites: Sites, p: Array, p_var: Array, uniform: bool) -> None:
    """Match the channel's sites at these cavities."""
    channel = model.channel
    copy(p, channel.center)
    copy(p_var, channel.spread)
    call(channel.step)
    channel_sites(channel.means, channel.reals, p_var, uniform, sites.z_mean, sites.z_var)


@inner_loop
def finish(model: Model, x: Array, p: Array, p_var: Array) -> None:
    """Leave the channel's belief at these cavities, and the A x that it must equal."""
    copy(p, model.channel.center)
    copy(p_var, model.channel.spread)
    call(model.channel.step)
    times(model.A, x)
    copy(model.A.ax, model.fit)


@inner_loop
def first_sites(
    model: Model, sites: Sites, x: Array, start_var: Array, scratch: Array, uniform: bool
) -> None:
    """Sites at the starting x and τx, and those with which the channel answers them."""
    x_var, energy, channel = sites.x_var, model.energy, model.channel
    copy(x, sites.x_mean)
    for j in range(x_var.size):
        x_var[j] = max(start_var[j], _LEAST_START * model.data_var[j])
        x_var[j] *= energy[j] if uniform else 1.0
    if uniform:
        pool(x_var, energy)
        for j in range(x_var.size):
            x_var[j] = x_var[j] / energy[j] if energy[j] > 0.0 else 0.0
    fill(scratch, 0.0)
    sweep(model.A, x, x_var, scratch, 0.0)
    if uniform:
        pool(channel.spread, channel.spread)
        call(channel.step)
    channel_sites(channel.means, channel.reals, channel.spread, uniform, sites.z_mean, sites.z_var)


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
    mean: Array, var: Array, scratch: Array, taken_up: float,
) -> None:  # fmt: skip
    share, most, room, excess = var, scratch, 0.0, 0.0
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
    taken = taken_up * min(1.0, excess / room) if room else 0.0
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


@inner_loop
def beliefs(model: Model, sites: Sites, solve: int, out: State) -> None:
    """Solve the Gaussian model for the cavities, and apply the prior at them."""
    call(solve)
    (x, r, p, belief_var, precision, p_var), energy = out, model.energy
    x_mean, x_var, z_mean, z_var, move, x_share, misfit, z_share = sites
    for j in range(r.size):
        share, is_seen = _inside(x_share[j]), energy[j] > 0.0 and x_var[j] > 0.0
        r[j] = x_mean[j] + move[j] * (1.0 / share)
        precision[j] = share / ((1.0 - share) * x_var[j]) if is_seen else 0.0
    for i in range(p.size):
        p[i], p_var[i] = channel_cavity(z_mean[i], z_var[i], misfit[i], z_share[i])
    copy(r, model.prior.center)
    copy(precision, model.prior.spread)
    mean, var = apply_prior(model)
    copy(mean, x)
    copy(var, belief_var)


def _warm(problem: Problem, uniform: bool) -> tuple[Array, ...] | None:
    """The cavities of an earlier result, if it has usable ones."""
    init, energy = problem.init, problem.A.column_energy
    if not isinstance(init, Result) or init.r_var is None:
        return None
    precision, p_var = 1 / init.r_var, np.array(init.p_var, float)
    if uniform:
        pool(precision := precision / problem.metric, energy)
        pool(p_var, p_var.copy())
        precision *= energy
    if not ((precision[energy > 0] > 0).all() and p_var.any()):
        return None
    return np.array(init.r, problem.dtype), precision, np.array(init.p, problem.dtype), p_var
