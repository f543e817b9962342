"""The probit channel, by way of the noisy z whose signs the labels are (Albert and Chib, 1993)."""

import math

from fastgamp._runtime.arrays import Array
from fastgamp._runtime.compile import inner_loop, scalar
from fastgamp._runtime.norms import add_multiple, inner
from fastgamp.kernels.draws import normal, normal_excess, uniform
from fastgamp.kernels.truncated import tail
from fastgamp.methods.gibbs.chains import IN_USE, NOISE, SPIKE, STRETCH, Chains
from fastgamp.methods.gibbs.mixtures import MEAN, VARIANCE, Mixtures
from fastgamp.methods.gibbs.parameters import Hyperprior, log_hyperprior
from fastgamp.methods.gibbs.rows import FLAT, Rows, Z, store_flat

# A row that counts more often than this gets so many draws, whose spread is narrowed to match.
_MOST_COPIES = 8
_STRETCHES = 2
# Of signal to noise, where learning starts.
_FIRST_RATIO = 2.0


@inner_loop
def renew(
    pair: int, _: int, rows: Rows, prior: Mixtures, hyper: Hyperprior, chains: Chains
) -> None:
    for chain in range(2 * pair, min(2 * pair + 2, len(chains.x))):
        z, flat = rows.scratch[chain, Z], rows.scratch[chain, FLAT, : rows.back.shape[1]]
        _stretch(rows, prior, hyper, chains, chain, z, flat)
        _draw_targets(rows, chains, chain, z, flat)
        store_flat(rows, prior, flat, chains.x[chain])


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
            # A flat prior is on the coefficient over the deviation of z, or it would inflate that.
            score += log_hyperprior(hyper, shifts, level - 2.0 * step)
            score -= 0.5 * count * math.log(_FIRST_RATIO + math.exp(level - 2.0 * step))
        else:
            score += count * step - gain * (0.5 * gain * square - cross)
        if not turn or math.log(uniform(stream)) < score - best:
            best, kept = score, step
    gain = math.exp(kept)
    if rows.learns_noise:
        noise[NOISE] = noise[IN_USE] = noise[NOISE] / (gain * gain)
        return
    noise[STRETCH] = max(noise[STRETCH] + kept, 0.0)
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
            bound, copies = (
                -sign * z[i] / (sd * math.sqrt(count)),
                min(math.ceil(count), _MOST_COPIES),
            )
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
