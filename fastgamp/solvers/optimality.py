"""How far a point is from minimising a convex f_x(x) + f_z(A x)."""

import math

import numpy as np

from fastgamp._arrays import Array, quotient
from fastgamp._compile import loop
from fastgamp._norms import norm, relative, relative_to_smaller
from fastgamp.operators.base import Sweep
from fastgamp.solvers.problem import Iterate, Problem


def exact_sweep(problem: Problem, x: Array) -> Sweep:
    """A sweep with τp = 0, which gives s = -f_z'(A x), τs = f_z''(A x) and log_z = -f_z(A x)."""
    no_s = np.zeros(problem.y.size, x.dtype)
    return problem.A.sweep(x, np.zeros(x.size), no_s, problem.output)


def optimality(problem: Problem, x: Array, at_x: Sweep) -> float:
    """The lasso's relative duality gap, or else the relative violation of Aᴴs ∈ ∂f_x(x)."""
    if problem.lasso_rate is not None:
        return relative_gap(problem.lasso_rate, problem.y, x, at_x.ax, at_x.belief.s, at_x.gradient)
    s, curvature = at_x.belief.s, at_x.belief.s_var
    precision = problem.usable(at_x.gradient, at_x.precision, curvature)
    if not precision.any() and problem.A.column_energy.any():
        return math.inf  # The likelihood has gone flat, as it does when x runs off to infinity.
    weight = np.sqrt(precision)
    move = problem.input_step(x, at_x.gradient, precision)[1].mean - x
    # The violation is held against the fit and against the misfit, whichever is less, so that
    # neither a large mean in y nor heavy noise hides it.
    sizes = norm(weight * x), norm(quotient(s, np.sqrt(np.abs(curvature))))
    return relative_to_smaller(norm(weight * move), *sizes)


def relative_gap(rate: Array, y: Array, x: Array, ax: Array, s: Array, gradient: Array) -> float:
    """The duality gap over the objective, with s scaled to be dual feasible."""
    gap, objective = _gap(rate, y, x, ax, s, gradient)
    return relative(max(gap, 0.0) if gap == gap else math.inf, objective)


@loop
def _gap(
    rate: Array, y: Array, x: Array, ax: Array, s: Array, gradient: Array
) -> tuple[float, float]:
    excess, loss, penalty, work = 1.0, 0.0, 0.0, 0.0
    for j in range(x.size):
        excess = max(excess, abs(gradient[j]) / rate[j])
        penalty += rate[j] * abs(x[j])
        work += (gradient[j].conjugate() * x[j]).real
    for i in range(y.size):
        loss += 0.5 * (s[i].conjugate() * (y[i] - ax[i])).real
    return (1.0 - 1.0 / excess) ** 2 * loss + penalty - work / excess, loss + penalty


def solved_at_start(problem: Problem, x: Array) -> list[Iterate]:
    """x as an iterate, if it is optimal. Primal-dual methods only approach such a point."""
    if problem.tol == 0 or not (problem.is_convex and problem.channel.is_smooth):
        return []
    at_x = exact_sweep(problem, x)
    residual = optimality(problem, x, at_x)
    start = Iterate(residual, x, z=at_x.ax, s=at_x.belief.s, certified=True)
    return [start] if residual <= problem.tol else []
