"""Algorithm 2: iterative shrinkage and thresholding, at one pass over A per step."""

from collections.abc import Callable

import numpy as np

from fastgamp._runtime.arrays import Array
from fastgamp._runtime.norms import inner, norm, relative
from fastgamp.engine.certificates.optimality import Point, exact_sweep
from fastgamp.engine.problem import Iterate, Iterates, Problem
from fastgamp.operators.base import Sweep
from fastgamp.options import ISTA

Momentum = Callable[[bool], float]
"""Gives the next extrapolation weight, told whether the last step turned against the one before."""


def iterate(problem: Problem, options: ISTA | None = None) -> Iterates:
    return descend(problem, options or ISTA(), lambda overshot: 0.0)


def descend(problem: Problem, options: ISTA, momentum: Momentum) -> Iterates:
    """Proximal gradient steps from a point v that is extrapolated beyond x."""
    if not problem.is_smooth:
        raise ValueError(
            f"method={options.method!r} needs the gradient of f_z, which {problem.channel!r} "
            "lacks; use method='admm' or 'linearized-admm'"
        )
    x = v = problem.start().x
    at_v = exact_sweep(problem, v)
    ax, no_var = at_v.ax, np.zeros(problem.y.size)
    metric: Array = problem.metric if options.c is None else np.ones(x.size)
    c = (
        options.c
        or float(np.mean(np.abs(at_v.belief.s_var)))
        or 1 / problem.channel.z_scale(problem.y)
    )
    weight = 0.0
    while True:
        for _ in range(200):
            new_x = problem.input_step(v, at_v.gradient, c * metric)[1].mean
            move = new_x - v
            new_v = new_x + weight * (new_x - x)
            at_new_v = exact_sweep(problem, new_v)
            # A is linear, so the pass at the next point also gives A·new_x.
            new_ax = (at_new_v.ax + weight * ax) / (1 + weight)
            s = problem.output(new_ax, no_var).s if weight else at_new_v.belief.s
            # The curvature of f_z along the step, from slopes: values would cancel near the end.
            curvature, length = (
                inner(at_v.belief.s - s, new_ax - at_v.ax),
                inner(move, metric * move),
            )
            if options.c or curvature <= c * length or length <= 1e-28 * inner(v, metric * v):
                break
            c = (
                min(max(1.5 * c, 1.2 * curvature / length), 100 * c)
                if curvature < np.inf
                else 100 * c
            )
        else:
            return "backtracking found no step that lowers the objective"
        if options.c is None and 0 < curvature < 0.25 * c * length:
            c *= 0.97
        yield Iterate(_distance(problem, new_x, new_v, at_new_v, c * metric), new_x, z=new_ax, s=s)
        weight = momentum(inner(move, metric * (new_x - x)) < 0)
        x, ax, v, at_v = new_x, new_ax, new_v, at_new_v


def _distance(problem: Problem, x: Array, v: Array, at_v: Sweep, precision: Array) -> float:
    """The residual of x, from the slope at the point v just beyond it."""
    if problem.is_convex:
        return Point(problem, x, at_v).estimate()
    move, weight = problem.input_step(v, at_v.gradient, precision)[1].mean - v, np.sqrt(precision)
    return relative(norm(weight * move), norm(weight * v))
