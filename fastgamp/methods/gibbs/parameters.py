"""Learning: each chain draws the prior's parameters too, by Metropolis steps on sufficient sums.

Their prior is wide, and centred on the sizes of y and A. So it has no units, and ignores the guess.
"""

import math
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from fastgamp._families.knobs import spans
from fastgamp._runtime.arrays import Array
from fastgamp._runtime.compile import inner_loop, scalar
from fastgamp.kernels.draws import normal, uniform
from fastgamp.methods.gibbs.chains import NOISE, SPIKE, Chains
from fastgamp.methods.gibbs.conditionals import log_mass_above_zero
from fastgamp.methods.gibbs.mixtures import MEAN, VARIANCE, WEIGHT, Mixtures

# The prior's deviations: of a log-weight, and of the log of the signal that a part explains.
_WEIGHT_SD, _SIGNAL_SD = 2.5, 2.0
# The same over the noise of labels, which would fade away on any that happen to be separable.
_LABEL_SD = 0.7
# That of a mean, in deviations of its component.
_MEAN_SD = 2.0
# Steps for each parameter in a pass, where one costs little, and where it visits the coordinates.
_STEPS, _COSTLY_STEPS = 6, 2
_COUNT, _PRECISION, _FIRST, _SECOND = range(4)


class Hyperprior(NamedTuple):
    """By part, and then by kind of shift or by component."""

    is_learned: Array
    edges: Array
    is_even: Array
    """Whether all coordinates of a part have the same weights."""
    shares: Array
    """Of each component, averaged over a part's coordinates."""
    sparser: Array
    """The shift of the log-weights at which their prior is centred."""
    mean_unit: Array
    scales_with_noise: bool
    """Whether only the ratio of signal to noise can be known."""
    sums: Array
    """Scratch, for each chain."""


def hyperprior(
    prior: Any, table: Mixtures, is_learned: Array, scales_with_noise: bool, chains: int
) -> Hyperprior:
    ranges, (count, n) = spans(prior, table.length.size), table.mean.shape
    weights = np.exp(table.log_weight)
    weights /= weights.sum(0) + table.has_spike
    shares = np.array([weights[:, span].mean(1) for span in ranges])
    effects = shares.sum(1) * [span.stop - span.start for span in ranges]
    is_sparse = np.array([table.has_spike[span].any() for span in ranges])
    # Between one effect and the many that message passing starts from.
    sparser = -0.3 * np.log(np.maximum(effects, 1.0)) * is_sparse
    is_even = [
        not (np.ptp(table.log_weight[:, span], axis=1).any() or np.ptp(1 * table.has_spike[span]))
        for span in ranges
    ]
    unit = np.sqrt([(table.var[:, span] / table.length[span] ** 2).mean(1) for span in ranges])
    return Hyperprior(
        is_learned, np.array([span.start for span in ranges] + [n]), np.array(is_even), shares,
        sparser, unit, scales_with_noise, np.zeros((chains, 4, count + 8)),
    )  # fmt: skip


def dispersed(hyper: Hyperprior, chains: int) -> Array:
    """Each chain's first shifts: from many effects to few, with one signal."""
    learns = hyper.is_learned
    sparser = np.linspace(0.0, 2.0, chains)[:, None, None] * hyper.sparser[:, None]
    shifts = np.zeros((chains, *learns.shape))
    shifts[:, :, WEIGHT] = sparser * (learns[:, WEIGHT] & learns[:, VARIANCE])
    shifts[:, :, VARIANCE] = -shifts[:, :, WEIGHT]
    return shifts


@scalar
def log_hyperprior(hyper: Hyperprior, shifts: Array, log_noise: float) -> float:
    total = 0.0
    for part in range(len(shifts)):
        own, shares, is_learned = shifts[part], hyper.shares[part], hyper.is_learned[part]
        before = after = 0.0
        for k in range(shares.size):
            before, after = before + shares[k], after + shares[k] * math.exp(own[WEIGHT, k])
        # The log of the factor by which effects have become more frequent.
        denser = math.log(after / (before * (after + max(1.0 - before, 0.0)))) if before else 0.0
        for k in range(shares.size):
            if is_learned[WEIGHT, k]:
                total -= 0.5 * ((own[WEIGHT, k] - hyper.sparser[part]) / _WEIGHT_SD) ** 2
            if is_learned[VARIANCE, k] or (hyper.scales_with_noise and not part and not k):
                sd = _LABEL_SD if hyper.scales_with_noise else _SIGNAL_SD
                total -= 0.5 * ((own[VARIANCE, k] + denser - log_noise) / sd) ** 2
            if is_learned[MEAN, k]:
                # Heavy tails, since rare effects are larger.
                total -= math.log1p((own[MEAN, k] / (_MEAN_SD * hyper.mean_unit[part, k])) ** 2)
    return total


@inner_loop
def draw_parameters(
    pair: int, _: int, prior: Mixtures, hyper: Hyperprior, chains: Chains, first_noise: float,
    totals: Array,
) -> None:  # fmt: skip
    for chain in range(2 * pair, min(2 * pair + 2, len(chains.x))):
        shifts, stream, sums = chains.shifts[chain], chains.stream[chain], hyper.sums[chain]
        level = (
            math.log(chains.noise[chain, NOISE] / first_noise) if hyper.scales_with_noise else 0.0
        )
        for part in range(len(shifts)):
            start, stop, own = hyper.edges[part], hyper.edges[part + 1], shifts[part]
            _sum_up(prior, chains.x[chain], chains.label[chain], start, stop, sums)
            is_cheap = hyper.is_even[part] and not prior.is_cut[start]
            for place in range(own.size * (_STEPS if is_cheap else _COSTLY_STEPS)):
                kind, k = divmod(place % own.size, own.shape[1])
                if not hyper.is_learned[part, kind, k]:
                    continue
                count, old = sums[_COUNT, k], own[kind, k]
                count = min(count, stop - start - count) if kind == WEIGHT else count
                reach = 2.5 / math.sqrt(count + 1.0)
                if kind == MEAN:
                    weight = sums[_PRECISION, k] * math.exp(-own[VARIANCE, k])
                    reach = 2.5 / math.sqrt(weight + hyper.mean_unit[part, k] ** -2)
                gain = 0.0
                for sign in (-1.0, 1.0):
                    own[kind, k] = old if sign < 0 else old + reach * normal(stream)
                    score = log_hyperprior(hyper, shifts, level)
                    if kind == WEIGHT:
                        score += _of_labels(prior, own, sums, start, stop, hyper.is_even[part])
                    else:
                        score += _of_values(prior, own, sums, k, chains.label[chain], start, stop)
                    gain += sign * score
                if not math.log(uniform(stream)) < gain:
                    own[kind, k] = old
            for kind in range(3):
                for k in range(own.shape[1]):
                    totals[chain, part, kind, k] += own[kind, k]


@inner_loop
def _sum_up(prior: Mixtures, x: Array, label: Array, start: int, stop: int, sums: Array) -> None:
    for row in range(len(sums)):
        for k in range(sums.shape[1]):
            sums[row, k] = 0.0
    for j in range(start, stop):
        k = label[j]
        if k != SPIKE:
            sums[_COUNT, k] += 1.0
            if prior.var[k, j] > 0.0:
                offset, length = x[j] - prior.mean[k, j], prior.length[j]
                sums[_PRECISION, k] += length * length / prior.var[k, j]
                sums[_FIRST, k] += length * offset / prior.var[k, j]
                sums[_SECOND, k] += offset * offset / prior.var[k, j]


@scalar
def _of_labels(
    prior: Mixtures, shifts: Array, sums: Array, start: int, stop: int, is_even: bool
) -> float:
    total = 0.0
    for k in range(shifts.shape[1]):
        total += sums[_COUNT, k] * shifts[WEIGHT, k]
    for j in range(start, start + 1 if is_even else stop):
        whole = 1.0 * prior.has_spike[j]
        for k in range(shifts.shape[1]):
            whole += math.exp(prior.log_weight[k, j] + shifts[WEIGHT, k])
        total -= math.log(whole) * (stop - start if is_even else 1)
    return total


@scalar
def _of_values(
    prior: Mixtures, shifts: Array, sums: Array, k: int, label: Array, start: int, stop: int
) -> float:
    move, factor = shifts[MEAN, k], math.exp(shifts[VARIANCE, k])
    energy = sums[_SECOND, k] - move * (2.0 * sums[_FIRST, k] - move * sums[_PRECISION, k])
    total = -0.5 * (sums[_COUNT, k] * shifts[VARIANCE, k] + energy / factor)
    for j in range(start, stop if prior.is_cut[start] else start):
        if label[j] == k:
            mean = prior.mean[k, j] + move * prior.length[j]
            total -= log_mass_above_zero(mean, prior.var[k, j] * factor)
    return total


def keep_order(prior: Mixtures, hyper: Hyperprior, chains: Chains) -> None:
    """Rename learned components that have changed places, or their averages would merge.

    They keep their first order: of the means if those differ, and otherwise of the variances.
    """
    for part, (start, stop) in enumerate(pairwise(hyper.edges)):
        is_learned, length = hyper.is_learned[part], prior.length[start]
        own = np.flatnonzero(is_learned[VARIANCE])
        if own.size < 2 or not is_learned[WEIGHT].any():
            continue
        first = np.array([field[own, start] for field in (prior.log_weight, prior.var, prior.mean)])
        first[VARIANCE], first[MEAN] = np.log(first[VARIANCE]), first[MEAN] / length
        key = MEAN if np.ptp(first[MEAN]) else VARIANCE
        if key == MEAN and not is_learned[MEAN, own].all():
            continue
        ranks = np.argsort(np.argsort(first[key], kind="stable"))
        for shifts, label in zip(chains.shifts[:, part], chains.label[:, start:stop], strict=True):
            now = first + shifts[:, own]
            order = np.argsort(now[key], kind="stable")[ranks]
            # The spike's label is -1, so the last entry keeps it.
            names = np.r_[np.arange(shifts.shape[1]), SPIKE]
            names[own[order]], shifts[:, own] = own, now[:, order] - first
            label[:] = names[label]
