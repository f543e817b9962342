"""Points of a smooth convex problem, for the methods that know A x without a pass."""

import numpy as np

from fastgamp._runtime.arrays import Array
from fastgamp.engine.certificates.optimality import Point
from fastgamp.engine.model import Iterate
from fastgamp.engine.problem import Problem
from fastgamp.operators.base import Sweep


def at_point(problem: Problem, x: Array, ax: Array) -> Point:
    z = problem.output(ax, no_var := np.zeros(ax.size))
    return Point(problem, x, Sweep(ax, ax, no_var, z, *problem.A.adjoint(z.s, z.s_var)))


def with_residual(point: Point) -> Iterate:
    """The iterate, with its certificate once that is likely to hold."""
    residual = point.estimate()
    if certified := residual <= point.problem.tol:
        residual = point.certificate()
    return Iterate(residual, point.x, z=point.ax, s=point.s, certified=certified)
