"""Reads a matrix's missing entries as their columns' means."""

import math
import sys
from typing import Any

import numpy as np

from fastgamp._runtime.arrays import Array, as_numbers
from fastgamp.operators.base import Operator
from fastgamp.operators.convert import as_operator
from fastgamp.operators.dense.masked import Masked
from fastgamp.operators.missing_calls import MissingCalls, refuse_missing_calls


def recognised(A: Any, fill: Array | None = None) -> Operator:
    """A validated operator. If A holds genotypes, their NaN, -127 or -128 are missing calls."""
    operator = as_operator(A)
    if operator is A or operator.is_complex or not operator.is_explicit:
        operator.check_finite()
        return operator
    try:
        operator.check_finite()
        # As for `solve`, int16 is the way to say that such a code is a real value.
        if getattr(A, "dtype", None) != np.int16:
            refuse_missing_calls("A", operator.shape[0], *operator.column_totals, operator.columns)
    except MissingCalls as calls:
        return imputed(A, calls.code, fill)
    except ValueError as error:
        if not np.isnan(operator.column_energy).any():
            raise
        operator = imputed(A, math.nan, fill)
        sums, energy = operator.column_totals
        # Σa·(2 - a) is not negative for counts or dosages of an allele.
        if not np.all(energy <= 2 * sums):
            advice = "operators.standardized(A, missing=np.nan) reads NaN as the column's mean"
            raise ValueError(f"{error}; {advice}") from None
    return operator


def imputed(A: Any, code: float, fill: Array | None = None) -> Operator:
    """A, in which NaN and `code` read as `fill`, by default the means of the other entries."""
    plain: Any = as_operator(A)
    if plain is A or plain.is_complex or not plain.is_explicit:
        raise TypeError("missing needs A as a real array, sparse matrix, memory map or Dask array")
    if "dask.array" in sys.modules and isinstance(A, sys.modules["dask.array"].Array):
        return as_operator(_in_chunks(A, code, fill))
    if plain.is_sparse:
        return as_operator(_in_sparse(plain.matrix, code, fill))
    matrix = as_numbers(A, "A")
    code = _as_stored(code, matrix.dtype)
    if fill is None:
        return Masked.by_means(matrix, code)
    return Masked(matrix, code, np.zeros(fill.size), fill)


def _as_stored(code: float, dtype: np.dtype[Any]) -> float:
    """-9.9 is another number in single precision."""
    return float(dtype.type(code)) if dtype.kind == "f" else float(code)


def _in_sparse(matrix: Any, code: float, fill: Array | None) -> Any:
    if code == 0:
        raise ValueError("missing=0 would be every entry that a sparse matrix does not store")
    (m, n), code = matrix.shape, _as_stored(code, matrix.dtype)
    matrix = matrix.astype(float, copy=True)
    is_missing = (matrix.data == code) | np.isnan(matrix.data)
    columns = matrix.indices[is_missing]
    matrix.data[is_missing] = 0.0
    if fill is None:
        sums = np.bincount(matrix.indices, matrix.data, n)
        fill = sums / np.maximum(m - np.bincount(columns, minlength=n), 1)
    matrix.data[is_missing] = fill[columns]
    return matrix


def _in_chunks(A: Any, code: float, fill: Array | None) -> Any:
    """Each pass fills the chunks in anew."""
    import dask.array as da

    wide = A.map_blocks(_densely_wide, meta=np.zeros((0, 0)))
    is_missing = (wide == _as_stored(code, A.dtype)) | da.isnan(wide)
    if fill is None:
        sums, counts = da.compute(da.where(is_missing, 0.0, wide).sum(0), (~is_missing).sum(0))
        fill = sums / np.maximum(counts, 1)
    return da.where(is_missing, fill, wide)


def _densely_wide(chunk: Any) -> Array:
    return np.asarray(chunk.toarray() if hasattr(chunk, "toarray") else chunk, float)
