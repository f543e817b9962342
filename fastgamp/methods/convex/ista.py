"""Algorithm 2: iterative shrinkage and thresholding, at one pass over A per step.

FISTA adds the momentum of Beck and Teboulle, restarted as by O'Donoghue and Candès.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from fastgamp._runtime.arrays import Array
from fastgamp._runtime.calls import call
from fastgamp._runtime.compile import inner_loop
from fastgamp._runtime.norms import copy, relative
from fastgamp.engine.certificates.optimality import exact_sweep
from fastgamp.engine.model import IS_STUCK, RESIDUAL, Method, Model, input_step
from fastgamp.engine.problem import Problem
from fastgamp.kernels.special import square
from fastgamp.operators.products import SWEEP, sweep
from fastgamp.options import FISTA, ISTA

_MOST_BACKTRACKS = 200
# A move this small against x, in squares, is rounding and says nothing of the curvature.
_ROUNDING = 1e-28


class State(NamedTuple):
    """x, and the point v that is extrapolated beyond it, with A v, -f_z'(A v) and Aᴴ of that."""

    x: Array
    ax: Array
    v: Array
    av: Array
    s: Array
    gradient: Array
    numbers: Array
    """The inverse step c, the weight of the next extrapolation, and FISTA's t."""


class Steps(NamedTuple):
    metric: Array
    is_fixed: bool
    has_momentum: bool
    scratch: tuple[Array, ...]


def start(problem: Problem, options: ISTA) -> Method:
    if not problem.is_smooth:
        raise ValueError(
            f"method={options.method!r} needs the gradient of f_z, which {problem.channel!r} "
            "lacks; use method='admm' or 'linearized-admm'"
        )
    at = exact_sweep(problem, x := problem.start().x)
    curvature = float(np.mean(np.abs(at.belief.s_var)))
    numbers = np.array([options.c or curvature or 1 / problem.channel.z_scale(problem.y), 0.0, 1.0])
    state = State(x, at.ax, x.copy(), at.ax.copy(), at.belief.s, at.gradient, numbers)
    metric = problem.metric if options.c is None else np.ones(x.size)
    scratch: tuple[Array, ...] = np.empty_like(x), np.empty_like(at.ax), np.empty(x.size)
    scratch += np.zeros(x.size), np.zeros_like(at.ax)
    steps = Steps(metric, options.c is not None, isinstance(options, FISTA), scratch)
    return Method(state, step, SWEEP, None, lambda *_: steps)


@inner_loop
def step(model: Model, steps: Steps, state: State) -> None:
    (c, weight, t), metric = state.numbers, steps.metric
    ahead, s_ahead, precision, no_var, no_s = steps.scratch
    for _ in range(_MOST_BACKTRACKS):
        for j in range(metric.size):
            precision[j] = c * metric[j]
        x = input_step(model, state.v, state.gradient, precision)[0]
        length = size = turn = 0.0
        for j in range(x.size):
            move, ahead[j] = x[j] - state.v[j], x[j] + weight * (x[j] - state.x[j])
            length, size = length + metric[j] * square(move), size + metric[j] * square(x[j])
            turn += metric[j] * (move.conjugate() * (x[j] - state.x[j])).real
        av, gradient, _ = sweep(model.A, ahead, no_var, no_s, 0.0)
        copy(model.channel.means[1], s_ahead)
        curvature = _curvature(model, state, av, weight)
        if steps.is_fixed or curvature <= c * length or length <= _ROUNDING * size:
            break
        c = min(max(1.5 * c, 1.2 * curvature / length), 100 * c) if curvature < np.inf else 100 * c
    else:
        model.notes[IS_STUCK] = 1.0
    c *= 0.97 if 0.0 < curvature < 0.25 * c * length and not steps.is_fixed else 1.0
    t = 1.0 if turn < 0.0 else t
    later = (1 + math.sqrt(1 + 4 * t * t)) / 2
    state.numbers[0], state.numbers[1], state.numbers[2] = (
        c,
        steps.has_momentum * (t - 1) / later,
        later,
    )
    model.notes[RESIDUAL] = math.sqrt(relative(length, size))
    copy(x, state.x)
    copy(model.channel.center, state.ax)
    copy(ahead, state.v)
    copy(av, state.av)
    copy(s_ahead, state.s)
    copy(gradient, state.gradient)


@inner_loop
def _curvature(model: Model, state: State, av: Array, weight: float) -> Any:
    """That of f_z along the step, from slopes, since values would cancel near the end."""
    ax, s, curvature = model.channel.center, model.channel.means[1], 0.0
    if weight:
        # A is linear, so the pass at the next v also gives the new A x.
        for i in range(ax.size):
            ax[i] = (av[i] + weight * state.ax[i]) * (1.0 / (1.0 + weight))
        call(model.channel.step)
    for i in range(ax.size):
        curvature += ((state.s[i] - s[i]).conjugate() * (ax[i] - state.av[i])).real
    return curvature
