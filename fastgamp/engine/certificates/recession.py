"""Proves that a convex problem has no minimiser, as separable classes without a penalty have none.

The proof is a direction d that the prior leaves free, along which no row's loss ever rises and some
row's falls for ever.
"""

import numpy as np

from fastgamp._runtime.arrays import Array, densely, quotient
from fastgamp.channels import Multinomial
from fastgamp.engine.certificates.reweighting import can_factorise, singular_pairs
from fastgamp.engine.problem import Problem

# A row may be running off once its slope has fallen to this share of that at z = 0.
_FADED = 1e-3
# Singular values below this, among columns of unit norm, count as 0.
_NULL = 1e-13


def is_unbounded(problem: Problem, x: Array) -> bool:
    """Whether there is such a direction, among the rows whose loss has faded at x."""
    A, penalty = problem.A, problem.penalty
    if penalty is None or problem.is_complex or problem.channel.is_quadratic:
        return False
    rises, falls = (problem.unpenalised & np.isinf(penalty[k]) for k in (4, 3))
    index = np.flatnonzero((rises | falls) & (A.column_energy > 0))
    if not (index.size and np.any(problem.smooth_rows)):
        return False
    if isinstance(problem.channel, Multinomial):
        return _separates_classes(problem, x, index, rises * 1.0 - falls)
    # A constraint's loss is level rather than falling, so the direction must leave its row alone.
    sides = _faded_sides(problem, A.times(x)) * problem.smooth_rows
    if not sides.any():
        return False
    own = A.times(np.where(np.where(x > 0, rises, falls), x, 0.0))
    if own.any() and np.array_equal(np.sign(own), sides * (own != 0)):
        return True
    if not can_factorise(A, index.size):
        # What can still be seen is a column that has faded rows only, all on its side.
        others, signed = A.adjoint(sides, 1.0 - np.abs(sides))[::-1]
        return any(
            (densely(A.columns(np.array([j])))[:, 0] * sides * np.sign(signed[j]) >= 0).all()
            for j in index[others[index] == 0][: 50 * A.is_explicit]
            if (rises if signed[j] > 0 else falls)[j]
        )
    signs = rises[index] * 1.0 - falls[index]
    return _has_direction(densely(A.columns(index)), sides, signs)


def _separates_classes(problem: Problem, x: Array, index: Array, signs: Array) -> bool:
    """The same for the softmax, whose loss depends on the margins of the true class over others."""
    A, k = problem.A, problem.A.copies
    is_true, free = problem.y.reshape(-1, k) > 0, np.zeros(x.size)
    free[index] = np.where(signs[index] * x[index] >= 0, x[index], 0.0)
    own = A.times(free).reshape(-1, k)
    margins = own[is_true][:, None] - own
    if margins.min() >= 0 and margins.any():
        return True
    if not can_factorise(A, index.size):
        return False
    z = A.times(x).reshape(-1, k)
    is_faded = z[is_true][:, None] - z > -np.log(_FADED)
    # Where a constant may be added to every class, the first can stay still.
    index = index[(index % k > 0) | (signs[index] != 0)]
    columns, labels = densely(A.of_one_column.columns(index // k)), is_true.argmax(axis=1)

    def margins_of(chosen: Array) -> Array:
        rows, others = np.nonzero(chosen & ~is_true)
        return columns[rows] * (
            (labels[rows, None] == index % k) * 1.0 - (others[:, None] == index % k)
        )

    held = margins_of(~is_faded)
    if not is_faded.any() or not _null_space(held).size:
        return False
    margins = np.vstack([held, margins_of(is_faded)])
    return _has_direction(margins, 1.0 * (np.arange(len(margins)) >= len(held)), signs[index])


def _null_space(columns: Array) -> Array:
    if not len(columns):
        return np.eye(columns.shape[1])
    values, vectors = singular_pairs(quotient(columns, np.linalg.norm(columns, axis=0)))
    return vectors[:, values < _NULL]


def _faded_sides(problem: Problem, z: Array) -> Array:
    """+1 or -1 for a row whose slope has faded and whose loss never rises on that side, else 0."""
    no_var = np.zeros(z.size)
    here = problem.output(z, no_var)
    faded = np.abs(here.s) < _FADED * np.abs(problem.output(no_var, no_var).s)
    if not faded.any():
        return no_var
    far = np.sign(z) * 1e3 * (np.abs(z) + problem.channel.z_scale(problem.y) ** 0.5)
    return np.sign(z) * (faded & (problem.output(far, no_var).log_z >= here.log_z))


def _has_direction(columns: Array, sides: Array, signs: Array) -> bool:
    """Whether some d has sides·(columns·d) ≥ 0 and not 0, other rows 0, and signs·d ≥ 0."""
    for axis in (0, 1, 0):
        columns = quotient(columns, np.linalg.norm(columns, axis=axis, keepdims=True))
    values, vectors = singular_pairs(columns * (sides == 0)[:, None])
    null = vectors[:, values < _NULL]
    if not null.size:
        return False
    rows = (columns * sides[:, None])[sides != 0] @ null
    basis, values, _ = np.linalg.svd(
        np.vstack([rows, (signs[:, None] * null)[signs != 0]]), full_matrices=False
    )
    basis = basis[:, values > 100 * _NULL]
    if not basis.size:
        return False
    from scipy.optimize import linprog

    # In an orthonormal basis, a direction that exists has a sum of about 1 or more.
    gain = basis[: len(rows)].sum(axis=0)
    best = linprog(-gain, A_ub=-basis, b_ub=np.zeros(len(basis)), bounds=(-1, 1))
    return bool(best.status == 0 and -best.fun > 1e-3)
