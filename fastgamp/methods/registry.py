"""The methods by name. Each is imported when it first runs."""

from functools import cache, partial
from importlib import import_module
from typing import Any

from fastgamp._families.base import MAX_SUM
from fastgamp._runtime.checks import check_choice
from fastgamp.engine import iq
from fastgamp.engine.certificates.optimality import solved_at_start
from fastgamp.engine.driver import Attempt
from fastgamp.engine.problem import Problem
from fastgamp.methods.gibbs import scope
from fastgamp.operators.structure import locality
from fastgamp.options import ADMM, FISTA, ISTA, Gibbs, LinearizedADMM, Options
from fastgamp.priors import Denoiser, Flat, Gaussian, TotalVariation

# Each method's module, which has its `start`.
MESSAGE_PASSING = {name: name for name in ("gamp", "swept", "vamp", "ep", "rotated", "bp")}
MINIMISERS = {
    "ista": "convex.ista",
    "fista": "convex.ista",
    "admm": "convex.admm",
    "linearized-admm": "convex.linearized_admm",
    "active-set": "active_set.steps",
    "multipliers": "convex.multipliers",
    "newton": "convex.newton",
    "primal-dual": "convex.primal_dual",
}
_BY_COORDINATE = "swept", "bp", "gibbs", "multipliers"
_NAMES = ("auto", *MESSAGE_PASSING, "gibbs", *MINIMISERS)
_DEFAULTS = {options.method: options for options in (ISTA(), FISTA(), ADMM(), LinearizedADMM())}


def resolve(method: Any) -> tuple[str, Options | None]:
    """The name and options that `solve`'s argument stands for."""
    if isinstance(method, Options):
        return method.method, method
    check_choice("method", method, _NAMES)
    return method, None


def attempt(
    method: str, reason: str, problem: Problem, options: Options | None = None, window: int = 0,
    caveat: str = "", seed: int = 0,
) -> Attempt:  # fmt: skip
    if objection := structure_objection(method, problem):
        raise ValueError(f"method={method!r} {objection}; use method='auto'")
    if method == "gibbs":
        if objection := scope.objection(problem):
            raise ValueError(f"method='gibbs' {objection}; use method='auto'")
        start = partial(_start_sampler, options or Gibbs())
        return Attempt(method, reason, start, window, caveat, samples=True)
    if method in MINIMISERS:
        _check_minimiser(method, problem)
    start = partial(_start, method, options or _DEFAULTS.get(method))
    # A descent stops at the nearest local minimum, and variances have carried x past the poor ones.
    continues = method in MINIMISERS and not problem.is_convex
    caveat = caveat or _caveat(method, problem)
    return Attempt(method, reason, start, window, caveat, seed, continues)


def structure_objection(method: str, problem: Problem) -> str:
    """Why a method cannot take models that couple coordinates, or "" if it can."""
    if isinstance(problem.prior, Denoiser) and method not in ("gamp", "vamp"):
        return "needs more of a prior than a Denoiser gives, which runs under 'gamp' and 'vamp'"
    if isinstance(problem.prior, TotalVariation) and method in MESSAGE_PASSING:
        return "needs variances, which the prox of TotalVariation does not give"
    if method not in _BY_COORDINATE:
        return ""
    if problem.A.copies > 1:
        return "takes one coordinate at a time, but the model couples the columns of x"
    if not problem.prior.is_separable:
        return f"takes one coordinate at a time, but {problem.prior!r} couples them"
    return ""


def asked(method: str, problem: Problem, options: Options | None = None) -> Attempt:
    return attempt(method, "it was asked for", problem, options)._replace(is_last=True)


@cache
def _module(name: str) -> Any:
    return import_module(f"fastgamp.{name}")


def _start(method: str, options: Options | None, problem: Problem) -> tuple[Problem, Any, Any]:
    if isinstance(problem.prior, Denoiser):
        return problem, _module("methods.denoising.course").start(problem, method, options), None
    problem = iq.split(problem) if method == "ep" else problem
    learner = _module("learning.learner").Learner(problem) if any(problem.knobs) else None
    problem = learner.problem if learner else problem
    if method in ("admm", "linearized-admm") and (done := solved_at_start(problem)):
        return problem, iter(done), None
    home = MINIMISERS.get(method) or MESSAGE_PASSING[method]
    if method == "active-set" and problem.has_group_sets:
        home = "group_lasso.steps"
    start = _module(f"methods.{home}").start
    return problem, start(problem) if options is None else start(problem, options), learner


def _start_sampler(options: Options, problem: Problem) -> tuple[Problem, Any, Any]:
    return problem, _module("methods.gibbs.sampler").start(problem, options), None


def _check_minimiser(method: str, problem: Problem) -> None:
    if problem.mode != MAX_SUM:
        raise ValueError(
            f"method={method!r} minimises f_x + f_z and cannot give posterior means: pass "
            "mode='max-sum', or use method='auto' for sum-product"
        )
    if problem.damping:
        raise ValueError(f"damping does not apply to method={method!r}, which sets its own steps")
    if method == "newton" and not problem.is_softmax_regression:
        raise ValueError(
            "method='newton' needs the channel Multinomial and an L1 or L2 penalty without bounds, "
            f"not {problem.prior!r} with {problem.channel!r}; use method='auto'"
        )
    if method == "primal-dual" and not problem.is_variational:
        raise ValueError(
            "method='primal-dual' needs the prior TotalVariation and a convex channel, not "
            f"{problem.prior!r} with {problem.channel!r}; use method='auto'"
        )
    if (needs_smooth := method == "active-set") and problem.has_group_sets:
        return
    if method in ("active-set", "multipliers") and not (
        problem.has_active_sets and (problem.is_smooth or not needs_smooth)
    ):
        raise ValueError(
            f"method={method!r} needs an explicit real matrix, a {'smooth ' * needs_smooth}convex "
            f"channel and a piecewise quadratic prior, not {problem.prior!r} with "
            f"{problem.channel!r}; use method='auto'"
        )


def _caveat(method: str, problem: Problem) -> str:
    """No better method can take over on a matrix-free A, so VAMP's assumptions are checked."""
    if method != "vamp" or problem.mode == MAX_SUM or problem.A.is_explicit:
        return ""
    if isinstance(problem.prior, Denoiser):
        return ""
    # The means of a Gaussian model are exact on any matrix.
    if isinstance(problem.prior, Gaussian | Flat) and problem.channel.is_quadratic:
        return ""
    fault = problem.A.shared(locality)
    return fault and f"{fault}. Pass A as a matrix, or use mode='max-sum' with a convex prior"
