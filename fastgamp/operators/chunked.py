"""A Dask array, on whichever scheduler Dask is set to use.

The chunks stay where they are. Each pass is a small graph that takes vectors to them, and adds up
their answers in a tree. If a worker dies, Dask makes its chunks again from their own graph.
"""

import copy
import sys
from collections.abc import Callable
from itertools import pairwise
from typing import Any

import dask
import numpy as np
from scipy import sparse

from fastgamp._arrays import Array, densely
from fastgamp.kernels.block import BoundKernel
from fastgamp.operators import chunk_tasks
from fastgamp.operators.base import Operator, Sweep

_FAN_IN = 8


def _task(function: Callable[..., Any], *arguments: Any) -> Any:
    return dask.delayed(function, pure=False)(*arguments)


def _data(value: Any) -> Any:
    """One node of the graph, so that it travels once however many tasks use it."""
    return dask.delayed(value, pure=False, traverse=False)


def _reduced(combine: Callable[..., Any], tasks: list[Any]) -> Any:
    while len(tasks) > 1:
        tasks = [_task(combine, *tasks[k : k + _FAN_IN]) for k in range(0, len(tasks), _FAN_IN)]
    return tasks[0]


def _client() -> Any:
    """The distributed client, if that is Dask's current scheduler."""
    scheduler = dask.base.get_scheduler() if "distributed" in sys.modules else None
    owner = getattr(scheduler, "__self__", None)
    return owner if hasattr(owner, "persist") else None


def _spans(sizes: tuple[int, ...]) -> list[slice]:
    edges = np.cumsum([0, *sizes]).tolist()
    return [slice(start, stop) for start, stop in pairwise(edges) if start < stop]


class Chunked(Operator):
    """Chunks that span whole rows are read once in a sweep, and others twice."""

    is_compact = True
    center: Any = None

    def __init__(self, array: Any) -> None:
        if array.dtype.kind not in "biufc":
            raise TypeError(f"A must hold numbers, not {array.dtype}")
        if np.isnan(array.shape).any():
            raise ValueError("A has chunks of unknown size; call A.compute_chunk_sizes() first")
        self.shape, self.is_complex = array.shape, array.dtype.kind == "c"
        self.is_sparse = not isinstance(array._meta, np.ndarray)
        self.bands, self.panels = map(_spans, array.chunks)
        filled = np.ix_(*(np.flatnonzero(sizes) for sizes in array.chunks))
        chunks = list(array.to_delayed()[filled].ravel())
        if client := _client():
            if self.is_sparse:
                chunks = [_task(chunk_tasks.operator_of, chunk) for chunk in chunks]
            chunks = client.persist(chunks)
        self.chunks = [
            chunks[k : k + len(self.panels)] for k in range(0, len(chunks), len(self.panels))
        ]
        self.entries = int(array.size)
        if self.is_sparse:
            self.entries = sum(dask.compute(*(_task(chunk_tasks.count_entries, c) for c in chunks)))

    def centered(self, center: Array) -> Operator:
        other = copy.copy(self)
        for stale in ("column_energy", "column_scale", "row_energy", "_shared"):
            vars(other).pop(stale, None)
        other.center = center if self.center is None else center + self.center
        return other

    @property
    def nonzeros(self) -> float:
        return self.entries if self.center is None else self.shape[0] * self.shape[1]

    def _grid(self, method: str, by_panel: list[Any], by_band: list[Any]) -> list[list[Any]]:
        """A task for each chunk whose panel and band both have arguments."""
        centers = [None if self.center is None else _data(self.center[p]) for p in self.panels]
        by_panel, by_band = ([a and _data(a) for a in each] for each in (by_panel, by_band))
        return [
            [
                _task(chunk_tasks.call, chunk, center, method, shared, own)
                for chunk, center, shared in zip(row, centers, by_panel, strict=True)
                if shared is not None
            ]
            for row, own in zip(self.chunks, by_band, strict=True)
            if own is not None
        ]

    def _summed(self, lines: Any) -> tuple[Array, Array]:
        sums = dask.compute(*(_reduced(chunk_tasks.added, list(line)) for line in lines))
        first, second = map(np.concatenate, zip(*sums, strict=True))
        return first, second

    def forward(self, x: Array, x_var: Array) -> tuple[Array, Array]:
        pieces = [(x[panel], x_var[panel]) for panel in self.panels]
        return self._summed(self._grid("forward", pieces, [()] * len(self.bands)))

    def adjoint(self, s: Array, s_var: Array) -> tuple[Array, Array]:
        pieces = [(s[band], s_var[band]) for band in self.bands]
        return self._summed(
            zip(*self._grid("adjoint", [()] * len(self.panels), pieces), strict=True)
        )

    def sweep(
        self, x: Array, x_var: Array, s: Array, channel: BoundKernel,
        shift: Any = 0.0, extra_var: Any = 0.0,
    ) -> Sweep:  # fmt: skip
        if len(self.panels) > 1:
            return super().sweep(x, x_var, s, channel, shift, extra_var)
        pieces = [(s[band], channel.take(band), shift, extra_var) for band in self.bands]
        tasks = [row[0] for row in self._grid("sweep", [(x, x_var)], pieces)]
        return _reduced(chunk_tasks.stacked, tasks).compute()

    def _joined(self, grid: list[list[Any]]) -> Any:
        (pieces,) = dask.compute(grid)
        if all(sparse.issparse(piece) for row in pieces for piece in row):
            return sparse.csc_array(sparse.bmat(pieces))
        return np.block([[densely(piece) for piece in row] for row in pieces])

    def columns(self, index: Array | slice) -> Any:
        wanted, order = np.unique(np.arange(self.shape[1])[index], return_inverse=True)
        if not wanted.size:
            return np.zeros((self.shape[0], 0), self.wide_type)
        local = [wanted[(p.start <= wanted) & (wanted < p.stop)] - p.start for p in self.panels]
        pieces = [(part,) if part.size else None for part in local]
        return self._joined(self._grid("columns", pieces, [()] * len(self.bands)))[:, order]

    def rows(self, index: slice) -> Any:
        top, bottom, _ = index.indices(self.shape[0])
        pieces = [
            (slice(max(top - band.start, 0), bottom - band.start),)
            if top < band.stop and band.start < bottom
            else None
            for band in self.bands
        ]
        return self._joined(self._grid("rows", [()] * len(self.panels), pieces))
