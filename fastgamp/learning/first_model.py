"""Where learning starts: at the sizes of y and of A, whatever the guess.

Of a parameter that is learned, the guess gives only the pattern over the coordinates, and the order
of a mixture's components. So the start, and the fit, change with the units as the data do.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar

from fastgamp._families.knobs import (
    Knob,
    is_free,
    knobs_of,
    of_part,
    positions,
    spans,
    turned,
    with_values,
)
from fastgamp._families.user import UserModel
from fastgamp._runtime.arrays import Array, quotient
from fastgamp.channels import Blocks
from fastgamp.engine.problem import Problem

# The power of a length that each built-in parameter is.
_POWERS = {"var": 2, "vars": 2, "scale": 1, "rate": -1, "l1": -1, "l2": -2}
# The share of y's variance that is taken for noise. With less, noisy data are slow to settle.
_NOISE = 0.25
# Magnitudes hide x until it is nearly found, and noise that could explain them ends the search.
_NOISE_IN_MAGNITUDES = 1e-3
# Message passing finds this many effects for each row, and more, at any shape of A.
_EFFECTS_PER_ROW = 0.2
# A run's mean length: enough for neighbours to count, and too short to override the data.
_FIRST_RUN = 5.0
# From one component of a mixture to the next wider one, the factors of the variance and weight.
_WIDER, _RARER = 10.0, 0.3
# The logs of the factors that are tried on a parameter of the user's own, nearest first.
_SEARCH = sorted(range(-30, 31, 2), key=abs)
# Gains in log-likelihood: one that marks a peak, and one that chance does not give.
_PEAK, _CLEAR_GAIN = 0.1, 3.0


class _Block(NamedTuple):
    """One part of the channel as it was guessed, with its own knobs and rows of y."""

    channel: Any
    knobs: list[Knob]
    y: Array
    gain: float
    """The energy of its rows of A, against that of the average row."""

    @property
    def has_no_units(self) -> bool:
        noise_is_open = self.knobs or not np.any(self.channel.noise_var)
        return bool(self.channel.ignores_scale and noise_is_open)

    @property
    def size(self) -> float:
        """That of z and the noise together, whatever the guess of the noise."""
        return _built_in_channel(self.channel, self.knobs, 1e-200).z_scale(self.y)

    @property
    def noise_share(self) -> float:
        return _NOISE_IN_MAGNITUDES if self.channel.is_even else _NOISE

    @property
    def signal(self) -> float:
        return (1 - self.noise_share if self.knobs else 1.0) * self.size


def first_model(problem: Problem) -> tuple[Any, Any]:
    """A prior and a channel that share the size of y between signal and noise."""
    blocks = _blocks(problem)
    signal = _signal(problem, blocks)
    parts = [_first_channel(block, signal * block.gain, problem.mode) for block in blocks]
    return _prior(problem, problem.knobs[0], signal), problem.guess[1].with_parts(parts)


def _blocks(problem: Problem) -> list[_Block]:
    channel, (m, n), energy = problem.guess[1], problem.A.shape, np.ones(problem.y.size)
    if len(channel.parts) > 1:
        energy = problem.A.forward(np.zeros(n, problem.dtype), 1 / problem.metric)[1]
    gains = quotient(energy, energy.mean())
    return [
        _Block(part, of_part(problem.knobs[1], k), problem.y[rows], gains[rows].mean() or 1.0)
        for k, (part, rows) in enumerate(zip(channel.parts, spans(channel, m), strict=True))
    ]


def _signal(problem: Problem, blocks: list[_Block]) -> float:
    """The variance of the average row's z."""
    channel = problem.guess[1]
    rows = channel.shares_in_scale(problem.y) if isinstance(channel, Blocks) else np.ones(1)
    telling = [k for k, block in enumerate(blocks) if rows[k] and not block.has_no_units]
    if not telling:
        return _signal_of_the_guess(problem)
    signals = np.array([blocks[k].signal / blocks[k].gain for k in telling])
    # A block that is nearly all noise would decide an arithmetic mean.
    return float(np.prod(signals ** (rows[telling] / rows[telling].sum())))


def _first_channel(block: _Block, signal: float, mode: str) -> Any:
    if isinstance(block.channel, UserModel):
        return _users_channel(block, signal, mode)
    noise = 0.5 * signal if block.has_no_units else block.noise_share * block.size
    channel = _built_in_channel(block.channel, block.knobs, noise)
    if "vars" in _names(block.knobs, "log") and channel.vars.size > 1:
        # The size above leaves out outliers, which the widest component must cover.
        ranks, widest = _ranks(channel.vars), channel.vars.argmax()
        excess = np.mean(np.abs(block.y) ** 2) / (channel.weights @ channel.vars or 1.0) * _NOISE
        channel = channel.replaced(
            vars=channel.vars * max(1, excess) ** (ranks / max(1, ranks[widest]))
        )
    return channel


def _signal_of_the_guess(problem: Problem) -> float:
    """Labels have no units, so z gets the size at which the prior's first scale stays as given."""
    prior, knobs = problem.guess[0], knobs_of(problem.guess[0], problem.is_complex)
    scales = [k for k in knobs if k.scale == "log" and not _is_users(prior, k)]
    if not scales:
        mean, var = prior.mean_and_var(problem.A.shape[1], problem.is_complex)
        energy = np.sum((np.abs(mean) ** 2 + var) * problem.metric, where=np.isfinite(var))
        return float(energy / problem.y.size) or 1.0
    anchor = min(scales, key=problem.knobs[0].__contains__)
    at_one = _prior(problem, [*problem.knobs[0], anchor], 1.0)
    (gap,) = positions(prior, [anchor]) - positions(at_one, [anchor])
    return math.exp(2 * gap / _POWERS[anchor.name])


def _is_users(model: Any, knob: Knob) -> bool:
    return isinstance(model.parts[knob.part], UserModel) or knob.name not in _POWERS


def _prior(problem: Problem, knobs: list[Knob], signal: float) -> Any:
    """The prior under which each block of x gives its share of a z of variance `signal`."""
    prior, (m, n), parts = problem.guess[0], problem.A.shape, []
    for k, (part, span) in enumerate(zip(prior.parts, spans(prior, n), strict=True)):
        # The share of z that a unit variance of each coordinate would give.
        reach = problem.metric[span] * n / (signal * m * problem.metric[span].size)
        own = of_part(knobs, k)
        if isinstance(part, UserModel):
            part = _users_prior(part, own, reach)
        elif own:
            part = part.replaced(**dict.fromkeys(_names(own, "length"), _FIRST_RUN))
            part = _with_odds(part, own, reach, min(0.5, _EFFECTS_PER_ROW * m / n))
            part = _with_scales(part, own, reach * _density(part))
            part = _with_locations(problem, part, own, span, (reach * _density(part)).sum() ** -0.5)
        parts.append(part)
    return prior.with_parts(parts)


def _built_in_channel(channel: Any, knobs: list[Knob], noise: float) -> Any:
    if isinstance(channel, UserModel):
        return channel
    channel = _with_odds(channel, knobs, np.ones(1), 0.5)
    rows = max((value.size for value in channel.per_coordinate().values()), default=1)
    return _with_scales(channel, knobs, np.full(rows, 1 / (noise * rows)))


def _names(knobs: list[Knob], *scales: str) -> list[str]:
    return sorted({knob.name for knob in knobs if knob.scale in scales})


def _ranks(values: Array) -> Array:
    return np.unique(values, return_inverse=True)[1]


def _spikes(model: Any) -> Array:
    """Which components of a mixture or of a discrete prior stand for "no effect"."""
    return np.asarray(model.vars == 0 if hasattr(model, "vars") else model.values == 0)


def _density(model: Any) -> Any:
    """The share of coordinates that the model's scale applies to."""
    if hasattr(model, "vars"):
        return model.weights[~_spikes(model)].sum() or 1.0
    return getattr(model, "rho", 1.0) if np.any(getattr(model, "rho", 0.0)) else 1.0


def _with_odds(model: Any, knobs: list[Knob], reach: Array, rho: float) -> Any:
    for name in _names(knobs, "simplex"):
        is_used = model.value(name) > 0
        spikes = _spikes(model) & is_used
        weights = is_used * _RARER ** _ranks(getattr(model, "vars", 0.0 * is_used))
        if spikes.sum() == 1:
            weights = np.where(spikes, (1 / rho - 1) * weights[~spikes].sum(), weights)
        weights = np.where(is_used, np.maximum(weights, 1e-3 * weights.max()), 0)
        model = model.replaced(**{name: weights / weights.sum()})
    odds = [knob for knob in knobs if knob.scale == "logit"]
    if odds and all(knob.scale in ("logit", "length") for knob in knobs):
        # The size of an effect is known, so that of y tells how many there are.
        size = np.sum(reach * (np.abs(model.mean) ** 2 + model.var))
        rho = float(np.clip(1 / (size or 1.0), 0.5 / reach.size, 0.5))
    return turned(model, odds, math.log(rho / (1 - rho)) - positions(model, odds))


def _with_scales(model: Any, knobs: list[Knob], reach: Array) -> Any:
    """The model whose learned scales, as variances, have a product of 1 with `reach`."""
    values = {}
    for name in _names(knobs, "log"):
        value, power = np.asarray(model.value(name)), _POWERS.get(name)
        if power is None:
            continue
        free = value > 0
        if name in model.lists:
            pattern = free * _WIDER ** _ranks(value)
            value = pattern / (np.average(pattern[free], weights=model.weights[free] + 1e-9))
            values[name] = value / reach.sum()
            continue
        pattern = value / value.max()
        shares = np.where(free, pattern, 1.0) ** (2 / power) * reach
        values[name] = pattern * (shares.sum() ** (-power / 2))
    return with_values(model, [values])


def _with_locations(
    problem: Problem, model: Any, knobs: list[Knob], span: slice, length: float
) -> Any:
    """The model with its learned locations about 0, for effects of size `length`."""
    names = _names(knobs, "linear")
    if "means" in names:
        means = _spread(model.means.real, _spikes(model))
        means = means + 1j * _spread(model.means.imag, _spikes(model))
        return model.replaced(means=length * (means if problem.is_complex else means.real))
    if "mean" in names:
        mean = model.mean - np.mean(model.mean)
        if problem.channel.is_even:
            # Only the guess can tell x from -x.
            mean = mean + length * _sign(np.mean(model.mean)) * (not _is_centred(model))
        elif "var" not in _names(knobs, "log") and np.mean(model.var) < 0.1 * length**2:
            mean = mean + length * _sign(_pull(problem)[span].sum())
        return model.replaced(mean=mean)
    return _with_edges(model, names, 3 * length) if names else model


def _is_centred(model: Any) -> bool:
    return bool(np.abs(np.mean(model.mean)) ** 2 <= 0.2 * np.mean(model.var))


def _sign(value: Any) -> Any:
    return value / abs(value) if value else 1.0


def _pull(problem: Problem) -> Array:
    """Aᴴs at x = 0, if everything were noise."""
    pulls = []
    blocks = _blocks(problem)
    # Labels have no size that would weigh them against other rows, so they yield to those.
    has_units = not all(block.has_no_units for block in blocks)
    for block in blocks:
        if block.has_no_units and has_units:
            pulls.append(np.zeros(block.y.size))
            continue
        p, size = np.zeros(block.y.size), block.size
        channel = _built_in_channel(block.channel, block.knobs, size)
        pulls.append(channel.bind(block.y, problem.mode, problem.is_complex)(p, p + size).s)
    return problem.A.adjoint_times(np.concatenate(pulls))


def _spread(means: Array, spikes: Array) -> Array:
    """Evenly spaced values up to 1 in size, in the order of the means, and 0 for a lone spike."""
    ranks = _ranks(means)
    ranks = ranks - (ranks[spikes][0] if spikes.sum() == 1 else ranks.max() / 2)
    return ranks / (np.abs(ranks).max() or 1.0)


def _with_edges(model: Any, names: list[str], width: float) -> Any:
    """An interval that reaches `width` beyond 0, and beyond an edge that is not learned."""
    values = {}
    for name, other, side in (("low", "high", -1), ("high", "low", 1)):
        if name in names:
            own, fixed = (side * np.asarray(model.value(key)) for key in (name, other))
            beyond = 0.0 if other in names else max(fixed.max(), 0.0)
            values[name] = side * (own - own[is_free(own, "linear")].min() + beyond + width)
    return with_values(model, [values])


def _users_prior(prior: Any, knobs: list[Knob], reach: Array) -> Any:
    """The prior with the right variance, if that is a power of one of its parameters."""

    def log_excess(knob: Knob, move: float) -> float:
        var = turned(prior, [knob], np.array([move])).mean_and_var(reach.size)[1]
        return math.log(np.sum(var * reach, where=np.isfinite(var)) or 1.0)

    for knob in knobs:
        if knob.scale == "log":
            try:
                below, excess, above = (log_excess(knob, move) for move in (-1.0, 0.0, 1.0))
            except ValueError:
                continue
            power = above - excess
            if abs(power) > 0.5 and math.isclose(power, excess - below, rel_tol=0.05):
                return turned(prior, [knob], np.array([-excess / power]))
    return prior


def _users_channel(block: _Block, signal: float, mode: str) -> Any:
    """The channel whose positive parameters best explain y, one by one, for z ~ N(0, signal)."""
    channel, p = block.channel, np.zeros(block.y.size)

    def surprise(move: float, knob: Knob) -> float:
        try:
            kernel = turned(channel, [knob], np.array([move])).bind(block.y, mode)
            return -float(np.nan_to_num(kernel(p, p + signal).log_z.sum(), nan=-np.inf))
        except ValueError:
            return math.inf

    for knob in block.knobs:
        if knob.scale != "log":
            continue
        scores = np.array([surprise(move, knob) for move in _SEARCH])
        if scores.min() < scores[-2:].min() - _PEAK:
            around = _SEARCH[scores.argmin()] + np.array([-2, 2])
            move = minimize_scalar(surprise, bounds=around, args=(knob,), method="bounded").x
        else:
            # The best is at an extreme, so the guess moves only as far as y insists.
            move = _SEARCH[np.argmax(scores <= scores.min() + _CLEAR_GAIN)]
        channel = turned(channel, [knob], np.array([move]))
    return channel
