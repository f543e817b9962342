"""What runs on a Dask worker: some chunks' share of a pass, on the worker's own thread.

A chunk's place is (band, panel): its row and its column in the grid of chunks.
"""

from typing import Any, NamedTuple

import numpy as np

from fastgamp._runtime.threads import on_one_thread
from fastgamp.operators.base import Operator
from fastgamp.operators.stored import stored_operator

Place = tuple[int, int]
Answers = dict[Any, tuple[Any, ...]]
"""Vectors by the band, panel or place that they belong to. Those with one key are added."""


class Parcel:
    """Arguments by band or by panel. Being no container, it is not searched by Dask."""

    def __init__(self, contents: dict[int, Any]) -> None:
        self.contents = contents


class Panel(NamedTuple):
    """What holds for all the chunks of a panel."""

    width: int
    is_complex: bool
    center: Any


def operator_of(chunk: Any) -> Operator:
    if isinstance(chunk, Operator):
        return chunk
    return stored_operator(chunk.to_scipy_sparse() if hasattr(chunk, "to_scipy_sparse") else chunk)


def kind_of(chunk: Any) -> tuple[bool, Any]:
    """Whether a chunk is sparse, and its type."""
    return operator_of(chunk).is_sparse, getattr(chunk, "dtype", np.dtype(float))


def _checked(chunk: Any, place: Place, height: int, panel: Panel) -> Operator:
    """Dask does not verify what it is told of a chunk, and the loops check no bounds."""
    A = operator_of(chunk)
    if A.shape != (height, panel.width):
        raise ValueError(
            f"chunk {place} of A has shape {A.shape}, but was declared as {(height, panel.width)}"
        )
    if A.is_complex and not panel.is_complex:
        raise TypeError(f"chunk {place} of A is complex, but A was declared as real")
    return A if panel.center is None else A.centered(_own(panel.center))


def _own(value: Any) -> Any:
    """A vector that has travelled may be read-only, for which the loops would compile again."""
    return np.require(value, None, ("C", "W", "A")) if isinstance(value, np.ndarray) else value


def run(
    method: str, places: list[Place], chunks: list[Any], panels: Parcel, bands: Parcel
) -> Answers:
    """Call a method of each chunk's operator. First come a Panel, and a band's height."""
    answers: Answers = {}
    for (band, panel), chunk in zip(places, chunks, strict=True):
        (about, *by_panel), (height, *by_band) = panels.contents[panel], bands.contents[band]
        A, arguments = _checked(chunk, (band, panel), height, about), map(_own, by_panel + by_band)
        with on_one_thread():
            out: Any = A.entries if method == "entries" else getattr(A, method)(*arguments)
        if method == "sweep":
            own = {band: out[:4], "sums": out[4:]}
        elif method in ("forward", "adjoint"):
            own = {band if method == "forward" else panel: out}
        else:
            own = {(band, panel): (out,)}
        answers = merged(answers, own)
    return answers


def merged(*answers: Answers) -> Answers:
    total: Answers = {}
    for each in answers:
        for key, vectors in each.items():
            total[key] = tuple(map(np.add, total[key], vectors)) if key in total else vectors
    return total
