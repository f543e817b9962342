"""Products with many vectors, most of them from single-precision products of what has changed."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fastgamp._runtime.arrays import Array
from fastgamp.operators.base import Operator

# A double-precision pass clears the accumulated error before it reaches these shares of the change
# and of the input. So it stays far below what the residual measures.
_SINGLE_ROUNDING, _OF_CHANGE, _OF_INPUT = 2e-7, 1e-2, 1e-3
# Columns whose energy lies beyond this, or below its inverse, overflow in single precision.
_RANGE = 1e16


@dataclass
class _Track:
    """One solve's last inputs and products, and the rounding error that increments have left."""

    inputs: Any = 0.0
    products: Any = 0.0
    drift: Array = field(default_factory=lambda: np.zeros(2))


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
        inputs = np.array([means, variances])
        tracks = [self._tracks[adjoint].setdefault(owner, _Track()) for owner in owners]
        products = self._incremented(adjoint, tracks, inputs) if self.incremental else None
        for track in tracks:
            track.drift *= products is not None
        if products is None:
            products = np.array(A.multiply(inputs[0], inputs[1], adjoint), order="C")
        for k, track in enumerate(tracks):
            track.inputs, track.products = inputs[:, k], products[:, k]
        return [track.products for track in tracks]

    def _incremented(self, adjoint: bool, tracks: list[_Track], inputs: Array) -> Array | None:
        changes = inputs.copy()
        for k, track in enumerate(tracks):
            changes[:, k] -= track.inputs
        steps, sizes = np.abs(changes).max(axis=2), np.abs(inputs).max(axis=2)
        for k, track in enumerate(tracks):
            track.drift += _SINGLE_ROUNDING * steps[:, k]
            allowed = np.minimum(_OF_CHANGE * steps[:, k], _OF_INPUT * sizes[:, k])
            if not (track.drift <= allowed).all():
                return None
        if not steps.max() < math.inf:
            return None
        changes /= np.where(steps > 0, steps, 1.0)[..., None]
        # Adding and removing a small number flushes the subnormals, which are slow.
        changes = (changes + 1e-2 - 1e-2).astype(np.float32)
        products = np.array(self.A.multiply(changes[0], changes[1], adjoint), float, order="C")
        products *= steps[..., None]
        for k, track in enumerate(tracks):
            products[:, k] += track.products
        return products

    def forget(self, owner: Any) -> None:
        for tracks in self._tracks:
            tracks.pop(owner, None)
