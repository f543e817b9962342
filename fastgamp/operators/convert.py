"""Turns whatever a caller gives as A into a validated operator."""

import sys
from typing import Any

import numpy as np

from fastgamp._runtime.arrays import Array, as_numbers
from fastgamp.operators.base import Operator
from fastgamp.operators.dense.matrix import ColumnMajor, Dense, is_mapped, storage_type
from fastgamp.operators.dense.streamed import Streamed
from fastgamp.operators.matrix_free import MatrixFree


def prepare(A: Any, squared: Any = None) -> Operator:
    """Validate and convert a matrix once, for use in any number of solves.

    Parameters
    ----------
    A : array_like, sparse matrix, Dask array or linear operator
        It is copied only if it cannot be read where it lies, and must not change afterwards.
    squared : linear operator or matrix, optional
        For a matrix-free A, the operator whose entries are |Aᵢⱼ|². An attribute
        ``A.squared`` serves too. Without it, S is taken as uniform, from an estimate of the norm of
        A, or of each column where those clearly differ.

    Returns
    -------
    Operator
        Accepted wherever A is.

    Examples
    --------
    >>> import fastgamp as fg
    >>> A = fg.operators.prepare([[1.0, 0.0], [0.0, 2.0], [1.0, 1.0]])
    >>> A.shape
    (3, 2)
    """
    if squared is not None and not hasattr(A, "matvec"):
        raise TypeError("squared applies only to a matrix-free A, such as a LinearOperator")
    operator = as_operator(A) if squared is None else _matrix_free(A, squared)
    operator.check_finite()
    return operator


def as_operator(A: Any) -> Operator:
    """Check A's type and structure. Its values are left to `Operator.check_finite`."""
    if isinstance(A, Operator):
        return A
    if callable(getattr(A, "matvec", None)):
        return _matrix_free(A, getattr(A, "squared", None))
    operator, dtype = _explicit(A)
    operator.is_unchecked_int8 = dtype == np.int8
    return operator


def _explicit(A: Any) -> tuple[Operator, Any]:
    """The operator, and the type in which the caller holds the entries."""
    # A library that was never imported cannot have made A.
    if "scipy.sparse" in sys.modules and sys.modules["scipy.sparse"].issparse(A):
        from fastgamp.operators.sparse.convert import sparse_operator

        check_shape(A.shape)
        return sparse_operator(A, storage_type(A.dtype)), A.dtype
    if "dask.array" in sys.modules and isinstance(A, sys.modules["dask.array"].Array):
        from fastgamp.operators.distributed.matrix import Chunked

        check_shape(A.shape)
        chunked = Chunked(A)
        return chunked, chunked.dtype
    matrix = as_numbers(A, "A")
    check_shape(matrix.shape)
    return dense_operator(matrix), matrix.dtype


def _matrix_free(A: Any, squared: Any) -> Operator:
    check_shape(tuple(A.shape))
    if squared is not None and not hasattr(squared, "matvec"):
        from scipy.sparse.linalg import aslinearoperator

        squared = aslinearoperator(squared)
    return MatrixFree(A, squared)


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
