"""The law of one coefficient given the others, for all columns of a block at once.

The data weight a coefficient of a unit column by exp(pull·x - precision·x²/2). Under one component
its log-evidence is then base + pull·(center + half_var·pull), and its law is
N(center + 2·half_var·pull, 2·half_var).
"""

import math
from typing import NamedTuple

from fastgamp._runtime.arrays import Array
from fastgamp._runtime.compile import inlined, inner_loop, scalar
from fastgamp.kernels.draws import normal, normal_excess
from fastgamp.kernels.special import exp, log1p
from fastgamp.kernels.truncated import tail
from fastgamp.methods.gibbs.chains import SPIKE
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
    """The columns' products with the misfit."""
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
def load(at: Local, index: Array, prior: Mixtures, shifts: Array) -> None:
    """Fill the terms, from the prior with one chain's shifts."""
    terms, count = at.terms, index.size
    for k in range(terms.shape[1]):
        part, factor = -1, 1.0
        for j in range(count):
            own = index[j]
            if prior.part[own] != part:
                part = prior.part[own]
                factor = math.exp(shifts[part, VARIANCE, k])
            mean = prior.mean[k, own] + shifts[part, MEAN, k] * prior.length[own]
            var, log_weight = prior.var[k, own] * factor, prior.log_weight[k, own]
            if at.is_cut[j]:
                log_weight -= log_mass_above_zero(mean, var)
            terms[LOG_WEIGHT, k, j] = log_weight + shifts[part, WEIGHT, k]
            terms[PRIOR_MEAN, k, j], terms[PRIOR_VAR, k, j] = mean, var
            terms[SCORE, k, j] = at.precision * at.is_seen[j]
        for j in range(count):
            terms[BASE, k, j] = terms[LOG_WEIGHT, k, j]
        _condition(
            terms[PRIOR_MEAN, k], terms[PRIOR_VAR, k], terms[SCORE, k, :count], terms[BASE, k],
            terms[CENTER, k], terms[HALF_VAR, k],
        )  # fmt: skip


@inner_loop
def _condition(
    mean: Array, var: Array, precision: Array, base: Array, center: Array, half_var: Array
) -> None:
    for j in range(precision.size):
        shrink = 1.0 / (1.0 + precision[j] * var[j])
        center[j], half_var[j] = mean[j] * shrink, 0.5 * var[j] * shrink
    for j in range(precision.size):
        base[j] -= 0.5 * (log1p(precision[j] * var[j]) + precision[j] * mean[j] * center[j])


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
            # Subnormal weights would be slow.
            scores[j] = exp(max(scores[j] - levels[j], -500.0))
            totals[j] += scores[j]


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
    """Add every coefficient's conditional moments."""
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
    add_moments(at, pulls, totals, sums)


@scalar
def draw_value(at: Local, k: int, j: int, pull: float) -> float:
    if k == SPIKE:
        return 0.0
    mean, var = law(at.terms, k, j, pull)
    sd = math.sqrt(var)
    if at.is_cut[j] and var > 0.0:
        return sd * normal_excess(at.stream, -mean / sd)
    return mean + sd * normal(at.stream)


@inner_loop
def place(at: Local, j: int, label: int, value: float) -> None:
    step, row, fit = value - at.x[j], at.gram[j], at.fit
    at.x[j], at.label[j] = value, label
    for k in range(row.size if step != 0.0 else 0):
        fit[k] -= step * row[k]
