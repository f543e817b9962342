"""Algorithm 3: the alternating direction method of multipliers.

With a general f_x the paper's x-step is as hard as the whole problem. So x has a copy that carries
f_x, with a multiplier g and a step c of its own, and the x-step is a ridge regression.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from fastgamp._runtime.arrays import Array
from fastgamp._runtime.calls import Calls, call
from fastgamp._runtime.compile import inner_loop
from fastgamp._runtime.norms import copy, fill, norm, relative_to_smaller
from fastgamp.engine.anderson import Anderson, extrapolate
from fastgamp.engine.model import RESIDUAL, Method, Model, apply_prior
from fastgamp.engine.problem import Problem
from fastgamp.methods.convex.balance import Balance, first_step, rebalance
from fastgamp.operators.factors.ridge import ConjugateGradients, Ridge, regress, solver_for
from fastgamp.operators.products import times
from fastgamp.options import ADMM

_MOST_FACTORISED, _MEMORY = 3000, 10
# The share of its error that one x-step by conjugate gradients leaves.
_REDUCTION = 1e-2
# ADMM never increases the violation, so a rise by this factor is the extrapolation's.
_RISE = 1.2
_EXTRAPOLATIONS, _VIOLATION = range(2)


class State(NamedTuple):
    point: Array
    """r and then p: where the two proximal operators are taken."""
    plain: Array
    """The same without extrapolation."""
    c: Balance
    alpha: Balance
    past: Anderson
    numbers: Array


class Steps(NamedTuple):
    ridge: Ridge
    unit: Array
    extrapolates: bool
    scratch: tuple[Array, Array, Array]


def start(problem: Problem, options: ADMM) -> Method:
    A, (x, _, s) = problem.A, problem.start()
    is_small = A.is_explicit and min(A.of_one_column.shape) <= _MOST_FACTORISED
    solver = solver_for(A, options.x_step, is_small, _REDUCTION)
    exact = not isinstance(solver, ConjugateGradients)
    first = options.alpha or first_step(problem)
    point = np.concatenate(
        [x + A.adjoint_times(s) / (first * problem.metric), A.times(x) - s / first]
    )
    size = point.nbytes // 8
    state = State(
        point, point.copy(), Balance.of(first, False, x, x),
        Balance.of(first, options.alpha is not None, s, s),
        Anderson.empty(_MEMORY * exact, size, size), np.array([0, math.inf]),
    )  # fmt: skip

    def tools(problem: Problem, calls: Calls) -> Steps:
        scratch = np.empty_like(x), np.empty_like(x), np.empty_like(point)
        return Steps(solver.prepared(calls, problem.dtype), np.sqrt(problem.metric), exact, scratch)

    return Method(state, step, ["times"], None, tools)


@inner_loop
def step(model: Model, steps: Steps, state: State) -> None:
    unit, n, numbers = steps.unit, steps.unit.size, state.numbers
    r, p, c, alpha = state.point[:n], state.point[n:], state.c.numbers[0], state.alpha.numbers[0]
    x, z, s = _proximal_points(model, r, p, c, alpha, unit)
    scaled, g, defect = steps.scratch
    for j in range(n):
        scaled[j], g[j] = unit[j] * x[j], c * unit[j] * (r[j] - x[j])
    if rebalance(state.c, scaled, g) | rebalance(state.alpha, z, s):
        c, alpha = state.c.numbers[0], state.alpha.numbers[0]
        for j in range(n):
            r[j] = x[j] + g[j] * (1.0 / (c * unit[j]))
        for i in range(p.size):
            p[i] = z[i] - s[i] * (1.0 / alpha)
        numbers[_EXTRAPOLATIONS], numbers[_VIOLATION] = 0.0, math.inf
    _x_step(model, steps, r, p, c, alpha, defect)
    # The move vanishes exactly when z = A x and Aᴴs is a subgradient of f_x.
    violation, roots = norm(defect), (math.sqrt(c), math.sqrt(alpha))
    primal = math.hypot(roots[0] * norm(scaled), roots[1] * norm(z))
    dual = math.hypot(norm(g) / roots[0], norm(s) / roots[1])
    model.notes[RESIDUAL] = relative_to_smaller(violation, primal, dual)
    if violation > _RISE * numbers[_VIOLATION]:
        numbers[_EXTRAPOLATIONS], violation = 0.0, math.inf
    else:
        for k in range(defect.size):
            weight = roots[0] * unit[k] if k < n else roots[1]
            state.plain[k] = state.point[k] + defect[k] * (1.0 / weight)
    copy(state.plain, state.point)
    numbers[_VIOLATION] = violation
    if steps.extrapolates and violation < math.inf:
        vectors = (
            defect.view(np.float64),
            state.plain.view(np.float64),
            state.point.view(np.float64),
        )
        extrapolate(state.past, int(numbers[_EXTRAPOLATIONS]), *vectors)
        numbers[_EXTRAPOLATIONS] += 1


@inner_loop
def _proximal_points(model: Model, r: Array, p: Array, c: float, alpha: float, unit: Array) -> Any:
    """x, z and s."""
    for j in range(r.size):
        model.prior.center[j], model.prior.spread[j] = r[j], c * unit[j] ** 2
    copy(p, model.channel.center)
    fill(model.channel.spread, 1.0 / alpha)
    call(model.channel.step)
    return apply_prior(model)[0], model.channel.means[0], model.channel.means[1]


@inner_loop
def _x_step(
    model: Model, steps: Steps, r: Array, p: Array, c: float, alpha: float, defect: Array
) -> None:
    """Minimise c·‖x' - (2x - r)‖² + alpha·‖A x' - (2z - p)‖², and write x' - x and A x' - z.

    The two are weighted as in that sum.
    """
    x, z, of_x, of_z = (
        model.prior.means[0],
        model.channel.means[0],
        defect[: r.size],
        defect[r.size :],
    )
    for j in range(r.size):
        of_x[j] = 2.0 * x[j] - r[j]
    times(model.A, of_x)
    ax = model.A.ax
    for i in range(p.size):
        of_z[i] = 2.0 * z[i] - p[i] - ax[i]
    u, bu = regress(steps.ridge, c / alpha, of_z)
    for j in range(r.size):
        of_x[j] = math.sqrt(c) * (steps.unit[j] * (x[j] - r[j]) + u[j])
    for i in range(p.size):
        of_z[i] = math.sqrt(alpha) * (ax[i] + bu[i] - z[i])
