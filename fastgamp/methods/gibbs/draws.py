"""Keeps evenly spaced draws of x, within a bound on their memory."""

from typing import Any

import numpy as np
from scipy import sparse

from fastgamp._runtime.arrays import Array

_MOST_DRAWS, _FEWEST_DRAWS, _MOST_ENTRIES = 1400, 64, 1e6


class Draws:
    """A record is the pass after which it was made, and the places and values of all chains."""

    def __init__(self, chains: int, n: int) -> None:
        self.chains, self.n, self.stride = chains, n, 1
        self.records: list[tuple[int, Array, Array]] = []
        self._entries = 0

    def add(self, turn: int, x: Array) -> None:
        places = np.flatnonzero(x != 0)
        self.records.append((turn, places, x.ravel()[places]))
        self._entries += places.size
        count = len(self.records) * self.chains
        if count > _MOST_DRAWS or (self._entries > _MOST_ENTRIES and count > 2 * _FEWEST_DRAWS):
            self.stride *= 2
            self._keep(
                [own for own in self.records if not own[0] % self.stride] or self.records[-1:]
            )

    def forget(self, until: int) -> None:
        self._keep([own for own in self.records if own[0] > until] or self.records[-1:])

    def _keep(self, records: list[tuple[int, Array, Array]]) -> None:
        self.records, self._entries = records, sum(own[1].size for own in records)

    def matrix(self, length: Array) -> Any:
        """The draws in rows, divided by the columns' lengths."""
        size, count = self.chains * self.n, len(self.records) * self.chains
        places = np.concatenate([k * size + own[1] for k, own in enumerate(self.records)])
        columns = (places % self.n).astype(np.int32)
        values = np.concatenate([own[2] for own in self.records]) / length[columns]
        starts = places.searchsorted(self.n * np.arange(count + 1)).astype(np.int32)
        return sparse.csr_array((values, columns, starts), shape=(count, self.n))

    def state(self) -> dict[str, Any]:
        turns, places, values = zip(*self.records, strict=True)
        return {
            "stride": self.stride, "turns": np.array(turns), "sizes": np.array([*map(len, places)]),
            "places": np.concatenate(places), "values": np.concatenate(values),
        }  # fmt: skip

    def restore(
        self, stride: int, turns: Array, sizes: Array, places: Array, values: Array
    ) -> None:
        pieces = (np.split(array, sizes.cumsum()[:-1]) for array in (places, values))
        self.stride = stride
        self._keep(list(zip(turns.tolist(), *pieces, strict=True)))
