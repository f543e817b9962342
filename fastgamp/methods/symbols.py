"""Expectation propagation for a discrete prior, as in MIMO detection (Céspedes and others, 2014).

Such a prior turns an early error into a certainty. So it is the sites that are damped, in their
natural parameters, and a belief may harden only so fast. Neither moves a fixed point.
"""

from typing import Any, NamedTuple

from fastgamp._families.base import SUM_PRODUCT
from fastgamp._runtime.arrays import Array
from fastgamp._runtime.calls import Calls
from fastgamp._runtime.compile import inner_loop, loop
from fastgamp._runtime.norms import copy
from fastgamp.engine.model import Damping, Method, Model
from fastgamp.engine.problem import Problem
from fastgamp.methods import sites
from fastgamp.methods.sites import Sites

_FIRST_STEP = 0.7
# A belief's variance counts as at least this share of the one that the sites imply.
_HARDENING = 0.5
# The share of the excess variance of torn beliefs that the other sites take up.
_TAKEN_UP = 0.5


class State(NamedTuple):
    x: Array
    shift: Array
    """The sites' means times their precisions."""
    p: Array
    x_var: Array
    precision: Array
    """The sites', or -1 before the first step."""
    p_var: Array


def suits(problem: Problem) -> bool:
    return problem.prior.is_discrete and problem.mode == SUM_PRODUCT


def start(problem: Problem, linear_step: sites.LinearStep) -> Method:
    method = sites.start(problem, linear_step, uniform=False)
    state = State(*method.state)
    if state.precision[0] >= 0:
        own = method.tools(problem, Calls())[0]
        _match(state, state.x_var, state.shift, state.precision, problem.widest_var, own)
    damping = Damping(3, _FIRST_STEP, costly=True, paces_itself=True)
    return Method(state, step, method.products, damping, method.tools)


@inner_loop
def step(model: Model, tools: tuple[Any, ...], state: State, new: State) -> None:
    own, solve, widest, _, _ = tools
    is_first = state.precision[0] < 0.0
    if is_first:
        sites.first_sites(model, own, state.x, state.x_var, state.p, False)
        for j in range(widest.size):
            state.precision[j] = 1.0 / own.x_var[j]
            state.shift[j] = own.x_mean[j] * state.precision[j]
    else:
        for j in range(widest.size):
            own.x_var[j] = 1.0 / state.precision[j]
            own.x_mean[j] = state.shift[j] * own.x_var[j]
        sites.answer_channel(model, own, state.p, state.p_var, False)
    # The cavity passes through the places of the new sites.
    sites.beliefs(model, own, solve, sites.State(*new))
    if is_first:
        copy(new.p, state.p)
        copy(new.p_var, state.p_var)
    held = own.x_var
    for j in range(widest.size):
        held[j] = max(new.x_var[j], _HARDENING * held[j] * (1.0 - own.x_share[j]))
    _match(new, held, model.prior.center, model.prior.spread, widest, own)
    sites.finish(model, new.x, new.p, new.p_var)


@loop
def _match(
    state: State, x_var: Array, r: Array, precision: Array, widest: Array, own: Sites
) -> None:
    """Write the sites that give the beliefs (x, x_var) at these cavities."""
    mean, var = own.x_mean, own.x_var
    sites.prior_sites(
        state.x, x_var, r, precision, widest, False, mean, var, own.x_share, _TAKEN_UP
    )
    for j in range(var.size):
        # A site that nothing observes has no effect, whatever its variance.
        state.precision[j] = 1.0 / var[j] if var[j] > 0.0 else 1.0
        state.shift[j] = mean[j] * state.precision[j]
