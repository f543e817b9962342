"""What ends a pass: draws of the flat coefficients and of a Gaussian noise's variance."""

import math
from typing import NamedTuple

from fastgamp._runtime.arrays import Array
from fastgamp._runtime.compile import inner_loop, scalar
from fastgamp._runtime.norms import add_multiple, inner
from fastgamp.kernels.draws import gamma, normal
from fastgamp.methods.gibbs.chains import HEAT, IN_USE, NOISE, Chains, Sums
from fastgamp.methods.gibbs.mixtures import Mixtures

# Annealing lowers the noise at least by this factor in each pass.
_COOLING = 0.93
# Bounds on a learned variance, against the first. The lower is the precision of the products.
_LEAST_NOISE, _MOST_NOISE = 1e-12, 1e3
Z, FLAT, LOG_LIKELIHOOD, TRIAL = range(4)
"""z or the misfit, the flat coordinates, and each label's log-likelihood, now and on trial."""


class Rows(NamedTuple):
    basis: Array
    flat: Array
    """The coordinates that are integrated out."""
    back: Array
    """From the first coordinates in the basis to the flat coefficients."""
    labels: Array
    """±1, or empty for a Gaussian channel."""
    counts: Array
    """How often each row counts."""
    freedom: float
    """Their sum, less the flat coefficients."""
    first_noise: float
    learns_noise: bool
    scratch: Array
    """For each chain, the vectors that Z to TRIAL name."""


@inner_loop
def end_pass(pair: int, _: int, rows: Rows, prior: Mixtures, chains: Chains, sums: Sums) -> None:
    basis, rank = rows.basis, rows.back.shape[1]
    for chain in range(2 * pair, min(2 * pair + 2, len(chains.x))):
        rest, stream, target = chains.rest[chain], chains.stream[chain], chains.target[chain]
        own, lows = chains.lows[chain, : len(basis)], chains.lows[chain, len(basis) :]
        misfit, flat = rows.scratch[chain, Z], rows.scratch[chain, FLAT, :rank]
        for q in range(len(basis)):
            add_multiple(-inner(basis[q], rest), basis[q], rest)
            own[q] = 0.0
        if not rows.labels.size:
            energy = inner(rest, rest) + inner(lows[rank:], lows[rank:])
            _draw_noise(rows, energy, chains.noise[chain], stream)
        sd = math.sqrt(chains.noise[chain, IN_USE])
        for i in range(rest.size):
            misfit[i] = rest[i]
        for q in range(len(basis)):
            left = sd * normal(stream) if q < rank else lows[q]
            add_multiple(left, basis[q], misfit)
            if q < rank:
                flat[q] = lows[q] - left
        store_flat(rows, prior, flat, chains.x[chain])
        for k in range(len(rows.back)):
            value = inner(rows.back[k], flat)
            sums.flat[chain, 0, k] += value
            sums.flat[chain, 1, k] += value * value
        # The variance of z is summed on the misfit, unless the target moves.
        first, second, targets = sums.rows[chain, 0], sums.rows[chain, 1], sums.rows[chain, 2]
        for i in range(rest.size):
            misfit[i] = target[i] - misfit[i] if rows.labels.size else misfit[i]
            first[i], second[i] = first[i] + misfit[i], second[i] + misfit[i] * misfit[i]
            targets[i] += target[i]
        sums.log_noise[chain] += math.log(chains.noise[chain, NOISE] / rows.first_noise)


@inner_loop
def store_flat(rows: Rows, prior: Mixtures, coordinates: Array, x: Array) -> None:
    for k in range(len(rows.back)):
        x[rows.flat[k]] = inner(rows.back[k], coordinates) * prior.length[rows.flat[k]]


@scalar
def _draw_noise(rows: Rows, energy: float, noise: Array, stream: Array) -> None:
    """Under a flat prior on the deviation. A known noise is annealed from the same draw."""
    drawn = 0.5 * energy / gamma(stream, max(0.5 * (rows.freedom - 1.0), 0.5))
    if rows.learns_noise:
        least, most = _LEAST_NOISE * rows.first_noise, _MOST_NOISE * rows.first_noise
        noise[NOISE] = min(max(drawn, least), most)
    noise[HEAT] *= _COOLING
    if min(drawn, noise[HEAT]) <= noise[NOISE] * (1.0 + 4.0 / math.sqrt(rows.counts.size)):
        noise[HEAT] = 0.0
    noise[IN_USE] = max(noise[NOISE], min(drawn, noise[HEAT]))
