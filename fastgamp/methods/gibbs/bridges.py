"""Finds the near-duplicates that a strong effect has in other blocks, and makes blocks of them."""

import numpy as np

from fastgamp._runtime.arrays import Array
from fastgamp.methods.gibbs.chains import NOISE, Chains
from fastgamp.methods.gibbs.design import Design

# The squared z-score of an effect that will not leave by itself, to come back elsewhere.
_STRONG = 16.0
# Correlations: the least at which a column may compete, and one at which two have the same rivals.
_RIVAL, _SAME = 0.7, 0.95
# A sparse column can be the sum of several others, each of which has some of its rows.
_SPARSE_RIVAL, _MORE_IF_SPARSE = 0.3, 8
# A rival loses at most so much of the effect's squared z-score.
_LOSS = 30.0
_MOST_RIVALS, _WIDTH = 96, 128
# The rows of vectors that a search holds at a time.
_MOST_ENTRIES = 1e6


def search(
    design: Design, chains: Chains, has_spike: Array, searched: Array, most: int
) -> list[Array]:
    """The columns of new blocks, for up to `most` effects. It marks what it has `searched`."""
    strength = (chains.x**2 / chains.noise[:, NOISE, None]).max(0) * (has_spike & design.is_seen)
    most *= _MORE_IF_SPARSE if design.A.is_sparse else 1
    seeds = _distinct(design, np.where(searched, 0.0, strength), most)
    searched[seeds] = True
    batch, groups = int(max(2, _MOST_ENTRIES // design.root.size)), []
    for start in range(0, seeds.size, batch):
        own = seeds[start : start + batch]
        groups += _rivals(design, own, strength[own], searched)
    blocks: list[Array] = []
    for group in groups:
        if blocks and (both := np.union1d(blocks[-1], group)).size <= _WIDTH:
            blocks[-1] = both
        else:
            blocks.append(np.sort(group))
    return blocks


def _distinct(design: Design, strength: Array, most: int) -> Array:
    """The strongest columns, without those that repeat a stronger one of their block."""
    seeds = []
    for block in design.blocks:
        index, gram = block.geometry[:2]
        places = np.flatnonzero(strength[index] > _STRONG)
        places = places[np.argsort(-strength[index[places]])]
        repeats = np.tril(np.abs(gram[np.ix_(places, places)]) > _SAME, -1).any(1)
        seeds.append(index[places[~repeats]])
    found = np.concatenate(seeds)
    return np.sort(found[np.argsort(-strength[found])[:most]])


def _rivals(design: Design, seeds: Array, strength: Array, searched: Array) -> list[Array]:
    least = np.sqrt(np.clip(1 - _LOSS / strength, _RIVAL**2, _SAME**2))[:, None]
    least = np.full_like(least, _SPARSE_RIVAL) if design.A.is_sparse else least
    hits = []
    for place, (index, correlations) in enumerate(design.correlations(seeds)):
        rows, columns = np.nonzero((size := np.abs(correlations)) >= least)
        hits.append((rows, index[columns], np.full(rows.size, place), size[rows, columns]))
    rows, columns, homes, size = map(np.concatenate, zip(*hits, strict=True))
    searched[columns[size > _SAME]] = True
    groups = []
    for k, seed in enumerate(seeds):
        own = np.flatnonzero(rows == k)
        own = own[np.argsort(-size[own].round(3), kind="stable")[:_MOST_RIVALS]]
        if own.size and np.ptp(homes[own]):
            groups.append(np.union1d(columns[own], seed))
    return groups
