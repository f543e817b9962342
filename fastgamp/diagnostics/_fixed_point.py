"""The conditions of Theorems 1 and 2, recomputed from A, y and a result."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fastgamp._families.base import MAX_SUM
from fastgamp._runtime.arrays import Array, quotient
from fastgamp._runtime.checks import check_positive
from fastgamp._runtime.norms import norm, relative
from fastgamp.diagnostics._inputs import solved_problems
from fastgamp.engine.model import make_usable
from fastgamp.engine.problem import Problem
from fastgamp.methods.convex.balance import first_step
from fastgamp.result import Result, Whole

_GAMP_FIXED_POINTS = ("gamp", "swept")


@dataclass(frozen=True)
class FixedPointReport:
    """The relative violation of each condition. They can also be read as attributes.

    Attributes
    ----------
    theorem : int
        1 for max-sum and 2 for sum-product.
    conditions : dict
        ``feasibility``: z = A x. ``stationarity_x`` and ``stationarity_z``: the Lagrangian is
        stationary in x and z, or in their beliefs, with s as the multiplier. ``variance_x`` and
        ``variance_s``: τx and τs solve their equations, which in max-sum define the approximate
        diagonals. ``variance_constraint``: τp = S τx. For several right-hand sides, the worst.
    not_applicable : dict
        The conditions that the result's method does not aim at, each with the reason.
    tol : float

    Examples
    --------
    >>> import fastgamp as fg
    >>> fg.diagnostics.FixedPointReport(1, {"feasibility": 0.5}, {}, 1e-4).ok
    False
    """

    theorem: int
    conditions: dict[str, float]
    not_applicable: dict[str, str]
    tol: float

    @property
    def ok(self) -> bool:
        """Whether every condition that applies holds to `tol`."""
        return all(value <= self.tol for value in self.conditions.values())

    def __getattr__(self, name: str) -> float | None:
        fields = vars(self)
        if name in fields.get("conditions", ()) or name in fields.get("not_applicable", ()):
            return self.conditions.get(name)
        raise AttributeError(name)

    def __str__(self) -> str:
        lines = [f"Theorem {self.theorem}: {'holds' if self.ok else 'FAILS'} at tol={self.tol:g}"]
        lines += [f"  {name:20} {value:.1e}" for name, value in self.conditions.items()]
        lines += [f"  {name:20} does not apply: {why}" for name, why in self.not_applicable.items()]
        return "\n".join(lines)


def check_fixed_point(A: Any, y: Any, result: Result, tol: float = 1e-4) -> FixedPointReport:
    """Check a result against Theorem 1 (max-sum) or Theorem 2 (sum-product).

    Stationarity is checked through the prox, so it also covers kinks and constraints. The
    result's own `converged` and `residual` are ignored.

    Parameters
    ----------
    A, y
        As given to `solve`.
    result : Result
    tol : float
        The largest relative violation that passes.

    Returns
    -------
    FixedPointReport

    Examples
    --------
    >>> import numpy as np
    >>> import fastgamp as fg
    >>> rng = np.random.default_rng(0)
    >>> A, y = rng.standard_normal((60, 80)), rng.standard_normal(60)
    >>> result = fg.solve(A, y, fg.priors.Laplace(5), fg.channels.Gaussian(), mode="max-sum")
    >>> fg.diagnostics.check_fixed_point(A, y, result).ok
    True
    """
    check_positive(tol=tol)
    conditions: dict[str, float] = {}
    skipped: dict[str, str] = {}
    for problem, one in solved_problems(A, y, result):
        with np.errstate(all="ignore"):
            values, reasons = _check(problem, one)
        conditions |= {k: max(v, conditions.get(k, 0.0)) for k, v in values.items()}
        skipped |= reasons
    return FixedPointReport(1 if result.mode == MAX_SUM else 2, conditions, skipped, tol)


def _check(problem: Problem, result: Whole) -> tuple[dict[str, float], dict[str, str]]:
    A = problem.A
    x, z, s = (np.array(v, problem.dtype) for v in (result.x, result.z, result.s))
    variances = ("variance_x", "variance_s", "variance_constraint")
    # Coupled columns pool their variances.
    is_gamp = result.method in _GAMP_FIXED_POINTS and A.copies == 1
    ax, p_var = A.forward(x, np.array(result.x_var, float) if is_gamp else np.zeros(x.size))
    if is_gamp or result.mode == MAX_SUM:
        steps = np.full(z.size, 1 / first_step(problem))
        s_var = np.array(result.s_var, float) if is_gamp else 1 / steps
        gradient, precision = A.adjoint(s, s_var)
        make_usable(precision, gradient, s_var, A.column_energy, problem.data_var)
        x_new = problem.input_step(x, gradient, precision)[1]
        # Any positive step tests a subgradient, but a step of 0 would test nothing.
        steps = np.where(p_var > 0, p_var, steps) if result.mode == MAX_SUM else p_var
        z_new = problem.output(z - s * steps, steps)
    else:
        x_new = problem.bounded(problem.input(result.r, 1 / result.r_var))
        z_new = problem.output(result.p, result.p_var)
    x_size = norm(x) + (0 if result.mode == MAX_SUM else 1e-3 * x_new.var.sum() ** 0.5)
    z_size = max(norm(z), norm(ax), 1e-3 * (z.size * problem.channel.z_scale(problem.y)) ** 0.5)
    values = {
        "feasibility": relative(norm(z - ax), z_size),
        "stationarity_x": relative(norm(x_new.mean - x), x_size or problem.sizes.x_scale),
        "stationarity_z": relative(norm(z_new.mean - z), z_size),
    }
    if is_gamp:
        s_var = problem.output(z - s * p_var, p_var).s_var
        implied = A.adjoint(s, s_var)[1]
        values["variance_x"] = _spread_error(result.x_var, x_new.var, x_size)
        # τs is judged by the τr that it implies, which stays finite as the noise vanishes.
        values["variance_s"] = _spread_error(quotient(1, precision), quotient(1, implied), x_size)
        values["variance_constraint"] = _spread_error(result.p_var, p_var, z_size)
        return values, {}
    why = f"the variances of method={result.method!r} are not Algorithm 1's"
    skipped = dict.fromkeys(
        variances, why if result.x_var is not None else "there are no variances"
    )
    if result.mode != MAX_SUM:
        # Each belief can still be checked against the message that it came from.
        values["belief_x"], values["belief_z"] = (values.pop(f"stationarity_{v}") for v in "xz")
        why = f"method={result.method!r} does not make the LSL-BFE stationary"
        skipped |= dict.fromkeys(("stationarity_x", "stationarity_z"), why)
    return values, skipped


def _spread_error(given: Array, implied: Array, size: float) -> float:
    """The relative error in standard deviations, which need not resolve under 2% of the mean."""
    given, implied = np.sqrt(np.abs(given)), np.sqrt(np.abs(implied))
    return relative(norm(given - implied), norm(implied) + 0.02 * size)
