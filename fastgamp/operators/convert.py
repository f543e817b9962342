"""Turns whatever a caller gives as A into a validated operator."""

import sys
from typing import Any

import numpy as np

from fastgamp.operators.base import Operator
from fastgamp.operators.matrix_free import MatrixFree, Unflattened
from fastgamp.operators.stored import check_shape, stored_operator
from fastgamp.operators.stored import dense_operator as dense_operator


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
    if squared is not None and not _is_matrix_free(A):
        raise TypeError("squared applies only to a matrix-free A, such as a LinearOperator")
    operator = as_operator(A) if squared is None else _matrix_free(A, squared)
    operator.check_finite()
    return operator


def as_operator(A: Any) -> Operator:
    """Check A's type and structure. Its values are left to `Operator.check_finite`."""
    if isinstance(A, Operator):
        return A
    if _is_matrix_free(A):
        return _matrix_free(A, getattr(A, "squared", None))
    if "dask.array" in sys.modules and isinstance(A, sys.modules["dask.array"].Array):
        from fastgamp.operators.distributed.matrix import Chunked

        check_shape(A.shape)
        chunked = Chunked(A)
        chunked.is_unchecked_int8 = chunked.dtype == np.int8
        return chunked
    return stored_operator(A)


def _is_linop(A: Any) -> bool:
    return hasattr(A, "ishape") and hasattr(A, "oshape") and not hasattr(A, "matvec")


def _is_matrix_free(A: Any) -> bool:
    return callable(getattr(A, "matvec", None)) or _is_linop(A)


def _matrix_free(A: Any, squared: Any) -> Operator:
    A, squared = (Unflattened(each) if _is_linop(each) else each for each in (A, squared))
    check_shape(tuple(A.shape))
    if squared is not None and not hasattr(squared, "matvec"):
        from scipy.sparse.linalg import aslinearoperator

        squared = aslinearoperator(squared)
    return MatrixFree(A, squared)
