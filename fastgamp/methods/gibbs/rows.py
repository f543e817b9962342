"""What ends a pass: draws of the flat coefficients, the noise and, for labels, the noisy z."""

import math
from typing import NamedTuple

from fastgamp._runtime.arrays import Array
from fastgamp._runtime.compile import inner_loop, scalar
from fastgamp._runtime.norms import add_multiple, inner
from fastgamp.kernels.draws import gamma, normal, normal_excess, uniform
from fastgamp.kernels.truncated import tail
from fastgamp.methods.gibbs.chains import HEAT, IN_USE, NOISE, SPIKE, Chains, Sums
from fastgamp.methods.gibbs.mixtures import MEAN, VARIANCE, Mixtures
from fastgamp.methods.gibbs.parameters import Hyperprior, log_hyperprior

# Annealing lowers the noise at least by this factor in each pass.
_COOLING = 0.93
# Bounds on a learned variance, against the first. The lower is the precision of the products.
_LEAST_NOISE, _MOST_NOISE = 1e-12, 1e3
# A row that counts more often than this gets so many draws, whose spread is narrowed to match.
_MOST_COPIES = 8
_STRETCHES = 2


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
    """Two vectors for each chain."""


@inner_loop
def end_pass(
    pair: int, _: int, rows: Rows, prior: Mixtures, hyper: Hyperprior, chains: Chains, sums: Sums
) -> None:
    basis, rank = rows.basis, rows.back.shape[1]
    for chain in range(2 * pair, min(2 * pair + 2, len(chains.x))):
        rest, stream, target = chains.rest[chain], chains.stream[chain], chains.target[chain]
        own, lows = chains.lows[chain, : len(basis)], chains.lows[chain, len(basis) :]
        misfit, flat = rows.scratch[chain, 0], rows.scratch[chain, 1, :rank]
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
        for k in range(len(rows.back)):
            value = inner(rows.back[k], flat)
            chains.x[chain, rows.flat[k]] = value * prior.length[rows.flat[k]]
            sums.flat[chain, 0, k] += value
            sums.flat[chain, 1, k] += value * value
        # The variance of z is summed on the misfit, unless the target moves.
        first, second, targets = sums.rows[chain, 0], sums.rows[chain, 1], sums.rows[chain, 2]
        for i in range(rest.size):
            misfit[i] = target[i] - misfit[i] if rows.labels.size else misfit[i]
            first[i], second[i] = first[i] + misfit[i], second[i] + misfit[i] * misfit[i]
            targets[i] += target[i]
        if rows.labels.size:
            _stretch(rows, prior, hyper, chains, chain, misfit, flat)
            _draw_targets(rows, chains, chain, misfit, flat)
        sums.log_noise[chain] += math.log(chains.noise[chain, NOISE] / rows.first_noise)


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


@inner_loop
def _log_likelihood(rows: Rows, z: Array, inverse_sd: float) -> float:
    total = 0.0
    for i in range(z.size):
        margin = rows.labels[i] * z[i] * inverse_sd / math.sqrt(rows.counts[i])
        total += rows.counts[i] * tail(-margin)[3]
    return total


@inner_loop
def _stretch(
    rows: Rows, prior: Mixtures, hyper: Hyperprior, chains: Chains, chain: int, z: Array,
    flat: Array,
) -> None:  # fmt: skip
    """Metropolis steps on the size of z against the noise, which the noisy z would hold in place.

    A learned noise takes the step, and otherwise x does.
    """
    stream, shifts, noise = chains.stream[chain], chains.shifts[chain], chains.noise[chain]
    x, label = chains.x[chain], chains.label[chain]
    count, square, cross = float(flat.size), 0.0, 0.0
    for j in range(0 if rows.learns_noise else x.size):
        if label[j] != SPIKE:
            k, part = label[j], prior.part[j]
            var = prior.var[k, j] * math.exp(shifts[part, VARIANCE, k])
            if var == 0.0:
                return
            mean = prior.mean[k, j] + shifts[part, MEAN, k] * prior.length[j]
            count, square, cross = count + 1.0, square + x[j] ** 2 / var, cross + x[j] * mean / var
    level, inverse_sd = math.log(noise[NOISE] / rows.first_noise), noise[NOISE] ** -0.5
    best, kept = 0.0, 0.0
    for turn in range(1 + _STRETCHES):
        reach = 2.0 * max(rows.freedom, 4.0) ** (-0.15 - 0.35 * uniform(stream))
        step = kept + reach * normal(stream) if turn else 0.0
        gain = math.exp(step)
        score = _log_likelihood(rows, z, gain * inverse_sd)
        if rows.learns_noise:
            # The flat priors are on coefficients over the deviation, or they would inflate it.
            score += log_hyperprior(hyper, shifts, level - 2.0 * step) + count * step
        else:
            score += count * step - gain * (0.5 * gain * square - cross)
        if not turn or math.log(uniform(stream)) < score - best:
            best, kept = score, step
    gain = math.exp(kept)
    if rows.learns_noise:
        noise[NOISE] = noise[IN_USE] = noise[NOISE] / (gain * gain)
        return
    for vector in (x, z, flat):
        for i in range(vector.size):
            vector[i] *= gain


@inner_loop
def _draw_targets(rows: Rows, chains: Chains, chain: int, z: Array, flat: Array) -> None:
    """A row that counts c times has the mean of c noisy values, times √c.

    For a fraction of a count there is no such law, so a draw is narrowed to the right variance.
    """
    rest, stream, sd = chains.rest[chain], chains.stream[chain], chains.noise[chain, NOISE] ** 0.5
    for i in range(z.size):
        count, sign = rows.counts[i], rows.labels[i]
        if count == 1.0:
            bound = -sign * z[i] / sd
            rest[i] = sign * sd * (bound + normal_excess(stream, bound))
        else:
            bound, copies = -sign * z[i] / (sd * math.sqrt(count)), min(math.ceil(count), _MOST_COPIES)
            mean, excess = _tail_means(bound)
            spread = 0.0
            for _ in range(copies):
                spread += normal_excess(stream, bound) - excess
            rest[i] = sign * sd * (math.sqrt(count) * mean + spread / math.sqrt(copies))
        chains.target[chain, i] = z[i] + rest[i]
    for q in range(len(rows.basis)):
        coordinate = inner(rows.basis[q], rest)
        add_multiple(-coordinate, rows.basis[q], rest)
        chains.lows[chain, len(rows.basis) + q] = coordinate + (flat[q] if q < flat.size else 0.0)


@scalar
def _tail_means(bound: float) -> tuple[float, float]:
    return tail(bound)[:2]
