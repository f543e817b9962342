"""Proximal Newton steps on working sets, for a smooth channel and a piecewise quadratic prior.

An iteration reads A once, to check optimality and to find the coordinates that should move. The
rest of its work is on a copy of their columns.
"""

from collections.abc import Generator
from contextlib import nullcontext
from typing import Any

import numpy as np

from fastgamp._runtime.arrays import Array, densely
from fastgamp._runtime.norms import inner
from fastgamp._runtime.threads import serial_blas
from fastgamp.engine.certificates.optimality import Point, exact_sweep
from fastgamp.engine.certificates.reweighting import can_factorise
from fastgamp.engine.model import MOST_SKIPPED, Iterate, Iterates
from fastgamp.engine.problem import Problem
from fastgamp.kernels.block import Belief
from fastgamp.methods import costs
from fastgamp.methods.active_set import (
    coarse,
    least_squares,
    quadratic,
    quadratic_loops,
    square_root,
    working_set,
)
from fastgamp.methods.active_set.diagonals import block_diagonals
from fastgamp.methods.active_set.working_set import CLOSE, ROUGH, WorkingSet
from fastgamp.operators.base import Sweep

# Iterations without progress after which the steps avoid the Gram matrix, and after which they end.
_CAREFUL, _HOPELESS = 3, 20
# Careful steps take in every column, up to this many, since rounding can hide which must move.
_ALL_COLUMNS = 300
# Where the loss is nearly straight, a row's step is at most this many times the size of its z.
_LONGEST_STEP = 1e4
# Below so many entries BLAS gains nothing by threads, and from so many a coarse copy may pay.
_SMALL, _LARGE = 2e6, 1e6
# The compiled iteration sees only the gap, so it aims this far within the tolerance.
_MARGIN = 0.2


def start(problem: Problem) -> Iterates:
    A, (m, n), penalty = problem.A, problem.A.shape, problem.penalty
    (x, ax, z), no_var, urgency = _start(problem), np.zeros(m), np.empty(n)
    memory = costs.copy_allowance(A, problem.budget.memory)
    working, is_small = working_set.of(A, memory, penalty), A.entries < _SMALL
    # Only a penalty that bounds every coordinate has a certificate without linear algebra.
    limit = serial_blas if is_small and problem.unpenalised.any() else nullcontext()
    may_hurry, left = problem.channel.is_quadratic and problem.tol > 0, problem.stride
    fast: Any = None
    weights: Any = None
    best, least, idle, careful = np.inf, np.inf, 0.0, False
    gradient: Any = None
    while idle < _HOPELESS or problem.tol == 0:
        first, skipped = weights is None, None
        if first or not problem.channel.is_quadratic:
            weights = _weights(problem, ax, z)
            if weights.min() == weights.max():
                gradient, curvature = None, weights[0] * A.column_energy
            else:
                gradient, curvature = A.adjoint(z.s, weights)
        if may_hurry and fast is None and (A.entries < _LARGE or not first):
            may_hurry, model = False, quadratic.Model(x, gradient, curvature, penalty, z.s, weights)
            try:
                x, gradient, ax, skipped = yield from _hurry(problem, working, model, ax, left)
            except MemoryError as error:
                return str(error)
            z = problem.output(ax, no_var)
        gradient = A.adjoint_times(z.s) if gradient is None else gradient
        point = Point(problem, x, Sweep(ax, ax, no_var, z, gradient, curvature))
        residual = point.estimate()
        if certified := (residual <= problem.tol or idle >= _CAREFUL):
            with limit:
                residual = point.certificate()
        quadratic_loops.urgency(x, gradient, curvature, penalty, urgency)
        whole = quadratic.Model(x, gradient, curvature, penalty, z.s, weights)
        current = Iterate(residual, x, z=ax, s=z.s, certified=certified, skipped=skipped)
        try:
            if residual <= problem.tol:
                current.x_var = _variances(problem, whole, urgency == np.inf, working, fast)
            yield current
            left -= 1
            if first and A.entries >= _LARGE and coarse.suits(A, urgency, memory):
                fast = coarse.Coarse(A)
            if fast is not None and idle < 4:
                target = fast.minimise(whole, 0.25 * problem.tol / residual if residual else 1.0)
                if target is not None:
                    # Until the support is found, the gap stays near 1.
                    idle += 0.4 if residual > 0.1 else 1
                    idle, best = (0, residual) if residual < 0.5 * best else (idle, best)
                    if problem.channel.is_quadratic:
                        # No line search is needed, so one pass gives A x and the next gradient.
                        swept = exact_sweep(problem, target)
                        x, ax, z, gradient = target, swept.ax, swept.belief, swept.gradient
                        continue
                    z_move = A.times(target) - ax
                    x, ax, z = _line_search(problem, whole, target, z_move, ax, z)
                    continue
            fast = None
            if may_hurry:
                continue
            is_complete = working.renew(whole, urgency)
        except MemoryError as error:
            return str(error)

        has_fallen = point.objective < least * (1 - (0.01 * problem.tol if careful else 0.01))
        least = min(least, point.objective)
        idle = 0 if residual < 0.9 * best or has_fallen or not is_complete else idle + 1
        best = min(best, residual) if is_complete else np.inf
        index = working.index
        careful = (careful or idle >= _CAREFUL) and can_factorise(A, index.size)
        index = np.arange(n) if careful and n <= _ALL_COLUMNS else index
        local = np.ascontiguousarray(penalty[:, index])
        model = quadratic.Model(x[index], gradient[index], curvature[index], local, z.s, weights)
        if careful:
            columns = densely(A.columns(index))
            with serial_blas if is_small else nullcontext():
                target = square_root.minimise(columns, model)
                z_move = columns @ (target - model.x)
        else:
            target, z_move = working.minimise(CLOSE if is_complete else ROUGH)
        x, gradient = x.copy(), None
        x[index], ax, z = _line_search(problem, model, target, z_move, ax, z)
        if careful:
            z = problem.output(ax := A.times(x), no_var)
    return "it could not get closer to a minimum"


def _start(problem: Problem) -> tuple[Array, Array, Belief]:
    """x, A x and the channel there. A given start is passed over if x = 0 is better."""
    A, penalty, no_var = problem.A, problem.penalty, np.zeros(problem.y.size)

    def at(x: Array) -> tuple[Array, Array, Belief]:
        x = np.where(A.column_energy > 0, x, penalty[2]).clip(penalty[3], penalty[4])
        ax = A.times(x) if x.any() else no_var
        return x, ax, problem.output(ax, no_var)

    cold = at(np.zeros(A.shape[1]))
    if problem.init is None:
        return cold
    warm = at(problem.start().x)
    fall = np.sum(warm[2].log_z - cold[2].log_z)
    return warm if quadratic.penalty_change(penalty, cold[0], warm[0]) <= fall else cold


def _weights(problem: Problem, ax: Array, z: Belief) -> Array:
    """The curvature of each row's loss, with a floor in that row's own units."""
    if problem.channel.is_quadratic:
        return np.maximum(z.s_var, 1e-300)
    size = np.abs(ax) + problem.channel.z_scale(problem.y) ** 0.5
    return np.maximum(
        z.s_var, np.abs(z.s) / (_LONGEST_STEP * size) + 1e-100 * z.s_var.max() + 1e-300
    )


def _hurry(
    problem: Problem, working: WorkingSet, model: quadratic.Model, ax: Array, left: int
) -> Generator[Iterate, None, tuple[Any, ...]]:
    """Run the compiled iteration. Returns its last x, Aᵀs and A x, and the untold residuals."""
    own, descent = working.load(model), least_squares.LeastSquares(working)
    descent.aim(_MARGIN * problem.tol, has_gradient=model.gradient is not None)
    while True:
        status, residuals = descent.advance(max(1, min(left, MOST_SKIPPED)))
        x, fit = own.x.copy(), ax + (model.s - own.s) / own.weights
        if status != least_squares.PAUSED:
            return x, own.gradient.copy(), fit, residuals[:-1]
        left -= residuals.size
        yield Iterate(residuals[-1], x, z=fit, s=own.s.copy(), skipped=residuals[:-1])


def _line_search(
    problem: Problem, model: quadratic.Model, target: Array, z_move: Array, ax: Array,
    z: Belief,
) -> tuple[Array, Array, Belief]:  # fmt: skip
    no_var = np.zeros(ax.size)
    for _ in range(100):
        new = problem.output(ax + z_move, no_var)
        rise = quadratic.penalty_change(model.penalty, model.x, target)
        # By convexity the slope at the end bounds the fall, and does not cancel as values do.
        fall = inner(new.s, z_move)
        if problem.channel.is_quadratic:
            fall = 0.5 * (fall + inner(z.s, z_move))
        else:
            fall = max(fall, np.sum(new.log_z - z.log_z))
        if rise <= fall + 1e-15 * abs(z.log_z.sum()):
            return target, ax + z_move, new
        target, z_move = 0.5 * (model.x + target), 0.5 * z_move
    return model.x, ax, z


def _variances(
    problem: Problem, model: quadratic.Model, free: Array, working: WorkingSet, fast: Any
) -> Array:
    """The variances that max-sum GAMP has at the minimiser (Theorem 1)."""
    l2, seen = problem.penalty[1], problem.A.column_energy > 0
    x_var = np.zeros(free.size)
    if (free & ~seen).any():
        x_var[free] = np.where(l2 > 0, 1 / l2, problem.prior_moments[1])[free]
    free &= seen
    if fast is not None:
        s_var = np.mean(1 / (fast.p_var(model.x, model) + 1 / model.weights))
        x_var[free] = 1 / (s_var * problem.A.column_energy + l2)[free]
    elif free.any():
        if np.count_nonzero(free[working.index]) < np.count_nonzero(free):
            working.renew(model, np.where(free, np.inf, 0.0))
        chosen = np.flatnonzero(free[working.index])
        index = working.index[chosen]
        tol = max(10 * problem.tol, 1e-12)
        x_var[index] = block_diagonals(working.block, chosen, l2[index], model.weights, tol)
    return x_var
