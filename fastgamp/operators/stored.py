"""Turns an array or a sparse matrix, in memory or mapped, into an operator."""

import sys
from typing import Any

import numpy as np

from fastgamp._runtime.arrays import Array, as_numbers
from fastgamp.operators.base import Operator
from fastgamp.operators.dense.matrix import ColumnMajor, Dense, is_mapped, storage_type
from fastgamp.operators.dense.streamed import Streamed


def stored_operator(A: Any) -> Operator:
    # A library that was never imported cannot have made A.
    if "scipy.sparse" in sys.modules and sys.modules["scipy.sparse"].issparse(A):
        from fastgamp.operators.sparse.convert import sparse_operator

        check_shape(A.shape)
        operator: Operator = sparse_operator(A, storage_type(A.dtype))
    else:
        check_shape((A := as_numbers(A, "A")).shape)
        operator = dense_operator(A)
    operator.is_unchecked_int8 = A.dtype == np.int8
    return operator


def check_shape(shape: tuple[int, ...]) -> None:
    if len(shape) != 2:
        raise ValueError(f"A must be a matrix with two dimensions, but has shape {shape}")
    if 0 in shape:
        raise ValueError(f"A is empty: it has shape {shape}")


def dense_operator(matrix: Array) -> Operator:
    dtype = storage_type(matrix.dtype)
    if not (matrix.dtype == dtype and matrix.flags.forc and matrix.flags.aligned):
        if is_mapped(matrix):
            return Streamed(matrix)
        matrix = np.array(matrix, dtype, order="C")
    return Dense(matrix) if matrix.flags.c_contiguous else ColumnMajor(matrix)
