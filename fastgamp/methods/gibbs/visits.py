"""A pair of chains visits a block: one read of its columns, then sweeps on its Gram matrix."""

from typing import NamedTuple

import numpy as np

from fastgamp._runtime.arrays import Array
from fastgamp._runtime.calls import call_part
from fastgamp._runtime.compile import inner_loop
from fastgamp._runtime.norms import add_multiple, fill, inner
from fastgamp.methods.gibbs import moves
from fastgamp.methods.gibbs.chains import IN_USE, Chains
from fastgamp.methods.gibbs.conditionals import SCORE, Local, load, tally
from fastgamp.methods.gibbs.design import Geometry, Work
from fastgamp.methods.gibbs.mixtures import Mixtures


class Scratch(NamedTuple):
    """A row for each pair of chains."""

    x: Array
    label: Array
    flags: Array
    terms: Array
    reals: Array
    places: Array
    sums: Array
    lower: Array

    @classmethod
    def empty(cls, pairs: int, components: int, width: int) -> "Scratch":
        return cls(
            np.zeros((pairs, width)), np.zeros((pairs, width), np.int16),
            np.zeros((pairs, 3, width), bool), np.zeros((pairs, SCORE + 1, components, width)),
            np.zeros((pairs, 4, max(width, (components + 1) ** 2))),
            np.zeros((pairs, width + 1), np.intp), np.zeros((pairs, 3, width)),
            np.zeros((pairs, moves.MOST_TOGETHER, moves.MOST_TOGETHER)),
        )  # fmt: skip


@inner_loop
def visit(
    pair: int, _: int, block: Geometry, dots: int, subtract: int, sweeps: int, counts: bool,
    signs: Array, prior: Mixtures, chains: Chains, totals: Array, work: Work, scratch: Scratch,
) -> None:  # fmt: skip
    """A block that `counts` adds its conditional moments to the totals."""
    index, size, any_cut = block.index, block.index.size, False
    x, label, sums = scratch.x[pair, :size], scratch.label[pair, :size], scratch.sums[pair]
    flags = scratch.flags[pair]
    has_spike, is_cut, is_seen = flags[0], flags[1], flags[2]
    for j in range(size):
        has_spike[j], is_cut[j] = prior.has_spike[index[j]], prior.is_cut[index[j]]
        any_cut, is_seen[j] = any_cut | is_cut[j], prior.is_seen[index[j]]
    call_part(dots, pair, 0)
    for chain in range(2 * pair, min(2 * pair + 2, len(chains.x))):
        fit, steps, lows = work.fit[chain, :size], work.steps[chain, :size], chains.lows[chain]
        for q in range(signs.size):
            add_multiple(signs[q] * lows[q], block.lows[q], fit)
        for j in range(size):
            x[j], label[j] = chains.x[chain, index[j]], chains.label[chain, index[j]]
        at = Local(
            x, label, fit, has_spike, is_cut, is_seen, scratch.terms[pair], scratch.reals[pair],
            scratch.places[pair], block.gram, chains.stream[chain],
            1.0 / chains.noise[chain, IN_USE], any_cut,
        )  # fmt: skip
        load(at, index, prior, chains.shifts[chain])
        for row in range(3):
            fill(sums[row], 0.0)
        for _ in range(sweeps):
            moves.sweep(at)
            moves.merge_or_split(at, block.partner)
            moves.redraw_together(at, scratch.lower[pair])
            moves.relocate(at, sums)
            if counts:
                tally(at, sums)
        for j in range(size):
            steps[j] = x[j] - chains.x[chain, index[j]]
            chains.x[chain, index[j]], chains.label[chain, index[j]] = x[j], label[j]
            for row in range(3 if counts else 0):
                totals[chain, row, index[j]] += sums[row, j] / sweeps
        call_part(subtract, chain, 0)
        for q in range(signs.size):
            lows[q] -= inner(steps, block.lows[q])


@inner_loop
def in_turn(part: int, _: int, workers: Array, first_pair: int) -> None:
    """A pair of chains makes several prepared calls."""
    for worker in workers:
        call_part(worker, first_pair + part, 0)
