"""Proximal Newton steps on working sets, for a smooth channel and a piecewise quadratic prior.

An iteration reads A once, to check optimality and to find the coordinates that should move. The
rest of its work is on a copy of their columns.
"""

import numpy as np

from fastgamp._arrays import Array
from fastgamp._norms import inner
from fastgamp.kernels.block import Belief
from fastgamp.operators.base import Sweep
from fastgamp.solvers import quadratic, quadratic_loops
from fastgamp.solvers.diagonals import solve_diagonals
from fastgamp.solvers.optimality import optimality
from fastgamp.solvers.problem import Iterate, Iterates, Problem
from fastgamp.solvers.working_set import WorkingSet


def iterate(problem: Problem) -> Iterates:
    A, (m, n), penalty = problem.A, problem.A.shape, problem.penalty
    x = np.zeros(n) if problem.init is None else problem.start().x
    x = np.where(A.column_energy > 0, x, penalty[2]).clip(penalty[3], penalty[4])
    ax, no_var, urgency = A.times(x) if x.any() else np.zeros(m), np.zeros(m), np.empty(n)
    z = problem.output(ax, no_var)
    working = WorkingSet(A, problem.budget.memory)
    weights: Array | None = None
    best, idle = np.inf, 0
    while idle < 20 or problem.tol == 0:
        if weights is None or not problem.channel.is_quadratic:
            weights = np.maximum(z.s_var, 1e-12 * z.s_var.max() or 1e-300)
            gradient, curvature = _slopes(problem, z.s, weights)
        else:
            gradient = A.blas_adjoint(z.s)
        residual = optimality(problem, x, Sweep(ax, ax, no_var, z, gradient, curvature))
        quadratic_loops.urgency(x, gradient, curvature, penalty, urgency)
        current = Iterate(residual, x, z=ax, s=z.s, certified=True)
        try:
            if residual <= problem.tol:
                _add_variances(problem, current, working, urgency == np.inf, weights)
            yield current
            is_complete = working.renew(urgency)
        except MemoryError as error:
            return str(error)

        index = working.index
        local = np.ascontiguousarray(penalty[:, index])
        model = quadratic.Model(x[index], gradient[index], curvature[index], local, z.s, weights)
        idle = 0 if residual < 0.9 * best or not is_complete else idle + 1
        best = min(best, residual) if is_complete else np.inf
        target = working.minimise(model, 1e-3 if is_complete else 0.05)
        x = x.copy()
        x[index], ax, z = _line_search(problem, model, target, working, ax, z)
    return "it could not get closer to a minimum"


def _slopes(problem: Problem, s: Array, weights: Array) -> tuple[Array, Array]:
    """Aᵀs and Sᵀ·weights."""
    if weights.min() == weights.max():
        return problem.A.blas_adjoint(s), weights[0] * problem.A.column_energy
    return problem.A.adjoint(s, weights)


def _line_search(
    problem: Problem, model: quadratic.Model, target: Array, working: WorkingSet, ax: Array,
    z: Belief,
) -> tuple[Array, Array, Belief]:  # fmt: skip
    z_move, no_var = working.block.times(target - model.x), np.zeros(ax.size)
    for _ in range(50):
        new = problem.output(ax + z_move, no_var)
        if problem.channel.is_quadratic:
            break
        rise = quadratic.penalty_change(model.penalty, model.x, target)
        # By convexity the slope at the end bounds the fall, and does not cancel as values do.
        fall = max(np.sum(new.log_z - z.log_z) + 1e-15 * abs(z.log_z.sum()), inner(new.s, z_move))
        if rise <= fall:
            break
        target, z_move = 0.5 * (model.x + target), 0.5 * z_move
    return target, ax + z_move, new


def _add_variances(
    problem: Problem, current: Iterate, working: WorkingSet, free: Array, weights: Array
) -> None:
    """Give the minimiser the variances that max-sum GAMP has there (Theorem 1)."""
    l2, energy = problem.penalty[1], problem.A.column_energy
    current.x_var = np.where(free, np.where(l2 > 0, 1 / l2, problem.prior_moments[1]), 0.0)
    free &= energy > 0
    if free.any():
        if np.count_nonzero(free[working.index]) < np.count_nonzero(free):
            working.renew(np.where(free, np.inf, 0.0))
        chosen = np.flatnonzero(free[working.index])
        index = working.index[chosen]
        spread, precision = working.block.squared_products(chosen)
        tol = max(problem.tol, 1e-12)
        current.x_var[index] = solve_diagonals(spread, precision, l2[index], weights, tol, 25)[0]
