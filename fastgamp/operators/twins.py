"""Finds the near-duplicates of a few columns, for far less than a product with each would cost.

Columns are first compared in a sketch: a few random sums of rows, centred and scaled to length 1.
"""

import math
from typing import Any

import numpy as np
from numba import uint64

from fastgamp._runtime.arrays import Array, densely, quotient, read_only
from fastgamp._runtime.compile import inlined, inner_loop, loop
from fastgamp._runtime.norms import fill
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
    _match(sketch, columns, sketch[DEPTH], matches)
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
    """With a spare last row."""
    (m, n), view = A.shape, A.dense_view()
    sketch, first_row = np.zeros((DEPTH + 1, n), np.float32), np.zeros(n)
    if view is not None:
        _add_rows(view.matrix, view.transposed, 0, rows, first_row, sketch)
    elif A.is_sparse and not A.is_out_of_core:
        # A sparse column would fall in few of the sums, so here each takes every row.
        rng, rows = np.random.default_rng(0), 0
        for target in sketch[:DEPTH]:
            signs = rng.integers(0, 2, m)
            target[:] = A.adjoint_times(signs - signs.mean()) * A.column_scale
    else:
        height = max(DEPTH, _PIECE_ENTRIES // n)
        for top in range(0, rows, height):
            band = np.ascontiguousarray(densely(A.rows(slice(top, min(top + height, rows)))))
            _add_rows(read_only(band), False, top, len(band), first_row, sketch)
    _finish(sketch, rows, first_row)
    return sketch


@inlined
def _sign(row: int) -> Any:
    return np.float32(1.0 if scrambled(row + 1) >> uint64(63) else -1.0)


@loop
def _add_rows(
    matrix: Array, transposed: bool, top: int, rows: int, first_row: Array, sums: Array
) -> None:
    """Each row, less the first, goes to one of the sums with a random sign, and to the last."""
    whole = sums[DEPTH]
    for j in range(whole.size if transposed else 0):
        for i in range(rows):
            entry = np.float32(widen(matrix[j, i]) - widen(matrix[j, 0]))
            sums[i % DEPTH, j], whole[j] = sums[i % DEPTH, j] + _sign(i) * entry, whole[j] + entry
    for j in range(0 if transposed or top else whole.size):
        first_row[j] = widen(matrix[0, j])
    for i in range(0 if transposed else rows):
        row, sign, target = matrix[i], _sign(top + i), sums[(top + i) % DEPTH]
        for j in range(whole.size):
            entry = np.float32(widen(row[j]) - first_row[j])
            target[j], whole[j] = target[j] + sign * entry, whole[j] + entry


@loop
def _finish(sums: Array, rows: int, scale: Array) -> None:
    """Centre the sums of so many rows, and give each column length 1. `scale` is scratch."""
    whole = sums[DEPTH]
    fill(scale, 0.0)
    for t in range(DEPTH):
        share, own = np.float32(0.0), sums[t]
        for i in range(t, rows, DEPTH):
            share += _sign(i) / np.float32(rows)
        for j in range(whole.size):
            own[j] -= share * whole[j]
            scale[j] += np.float64(own[j]) * own[j]
    for j in range(whole.size):
        whole[j] = 1.0 / math.sqrt(scale[j]) if scale[j] > 0.0 else 0.0
    for t in range(DEPTH):
        own = sums[t]
        for j in range(whole.size):
            own[j] *= whole[j]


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
def any_among(matrix: Array, is_chosen: Array, row: Array, sketch: Array) -> bool:
    """Whether a chosen column of a small C-ordered matrix has a near-duplicate.

    The last two are scratch: for a row, and for a sketch with a spare row.
    """
    (m, n), scores = matrix.shape, sketch[DEPTH]
    for t in range(DEPTH + 1):
        fill(sketch[t], 0.0)
    _add_rows(matrix, False, 0, min(m, FEW_ROWS), row, sketch)
    _finish(sketch, min(m, FEW_ROWS), row)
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
