"""Finds the near-duplicates of a few columns, for far less than a product with each would cost.

Columns are first compared in a sketch: a few random sums of rows, centred and scaled to length 1.
"""

import math
from typing import Any

import numpy as np
from numba import uint64

from fastgamp._runtime.arrays import Array, densely, quotient, read_only
from fastgamp._runtime.compile import inlined, inner_loop, loop
from fastgamp.kernels.draws import scrambled
from fastgamp.operators.base import Operator
from fastgamp.operators.entries import widen

ALIKE = 0.9
"""The correlation from which two columns count as near-duplicates."""
DEPTH = 32
"""The rows of a sketch."""
# In the sketch, near-duplicates pass this 999 times in 1,000, and other columns 2 in a million.
_IN_SKETCH = 0.72
# The rows of a dense matrix that are summed: where its entries look independent, and at the most.
FEW_ROWS, _MOST_ROWS = 128, 4096
# The best matches that are checked for each column, and the entries that are read at a time.
_CHECKED, _PIECE_ENTRIES = 4, 2**18


def near_duplicates(A: Operator, columns: Array, rows: int = _MOST_ROWS) -> tuple[Array, ...]:
    """Pairs of one of the columns with any other, and their correlations."""
    sketch, (m, n) = _sketch(A, min(rows, A.shape[0])), A.shape
    matches = np.full((columns.size, _CHECKED), -1)
    _match(sketch, columns, np.empty(n, np.float32), matches)
    own, places = np.nonzero(matches >= 0)
    first, second, alike = columns[own], matches[own, places], np.zeros(own.size)
    for start in range(0, own.size, step := max(1, _PIECE_ENTRIES // m)):
        a, b = (densely(A.columns(index[start : start + step])) for index in (first, second))
        a, b = a - a.mean(0), b - b.mean(0)
        lengths = np.linalg.norm(a, axis=0) * np.linalg.norm(b, axis=0)
        alike[start : start + step] = quotient(np.einsum("ij,ij->j", a, b), lengths)
    kept = np.abs(alike) >= least_telling(m, n)
    return first[kept], second[kept], alike[kept]


@inlined
def least_telling(m: int, n: int) -> float:
    """ALIKE, or the correlation that chance seldom gives any two of n columns of so few rows."""
    if m < 3:
        return math.inf
    return min(max(ALIKE, math.sqrt(1.0 - (0.1 / n**2) ** (2.0 / (m - 2)))), 1.0 - 1e-9)


def _sketch(A: Operator, rows: int) -> Array:
    sums, view = np.zeros((DEPTH + 1, A.shape[1])), A.dense_view()
    if view is not None:
        _add_rows(view.matrix, view.transposed, 0, rows, sums)
    elif A.is_sparse and not A.is_out_of_core:
        # A sparse column would fall in few of the sums, so here each takes every row.
        signs = np.random.default_rng(0).integers(0, 2, (DEPTH, A.shape[0]), np.int8)
        for target, row in zip(sums, signs, strict=False):
            target[:] = A.adjoint_times(row - row.mean())
        rows = 0
    else:
        height = max(DEPTH, _PIECE_ENTRIES // A.shape[1])
        for top in range(0, rows, height):
            band = np.ascontiguousarray(densely(A.rows(slice(top, min(top + height, rows)))))
            _add_rows(read_only(band), False, top, len(band), sums)
    _finish(sums, rows, sketch := np.empty((DEPTH, A.shape[1]), np.float32))
    return sketch


@inlined
def _sign(row: int) -> float:
    return 1.0 if scrambled(row + 1) >> uint64(63) else -1.0


@loop
def _add_rows(matrix: Array, transposed: bool, first: int, rows: int, sums: Array) -> None:
    """Each row goes to one of the sums, with a random sign, and to their last, without."""
    whole = sums[DEPTH]
    for j in range(whole.size if transposed else 0):
        for i in range(rows):
            sums[i % DEPTH, j] += _sign(i) * widen(matrix[j, i])
            whole[j] += widen(matrix[j, i])
    for i in range(0 if transposed else rows):
        row, sign, target = matrix[i], _sign(first + i), sums[(first + i) % DEPTH]
        for j in range(whole.size):
            target[j], whole[j] = target[j] + sign * widen(row[j]), whole[j] + widen(row[j])


@loop
def _finish(sums: Array, rows: int, sketch: Array) -> None:
    """Centre the sums of so many rows, and scale them. This spoils `sums`."""
    whole = sums[DEPTH]
    for t in range(DEPTH):
        share, own = 0.0, sums[t]
        for i in range(t, rows, DEPTH):
            share += _sign(i) / rows
        for j in range(whole.size):
            own[j] -= share * whole[j]
    for j in range(whole.size):
        whole[j] = (1e-14 * whole[j]) ** 2
    for t in range(DEPTH):
        own = sums[t]
        for j in range(whole.size):
            whole[j] += own[j] * own[j]
    for j in range(whole.size):
        whole[j] = 1.0 / math.sqrt(whole[j]) if whole[j] > 0.0 else 0.0
    for t in range(DEPTH):
        own, target = sums[t], sketch[t]
        for j in range(whole.size):
            target[j] = own[j] * whole[j]


@inner_loop
def _score(sketch: Array, j: int, scores: Array) -> int:
    """Column j's correlations in the sketch, and how many others come near it."""
    for k in range(scores.size):
        scores[k] = 0.0
    for t in range(0, DEPTH, 4):
        a, b, c, d = sketch[t], sketch[t + 1], sketch[t + 2], sketch[t + 3]
        own: Any = a[j], b[j], c[j], d[j]
        for k in range(scores.size):
            scores[k] += own[0] * a[k] + own[1] * b[k] + own[2] * c[k] + own[3] * d[k]
    scores[j], count = 0.0, np.int32(0)
    for k in range(scores.size):
        count = np.int32(count + (abs(scores[k]) > np.float32(_IN_SKETCH)))
    return int(count)


@loop
def _match(sketch: Array, columns: Array, scores: Array, matches: Array) -> None:
    for own in range(columns.size):
        for place in range(min(_score(sketch, columns[own], scores), _CHECKED)):
            best = 0
            for k in range(scores.size):
                best = k if abs(scores[k]) > abs(scores[best]) else best
            matches[own, place], scores[best] = best, 0.0


@loop
def any_among(matrix: Array, is_chosen: Array, sums: Array, sketch: Array) -> bool:
    """Whether a chosen column of a small C-ordered matrix has a near-duplicate.

    The last two are scratch, with a row more than DEPTH.
    """
    (m, n), scores = matrix.shape, sketch[DEPTH]
    for t in range(DEPTH + 1):
        for j in range(n):
            sums[t, j] = 0.0
    _add_rows(matrix, False, 0, min(m, FEW_ROWS), sums)
    _finish(sums, min(m, FEW_ROWS), sketch)
    for j in range(n):
        for k in range(n if is_chosen[j] and _score(sketch, j, scores) else 0):
            if abs(scores[k]) > _IN_SKETCH and _correlation(matrix, j, k) >= least_telling(m, n):
                return True
    return False


@inner_loop
def _correlation(matrix: Array, j: int, k: int) -> float:
    m, first, second = len(matrix), 0.0, 0.0
    for i in range(m):
        first, second = first + matrix[i, j] / m, second + matrix[i, k] / m
    both = own = other = 0.0
    for i in range(m):
        a, b = matrix[i, j] - first, matrix[i, k] - second
        both, own, other = both + a * b, own + a * a, other + b * b
    return abs(both) / (math.sqrt(own) * math.sqrt(other))
