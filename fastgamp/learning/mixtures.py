"""The slope and curvature of a Gaussian mixture's Σ log_z, from the responsibilities.

With l the log of a component's weighted evidence, log_z = log Σ exp(l). Its slope is the mean of
the components' slopes, and its Hessian their covariance plus the mean of their Hessians.
"""

import numpy as np

from fastgamp._families.knobs import Knob
from fastgamp._runtime.arrays import Array
from fastgamp.priors import GaussianMixture


def derivatives(
    prior: GaussianMixture, knobs: list[Knob], r: Array, precision: Array, emphasis: Array
) -> tuple[Array, Array, Array]:
    """The slope, the Hessian, and for each mean Σ emphasis·|dx/dmean|², per unit of each knob."""
    half = 1.0 if np.iscomplexobj(r) else 0.5
    weights, gap = prior.weights / prior.weights.sum(), r - prior.means[:, None]
    widening = 1 + prior.vars[:, None] * precision
    # The precision of r under each component, and the share of the gap that its x takes up.
    sharpness = precision / widening
    taken, misfit = sharpness * prior.vars[:, None], sharpness * (gap * gap.conj()).real
    cost = half * (np.log(widening) + misfit)
    cost[weights == 0] = np.inf
    chances = weights[:, None] * np.exp(cost.min(axis=0) - cost)
    chances /= chances.sum(axis=0)
    estimates = prior.means[:, None] + taken * gap
    x = np.sum(chances * estimates, axis=0)

    entries, scales = np.array([k.entry for k in knobs]), np.array([k.scale for k in knobs])
    scores, response = np.ones((len(knobs), r.size)), np.zeros(len(knobs))
    bends = np.zeros((len(knobs), len(knobs)))
    for j, (k, knob) in enumerate(zip(entries, knobs, strict=True)):
        if knob.scale == "log":
            scores[j] = half * taken[k] * (misfit[k] - 1)
            bend = (1 - 2 * taken[k]) * misfit[k] - (1 - taken[k])
            bends[j, j] = half * np.sum(chances[k] * taken[k] * bend)
        elif knob.scale == "linear":
            scores[j] = 2 * half * sharpness[k] * (gap[k] * np.conj(knob.direction)).real
            bends[j, j] = -2 * half * np.sum(chances[k] * sharpness[k])
            of_var = (entries == k) & (scales == "log")
            bends[j, of_var] = bends[of_var, j] = -np.sum(chances[k] * taken[k] * scores[j])
            move = chances[k] * (knob.direction / widening[k] + scores[j] * (estimates[k] - x))
            response[j] = np.sum(emphasis * (move * move.conj()).real)
    weighted = chances[entries] * scores
    # Not by BLAS, whose idle threads would spin against those of the next sweep.
    hessian = bends + (entries[:, None] == entries) * np.einsum("in,jn->ij", weighted, scores)
    hessian -= np.einsum("in,jn->ij", weighted, weighted)
    # The weights are divided by their sum.
    shares = weights[entries] * (scales == "simplex")
    hessian -= r.size * (np.diag(shares) - np.outer(shares, shares))
    return weighted.sum(axis=1) - r.size * shares, hessian, response
