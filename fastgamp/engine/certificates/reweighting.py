"""The least relative change of s, row by row, that removes some coordinates' violations.

With B = diag(sizes)·A on those columns, it is u = B d, where (BᴴB + diag(give²))·d = violation.
`give` is the change in a penalty's slope that counts as much as a change of 1 in u.
"""

import math

import numpy as np

from fastgamp._runtime.arrays import Array, densely, quotient
from fastgamp._runtime.norms import inner
from fastgamp.operators.base import Operator

# Beyond these entries and operations, conjugate gradients replace the factorisation.
MOST_ENTRIES, MOST_OPERATIONS = 2e7, 3e10
_MOST_ITERATIONS = 500


def can_factorise(A: Operator, columns: int) -> bool:
    height = max(A.shape[0], columns)
    entries = height * columns
    return A.is_explicit and entries <= MOST_ENTRIES and entries * columns <= MOST_OPERATIONS


def singular_pairs(matrix: Array) -> tuple[Array, Array]:
    """Singular values and right vectors, as columns, of a matrix whose columns have unit norm."""
    values, vectors = np.linalg.eigh(matrix.conj().T @ matrix)
    if values[0] > 1e-8:
        return np.sqrt(values), vectors
    # The Gram matrix has lost the small ones. Householder's method wants the largest rows first.
    triangle = np.linalg.qr(matrix[np.argsort(-np.abs(matrix).max(axis=1))], mode="r")
    _, values, vectors = np.linalg.svd(triangle)
    return np.pad(values, (0, len(vectors) - values.size)), vectors.conj().T


def reweighting(
    A: Operator, index: Array, s: Array, sizes: Array, give: Array, violation: Array,
    rounding: float,
) -> tuple[float, Array]:  # fmt: skip
    """The root mean square of u, or its largest entry if that is no small change; and sizes·u."""
    unit = sizes.max() or 1.0
    solve = _factorised if can_factorise(A.of_one_column, index.size // A.copies) else _iterated
    # A penalty's change counts in full, and is not averaged over the rows.
    give = give / (unit * math.sqrt(s.size))
    energy, u, k = 0.0, np.zeros_like(s), A.copies
    # Each column of x has rows of its own.
    for column in np.unique(index % k):
        own, rows = index % k == column, slice(column, None, k)
        parts = s[rows] / unit, sizes[rows] / unit, give[own], violation[own] / unit
        share, u[rows] = solve(A.of_one_column, index[own] // k, *parts, rounding)
        energy += share
    # Rows that run off to infinity need all of their weight taken away, however few they are.
    largest = float(np.abs(u).max())
    return largest if largest > 0.5 else math.sqrt(energy / u.size), sizes * u


def _factorised(
    A: Operator, index: Array, s: Array, sizes: Array, give: Array, violation: Array,
    rounding: float,
) -> tuple[float, Array]:  # fmt: skip
    columns = densely(A.columns(index))
    terms = np.abs(s) @ np.abs(columns) + np.abs(violation)
    columns = columns * sizes[:, None]
    scale = quotient(1.0, np.hypot(np.linalg.norm(columns, axis=0), give))
    columns *= scale
    stacked = np.vstack([columns, np.diag(give * scale)]) if give.any() else columns
    values, vectors = singular_pairs(stacked)
    along = vectors.conj().T @ (scale * violation)
    # Along a null direction of the columns, a slope is nothing but the rounding of its sum.
    noise = rounding * (np.abs(vectors).T @ (scale * terms) + np.linalg.norm(along))
    along = np.where(np.abs(along) > noise, along, 0) / np.maximum(values, 1e-16)
    return inner(along, along), columns @ (vectors @ (along / np.maximum(values, 1e-16)))


def _iterated(
    A: Operator, index: Array, s: Array, sizes: Array, give: Array, violation: Array,
    rounding: float,
) -> tuple[float, Array]:  # fmt: skip
    diagonal = A.adjoint(s, sizes**2)[1][index] + give**2
    whole, u = np.zeros(A.shape[1], s.dtype), np.zeros_like(s)
    defect, direction = violation, np.zeros_like(violation)
    total, previous, enough = 0.0, math.inf, rounding**2 * s.size * index.size
    for _ in range(_MOST_ITERATIONS):
        scaled = quotient(defect, diagonal)
        energy = inner(defect, scaled)
        if not energy > max(enough, 1e-8 * min(total, 1.0)):
            break
        whole[index] = direction = scaled + (energy / previous) * direction
        image = sizes * A.times(whole)
        product = A.adjoint_times(sizes * image)[index] + give**2 * direction
        step = energy / (inner(direction, product) or math.inf)
        u, defect = u + step * image, defect - step * product
        total, previous = total + step * energy, energy
    return total, u
