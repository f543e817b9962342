"""Newton's method for the softmax, whose rows couple the classes, with conjugate gradients.

Under an L1 penalty it moves only the coordinates that are non-zero or are pulled away from 0, and
stops each at 0 rather than let it change sign.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy import linalg

from fastgamp._runtime.arrays import Array, densely, quotient
from fastgamp._runtime.compile import loop
from fastgamp._runtime.norms import inner
from fastgamp._runtime.threads import serial_blas
from fastgamp.engine.certificates.optimality import Point
from fastgamp.engine.model import Iterates
from fastgamp.engine.problem import Problem
from fastgamp.kernels.block import Belief
from fastgamp.methods.convex.points import with_residual
from fastgamp.operators.base import Sweep

# A dense A of so many entries is copied in double precision, for products by BLAS.
_MOST_COPIED = 2e7
# Up to so many free coordinates in a class, its own block of the Hessian is the preconditioner.
_MOST_FACTORISED = 400
# Rows with less than this share of the mean curvature are left out of the Hessian, and of a block.
_FLAT, _FLAT_IN_BLOCK = 1e-3, 0.2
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

    def times(self, x: Array, dense: Array | None) -> Array:
        return self.whole.times(x.ravel()).reshape(-1, self.k) if dense is None else dense @ x

    def adjoint_times(self, s: Array, dense: Array | None) -> Array:
        if dense is None:
            return self.whole.adjoint_times(s.ravel()).reshape(-1, self.k)
        return dense.T @ s

    def point(self, problem: Problem, x: Array, ax: Array, z: Belief) -> Point:
        if self.dense is None or self.squares is None:
            slopes = self.whole.adjoint(z.s, z.s_var)
        else:
            pairs = (self.dense, z.s), (self.squares, z.s_var)
            slopes = tuple((matrix.T @ v.reshape(-1, self.k)).ravel() for matrix, v in pairs)
        return Point(problem, x, Sweep(ax, ax, 0 * ax, z, *slopes))


def start(problem: Problem) -> Iterates:
    matrix, k, no_var = _Matrix(problem), problem.A.copies, np.zeros(problem.y.size)
    l1, l2, center = problem.penalty[:3]
    x, first = problem.start().x, 0.0
    with serial_blas:
        ax = matrix.times(x.reshape(-1, k), matrix.dense).ravel()
        point = matrix.point(problem, x, ax, problem.output(ax, no_var))
    while True:
        with serial_blas:
            size = inner(point.violation, quotient(point.violation, point.curvature + l2))
            first = first or size
            forcing = min(0.3, max(quotient(size, np.array(first)) ** 0.25, 1e-3))
            signs = np.sign(np.where(point.x != 0, point.x, point.violation)) * (l1 > 0)
            move = _direction(matrix, point, signs, forcing)
            for _ in range(_MOST_HALVINGS):
                x = np.where((point.x + move) * signs < 0, 0.0, point.x + move)
                ax = matrix.times(x.reshape(-1, k), matrix.dense).ravel()
                z, gain = problem.output(ax, no_var), inner(point.violation, x - point.x)
                objective = inner(l1, np.abs(x)) + 0.5 * inner(l2, (x - center) ** 2) - z.log_z.sum()
                if objective <= point.objective * (1 + 1e-14) - 0.1 * max(gain, 0.0):
                    break
                move *= 0.5
            else:
                return "it found no step that lowers the objective"
            is_stuck = problem.tol and np.array_equal(x, point.x)
            iterate = with_residual(point := matrix.point(problem, x, ax, z))
        yield iterate
        if is_stuck:
            return "it found no step that lowers the objective"


def _direction(matrix: _Matrix, point: Point, signs: Array, forcing: float) -> Array:
    """Newton's step. Coordinates that would cross 0 are put there, and the rest found again."""
    problem, k = point.problem, matrix.k
    counts = problem.output.table[1].reshape(-1, k)[:, 0]
    chances = problem.y.reshape(-1, k) - point.s.reshape(-1, k) / counts[:, None]
    weights, dense = point.weights.reshape(-1, k), matrix.dense
    if dense is not None:
        total = weights @ np.ones(k)
        rows = np.flatnonzero(total >= _FLAT * total.mean())
        dense, chances, counts, weights = (v.take(rows, 0) for v in (dense, chances, counts, weights))
    curvature = point.curvature.reshape(-1, k)
    ridge = problem.penalty[1].reshape(-1, k) + _RIDGE * curvature.max(axis=1, keepdims=True)
    x, signs, pull = (v.reshape(-1, k) for v in (point.x, signs, point.violation))
    is_free = ((signs != 0) | (problem.penalty[0].reshape(-1, k) == 0)) & (ridge > 0)

    def hessian_times(move: Array) -> Array:
        _bend(image := matrix.times(move, dense), chances, counts)
        return matrix.adjoint_times(image, dense) + ridge * move

    move = np.zeros_like(x)
    for _ in range(_MOST_ROUNDS):
        # Without an L1 penalty, a row of x that sums to its centre's sum goes on doing so.
        is_level = is_free.all(axis=1) & ~signs.any(axis=1)
        is_level &= np.abs(pull.sum(axis=1)) <= 1e-6 * np.abs(pull).sum(axis=1) + 1e-9 * ridge[:, 0]
        precondition = _preconditioner(dense, weights, curvature, ridge, is_free, is_level)
        defect = pull - hessian_times(move) if move.any() else pull
        move = move + _conjugate_gradients(hessian_times, precondition, defect, forcing)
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
            image[i, c] = counts[i] * chances[i, c] * (image[i, c] - mean)


def _preconditioner(
    dense: Array | None, weights: Array, curvature: Array, ridge: Array, is_free: Array,
    is_level: Array,
) -> Callable[[Array], Array]:  # fmt: skip
    diagonal, k = is_free * quotient(1.0, curvature + ridge), ridge.shape[1]
    means = is_level[:, None] / k
    blocks = []
    for c in range(k if dense is not None and is_free.sum(0).max() <= _MOST_FACTORISED else 0):
        assert dense is not None
        own, index = weights[:, c], np.flatnonzero(is_free[:, c])
        rows = np.flatnonzero(own >= _FLAT_IN_BLOCK * own.mean())
        panel = dense.take(rows, 0) if index.size == len(ridge) else dense[rows[:, None], index]
        panel *= np.sqrt(own[rows])[:, None]
        gram = panel.T @ panel
        np.fill_diagonal(gram, curvature[index, c] * (1 + 1e-9) + ridge[index, c])
        factor, failed = linalg.lapack.dpotrf(gram.T, overwrite_a=True, clean=False)
        blocks += [(c, index, factor)] * (not failed and index.size > 0)

    def precondition(defect: Array) -> Array:
        defect = defect - means * defect.sum(axis=1, keepdims=True)
        out = diagonal * defect
        for c, index, factor in blocks:
            out[index, c] = linalg.lapack.dpotrs(factor, defect[index, c])[0]
        return out - means * out.sum(axis=1, keepdims=True)

    return precondition


def _conjugate_gradients(
    times: Callable[[Array], Array], precondition: Callable[[Array], Array], defect: Array,
    reduction: float,
) -> Array:  # fmt: skip
    solution, direction, energy, enough = 0 * defect, 0 * defect, math.inf, None
    for _ in range(_MOST_STEPS):
        scaled = precondition(defect)
        previous, energy = energy, np.vdot(defect, scaled)
        enough = reduction**2 * energy if enough is None else enough
        direction = scaled + (energy / previous) * direction
        if not energy > enough or not (bend := np.vdot(direction, image := times(direction))) > 0:
            break
        solution, defect = solution + energy / bend * direction, defect - energy / bend * image
    return solution
