"""Relocates one effect with the values of others integrated out, and then draws those jointly.

Among linked variants one column is often nearly a sum of two others. With the values held, neither
of those two could give way to it.
"""

import math

import numpy as np

from fastgamp._runtime.arrays import Array
from fastgamp._runtime.compile import inner_loop
from fastgamp.kernels.draws import below, normal
from fastgamp.kernels.special import log
from fastgamp.methods.gibbs.chains import SPIKE
from fastgamp.methods.gibbs.conditionals import (
    LOG_WEIGHT,
    PRIOR_MEAN,
    PRIOR_VAR,
    SCORE,
    Local,
    choose_empty,
    list_effects,
    place,
)
from fastgamp.methods.gibbs.mixtures import NEVER

MOST_FREED = 12
# The Gram matrix is in single precision, which must resolve the priors' curvature beside it.
_FINEST = 1e-6


@inner_loop
def regroup(at: Local, lower: Array, images: Array) -> None:
    """`lower` is scratch for a Cholesky factor and one more row, and `images` for its solutions."""
    effects = 0 if at.any_cut else list_effects(at)
    lifted = at.places[below(at.stream, effects)] if effects else -1
    freed, found = at.places, 0
    for j in range(at.x.size):
        if at.label[j] != SPIKE and j != lifted and not at.is_cut[j]:
            if at.terms[PRIOR_VAR, at.label[j], j] > 0.0:
                freed[found], found = j, found + 1
    count = min(found, MOST_FREED)
    first = max(0, min(below(at.stream, found + count) - count, found - count))
    freed, move = freed[first : first + count], lower[MOST_FREED]
    if count + (lifted >= 0) < 2 or not _factorise(at, freed, lower):
        return
    if lifted >= 0:
        place(at, lifted, SPIKE, 0.0)
        _solve_slopes(at, freed, lower)
        _put_down(at, freed, lower, images)
    _solve_slopes(at, freed, lower)
    for a in range(count - 1, -1, -1):
        entry = move[a] + normal(at.stream)
        for b in range(a + 1, count):
            entry -= lower[b, a] * move[b]
        move[a] = entry / lower[a, a]
    for a in range(count):
        place(at, freed[a], at.label[freed[a]], at.x[freed[a]] + move[a])


@inner_loop
def _factorise(at: Local, freed: Array, lower: Array) -> bool:
    """The precision of the freed values."""
    for a in range(freed.size):
        j = freed[a]
        for b in range(a + 1):
            entry = at.precision * at.gram[j, freed[b]]
            entry += 1.0 / at.terms[PRIOR_VAR, at.label[j], j] if a == b else 0.0
            for c in range(b):
                entry -= lower[a, c] * lower[b, c]
            if a == b and not entry > 10.0 * _FINEST * at.precision * at.is_seen[j]:
                return False
            lower[a, b] = math.sqrt(entry) if a == b else entry / lower[b, b]
    return True


@inner_loop
def _solve_slopes(at: Local, freed: Array, lower: Array) -> None:
    """The log-posterior's slopes in the freed values, over the factor, into its last row."""
    terms, move = at.terms, lower[MOST_FREED]
    for a in range(freed.size):
        j, k = freed[a], at.label[freed[a]]
        slope = (
            at.precision * at.fit[j] - (at.x[j] - terms[PRIOR_MEAN, k, j]) / terms[PRIOR_VAR, k, j]
        )
        for b in range(a):
            slope -= lower[a, b] * move[b]
        move[a] = slope / lower[a, a]


@inner_loop
def _put_down(at: Local, freed: Array, lower: Array, images: Array) -> None:
    """Draw a column and a value for the lifted effect."""
    count, terms, move, root = at.x.size, at.terms, lower[MOST_FREED], math.sqrt(at.precision)
    pulls, precisions, tops = at.reals[0, :count], at.reals[1, :count], at.reals[2, :count]
    for j in range(count):
        pulls[j], precisions[j] = at.precision * at.fit[j], at.precision * at.is_seen[j]
        tops[j] = NEVER
    for a in range(freed.size):
        image, row, scale = images[a], at.gram[freed[a]], np.float32(root / lower[a, a])
        for j in range(count):
            image[j] = scale * row[j]
        for b in range(a):
            earlier, share = images[b], np.float32(lower[a, b] / lower[a, a])
            for j in range(count):
                image[j] -= share * earlier[j]
        slope = move[a]
        for j in range(count):
            coupling = root * image[j]
            pulls[j], precisions[j] = pulls[j] - coupling * slope, precisions[j] - coupling**2
    for j in range(count):
        precisions[j] = max(precisions[j], _FINEST * at.precision * at.is_seen[j])
    for k in range(terms.shape[1]):
        log_weight, means, variances = (
            terms[LOG_WEIGHT, k],
            terms[PRIOR_MEAN, k],
            terms[PRIOR_VAR, k],
        )
        scores = terms[SCORE, k]
        for j in range(count):
            mean, var, pull, precision = means[j], variances[j], pulls[j], precisions[j]
            widening = 1.0 + precision * var
            exponent = (pull * (mean + 0.5 * var * pull) - 0.5 * precision * mean * mean) / widening
            scores[j] = log_weight[j] - 0.5 * log(widening) + exponent
        for j in range(count):
            tops[j] = scores[j] if scores[j] > tops[j] else tops[j]
    j, k, _, _ = choose_empty(at, tops, at.reals[3, :count])
    var = terms[PRIOR_VAR, k, j]
    shrink = 1.0 / (1.0 + precisions[j] * var)
    mean = shrink * (terms[PRIOR_MEAN, k, j] + var * pulls[j])
    place(at, j, k, mean + math.sqrt(shrink * var) * normal(at.stream))
