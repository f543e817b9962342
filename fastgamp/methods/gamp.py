"""Algorithm 1: generalized approximate message passing, at one pass over A per iteration."""

from functools import partial

from fastgamp.engine.damping import GAVE_UP, Relaxation, State, blend
from fastgamp.engine.problem import Iterate, Iterates, Problem
from fastgamp.kernels.block import Belief


def iterate(problem: Problem) -> Iterates:
    state: State = problem.start()
    relaxation = Relaxation(problem, variances=(1, 4))
    while not relaxation.exhausted:
        x, x_var, s = state[:3]
        # Output node update: τp = S τx, p = A x - s·τp, then z, τz, s and τs from the channel.
        out = yield from problem.sweep(x, x_var, s)
        z = out.belief
        # Input node update: τr = 1/(Sᵀτs), r = x + τr·Aᵀs, then x and τx from the prior.
        precision = problem.usable(out.gradient, out.precision, z.s_var)
        r, new = problem.input_step(x, out.gradient, precision)

        current = Iterate.of_beliefs(new, r, precision, z, out.p, out.p_var, 1 - relaxation.step)
        defect = problem.defect(x, x_var, out.ax, current)
        yield current
        update = partial(_damped, problem, relaxation, state, new, (z.s, out.gradient, precision))
        state = relaxation.advance(state, defect, update)
    return GAVE_UP


def _damped(problem: Problem, steps: Relaxation, state: State, new: Belief, dual: State) -> State:
    """The next (x, τx, s, Aᵀs, Sᵀτs).

    Damping s before x is updated tolerates a step of order 1/‖A‖ rather than 1/‖A‖². Aᵀs is
    linear in s, so that takes no second pass.
    """
    x, x_var, *old_dual = state
    if steps.step < 1 and len(old_dual) == len(dual):
        dual = [blend(old, part, steps.step) for old, part in zip(old_dual, dual, strict=True)]
        new = problem.input_step(x, *dual[1:])[1]
    return blend(x, new.mean, steps.step), blend(x_var, new.var, steps.variance_step), *dual
