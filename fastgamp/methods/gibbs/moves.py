"""The moves within a block, on its Gram matrix. Each leaves the posterior as it is."""

import math

from numba import uint64
from numba.cpython.unsafe.numbers import leading_zeros

from fastgamp._runtime.arrays import Array
from fastgamp._runtime.compile import inlined, inner_loop
from fastgamp._runtime.norms import total
from fastgamp.kernels.draws import as_uniform, below, choice, normal, scrambled
from fastgamp.methods.gibbs.chains import SPIKE
from fastgamp.methods.gibbs.conditionals import (
    LOG_WEIGHT,
    PRIOR_MEAN,
    PRIOR_VAR,
    SCORE,
    Local,
    add_moments,
    choose_empty,
    draw_value,
    law,
    list_effects,
    log_mass_above_zero,
    place,
    pull_on,
    score_all,
    uncut_score,
)
from fastgamp.methods.gibbs.mixtures import NEVER

# Effects that a sweep relocates in a block. Where there are more, most are weak, and come and go.
_MOST_RELOCATED = 4
# The log-odds above which an effect seldom leaves by itself.
_FIRM = 2.0
_LN2 = math.log(2.0)


@inner_loop
def sweep(at: Local) -> None:
    """Draw each coefficient in turn from its conditional."""
    terms, first, components = at.terms, at.stream[0] + 1, at.terms.shape[1]
    at.stream[0] += at.x.size
    slack = _LN2 + math.log(components)
    for j in range(at.x.size):
        bits = scrambled(first + j)
        if at.label[j] == SPIKE and at.has_spike[j]:
            pull = at.precision * at.fit[j]
            top = uncut_score(terms, 0, j, pull)
            for k in range(1, components):
                top = max(top, uncut_score(terms, k, j, pull))
            # Most stay 0, as the first bits of the uniform number show without an exponential.
            if top + slack + _LN2 * leading_zeros(bits | uint64(1)) < 0.0:
                continue
        _redraw(at, j, as_uniform(bits))


@inlined
def _redraw(at: Local, j: int, chance: float) -> None:
    terms, pull, top = at.terms, pull_on(at, j), 0.0 if at.has_spike[j] else NEVER
    for k in range(terms.shape[1]):
        terms[SCORE, k, j] = uncut_score(terms, k, j, pull)
        if at.is_cut[j]:
            terms[SCORE, k, j] += log_mass_above_zero(*law(terms, k, j, pull))
        top = max(top, terms[SCORE, k, j])
    whole, label = math.exp(-top) if at.has_spike[j] else 0.0, SPIKE
    for k in range(terms.shape[1]):
        terms[SCORE, k, j] = math.exp(terms[SCORE, k, j] - top)
        whole += terms[SCORE, k, j]
    left = chance * whole
    for k in range(terms.shape[1]):
        left -= terms[SCORE, k, j]
        if left <= 0.0:
            label = k
            break
    place(at, j, label, draw_value(at, label, j, pull))


@inner_loop
def relocate(at: Local, sums: Array) -> None:
    """Lift effects, and put each down on any empty column, drawn from its conditional.

    The tally that follows counts an effect wholly where it fell. So this adds its chance of falling
    on each column, and takes away the outcome: a term of mean 0, which cancels that noise.
    """
    count, effects, found = at.x.size, at.places, list_effects(at)
    pulls, levels, totals = at.reals[0, :count], at.reals[1, :count], at.reals[2, :count]
    for turn in range(min(found, _MOST_RELOCATED)):
        pick = turn + below(at.stream, found - turn)
        j, effects[pick] = effects[pick], effects[turn]
        place(at, j, SPIKE, 0.0)
        for j in range(count):
            pulls[j] = at.precision * at.fit[j]
        score_all(at, pulls, levels)
        j, label, top, whole = choose_empty(at, levels, totals)
        if top > _FIRM:
            spike, own = math.exp(-min(top, 100.0)), totals[j]
            for k in range(count):
                totals[k] = totals[k] / (whole * (totals[k] + spike))
            totals[j] -= 1.0 / (own + spike)
            add_moments(at, pulls, totals, sums)
        place(at, j, label, draw_value(at, label, j, pulls[j]))


@inner_loop
def merge_or_split(at: Local, partner: Array) -> None:
    """Redraw each pair of similar columns that holds an effect, given that it keeps one.

    One at a time, two halves of an effect would hold each other in place.
    """
    side = at.terms.shape[1] + 1
    weights = at.reals[3, : side * side]
    for j in range(partner.size):
        k = partner[j]
        if k < j or (at.label[j] == SPIKE and at.label[k] == SPIKE):
            continue
        if at.is_cut[j] or at.is_cut[k]:
            continue
        pulls = (
            pull_on(at, j) + at.precision * at.gram[j, k] * at.x[k],
            pull_on(at, k) + at.precision * at.gram[j, k] * at.x[j],
        )
        weights[0] = top = NEVER
        for case in range(1, weights.size):
            weights[case] = _pair(at, j, k, case // side - 1, case % side - 1, pulls)[0]
            top = max(top, weights[case])
        for case in range(weights.size):
            weights[case] = math.exp(weights[case] - top)
        case = choice(at.stream, weights, total(weights))
        first, second = case // side - 1, case % side - 1
        _, mean, var = _pair(at, j, k, first, second, pulls)
        place(at, j, first, mean + math.sqrt(var) * normal(at.stream))
        place(at, k, second, draw_value(at, second, k, pull_on(at, k)))


@inlined
def _pair(
    at: Local, j: int, k: int, first: int, second: int, pulls: tuple[float, float]
) -> tuple[float, float, float]:
    """The log-evidence of two labels, and the mean and variance of x[j] with x[k] summed out."""
    terms, (pull, other), precision = at.terms, pulls, at.precision
    score = 0.0 if at.has_spike[k] else NEVER
    if second != SPIKE:
        coupling, (mean, var) = precision * at.gram[j, k], law(terms, second, k, other)
        score, pull = uncut_score(terms, second, k, other), pull - coupling * mean
        precision = max(precision - coupling * coupling * var, 0.0)
    if first == SPIKE:
        return score if at.has_spike[j] else NEVER, 0.0, 0.0
    mean, var = terms[PRIOR_MEAN, first, j], terms[PRIOR_VAR, first, j]
    shrink = 1.0 / (1.0 + precision * var)
    exponent = shrink * (pull * (mean + 0.5 * var * pull) - 0.5 * precision * mean * mean)
    score += terms[LOG_WEIGHT, first, j] + 0.5 * math.log(shrink) + exponent
    return score, shrink * (mean + var * pull), shrink * var
