"""Lets the solves of several small problems share each factorisation, without their knowing.

Each solve has a lane. When it needs its system solved, it posts that, and gives every other solve a
turn of one iteration, in which those post theirs. The last to post factorises for all, and the
calls unwind. A complex system is solved as a real one of twice the size.
"""

from typing import Any, NamedTuple

import numpy as np

from fastgamp._runtime.arrays import Array
from fastgamp._runtime.calls import Calls, call
from fastgamp._runtime.compile import inner_loop
from fastgamp.operators.factors import lanes
from fastgamp.operators.factors.lanes import Lanes
from fastgamp.operators.factors.systems import SAME_WEIGHTS, System
from fastgamp.operators.simd import WIDTH

# Beyond so many for short²·long, in real numbers, LAPACK is faster than one lane.
_MOST_PRODUCTS = 600_000
_AWAY, _POSTED, _SERVED = range(3)


def suits(shape: tuple[int, int], is_complex: bool) -> bool:
    return min(shape) ** 2 * max(shape) * 8**is_complex <= _MOST_PRODUCTS


class Bank(NamedTuple):
    lanes: Lanes
    turns: Array
    """For each lane, the call that takes one iteration of its solve, or 0."""
    places: Array
    """Where each lane's solve stands."""
    is_stale: Array
    """Whether a lane's matrix or weights have changed since the last product."""

    @classmethod
    def empty(cls, shape: tuple[int, int], is_complex: bool) -> "Bank":
        short, long = (size * (1 + is_complex) for size in sorted(shape))
        return cls(Lanes.empty(long, short, shape[0] >= shape[1]), *np.zeros((3, WIDTH), np.intp))

    def prepared(self, calls: Calls, lane: int, matrix: Array, system: System) -> tuple[int, int]:
        """The calls that read a lane's matrix, and that solve its system."""
        width = system.right.itemsize // 8
        real = System._make(vector.view(float) for vector in system)
        read = calls.compiled(_read, self, lane, matrix, width)
        return read, calls.compiled(_solve, self, lane, real, width)


@inner_loop
def _read(own: Bank, lane: int, A: Array, width: int) -> None:
    B, is_tall = own.lanes.matrix, own.lanes.is_long
    for i in range(A.shape[0]):
        for j in range(A.shape[1]):
            a: Any = A[i, j] if is_tall else A[i, j].conjugate()
            row, column = (width * i, width * j) if is_tall else (width * j, width * i)
            B[row, column, lane] = a.real
            if width == 2:
                B[row + 1, column + 1, lane] = a.real
                B[row + 1, column, lane], B[row, column + 1, lane] = a.imag, -a.imag
    own.lanes.weights[0, lane] = np.nan


@inner_loop
def _solve(own: Bank, lane: int, system: System, width: int) -> None:
    all_lanes, places = own.lanes, own.places
    _post(own, lane, system, width)
    places[lane] = _POSTED
    for other in range(places.size):
        if places[lane] == _POSTED and places[other] == _AWAY and own.turns[other]:
            call(own.turns[other])
    if places[lane] == _POSTED:
        if own.is_stale[0]:
            lanes.multiply(all_lanes)
        lanes.solve(all_lanes)
        for other in range(places.size):
            places[other] = _SERVED if places[other] else _AWAY
        own.is_stale[0] = 0
    places[lane] = _AWAY
    for k in range(system.solution.size):
        system.solution[k] = all_lanes.solution[k, lane]
    for k in range(system.image.size):
        system.image[k] = all_lanes.image[k, lane]
    for k in range(system.inverse.size):
        system.inverse[k] = all_lanes.inverse[width * k, lane]
    for k in range(system.energies.size):
        system.energies[k] = all_lanes.energies[width * k, lane]


@inner_loop
def _post(own: Bank, lane: int, system: System, width: int) -> None:
    kept, weights, changes = own.lanes.weights, system.weights, 0
    gain = weights[0] / kept[0, lane]
    for k in range(weights.size):
        changes += not abs(weights[k] - gain * kept[width * k, lane]) <= SAME_WEIGHTS * weights[k]
    own.lanes.gain[lane] = 1.0 if changes else gain
    own.is_stale[0] |= changes > 0
    for k in range(width * weights.size if changes else 0):
        kept[k, lane] = weights[k >> (width - 1)]
    for k in range(width * system.diagonal.size):
        own.lanes.diagonal[k, lane] = system.diagonal[k >> (width - 1)]
    for k in range(system.right.size):
        own.lanes.right[k, lane] = system.right[k]
