"""Chooses the coordinates of a working set, in compiled code."""

import math
from typing import NamedTuple

import numpy as np

from fastgamp._runtime.arrays import Array
from fastgamp._runtime.compile import inner_loop

SIZE, KEPT, FACTORED, IS_COMPLETE = range(4)
"""The places in `Members.counts`. The first KEPT members have their columns in the store."""
_FIRST_SIZE = 50


class Members(NamedTuple):
    counts: Array
    coordinate: Array
    """The one at each place."""
    place: Array
    """The place of each coordinate, or -1."""
    source: Array
    """For each kept member, the place that it had before."""
    order: Array
    """The places that are in the Cholesky factor, in its order."""
    scratch: Array

    @classmethod
    def empty(cls, n: int) -> "Members":
        index, place, source, order = np.empty((4, n), np.intp)
        place[:] = -1
        return cls(np.zeros(4, np.intp), index, place, source, order, np.empty(n))


@inner_loop
def renew(own: Members, urgency: Array, growth: float) -> None:
    """Take in the most urgent coordinates, and drop idle ones. `urgency` is overwritten."""
    counts, index, place, source, order, scratch = own
    size, staying, pressing, free = counts[SIZE], 0, 0, 0
    for k in range(size):
        staying += urgency[index[k]] == math.inf
    for j in range(urgency.size):
        pressing += (urgency[j] > 0.0) & (place[j] < 0)
        free += urgency[j] == math.inf
    counts[IS_COMPLETE] = 1
    if not pressing:
        return
    # Those that nearly must move come too, which saves passes.
    room = free - staying + max(_FIRST_SIZE, int(growth * free))
    wanted = min(room, 3 * pressing // 2 + 20, urgency.size - size)
    counts[IS_COMPLETE] = pressing <= wanted
    # The factor's members stay. For now it holds their coordinates, since their places change.
    for i in range(counts[FACTORED]):
        order[i] = index[order[i]]
        urgency[order[i]] = math.inf
    idle = 0
    for k in range(size):
        scratch[idle] = urgency[index[k]]
        idle += scratch[idle] < math.inf
    bar = _largest(scratch[:idle], staying // 3 + _FIRST_SIZE // 2)
    outside, least = 0, 0.0 if pressing >= wanted else -math.inf
    for j in range(urgency.size):
        scratch[outside] = urgency[j]
        outside += (urgency[j] > least) & (place[j] < 0)
    entry = _largest(scratch[:outside], wanted)
    for k in range(size - 1, -1, -1):
        source[k] = k
        if urgency[index[k]] < bar:
            size -= 1
            place[index[k]], urgency[index[k]] = -1, -math.inf
            if k < size:
                index[k], source[k], place[index[size]] = index[size], source[size], k
    counts[KEPT], ties = size, wanted
    for j in range(urgency.size):
        if urgency[j] >= entry and urgency[j] > least and place[j] < 0:
            if ties or urgency[j] > entry:
                ties -= urgency[j] == entry
                index[size], place[j] = j, size
                size += 1
    counts[SIZE] = size
    for i in range(counts[FACTORED]):
        order[i] = place[order[i]]


@inner_loop
def _largest(values: Array, rank: int) -> float:
    """The rank-th largest value, by Hoare's selection, or -inf if there are fewer."""
    if rank > values.size:
        return -math.inf
    low, high, k = 0, values.size - 1, rank - 1
    while low < high:
        pivot, i, j = values[k], low, high
        while i <= j:
            while values[i] > pivot:
                i += 1
            while values[j] < pivot:
                j -= 1
            if i <= j:
                values[i], values[j] = values[j], values[i]
                i, j = i + 1, j - 1
        low, high = i if j < k else low, j if k < i else high
    return values[k]
