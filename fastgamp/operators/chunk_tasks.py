"""What runs on a Dask worker: one chunk's share of a pass, on the worker's own thread."""

from typing import Any

import numpy as np

from fastgamp._arrays import Array
from fastgamp._threads import on_one_thread
from fastgamp.operators.base import Operator, Sweep
from fastgamp.operators.convert import as_operator


def operator_of(chunk: Any, center: Array | None = None) -> Operator:
    chunk = chunk.to_scipy_sparse() if hasattr(chunk, "to_scipy_sparse") else chunk
    operator = as_operator(chunk)
    return operator if center is None else operator.centered(_own(center))


def _own(value: Any) -> Any:
    """A vector that has travelled may be read-only, for which the loops would compile again."""
    return np.require(value, None, ("C", "W", "A")) if isinstance(value, np.ndarray) else value


def count_entries(chunk: Any) -> int:
    return operator_of(chunk).entries


def call(chunk: Any, center: Array | None, method: str, shared: Any, own: Any) -> Any:
    """An operator's method, with the arguments that a column or a row of chunks shares first."""
    with on_one_thread():
        return getattr(operator_of(chunk, center), method)(*map(_own, (*shared, *own)))


def added(*pairs: tuple[Array, Array]) -> tuple[Array, Array]:
    first, second = (sum(vectors[1:], vectors[0]) for vectors in zip(*pairs, strict=True))
    return first, second


def stacked(*sweeps: Sweep) -> Sweep:
    return Sweep.stacked(sweeps)
