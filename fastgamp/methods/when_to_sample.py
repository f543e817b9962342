"""The part of ``method="auto"`` that weighs the sampler against message passing."""

import numpy as np

from fastgamp import priors
from fastgamp.engine.problem import Problem
from fastgamp.methods import costs, rivals
from fastgamp.methods.gibbs import scope
from fastgamp.operators.structure import CORRELATED

# A tolerance below this, or fewer iterations than these, ask for a fixed point.
_FINEST_TOL, _FEWEST_ITERATIONS = 5e-3, 200
# Above this ratio of signal to noise a coefficient can hardly move alone, and EP is at its best.
_CLEAN = 500.0
# The sampler is so much faster that EP gets only this share of the budget.
_EP_SHARE = 1 / 12
# The seconds up to which it costs less to run EP and look at its answer than to guess.
_CHEAP_EP = 0.25
_LEARNING_COST = 2.5


def obstacle(problem: Problem) -> str:
    """Why `auto` may not choose it, or "" if it may."""
    if objection := scope.objection(problem):
        return f"it {objection}"
    if problem.sampling_tol < _FINEST_TOL:
        return f"it would be slow to reach tol={problem.sampling_tol:g}; leave tol out to allow it"
    if problem.max_iter < _FEWEST_ITERATIONS:
        return f"it needs a max_iter of at least {_FEWEST_ITERATIONS}"
    if problem.damping is not None:
        return "damping was asked for"
    if (memory := costs.of("gibbs", problem.A).memory) > problem.budget.memory:
        return f"it would need about {memory / 1e9:,.2g} GB"
    return ""


def would_mix(problem: Problem) -> bool:
    """Whether it may run, on a posterior that is not Gaussian, and is likely to move about."""
    kinds = priors.BernoulliGaussian, priors.NonNegativeSparse, priors.GaussianMixture
    if not any(isinstance(part, kinds) for part in problem.prior.parts) or obstacle(problem):
        return False
    if problem.knobs[1]:
        return True
    noise, signal = np.mean(problem.channel.noise_var), problem.y.var()
    if problem.channel.ignores_scale:
        var = problem.prior.mean_and_var(problem.A.shape[1])[1]
        signal = np.sum(var * problem.metric, where=np.isfinite(var)) / problem.y.size
    return bool(signal <= _CLEAN * noise)


def reason_to_begin(problem: Problem, fault: str) -> str:
    """Why to sample before EP has been tried, or "" if there is no reason."""
    seconds, memory = costs.of("ep", problem.A)
    seconds *= _LEARNING_COST if any(problem.knobs) else 1.0
    is_dear = seconds > _EP_SHARE * problem.budget.seconds or memory > problem.budget.memory
    if is_dear and fault == CORRELATED:
        return f"{fault}, and 'ep' would need about {seconds:,.0f} s and {memory / 1e9:,.2g} GB"
    can_compete = rivals.can_compete(problem.prior, problem.mode, problem.is_complex)
    if can_compete and seconds > _CHEAP_EP and (found := rivals.foreseen(problem)):
        return str(found)
    return ""
