"""Metropolis steps on the labels' own likelihood, for sparse columns.

Given the noisy z, a coefficient moves only by the noise over its column's length. Where classes are
nearly separable its posterior is far wider, and a sparse column's few rows are quick to evaluate.
"""

import math
from typing import Any

from numba import uint64

from fastgamp._runtime.arrays import Array
from fastgamp._runtime.compile import inlined, inner_loop
from fastgamp.kernels.draws import normal, normal_excess, uniform
from fastgamp.kernels.truncated import tail
from fastgamp.methods.gibbs.chains import NOISE, SPIKE, Chains
from fastgamp.methods.gibbs.mixtures import MEAN, VARIANCE, WEIGHT, Mixtures
from fastgamp.methods.gibbs.rows import FLAT, LOG_LIKELIHOOD, TRIAL, Rows, Z

# Beyond this margin a label is certain, to 1e-9.
_CERTAIN = 6.0
# The share of an effect's steps that are a random walk, and their reach in units of the noise.
_WALKS, _REACH = 0.5, 12.0


@inner_loop
def evaluate(pair: int, _: int, rows: Rows, chains: Chains) -> None:
    for chain in range(2 * pair, min(2 * pair + 2, len(chains.x))):
        z, out = rows.scratch[chain, Z], rows.scratch[chain, LOG_LIKELIHOOD]
        inverse_sd = chains.noise[chain, NOISE] ** -0.5
        for i in range(z.size):
            out[i] = _of_row(rows, i, z[i] * inverse_sd)


@inlined
def _of_row(rows: Rows, i: int, ratio: float) -> float:
    count = rows.counts[i]
    margin = rows.labels[i] * (ratio if count == 1.0 else ratio / math.sqrt(count))
    return 0.0 if margin > _CERTAIN else count * tail(-margin)[3]


@inner_loop
def step_through(
    pair: int, _: int, store: Any, factor: Array, index: Array, to_flat: Array, prior: Mixtures,
    rows: Rows, chains: Chains,
) -> None:  # fmt: skip
    """Each coefficient of a block tries a draw from its prior, or a step from where it is.

    `to_flat` has what a unit of each adds to the flat coordinates, so that only its own rows move.
    """
    data, indices, starts = store
    for chain in range(2 * pair, min(2 * pair + 2, len(chains.x))):
        scratch, stream, x = rows.scratch[chain], chains.stream[chain], chains.x[chain]
        z, now, trial, labels = (
            scratch[Z],
            scratch[LOG_LIKELIHOOD],
            scratch[TRIAL],
            chains.label[chain],
        )
        sd = math.sqrt(chains.noise[chain, NOISE])
        for j in range(index.size):
            old, shifts = x[index[j]], chains.shifts[chain, prior.part[j]]
            label, value, gain = _propose(prior, j, shifts, labels[index[j]], old, sd, stream)
            step, entries = (
                (value - old) * factor[j],
                range(uint64(starts[j]), uint64(starts[j + 1])),
            )
            if value == old or not prior.is_seen[j]:
                continue
            for entry in entries:
                i = indices[entry]
                trial[i] = _of_row(rows, i, (z[i] + step * data[entry]) / sd)
                gain += trial[i] - now[i]
            if gain >= 0.0 or uniform(stream) < math.exp(gain):
                x[index[j]], labels[index[j]] = value, label
                for entry in range(uint64(starts[j]), uint64(starts[j + 1])):
                    i = indices[entry]
                    z[i], now[i] = z[i] + step * data[entry], trial[i]
                for q in range(len(to_flat)):
                    scratch[FLAT, q] += (value - old) * to_flat[q, j]


@inlined
def _propose(
    prior: Mixtures, j: int, shifts: Array, label: int, old: float, sd: float, stream: Array
) -> tuple[int, float, float]:
    """A label and a value, and the log of the ratio that the prior and the proposal leave."""
    is_walk = uniform(stream) < _WALKS
    if not is_walk:
        label, whole = SPIKE, 1.0 * prior.has_spike[j]
        for k in range(len(prior.mean)):
            weight = math.exp(prior.log_weight[k, j] + shifts[WEIGHT, k])
            whole += weight
            label = k if uniform(stream) * whole < weight else label
    if label == SPIKE:
        return SPIKE, 0.0, 0.0
    mean = prior.mean[label, j] + shifts[MEAN, label] * prior.length[j]
    width = math.sqrt(prior.var[label, j] * math.exp(shifts[VARIANCE, label]))
    if width == 0.0:
        return label, mean, 0.0
    if is_walk:
        value = old + min(2.0 * width, _REACH * sd) * normal(stream)
        gain = 0.5 * ((old - mean) ** 2 - (value - mean) ** 2) / width**2
        return label, old if prior.is_cut[j] and value <= 0.0 else value, gain
    if prior.is_cut[j]:
        return label, width * normal_excess(stream, -mean / width), 0.0
    return label, mean + width * normal(stream), 0.0
