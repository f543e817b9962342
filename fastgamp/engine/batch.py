"""Lets the solves of several right-hand sides share each pass over A.

A solve posts the vectors that it needs multiplied and pauses, by yielding None. When all have had
their turn, the first to resume multiplies for everyone.
"""

import math
from collections.abc import Generator, Iterable
from typing import Any, TypeVar

import numpy as np

from fastgamp._runtime.arrays import Array
from fastgamp.operators.base import Operator

Answer = TypeVar("Answer")
Pausing = Generator[None, None, Answer]
# Sharing pays from this many solves, and more than the most gain nothing.
_FEWEST, _MOST = 4, 64


class _Track:
    """One solve's last inputs and products, from which the next can be had by increments."""

    def __init__(self) -> None:
        self.posted: Any = None
        self.inputs: Any = None
        self.products: Any = None
        self.drift = np.zeros(2)
        """The rounding error that single-precision increments have left, in the inputs' units."""


class Batch:
    """Multiplies for many solves at once.

    With `incremental`, most products are the last ones plus single-precision products of the
    change, at half the cost. A double-precision pass clears the accumulated error whenever it could
    reach a hundredth of the change, so it stays far below what the residual measures.
    """

    def __init__(self, A: Operator, incremental: bool) -> None:
        self.A, self.running = A, 0
        energy = A.column_energy[A.column_energy > 0]
        in_range = energy.size > 0 and 1e-16 < energy.min() and energy.max() < 1e16
        self.incremental = incremental and in_range and A.dense_view() is not None
        self._tracks: tuple[dict[int, _Track], ...] = {}, {}

    @property
    def pays(self) -> bool:
        return self.running >= _FEWEST

    def products(self, owner: Any, adjoint: bool, mean: Array, var: Array | None) -> Pausing[Any]:
        """A·mean and S·var, or their adjoints. Without `var` the product is always exact."""
        track = self._tracks[adjoint].setdefault(id(owner), _Track())
        track.posted = mean, var
        yield None
        if track.posted is not None:
            self._multiply(adjoint, [t for t in self._tracks[adjoint].values() if t.posted])
        return track.products

    def _multiply(self, adjoint: bool, tracks: list[_Track]) -> None:
        means = np.array([track.posted[0] for track in tracks])
        variances = [track.posted[1] for track in tracks]
        if all(var is None for var in variances):
            for track, product in zip(
                tracks, self.A.multiply(means, None, adjoint)[0], strict=True
            ):
                track.posted, track.inputs, track.products = None, None, (product.copy(), None)
            return
        filled = [np.zeros(means.shape[1]) if var is None else var for var in variances]
        inputs = np.array([means, filled])
        plain = any(var is None for var in variances)
        products = (
            None if plain or not self.incremental else self._increments(adjoint, tracks, inputs)
        )
        for k, track in enumerate(tracks):
            track.posted, track.inputs = None, inputs[:, k]
            track.drift *= products is not None
        if products is None:
            products = np.array(self.A.multiply(inputs[0], inputs[1], adjoint), order="C")
        for k, track in enumerate(tracks):
            track.products = products[:, k]

    def _increments(self, adjoint: bool, tracks: list[_Track], inputs: Array) -> Array | None:
        changes = inputs.copy()
        for k, track in enumerate(tracks):
            changes[:, k] -= 0 if track.inputs is None else track.inputs
        steps, sizes = np.abs(changes).max(axis=2), np.abs(inputs).max(axis=2)
        for k, track in enumerate(tracks):
            track.drift += 2e-7 * steps[:, k]
            if not (track.drift <= np.minimum(0.01 * steps[:, k], 1e-3 * sizes[:, k])).all():
                return None
        if not steps.max() < math.inf:
            return None
        changes /= np.where(steps > 0, steps, 1.0)[..., None]
        # Adding and removing a small number flushes the subnormals, which are slow.
        changes = (changes + 1e-2 - 1e-2).astype(np.float32)
        products = np.array(self.A.multiply(changes[0], changes[1], adjoint), float, order="C")
        products *= steps[..., None]
        for k, track in enumerate(tracks):
            products[:, k] += 0 if track.inputs is None else track.products
        return products

    def forget(self, owner: Any) -> None:
        for tracks in self._tracks:
            tracks.pop(id(owner), None)


def in_turns(solves: Iterable[Pausing[Answer]], batch: Batch | None) -> list[Answer]:
    """Run each solve to its next pause, round and round, starting others as they finish."""
    waiting, answers = list(enumerate(solves))[::-1], {}
    running: dict[int, Pausing[Answer]] = {}
    while waiting or running:
        while waiting and len(running) < (_MOST if batch else 1):
            running.update([waiting.pop()])
        for k, solve in list(running.items()):
            if batch:
                batch.running = len(running)
            try:
                next(solve)
            except StopIteration as stop:
                answers[k] = stop.value
                del running[k]
    return [answers[k] for k in sorted(answers)]
