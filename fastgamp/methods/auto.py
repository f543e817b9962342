"""The policy of ``method="auto"``. docs/methods.md gives the measurements behind it."""

from collections.abc import Iterator
from functools import partial
from typing import Any

from fastgamp._families.base import SUM_PRODUCT
from fastgamp.engine.certificates.reweighting import can_factorise
from fastgamp.engine.driver import Attempt
from fastgamp.engine.problem import Problem
from fastgamp.methods import costs, when_to_sample
from fastgamp.methods.registry import attempt, structure_objection
from fastgamp.operators.structure import CORRELATED, ORTHOGONAL, dependence
from fastgamp.options import ADMM, VAMP
from fastgamp.priors import Denoiser

# How many seeds the first method gets, where the start is random.
_STARTS = 4
# The iterations within which a method must halve its residual.
_WINDOW, _EP_WINDOW = 200, 50
# Up to this many rows or columns, Newton steps on a linear programme cost less than trying GAMP.
_FEW_FOR_NEWTON = 100
_FEWEST_FOR_SYMBOLS = 128


def attempts(problem: Problem, ended: int = 0, fault: str | None = None) -> Iterator[Attempt]:
    """The methods to try, after those that have `ended`. Each hands over if it stalls.

    `fault` is the `dependence` of A, where that is known already.
    """
    if not ended:
        return _turns(problem, fault)
    turns = list(_turns(problem, fault))
    return iter(turns[min(ended, len(turns) - 1) :])


def _turns(problem: Problem, fault: str | None) -> Iterator[Attempt]:
    plan: Any = (
        partial(_posterior_plan, fault=fault) if problem.mode == SUM_PRODUCT else _minimum_plan
    )
    failed: list[str] = []
    for method, reason, options, caveat in plan(problem):
        if structure_objection(method, problem):
            continue
        reason += f"; {' and '.join(failed)} did not settle" if failed else ""
        window = _window(method, problem)
        if method == "ep" and problem.prior.is_discrete and not problem.is_symmetric:
            # Where EP is torn between symbols, the other methods settle, but on worse ones.
            yield attempt(method, reason, problem, options, window, caveat)._replace(is_last=True)
            return
        rounds = method == "gamp" and problem.mode == SUM_PRODUCT and not failed
        for seed in range(_STARTS if problem.is_symmetric and not failed else 1):
            one = attempt(method, reason, problem, options, window, caveat, seed)
            yield one._replace(rounds=rounds)
        failed.append(method)
    if isinstance(problem.prior, Denoiser):
        return
    # Nothing settled quickly, so the first choice gets the remaining iterations.
    possible = (turn for turn in plan(problem) if not structure_objection(turn[0], problem))
    method, reason, options, caveat = next(possible)
    yield attempt(method, reason, problem, options, 0, caveat)


def _window(method: str, problem: Problem) -> int:
    if isinstance(problem.prior, Denoiser) or problem.is_variational:
        return 0
    if problem.is_convex:
        # On a linear programme ADMM is slow but sure, and what follows it is slower.
        return 0 if method == "admm" and not problem.is_smooth else _WINDOW
    # Variances carry max-sum past poor local minima, at which a descent would stop.
    anneals = problem.mode != SUM_PRODUCT and method in ("gamp", "swept")
    return (_EP_WINDOW if method == "ep" else _WINDOW) * (3 if anneals or any(problem.knobs) else 1)


def _posterior_plan(problem: Problem, fault: str | None) -> Iterator[tuple[str, str, Any, str]]:
    A = problem.A.of_one_column
    if problem.prior.is_discrete and A.is_explicit and min(A.shape) < _FEWEST_FOR_SYMBOLS:
        fault = "A is too small for GAMP to tell symbols apart"
    if A.is_orthonormal or (isinstance(problem.prior, Denoiser) and A.gain):
        fault = ORTHOGONAL
    fault = A.shared(dependence) if fault is None else fault
    if not fault:
        yield "gamp", "A looks like a matrix of independent entries", None, ""
    if isinstance(problem.prior, Denoiser):
        options = None if _fits("vamp", problem) else VAMP("cg")
        yield "vamp", fault or "GAMP failed", options, ""
        return
    reason = f"{fault or 'GAMP failed'}, and it is the most accurate method within the budget"
    if not A.is_explicit:
        yield "vamp", f"A is matrix-free, and {fault or 'GAMP failed on it'}", None, ""
        yield "gamp", "A is matrix-free", None, ""
        return
    would_mix, caveat = when_to_sample.would_mix(problem), ""
    if cause := (when_to_sample.reason_to_begin(problem, fault) if fault and would_mix else ""):
        yield "gibbs", cause, None, ""
    if fault and not _fits("ep", problem):
        seconds, memory = _cost("ep", problem)
        caveat = (
            f"{fault}, and 'ep' would need about {seconds:,.0f} s and {memory / 1e9:,.2g} GB. "
            "To allow that, pass method=fastgamp.options.Auto(seconds=..., memory=...)"
        )
    # Rotating a sparse matrix would make it dense.
    keeps_zeros = A.is_sparse and A.nonzeros == A.entries
    ranking = ["ep", "bp", "swept", "vamp"] if keeps_zeros else ["ep", "rotated", "vamp", "swept"]
    if costs.spares_zeros(A):
        ranking.insert(1, "bp")
    for method in ranking:
        if _fits(method, problem):
            yield method, reason, None, caveat
        # On a sparse matrix without correlations, belief propagation is accurate too.
        before = "bp" if keeps_zeros and fault != CORRELATED else "ep"
        if would_mix and method == before and not cause:
            yield "gibbs", f"{fault or 'GAMP failed'}, and it needs no fixed point", None, ""
        if method == "ep" and fault == CORRELATED and not caveat and would_mix:
            caveat = f"{fault}, and neither 'ep' nor 'gibbs' settled"
    yield "vamp", "conjugate gradients need no memory", VAMP("cg"), caveat
    yield "gamp", "it needs no memory", None, caveat


def _minimum_plan(problem: Problem) -> Iterator[tuple[str, str, Any, str]]:
    A, smooth = problem.A.of_one_column, problem.is_smooth
    takes_newton_steps = problem.has_active_sets and problem.damping is None
    if problem.is_variational:
        yield "primal-dual", "it is the fastest for total variation", None, ""
        return
    if problem.is_softmax_regression and problem.damping is None:
        yield "newton", "it is the fastest for the softmax", None, ""
    if (takes_newton_steps and smooth) or (problem.has_group_sets and problem.damping is None):
        yield "active-set", "it is the fastest for a piecewise quadratic penalty", None, ""
    newton = "multipliers", "its Newton steps suit a channel with kinks or constraints", None, ""
    if takes_newton_steps and not smooth and min(A.shape) <= _FEW_FOR_NEWTON:
        yield newton
    if not A.shared(dependence):
        yield "gamp", "A looks like a matrix of independent entries", None, ""
    if takes_newton_steps and not smooth and min(A.shape) > _FEW_FOR_NEWTON:
        yield from [newton] * can_factorise(A, min(A.shape))
    if A.is_explicit and _fits("swept", problem) and (smooth or problem.damping):
        yield "swept", "it tolerates correlated columns", None, ""
    if problem.damping:
        yield "gamp", "damping was asked for", None, ""
        return
    if A.is_explicit and _fits("vamp", problem):
        yield "admm", "it converges on any matrix", ADMM(x_step="exact"), ""
    yield "fista" if smooth else "linearized-admm", "it needs only products with A", None, ""


def _cost(method: str, problem: Problem) -> costs.Cost:
    cost = costs.of(method, problem.A.of_one_column)
    factorisations = 1 if method != "ep" or problem.shares_variances else problem.A.copies
    return cost._replace(seconds=cost.seconds * factorisations)


def _fits(method: str, problem: Problem) -> bool:
    seconds, memory = _cost(method, problem)
    if method == "swept":
        return memory <= costs.copy_allowance(problem.A, problem.budget.memory)
    return memory <= problem.budget.memory and seconds <= problem.budget.seconds
