"""The law of one coefficient given the others, for all columns of a block at once.

The data weight a coefficient of a unit column by exp(pull·x - precision·x²/2). Under one component
its log-evidence is then base + pull·(center + half_var·pull), and its law is
N(center + 2·half_var·pull, 2·half_var).
"""

import math
from typing import NamedTuple

import numpy as np
from numba import uint64

from fastgamp._runtime.arrays import Array
from fastgamp._runtime.compile import inlined, inner_loop, scalar
from fastgamp._runtime.norms import add_multiple, copy, fill, total
from fastgamp.kernels.draws import choice, normal, normal_excess
from fastgamp.kernels.special import log, rough_exp
from fastgamp.kernels.truncated import tail
from fastgamp.methods.gibbs.chains import GAP, RESPONSE, SPIKE
from fastgamp.methods.gibbs.mixtures import MEAN, NEVER, VARIANCE, WEIGHT, Mixtures

LOG_WEIGHT, PRIOR_MEAN, PRIOR_VAR, BASE, CENTER, HALF_VAR, SCORE = range(7)
"""The first index of `Local.terms`. The last is scratch."""
# Against odds of e⁴⁰, the spike's weight of 1 is lost in rounding.
CERTAIN = 40.0


class Local(NamedTuple):
    """One chain's copy of one block."""

    x: Array
    label: Array
    fit: Array
    """The columns' products with the misfit, in single precision."""
    has_spike: Array
    is_cut: Array
    is_seen: Array
    """Whether a column has length 1, and not 0."""
    terms: Array
    """By kind, component and column."""
    reals: Array
    places: Array
    """These two are scratch."""
    gram: Array
    stream: Array
    precision: float
    any_cut: bool


@scalar
def log_mass_above_zero(mean: float, var: float) -> float:
    return tail(-mean / math.sqrt(var))[3] if var > 0.0 else 0.0


@scalar
def _cut_moments(mean: float, var: float) -> tuple[float, float]:
    sd = math.sqrt(var)
    _, excess, spread, _ = tail(-mean / sd) if var > 0.0 else (0.0, 0.0, 0.0, 0.0)
    return sd * excess, var * spread


@inner_loop
def load(at: Local, prior: Mixtures, shifts: Array) -> None:
    """Fill the terms, from the block's own prior with one chain's shifts."""
    terms, count, start = at.terms, at.x.size, 0
    while start < count:
        part, stop = prior.part[start], start + 1
        while stop < count and prior.part[stop] == part:
            stop += 1
        for k in range(terms.shape[1]):
            _shift(prior, k, start, stop, shifts[part, :, k], terms)
        start = stop
    for k in range(terms.shape[1]):
        log_weight, mean, var = terms[LOG_WEIGHT, k], terms[PRIOR_MEAN, k], terms[PRIOR_VAR, k]
        for j in range(count if at.any_cut else 0):
            log_weight[j] -= log_mass_above_zero(mean[j], var[j]) if at.is_cut[j] else 0.0
        precision = at.reals[0, :count]
        for j in range(count):
            precision[j] = at.precision * at.is_seen[j]
        copy(log_weight[:count], terms[BASE, k])
        _condition(mean, var, precision, terms[BASE, k], terms[CENTER, k], terms[HALF_VAR, k])


@inner_loop
def _shift(prior: Mixtures, k: int, start: int, stop: int, shifts: Array, terms: Array) -> None:
    odds, factor, move = shifts[WEIGHT], math.exp(shifts[VARIANCE]), shifts[MEAN]
    for j in range(uint64(start), uint64(stop)):
        terms[LOG_WEIGHT, k, j] = prior.log_weight[k, j] + odds
    for j in range(uint64(start), uint64(stop)):
        terms[PRIOR_MEAN, k, j] = prior.mean[k, j] + move * prior.length[j]
    for j in range(uint64(start), uint64(stop)):
        terms[PRIOR_VAR, k, j] = prior.var[k, j] * factor


@inner_loop
def _condition(
    mean: Array, var: Array, precision: Array, base: Array, center: Array, half_var: Array
) -> None:
    for j in range(precision.size):
        shrink = 1.0 / (1.0 + precision[j] * var[j])
        center[j], half_var[j] = mean[j] * shrink, 0.5 * var[j] * shrink
    for j in range(precision.size):
        base[j] -= 0.5 * (log(1.0 + precision[j] * var[j]) + precision[j] * mean[j] * center[j])


@inlined
def pull_on(at: Local, j: int) -> float:
    """With the coefficient's own effect lifted."""
    return at.precision * (at.fit[j] + at.is_seen[j] * at.x[j])


@inlined
def uncut_score(terms: Array, k: int, j: int, pull: float) -> float:
    return terms[BASE, k, j] + pull * (terms[CENTER, k, j] + terms[HALF_VAR, k, j] * pull)


@inlined
def law(terms: Array, k: int, j: int, pull: float) -> tuple[float, float]:
    """The mean and variance, before any cut."""
    var = 2.0 * terms[HALF_VAR, k, j]
    return terms[CENTER, k, j] + var * pull, var


@inner_loop
def score_all(at: Local, pulls: Array, tops: Array) -> None:
    """Each component's log-evidence at these pulls, and in `tops` the highest for each column."""
    terms, count = at.terms, pulls.size
    for j in range(count):
        tops[j] = NEVER
    for k in range(terms.shape[1]):
        base, center, half_var = terms[BASE, k], terms[CENTER, k], terms[HALF_VAR, k]
        scores = terms[SCORE, k]
        for j in range(count):
            scores[j] = base[j] + pulls[j] * (center[j] + half_var[j] * pulls[j])
        for j in range(count if at.any_cut else 0):
            if at.is_cut[j]:
                scores[j] += log_mass_above_zero(*law(terms, k, j, pulls[j]))
        for j in range(count):
            tops[j] = scores[j] if scores[j] > tops[j] else tops[j]


@inner_loop
def exponentiate(at: Local, levels: Array, totals: Array) -> None:
    """Turn the scores, less each column's level, into weights, and sum them for each column."""
    for j in range(levels.size):
        totals[j] = 0.0
    for k in range(at.terms.shape[1]):
        scores = at.terms[SCORE, k]
        for j in range(levels.size):
            scores[j] = rough_exp(scores[j] - levels[j])
            totals[j] += scores[j]


@inner_loop
def choose_empty(at: Local, tops: Array, totals: Array) -> tuple[int, int, float, float]:
    """Draw an empty column and a component. Also gives the top score, and the weights' sum."""
    top = NEVER
    for j in range(tops.size):
        if tops[j] > top and at.label[j] == SPIKE:
            top = tops[j]
    for j in range(tops.size):
        tops[j] = top if at.label[j] == SPIKE else -NEVER
    exponentiate(at, tops, totals)
    whole = total(totals)
    j = choice(at.stream, totals, whole)
    return j, choice(at.stream, at.terms[SCORE, :, j], totals[j]), top, whole


@inner_loop
def list_effects(at: Local) -> int:
    """Put in `places` the columns that hold an effect and could be empty, and count them."""
    found = 0
    for j in range(at.x.size):
        if at.label[j] != SPIKE and at.has_spike[j]:
            at.places[found], found = j, found + 1
    return found


@inner_loop
def add_moments(at: Local, pulls: Array, shares: Array, sums: Array) -> None:
    """Add each component's weight, times the column's share, to sums of 1, x and x²."""
    terms, on, first, second = at.terms, sums[0], sums[1], sums[2]
    for k in range(terms.shape[1]):
        weights, center, half_var = terms[SCORE, k], terms[CENTER, k], terms[HALF_VAR, k]
        for j in range(pulls.size if at.any_cut else 0):
            weight, (mean, var) = weights[j] * shares[j], law(terms, k, j, pulls[j])
            mean, var = _cut_moments(mean, var) if at.is_cut[j] else (mean, var)
            on[j], first[j] = on[j] + weight, first[j] + weight * mean
            second[j] += weight * (mean * mean + var)
        for j in range(0 if at.any_cut else pulls.size):
            weight, var = weights[j] * shares[j], 2.0 * half_var[j]
            mean = center[j] + var * pulls[j]
            on[j], first[j] = on[j] + weight, first[j] + weight * mean
            second[j] += weight * (mean * mean + var)


@inner_loop
def tally(at: Local, sums: Array) -> None:
    """Add every coefficient's conditional moments, in the order of `Sums.x`."""
    count = at.x.size
    pulls, levels, totals = at.reals[0, :count], at.reals[1, :count], at.reals[2]
    for j in range(count):
        pulls[j] = pull_on(at, j)
    score_all(at, pulls, levels)
    for j in range(count):
        level = levels[j] - CERTAIN
        levels[j] = 0.0 if at.has_spike[j] and level < 0.0 else level
    exponentiate(at, levels, totals)
    for j in range(count):
        totals[j] = 1.0 / (1.0 + totals[j])
    own = at.reals[3:]
    for row in range(3):
        fill(own[row, :count], 0.0)
    add_moments(at, pulls, totals, own)
    for row in range(3):
        add_multiple(1.0, own[row, :count], sums[row])
    first, second, gap, var = own[1], own[2], sums[GAP], sums[RESPONSE]
    for j in range(count):
        gap[j], var[j] = gap[j] + (first[j] - at.x[j]), var[j] + (second[j] - first[j] * first[j])


@inlined
def draw_value(at: Local, k: int, j: int, pull: float) -> float:
    if k == SPIKE:
        return 0.0
    mean, var = law(at.terms, k, j, pull)
    sd = math.sqrt(var)
    if at.is_cut[j] and var > 0.0:
        return sd * normal_excess(at.stream, -mean / sd)
    return mean + sd * normal(at.stream)


@inlined
def place(at: Local, j: int, label: int, value: float) -> None:
    if value != at.x[j]:
        _take_row(at.gram[j], np.float32(value - at.x[j]), at.fit)
    at.x[j], at.label[j] = value, label


@inner_loop
def _take_row(row: Array, step: float, fit: Array) -> None:
    for k in range(row.size):
        fit[k] -= step * row[k]
