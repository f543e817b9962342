"""A pair of chains visits a block: one read of its columns, then sweeps on its Gram matrix."""

from typing import NamedTuple

import numpy as np

from fastgamp._runtime.arrays import Array
from fastgamp._runtime.calls import call_part
from fastgamp._runtime.compile import inner_loop
from fastgamp._runtime.norms import add_multiple, fill, inner
from fastgamp.methods.gibbs import moves
from fastgamp.methods.gibbs.chains import IN_USE, MOMENTS, Chains
from fastgamp.methods.gibbs.conditionals import SCORE, Local, load, tally
from fastgamp.methods.gibbs.design import Geometry, Work
from fastgamp.methods.gibbs.mixtures import Mixtures
from fastgamp.methods.gibbs.regrouping import MOST_FREED, regroup


class Scratch(NamedTuple):
    """A row for each pair of chains."""

    x: Array
    fit: Array
    label: Array
    terms: Array
    reals: Array
    places: Array
    sums: Array
    lower: Array
    images: Array

    @classmethod
    def empty(cls, pairs: int, components: int, width: int) -> "Scratch":
        return cls(
            np.zeros((pairs, width)), np.zeros((pairs, width), np.float32),
            np.zeros((pairs, width), np.int16),
            np.zeros((pairs, SCORE + 1, components, width)),
            np.zeros((pairs, 6, max(width, (components + 1) ** 2))),
            np.zeros((pairs, width + 1), np.intp), np.zeros((pairs, MOMENTS, width)),
            np.zeros((pairs, MOST_FREED + 1, MOST_FREED)),
            np.zeros((pairs, MOST_FREED, width), np.float32),
        )  # fmt: skip


@inner_loop
def visit(
    pair: int, _: int, block: Geometry, dots: int, subtract: int, sweeps: int, counts: bool,
    signs: Array, prior: Mixtures, chains: Chains, totals: Array, work: Work, scratch: Scratch,
) -> None:  # fmt: skip
    """`prior` is the block's own. A block that `counts` adds its moments to the totals."""
    index, size, any_cut = block.columns, block.columns.size, False
    x, label, sums = scratch.x[pair, :size], scratch.label[pair, :size], scratch.sums[pair]
    for j in range(size):
        any_cut |= prior.is_cut[j]
    call_part(dots, pair, 0)
    for chain in range(2 * pair, min(2 * pair + 2, len(chains.x))):
        fit, steps, lows = work.fit[chain, :size], work.steps[chain, :size], chains.lows[chain]
        for q in range(signs.size):
            add_multiple(signs[q] * lows[q], block.lows[q], fit)
        for j in range(size):
            x[j], label[j] = chains.x[chain, index[j]], chains.label[chain, index[j]]
            scratch.fit[pair, j] = fit[j]
        at = Local(
            x, label, scratch.fit[pair], prior.has_spike, prior.is_cut, prior.is_seen,
            scratch.terms[pair], scratch.reals[pair], scratch.places[pair], block.gram,
            chains.stream[chain], 1.0 / chains.noise[chain, IN_USE], any_cut,
        )  # fmt: skip
        load(at, prior, chains.shifts[chain])
        for row in range(MOMENTS):
            fill(sums[row], 0.0)
        for _ in range(sweeps):
            moves.sweep(at)
            moves.merge_or_split(at, block.partner)
            regroup(at, scratch.lower[pair], scratch.images[pair])
            moves.relocate(at, sums)
            if counts:
                tally(at, sums)
        for j in range(size):
            steps[j] = x[j] - chains.x[chain, index[j]]
            chains.x[chain, index[j]], chains.label[chain, index[j]] = x[j], label[j]
            for row in range(MOMENTS if counts else 0):
                totals[chain, row, index[j]] += sums[row, j] / sweeps
        call_part(subtract, chain, 0)
        for q in range(signs.size):
            lows[q] -= inner(steps, block.lows[q])


@inner_loop
def in_turn(part: int, _: int, workers: Array, first_pair: int) -> None:
    """A pair of chains makes several prepared calls."""
    for worker in workers:
        call_part(worker, first_pair + part, 0)
