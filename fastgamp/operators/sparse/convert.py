"""Checks a SciPy sparse matrix, before any code follows its indices, and converts it to CSR."""

from typing import Any

import numpy as np
from scipy import sparse

from fastgamp._runtime.arrays import Array, compressed_arrays
from fastgamp.operators.sparse.loops import is_canonical
from fastgamp.operators.sparse.matrix import CSR


def sparse_operator(A: Any, dtype: Any) -> CSR:
    """It shares A's arrays where it can, and never changes A."""
    if A.format in ("csr", "csc") and A.dtype == dtype and _is_ready(A):
        return CSR(A) if A.format == "csr" else CSR(None, by_columns=A)
    check_structure(A)
    return CSR(_canonical(A, dtype))


def _is_ready(A: Any) -> bool:
    """Whether it is well formed and without duplicates, in one quick pass."""
    (lines, bound), (data, indices, indptr) = A.shape, compressed_arrays(A)
    lines, bound = (bound, lines) if A.format == "csc" else (lines, bound)
    fits = indptr.shape == (lines + 1,) and indices.shape == data.shape == (data.size,)
    are_integers = all(array.dtype in (np.int32, np.int64) for array in (indices, indptr))
    return fits and are_integers and is_canonical(indices, indptr, bound)


def _canonical(A: Any, dtype: Any) -> Any:
    # Duplicates are summed in double precision, where small integers cannot overflow.
    wide = np.result_type(dtype, float)
    if A.format in ("csr", "csc", "coo"):
        A = A.copy()
        A.data = A.data.astype(wide, copy=False)
    matrix = sparse.csr_array(A, copy=A.format != "csr")
    check_structure(matrix)
    stored = matrix.nnz
    matrix.has_sorted_indices = matrix.has_canonical_format = False
    matrix.sum_duplicates()
    exact = matrix.nnz == stored == A.nnz
    return matrix.astype(dtype if exact else wide, copy=False)


def check_structure(A: Any) -> None:
    if A.format == "coo":
        for name, index, bound in (("row", A.row, A.shape[0]), ("column", A.col, A.shape[1])):
            _check(index.shape == A.data.shape, A, f"its {name} indices and data differ in length")
            _check_range(A, index, bound)
    elif A.format in ("csr", "csc", "bsr"):
        lines, bound = A.shape[::-1] if A.format == "csc" else A.shape
        if A.format == "bsr":
            lines, bound = lines // A.blocksize[0], bound // A.blocksize[1]
        indptr = A.indptr
        _check(indptr.dtype.kind == A.indices.dtype.kind == "i", A, "its indices are not integers")
        _check(indptr.shape == (lines + 1,), A, f"indptr must have {lines + 1} entries")
        rising = indptr[0] == 0 and np.all(indptr[1:] >= indptr[:-1])
        _check(rising, A, "indptr must start at 0 and never fall")
        _check(indptr[-1] <= len(A.indices) == len(A.data), A, "indptr, indices and data disagree")
        _check_range(A, A.indices[: indptr[-1]], bound)


def _check_range(A: Any, index: Array, bound: int) -> None:
    if index.size:
        for extreme in (index.min(), index.max()):
            _check(0 <= extreme < bound, A, f"index {extreme} is outside 0 to {bound - 1}")


def _check(holds: Any, A: Any, fault: str) -> None:
    if not holds:
        raise ValueError(f"A is a malformed {A.format.upper()} matrix: {fault}")
