"""A Dask array, on whichever scheduler Dask is set to use."""

import copy
from itertools import pairwise
from typing import Any

import dask
import numpy as np
from scipy import sparse

from fastgamp._runtime.arrays import Array, densely
from fastgamp.kernels.block import BoundKernel
from fastgamp.operators.base import Operator, Sweep, of_rows
from fastgamp.operators.distributed.placement import placed
from fastgamp.operators.distributed.tasks import Answers, Panel, kind_of


def _spans(sizes: tuple[int, ...]) -> dict[int, slice]:
    """The rows or columns of each band or panel that has any."""
    edges = pairwise(np.cumsum([0, *sizes]).tolist())
    return {k: slice(start, stop) for k, (start, stop) in enumerate(edges) if start < stop}


def _pieces(spans: dict[int, slice], *vectors: Array) -> dict[int, Any]:
    return {k: tuple(vector[span] for vector in vectors) for k, span in spans.items()}


def _concatenated(answers: Answers, spans: dict[int, slice]) -> tuple[Array, Array]:
    first, second = map(np.concatenate, zip(*(answers[k] for k in spans), strict=True))
    return first, second


def _assembled(answers: Answers, may_be_sparse: bool) -> Any:
    bands, panels = (sorted(set(indices)) for indices in zip(*answers, strict=True))
    pieces = [[answers[band, panel][0] for panel in panels] for band in bands]
    if may_be_sparse and all(sparse.issparse(piece) for row in pieces for piece in row):
        return sparse.csc_array(sparse.bmat(pieces))
    return np.block([[densely(piece) for piece in row] for row in pieces])


class Chunked(Operator):
    """Chunks that span whole rows are read once in a sweep, and others twice."""

    is_compact = is_out_of_core = True
    center: Any = None

    def __init__(self, array: Any) -> None:
        if array.dtype.kind not in "biufc":
            raise TypeError(f"A must hold numbers, not {array.dtype}")
        if np.isnan(array.shape).any():
            raise ValueError("A has chunks of unknown size; call A.compute_chunk_sizes() first")
        self.shape = array.shape
        self.bands, self.panels = map(_spans, array.chunks)
        # A persisted array has nothing to optimise, and older Dask would swap its chunks for keys.
        grid = array.to_delayed(optimize_graph=len(array.dask) > array.npartitions)
        chunks = {(i, j): grid[i, j] for i in self.bands for j in self.panels}
        # Dask's `meta` is only a guess, so the first chunk is asked. The others may still differ.
        self.is_sparse, self.dtype = dask.delayed(kind_of)(chunks[min(chunks)]).compute()
        self.is_complex = "c" in (array.dtype.kind, self.dtype.kind)
        self.placement, self.entries = placed(chunks, self.is_sparse), int(array.size)
        if self.is_sparse:
            counts = self._run("entries", _pieces(self.panels), _pieces(self.bands))
            self.entries = sum(count for (count,) in counts.values())

    def centered(self, center: Array) -> Operator:
        other = copy.copy(self)
        for stale in ("column_totals", "column_energy", "column_scale", "row_energy", "_shared"):
            vars(other).pop(stale, None)
        other.is_unchecked_int8 = False
        other.center = center if self.center is None else center + self.center
        return other

    @property
    def nonzeros(self) -> float:
        return self.entries if self.center is None else self.shape[0] * self.shape[1]

    def _run(self, method: str, by_panel: dict[int, Any], by_band: dict[int, Any]) -> Answers:
        panels = {k: (self._panel(self.panels[k]), *own) for k, own in by_panel.items()}
        bands = {k: (self.bands[k].stop - self.bands[k].start, *own) for k, own in by_band.items()}
        return self.placement.run(method, panels, bands)

    def _panel(self, span: slice) -> Panel:
        center = None if self.center is None else self.center[span]
        return Panel(span.stop - span.start, self.is_complex, center)

    def forward(self, x: Array, x_var: Array) -> tuple[Array, Array]:
        answers = self._run("forward", _pieces(self.panels, x, x_var), _pieces(self.bands))
        return _concatenated(answers, self.bands)

    def adjoint(self, s: Array, s_var: Array) -> tuple[Array, Array]:
        answers = self._run("adjoint", _pieces(self.panels), _pieces(self.bands, s, s_var))
        return _concatenated(answers, self.panels)

    def sweep(
        self, x: Array, x_var: Array, s: Array, channel: BoundKernel,
        shift: Any = 0.0, extra_var: Any = 0.0,
    ) -> Sweep:  # fmt: skip
        if len(self.panels) > 1:
            return super().sweep(x, x_var, s, channel, shift, extra_var)
        by_band = {
            k: (s[rows], channel.take(rows), *of_rows(rows, shift, extra_var))
            for k, rows in self.bands.items()
        }
        answers = self._run("sweep", _pieces(self.panels, x, x_var), by_band)
        gradient, precision = map(np.array, answers["sums"])
        out = Sweep.stacked(Sweep._make((*answers[k], 0.0, 0.0)) for k in self.bands)
        return out._replace(gradient=gradient, precision=precision)

    def columns(self, index: Array | slice) -> Any:
        wanted, order = np.unique(np.arange(self.shape[1])[index], return_inverse=True)
        if not wanted.size:
            return np.zeros((self.shape[0], 0), self.wide_type)
        by_panel = {
            k: (local - span.start,)
            for k, span in self.panels.items()
            if (local := wanted[(span.start <= wanted) & (wanted < span.stop)]).size
        }
        answers = self._run("columns", by_panel, _pieces(self.bands))
        return _assembled(answers, self.is_sparse)[:, order]

    def rows(self, index: slice) -> Any:
        top, bottom, _ = index.indices(self.shape[0])
        by_band = {
            k: (slice(max(top - span.start, 0), bottom - span.start),)
            for k, span in self.bands.items()
            if top < span.stop and span.start < bottom
        }
        return _assembled(self._run("rows", _pieces(self.panels), by_band), self.is_sparse)
