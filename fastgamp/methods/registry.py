"""The methods by name. Each is imported when it first runs."""

from importlib import import_module
from typing import Any

from fastgamp._families.base import MAX_SUM
from fastgamp._runtime.checks import check_choice
from fastgamp.engine.driver import Attempt
from fastgamp.engine.problem import Problem
from fastgamp.operators.structure import locality
from fastgamp.options import Options
from fastgamp.priors import Flat, Gaussian

MESSAGE_PASSING = ("gamp", "swept", "vamp", "ep", "rotated", "bp")
MINIMISERS = ("ista", "fista", "admm", "linearized-admm", "active-set", "multipliers")
_HOMES = {name: f"convex.{name}" for name in MINIMISERS} | {"active-set": "active_set.steps"}


def resolve(method: Any) -> tuple[str, Options | None]:
    """The name and options that `solve`'s argument stands for."""
    if isinstance(method, Options):
        return method.method, method
    check_choice("method", method, ("auto", *MESSAGE_PASSING, *MINIMISERS))
    return method, None


def attempt(method: str, reason: str, problem: Problem, options: Options | None = None) -> Attempt:
    if method in MINIMISERS and problem.mode != MAX_SUM:
        raise ValueError(
            f"method={method!r} minimises f_x + f_z and cannot give posterior means: pass "
            "mode='max-sum', or use method='auto' for sum-product"
        )
    if method in MINIMISERS and problem.damping:
        raise ValueError(f"damping does not apply to method={method!r}, which sets its own steps")
    needs_smooth = method == "active-set"
    if method in ("active-set", "multipliers") and not (
        problem.has_active_sets and (problem.is_smooth or not needs_smooth)
    ):
        raise ValueError(
            f"method={method!r} needs an explicit real matrix, a {'smooth ' * needs_smooth}convex "
            "channel and a "
            f"piecewise quadratic prior, not {problem.prior!r} with {problem.channel!r}; "
            "use method='auto'"
        )
    learning: Any = import_module("fastgamp.learning.learner") if any(problem.knobs) else None
    sides = learning.start(problem) if learning else None
    module = import_module(f"fastgamp.methods.{_HOMES.get(method, method).replace('-', '_')}")
    iterates = module.iterate(problem) if options is None else module.iterate(problem, options)
    iterates = learning.alongside(problem, sides, iterates) if learning else iterates
    return Attempt(method, reason, iterates, caveat=_caveat(method, problem))


def _caveat(method: str, problem: Problem) -> str:
    """No better method can take over on a matrix-free A, so VAMP's assumptions are checked."""
    if method != "vamp" or problem.mode == MAX_SUM or problem.A.is_explicit:
        return ""
    # The means of a Gaussian model are exact on any matrix.
    if isinstance(problem.prior, Gaussian | Flat) and problem.channel.is_quadratic:
        return ""
    fault = problem.A.shared(locality)
    return fault and f"{fault}. Pass A as a matrix, or use mode='max-sum' with a convex prior"
