"""The inexact ADMM, at one pass over A per iteration. With θ = 0 it is GAMP at fixed variances."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from fastgamp._runtime.arrays import Array
from fastgamp._runtime.compile import inner_loop
from fastgamp._runtime.norms import copy, distance, norm, relative, relative_to_smaller
from fastgamp.engine.model import RESIDUAL, Method, Model, input_step
from fastgamp.engine.problem import Problem
from fastgamp.kernels.special import square
from fastgamp.methods.convex.balance import Balance, first_step, norm_bound, rebalance
from fastgamp.operators.products import SWEEP, sweep
from fastgamp.options import LinearizedADMM


class State(NamedTuple):
    x: Array
    s: Array
    gradient: Array
    earlier: Array
    """Aᴴs, and that of the iteration before."""
    alpha: Balance


class Steps(NamedTuple):
    metric: Array
    bound: float
    """On ‖A‖² in that metric."""
    theta: float
    scratch: tuple[Array, Array, Array]


def start(problem: Problem, options: LinearizedADMM) -> Method:
    A, (x, _, s), is_fixed = problem.A, problem.start(), bool(options.alpha or options.c)
    metric = np.ones(x.size) if is_fixed else problem.metric
    if options.alpha and options.c:
        bound = options.c / options.alpha
    else:
        bound = norm_bound(problem, partial(np.multiply, metric**-0.5))
    first = options.alpha or (options.c / bound if options.c else first_step(problem) / bound**0.5)
    out = A.sweep(x, np.zeros(x.size), s, problem.output, extra_var=1 / first)
    state = State(
        x, out.belief.s, out.gradient, out.gradient.copy(), Balance.of(first, is_fixed, x, s)
    )
    scratch = np.empty_like(x), np.empty(x.size), np.zeros(x.size)
    steps = Steps(metric, float(bound), float(options.theta), scratch)
    return Method(state, step, SWEEP, None, lambda *_: steps)


@inner_loop
def step(model: Model, steps: Steps, state: State) -> None:
    metric, bound, theta, (scaled, precision, no_var) = steps
    pull, n = state.earlier, state.x.size
    for j in range(n):
        pull[j] = state.gradient[j] + theta * (state.gradient[j] - pull[j])
        scaled[j] = state.x[j] * math.sqrt(metric[j] * bound)
    rebalance(state.alpha, scaled, state.s)
    alpha = state.alpha.numbers[0]
    for j in range(n):
        precision[j] = alpha * bound * metric[j]
    x = input_step(model, state.x, pull, precision)[0]
    # The z-step and the update of s are GAMP's output step with τp = 1/alpha.
    ax, gradient, _ = sweep(model.A, x, no_var, state.s, 1.0 / alpha)
    z, s, violation, size = model.channel.means[0], model.channel.means[1], 0.0, 0.0
    for j in range(n):
        violation += square(gradient[j] - precision[j] * (model.prior.center[j] - x[j])) / metric[j]
        size += square(x[j]) * metric[j]
    sizes = norm(s) * math.sqrt(bound), alpha * bound * math.sqrt(size)
    stationarity = relative_to_smaller(math.sqrt(violation), *sizes)
    model.notes[RESIDUAL] = max(stationarity, relative(distance(z, ax), norm(z)))
    copy(x, state.x)
    copy(s, state.s)
    copy(state.gradient, state.earlier)
    copy(gradient, state.gradient)
