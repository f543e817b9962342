"""The certificate for a channel with kinks or constraints, whose s no gradient determines."""

import math
from typing import Any

import numpy as np

from fastgamp._runtime.arrays import Array
from fastgamp._runtime.norms import inner, norm, relative
from fastgamp.engine.certificates.optimality import Point
from fastgamp.engine.model import Iterate
from fastgamp.engine.problem import Problem
from fastgamp.kernels.block import Belief
from fastgamp.operators.base import Sweep

_MOST_STEPS = 1000


def certificate(problem: Problem, current: Iterate) -> float:
    """The larger of a method's own residual and, once that is small, the optimality of its x."""
    if current.s is None or not current.residual <= problem.tol:
        return current.residual
    residual = with_multiplier(problem, current.x, current.z, current.s)
    if residual > problem.tol and current.p_var is not None and problem.penalty is not None:
        # In exact recovery the variances fall with the error, and s never settles.
        residual = min(residual, with_multiplier(problem, *_settled(problem, current)))
    return max(current.residual, residual)


def _point(problem: Problem, x: Array, ax: Array, s: Array, log_z: Array) -> Point:
    no_var = np.zeros(s.size)
    belief: Any = Belief(np.array([ax, s]), np.array([no_var, log_z, no_var]))
    return Point(problem, x, Sweep(ax, ax, no_var, belief, *problem.A.adjoint(s, no_var)))


def with_multiplier(problem: Problem, x: Array, z: Array, s: Array) -> float:
    """The optimality of x, where -s is a subgradient of f_z at a z that is near A x."""
    A, no_var = problem.A, np.zeros(z.size)
    ax, terms = A.forward(x, np.abs(x) ** 2)
    at_ax, at_z = problem.output(ax, no_var), problem.output(z, no_var)
    point = _point(problem, x, ax, s, at_ax.log_z)
    outside = np.abs(at_ax.mean - ax)
    sizes = np.sqrt(terms) + np.abs(z)
    infeasibility = float(np.max(outside / (sizes + 1e-3 * np.median(sizes) + 5e-324)))
    # What the rows add to the gap, since s belongs to z rather than to A x.
    slack = point.half * (at_z.log_z - at_ax.log_z) + (s.conj() * (ax - z)).real
    rounding = point.rounding * norm(s) * norm(sizes)
    gap = relative(max(abs(float(slack.sum())) - rounding, 0.0), point.objective)
    if point.objective <= rounding:
        return infeasibility  # No objective is below 0.
    return max(infeasibility, min(gap, 1.0), point.certificate())


def _settled(problem: Problem, current: Iterate) -> tuple[Array, Array, Array]:
    """x without its vanishing entries, and the z and s at which it is nearest to optimal.

    s takes accelerated gradient steps on the squared violation, and stays a subgradient.
    """
    A, s = problem.A, current.s
    shares = np.abs(current.x) * np.sqrt(A.column_energy)
    x = np.where((shares > problem.tol * shares.mean()) | (problem.penalty[0] == 0), current.x, 0)
    ax = A.times(x)
    point = _point(problem, x, ax, s, np.zeros(s.size))
    p_var = np.full(s.size, problem.tol * relative(norm(ax), norm(s)) or problem.tol)
    ahead, step, count, first = s, 1.0, 0, math.inf
    for _ in range(_MOST_STEPS):
        violation = point.violation_at(A.adjoint_times(ahead))[0] * A.column_scale
        slope = A.times(violation * A.column_scale)
        # The step never exceeds the inverse of a curvature that has been seen.
        seen = A.adjoint_times(slope) * A.column_scale
        step = min(step, relative(inner(slope, slope), inner(seen, seen)) or step)
        z = problem.output(current.z - (ahead - step * slope) * p_var, p_var)
        first = norm(violation) if first == math.inf else first
        if norm(violation) <= 0.1 * problem.tol * first:
            break
        count = 0 if inner(slope, z.s - s) > 0 else count + 1
        s, ahead = z.s, z.s + count / (count + 3) * (z.s - s)
    return x, z.mean, z.s
