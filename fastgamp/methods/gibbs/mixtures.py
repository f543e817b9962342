"""A prior as the sampler sees it: for each coordinate, a spike at 0 and some Gaussians."""

from typing import Any, NamedTuple

import numpy as np

from fastgamp import priors
from fastgamp._families.knobs import Knob, spans
from fastgamp._runtime.arrays import Array

NEVER = -1e30
"""The log of a weight of 0."""
WEIGHT, VARIANCE, MEAN = range(3)
"""The kinds of shift that learning gives a component: of two logarithms, and of a location."""
_KIND_OF = {"rho": WEIGHT, "weights": WEIGHT, "probs": WEIGHT, "var": VARIANCE, "vars": VARIANCE}
# A flat prior that is not integrated out is a Gaussian this many times wider than the data.
_FLAT = 1e12


class Mixtures(NamedTuple):
    """A row for each component, and a column for each coordinate, in the units of its column."""

    log_weight: Array
    """Relative to the spike's, where there is one."""
    mean: Array
    var: Array
    has_spike: Array
    is_cut: Array
    """Whether the components are cut to x > 0."""
    is_seen: Array
    """Whether anything is left of its column."""
    part: Array
    """The block of the prior that a coordinate is in, or -1 if it is integrated out."""
    length: Array

    def of(self, index: Array) -> "Mixtures":
        return Mixtures(*(field.take(index, -1) for field in self))


def flat_coordinates(prior: Any, n: int) -> Array:
    is_flat = [type(part) is priors.Flat for part in prior.parts]
    return np.flatnonzero(np.repeat(is_flat, getattr(prior, "sizes", [n])))


def _listed(part: Any) -> tuple[Array, Array, Array, Array] | None:
    """Weights, means, variances and which are the spike, of a prior that lists its components."""
    if isinstance(part, priors.GaussianMixture):
        lists = part.weights, part.means, part.vars
    elif isinstance(part, priors.Discrete):
        lists = part.probs, part.values, np.zeros(part.values.size)
    else:
        return None
    return *lists, (lists[1] == 0) & (lists[2] == 0)


def _components(part: Any, flat_var: Array) -> tuple[Any, list[tuple[Any, Any, Any]]]:
    """The spike's weight, and each other component's weight, mean and variance."""
    if (listed := _listed(part)) is not None:
        *lists, is_spike = listed
        return lists[0][is_spike].sum(), list(zip(*(v[~is_spike] for v in lists), strict=True))
    if isinstance(part, priors.Flat):
        return 0.0, [(1.0, 0.0, flat_var)]
    rho = getattr(part, "rho", 1.0) * ((np.asarray(part.var) > 0) | (np.asarray(part.mean) != 0))
    return 1 - rho, [(rho, part.mean, part.var)]


def table(prior: Any, length: Array, is_seen: Array, data_var: Array, flat: Array) -> Mixtures:
    n, flat_var = length.size, data_var * np.where(is_seen, _FLAT, 1.0)
    pieces = [
        (span, part, *_components(part, flat_var[span]))
        for span, part in zip(spans(prior, n), prior.parts, strict=True)
    ]
    count = max(1, *(len(components) for *_, components in pieces))
    weight, mean, var = np.zeros((3, count, n))
    spike, is_cut, place = np.zeros(n), np.zeros(n, bool), np.zeros(n, np.intp)
    for k, (span, part, own_spike, components) in enumerate(pieces):
        spike[span], is_cut[span] = own_spike, isinstance(part, priors.NonNegativeSparse)
        place[span] = k
        for row, component in enumerate(components):
            weight[row, span], mean[row, span], var[row, span] = component
    place[flat] = -1
    with np.errstate(divide="ignore"):
        log_weight = np.maximum(np.log(weight) - np.log(np.where(spike > 0, spike, 1.0)), NEVER)
    scaled = mean * length, var * length**2
    return Mixtures(log_weight, *scaled, spike > 0, is_cut, is_seen, place, length)


def learned_shifts(prior: Any, knobs: list[Knob], count: int) -> Array:
    """Which shifts are learned, by part, kind and component. A point mass stays where it is."""
    is_learned = np.zeros((len(prior.parts), 3, count), bool)
    for knob in knobs:
        kind, listed = _KIND_OF.get(knob.name, MEAN), _listed(prior.parts[knob.part])
        if listed is None:
            is_learned[knob.part, kind, 0] = kind != MEAN or np.all(prior.parts[knob.part].var)
            continue
        weights, _, variances = (values[~listed[3]] for values in listed[:3])
        free = (weights > 0) & ((variances > 0) | (kind == WEIGHT))
        if kind == WEIGHT and not listed[0][listed[3]].any():
            free[free.argmax()] = False
        is_learned[knob.part, kind, : free.size] = free
    return is_learned


def shifted(prior: Any, shifts: Array) -> Any:
    """The prior with the shifts of each part applied."""
    parts = []
    for part, own in zip(prior.parts, shifts, strict=True):
        if own.any() and (listed := _listed(part)) is not None:
            full = np.zeros((3, listed[3].size))
            full[:, ~listed[3]] = own[:, : np.count_nonzero(~listed[3])]
            weights = listed[0] * np.exp(full[WEIGHT])
            lists = (
                weights / weights.sum(),
                listed[1] + full[MEAN],
                listed[2] * np.exp(full[VARIANCE]),
            )
            is_mixture = isinstance(part, priors.GaussianMixture)
            part = priors.GaussianMixture(*lists) if is_mixture else part.replaced(probs=lists[0])
        elif own.any():
            odds, factor, move = np.exp(own[WEIGHT, 0]), np.exp(own[VARIANCE, 0]), own[MEAN, 0]
            part = part.replaced(var=part.var * factor, mean=part.mean + move)
            if own[WEIGHT, 0]:
                part = part.replaced(rho=odds * part.rho / (odds * part.rho + (1 - part.rho)))
        parts.append(part)
    return prior.with_parts(parts)
