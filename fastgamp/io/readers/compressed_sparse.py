"""Checks the indices of a stored sparse matrix, since SciPy's loops follow them blindly."""

from typing import Any

import numpy as np

from fastgamp._runtime.arrays import Array
from fastgamp.io.readers.variable import Refusal


def check_indices(indices: Array, starts: Array, lines: int, bound: int) -> None:
    is_sound = (
        starts.shape == (lines + 1,)
        and starts[0] == 0
        and np.all(starts[1:] >= starts[:-1])
        and starts[-1] <= len(indices)
        and np.all((indices[: starts[-1]] >= 0) & (indices[: starts[-1]] < bound))
    )
    if not is_sound:
        raise Refusal("it is damaged: the indices of its sparse matrix are out of range or order")


def by_columns(values: Array, rows: Array, starts: Array, shape: tuple[int, ...]) -> Any:
    """A CSC matrix. MATLAB may store spare room after the entries."""
    from scipy import sparse

    rows, starts = rows.astype(np.int64), starts.astype(np.int64)
    check_indices(rows[: len(values)], starts, shape[1], shape[0])
    return sparse.csc_array((values[: starts[-1]], rows[: starts[-1]], starts), shape)
