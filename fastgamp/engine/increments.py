"""Products with many vectors, most of them from single-precision products of what has changed."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fastgamp._runtime.arrays import Array
from fastgamp._runtime.compile import loop
from fastgamp.operators.base import Operator

# A double-precision pass clears the accumulated error before it reaches these shares of the change
# and of the input. So it stays far below what the residual measures.
_SINGLE_ROUNDING, _OF_CHANGE, _OF_INPUT = 2e-7, 1e-2, 1e-3
# Columns whose energy lies beyond this, or below its inverse, overflow in single precision.
_RANGE = 1e16


@dataclass
class _Track:
    """One solve's last inputs and products, and the rounding error that increments have left."""

    inputs: Array
    products: Array
    drift: Array

    @classmethod
    def empty(cls, inputs: int, outputs: int) -> "_Track":
        return cls(np.zeros((2, inputs)), np.zeros((2, outputs)), np.zeros(2))


class Increments:
    def __init__(self, A: Operator, incremental: bool) -> None:
        self.A, energy = A, A.column_energy[A.column_energy > 0]
        in_range = energy.size > 0 and 1 / _RANGE < energy.min() and energy.max() < _RANGE
        self.incremental = incremental and in_range and A.dense_view() is not None
        self._tracks: tuple[dict[Any, _Track], ...] = {}, {}

    def multiply(
        self, adjoint: bool, owners: Sequence[Any], means: Sequence[Array], variances: Sequence[Any]
    ) -> list[Any]:
        """Each owner's A·mean and S·var, or their adjoints. Without variances they are exact."""
        A, is_plain = self.A, variances[0] is None
        if len(owners) == 1:
            if is_plain:
                return [((A.adjoint_times if adjoint else A.times)(means[0]), None)]
            return [(A.adjoint if adjoint else A.forward)(means[0], variances[0])]
        if is_plain:
            return [(row.copy(), None) for row in A.multiply(np.array(means), None, adjoint)[0]]
        known, sizes = self._tracks[adjoint], (len(means[0]), A.shape[adjoint])
        tracks = [known.get(key) or known.setdefault(key, _Track.empty(*sizes)) for key in owners]
        if not (self.incremental and self._increment(adjoint, tracks, (means, variances))):
            inputs = np.array([means, variances])
            products = np.array(A.multiply(inputs[0], inputs[1], adjoint), order="C")
            for k, track in enumerate(tracks):
                track.inputs[:], track.products, track.drift[:] = inputs[:, k], products[:, k], 0
        return [track.products for track in tracks]

    def _increment(self, adjoint: bool, tracks: list[_Track], inputs: Any) -> bool:
        """Add the products of what has changed, unless that would leave too much rounding."""
        changes = np.empty((2, len(tracks), len(inputs[0][0])), np.float32)
        steps = np.empty(changes.shape[:2])
        for power, k in np.ndindex(steps.shape):
            track = tracks[k]
            step, size = _take_change(inputs[power][k], track.inputs[power], changes[power, k])
            steps[power, k] = step
            track.drift[power] += _SINGLE_ROUNDING * step
            if not track.drift[power] <= min(_OF_CHANGE * step, _OF_INPUT * size) < math.inf:
                return False
        increments = self.A.multiply(changes[0], changes[1], adjoint)
        for k, track in enumerate(tracks):
            # Afresh, since a solve may still hold the last.
            track.products = track.products.copy()
            for power in range(2):
                _add(steps[power, k], increments[power][k], track.products[power])
        return True

    def forget(self, owner: Any) -> None:
        for tracks in self._tracks:
            tracks.pop(owner, None)


@loop
def _take_change(new: Array, old: Array, change: Array) -> tuple[float, float]:
    """Write the change over its largest entry, and update `old`. Returns that, and new's."""
    step = size = total = 0.0
    for j in range(new.size):
        step, size = max(step, abs(new[j] - old[j])), max(size, abs(new[j]))
        total += new[j]
    for j in range(new.size):
        share = (new[j] - old[j]) / step
        # Subnormal numbers are slow.
        change[j], old[j] = share if abs(share) > 1e-15 else 0.0, new[j]
    return step if total == total else math.nan, size


@loop
def _add(step: float, increment: Array, product: Array) -> None:
    for i in range(product.size):
        product[i] += step * increment[i]
