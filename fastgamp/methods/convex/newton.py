"""Newton's method for the softmax, whose rows couple the classes, with conjugate gradients.

Under an L1 penalty it moves only the coordinates that are non-zero or are pulled away from 0, and
stops each at 0 rather than let it change sign.
"""

import itertools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from fastgamp._runtime.arrays import Array, densely, quotient
from fastgamp._runtime.compile import loop
from fastgamp._runtime.norms import inner, relative
from fastgamp._runtime.threads import serial_blas
from fastgamp.engine.certificates.optimality import Point
from fastgamp.engine.model import Iterates
from fastgamp.engine.problem import Problem
from fastgamp.engine.stopping import NO_STEP
from fastgamp.kernels.block import Belief
from fastgamp.methods.convex.class_blocks import ClassBlocks
from fastgamp.methods.convex.points import with_residual
from fastgamp.operators.base import Sweep

# A dense A of so many entries is copied in double precision, for products by BLAS.
_MOST_COPIED = 2e7
# Up to so many entries, an approximate Hessian saves nothing.
_FEW_ENTRIES = 10_000
# Rows with less than this share of the mean curvature are left out of the Hessian.
_FLAT = 1e-2
# The first steps take the Hessian in single precision, if the columns' energies are this near 1.
_ROUGH_STEPS, _RANGE = 15, 1e12
_MOST_STEPS, _MOST_HALVINGS, _MOST_ROUNDS = 200, 50, 4
# Of the largest curvature of a row of x. It settles a constant that is added to every class.
_RIDGE = 1e-12


class _Matrix:
    """Products with all the columns of x."""

    def __init__(self, problem: Problem) -> None:
        self.whole, A, self.k = problem.A, problem.A.of_one_column, problem.A.copies
        is_copied = A.is_explicit and not A.is_sparse and A.entries <= _MOST_COPIED
        self.dense = densely(A.rows(slice(None))) if is_copied else None
        self.squares = None if self.dense is None else self.dense**2
        energy = A.column_energy[A.column_energy > 0]
        self.for_hessian, self.is_large = self.dense, A.entries > _FEW_ENTRIES
        self.leverage: Any = None if self.squares is None else self.squares @ A.column_scale**2
        """Each row's energy among columns of unit norm."""
        if (
            self.is_large
            and self.dense is not None
            and (np.abs(np.log(energy)) < math.log(_RANGE)).all()
        ):
            self.for_hessian = self.dense.astype(np.float32)

    def times(self, x: Array, dense: Array | None) -> Array:
        if dense is None:
            return self.whole.times(x.ravel()).reshape(-1, self.k)
        return dense @ x.astype(dense.dtype, copy=False)

    def adjoint_times(self, s: Array, dense: Array | None) -> Array:
        if dense is None:
            return self.whole.adjoint_times(s.ravel()).reshape(-1, self.k)
        return dense.T @ s

    def point(self, problem: Problem, x: Array, ax: Array, z: Belief) -> Point:
        if self.dense is None or self.squares is None:
            slopes: Any = self.whole.adjoint(z.s, z.s_var)
        else:
            pairs = (self.dense, z.s), (self.squares, z.s_var)
            slopes = tuple((matrix.T @ v.reshape(-1, self.k)).ravel() for matrix, v in pairs)
        return Point(problem, x, Sweep(ax, ax, 0 * ax, z, *slopes))


def start(problem: Problem) -> Iterates:
    matrix, k, l1 = _Matrix(problem), problem.A.copies, problem.penalty[0]
    blocks, no_var = ClassBlocks(matrix.is_large), np.zeros(problem.y.size)
    x, first = problem.start().x, 0.0
    with serial_blas:
        ax = matrix.times(x.reshape(-1, k), matrix.dense).ravel()
        point = matrix.point(problem, x, ax, problem.output(ax, no_var))
    for count in itertools.count():
        matrix.for_hessian = matrix.dense if count >= _ROUGH_STEPS else matrix.for_hessian
        with serial_blas:
            size = inner(
                point.violation, quotient(point.violation, point.curvature + problem.penalty[1])
            )
            first = first or size
            forcing = min(0.2, max(relative(size, first) ** 0.3, 0.01))
            signs = np.sign(np.where(point.x != 0, point.x, point.violation)) * (l1 > 0)
            x, ax, z = _line_search(
                matrix, point, _direction(matrix, point, signs, forcing, blocks), signs
            )
            is_stuck = problem.tol and np.array_equal(x, point.x)
            iterate = with_residual(point := matrix.point(problem, x, ax, z))
        yield iterate
        if is_stuck and count >= _ROUGH_STEPS:
            break
    return NO_STEP


def _line_search(matrix: _Matrix, point: Point, move: Array, signs: Array) -> tuple[Any, ...]:
    """x, A x and the channel's answer."""
    problem, (l1, l2, center) = point.problem, point.problem.penalty[:3]
    for share in (*0.5 ** np.arange(_MOST_HALVINGS), 0.0):
        x = point.x + share * move
        x[x * signs < 0] = 0
        ax = matrix.times(x.reshape(-1, matrix.k), matrix.dense).ravel()
        z = problem.output(ax, 0 * ax)
        objective = inner(l1, np.abs(x)) + 0.5 * inner(l2, (x - center) ** 2) - z.log_z.sum()
        promised = max(inner(point.violation, x - point.x), 0.0)
        if objective <= point.objective * (1 + 1e-14) - 0.1 * promised:
            break
    return x, ax, z


def _direction(
    matrix: _Matrix, point: Point, signs: Array, forcing: float, blocks: ClassBlocks
) -> Array:
    """Newton's step. Coordinates that would cross 0 are put there, and the rest found again."""
    problem, k = point.problem, matrix.k
    counts = problem.output.table[1].reshape(-1, k)[:, 0]
    chances = problem.y.reshape(-1, k) - point.s.reshape(-1, k) / counts[:, None]
    weights, dense = point.weights.reshape(-1, k), matrix.for_hessian
    if dense is not None and matrix.is_large:
        total = weights @ np.ones(k) * matrix.leverage
        rows = np.flatnonzero(total >= _FLAT * total.mean())
        dense, chances, counts, weights = (
            v.take(rows, 0) for v in (dense, chances, counts, weights)
        )
    curvature = point.curvature.reshape(-1, k)
    ridge = problem.penalty[1].reshape(-1, k) + _RIDGE * curvature.max(axis=1, keepdims=True)
    x, signs, pull = (v.reshape(-1, k) for v in (point.x, signs, point.violation))
    is_free = ((signs != 0) | (problem.penalty[0].reshape(-1, k) == 0)) & (ridge > 0)

    def hessian_times(move: Array) -> Array:
        # In the unit of its largest entry, so that single precision holds it.
        unit = np.abs(move).max() or 1.0
        _bend(image := matrix.times(move / unit, dense), chances, counts)
        return unit * matrix.adjoint_times(image, dense) + ridge * move

    move = np.zeros_like(x)
    for _ in range(_MOST_ROUNDS):
        # Without an L1 penalty, a row of x that sums to its centre's sum goes on doing so.
        is_level = is_free.all(axis=1) & ~signs.any(axis=1)
        is_level &= np.abs(pull.sum(axis=1)) <= 1e-6 * np.abs(pull).sum(axis=1) + 1e-9 * ridge[:, 0]
        blocks.renew(dense, weights, curvature + ridge, is_free, is_level)
        defect = pull - hessian_times(move) if move.any() else pull
        move = move + _conjugate_gradients(hessian_times, blocks, defect, forcing)
        if not (crosses := is_free & ((x + move) * signs < 0)).any():
            break
        is_free, move = is_free & ~crosses, np.where(crosses, -x, move)
    return move.ravel() if np.vdot(move, pull) > 0 else quotient(pull, curvature + ridge).ravel()


@loop
def _bend(image: Array, chances: Array, counts: Array) -> None:
    """Multiply each row by the softmax's Hessian, w·(diag(p) - p·pᵀ)."""
    for i in range(len(image)):
        mean = 0.0
        for c in range(image.shape[1]):
            mean += chances[i, c] * image[i, c]
        for c in range(image.shape[1]):
            own = counts[i] * chances[i, c] * (image[i, c] - mean)
            # Subnormal numbers are slow.
            image[i, c] = own if abs(own) > 1e-30 or image.itemsize == 8 else 0.0


def _conjugate_gradients(
    times: Callable[[Array], Array], precondition: Callable[[Array], Array], defect: Array,
    reduction: float,
) -> Array:  # fmt: skip
    solution, direction, energy, enough = 0 * defect, 0 * defect, math.inf, None
    for _ in range(_MOST_STEPS):
        scaled = precondition(defect)
        previous, energy = energy, float(np.vdot(defect, scaled))
        enough = reduction**2 * energy if enough is None else enough
        direction = scaled + (energy / previous) * direction
        if not energy > enough or not (bend := np.vdot(direction, image := times(direction))) > 0:
            break
        solution, defect = solution + energy / bend * direction, defect - energy / bend * image
    return solution
