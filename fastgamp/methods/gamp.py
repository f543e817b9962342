"""Algorithm 1: generalized approximate message passing, at one pass over A per iteration."""

from typing import NamedTuple

import numpy as np

from fastgamp._runtime.arrays import Array
from fastgamp._runtime.compile import inner_loop
from fastgamp._runtime.norms import copy
from fastgamp.engine.model import STEP, Damping, Method, Model, input_step, usable
from fastgamp.engine.problem import Problem
from fastgamp.methods import tempering
from fastgamp.operators.products import AHEAD, sweep


class State(NamedTuple):
    x: Array
    s: Array
    gradient: Array
    """Aᴴs."""
    precision: Array
    """Sᵀτs, which is 1/τr. It is -1 before the first sweep."""
    x_var: Array


def start(problem: Problem) -> Method:
    x, x_var, s = problem.start()
    state = State(x, s, np.zeros(x.size, x.dtype), np.full(x.size, -1.0), x_var)
    damping = Damping(variances=1, precisions=1)
    return Method(state, step, AHEAD, damping, lambda own, _: tempering.columns(own))


@inner_loop
def step(model: Model, tempered: int, state: State, new: State) -> None:
    # Output node update: τp = S τx, p = A x - s·τp, then z, τz, s and τs from the channel.
    ax, gradient, precision = sweep(model.A, state.x, state.x_var, state.s, 0.0)
    usable(model, gradient, precision)
    copy(ax, model.fit)
    copy(model.channel.means[1], new.s)
    tempering.temper(tempered, state.s, new.s, model.channel.reals[2], gradient, precision)
    copy(gradient, new.gradient)
    copy(precision, new.precision)
    # Input node update: τr = 1/(Sᵀτs), r = x + τr·Aᴴs, then x and τx from the prior.
    is_damped = _damp_dual(model.notes[STEP], state, new, gradient, precision)
    x, x_var = input_step(model, state.x, gradient, precision)
    copy(x, new.x)
    copy(x_var, new.x_var)
    if is_damped:
        # The iterate is always the undamped update, so that its residual is that of Algorithm 1.
        input_step(model, state.x, new.gradient, new.precision)


@inner_loop
def _damp_dual(share: float, state: State, new: State, gradient: Array, precision: Array) -> bool:
    """Damping s before x is updated tolerates a step of order 1/‖A‖ rather than 1/‖A‖².

    Aᴴs is linear in s, so that takes no second pass. The first s has nothing to be damped towards.
    """
    if state.precision[0] < 0.0:
        copy(new.s, state.s)
        copy(gradient, state.gradient)
        copy(precision, state.precision)
        return False
    for j in range(gradient.size if share < 1.0 else 0):
        gradient[j] = state.gradient[j] + share * (gradient[j] - state.gradient[j])
        precision[j] = state.precision[j] + share * (precision[j] - state.precision[j])
    return share < 1.0
