"""One iteration of each method, from a state to its iterate and its undamped update."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from fastgamp._runtime.arrays import Array
from fastgamp._runtime.calls import Calls, invoke
from fastgamp._runtime.norms import inner
from fastgamp.engine.model import Iterate
from fastgamp.engine.problem import Problem
from fastgamp.methods.denoising.error import MOST, Error
from fastgamp.operators.factors.ridge import solver_for

Denoise = Callable[[Array, float], tuple[Array, float]]
"""From r and its noise's variance to x and its divergence."""
State = tuple[Array, ...]

# The most linear steps in an iteration, the change of variance that ends them, and their error.
_ROUNDS, _CLOSE, _REDUCTION = 6, 0.05, 1e-2
# The floor's share of the implied variance.
_OF_IMPLIED = 0.8
# A share of a variance stays this far from 0 and 1.
_MARGIN = 1e-9
_LOST = (
    "its error seems as large as the variation of x, as it can be under a blur. TotalVariation "
    "suits any operator"
)


class Diverged(Exception):
    pass


def _iterate(x: Array, var: float, r: Array, r_var: float, z: Any, *cavity: Array) -> Iterate:
    if not (np.isfinite(r).all() and 0 < r_var < math.inf):
        raise Diverged
    x_var, precision = np.full(x.size, var), np.full(x.size, 1 / r_var)
    return Iterate(
        math.inf, x, x_var, z.mean, z.var, cavity[0], cavity[1], r, precision, z.s, z.s_var
    )


class AMP:
    """The state is x and the Onsager term."""

    def __init__(self, problem: Problem, error: Error) -> None:
        self.problem, self.error = problem, error
        self.first = tuple(np.zeros(size, problem.dtype) for size in problem.A.shape[::-1])

    def __call__(self, state: State, denoise: Denoise) -> tuple[Iterate, State]:
        (x, onsager), A, error = state, self.problem.A, self.error
        var = error(p := A.times(x) - onsager)
        factor, shares = error.rescaling(x, var), error.rows / x.size
        x, p, var = factor * x, factor * p, factor**2 * var
        z = self.problem.output(p, p_var := var * error.rows)
        precision = np.float64(inner(z.s_var, shares))
        r_var = max(inner(z.s, shares * z.s) / precision**2, error.least)
        r = x + A.adjoint_times(z.s) / precision
        iterate = _iterate(x, var, r, r_var if var < MOST * error.unit else math.inf, z, p, p_var)
        iterate.x, alpha = denoise(r, r_var)
        return iterate, self.after(r, r_var, iterate.x, alpha, z)

    def after(self, r: Array, r_var: float, x: Array, alpha: float, z: Any) -> State:
        """The state that follows from the denoiser's answer to r, and the channel's s and τs."""
        rows = self.error.rows
        return x, alpha * x.size / np.float64(inner(z.s_var, rows)) * rows * z.s

    def blended(self, old: State, new: State, step: float) -> State:
        return old[0] + step * (new[0] - old[0]), old[1] + step * (new[1] - old[1])


class VAMP:
    """The state is the denoiser's message, which leaves out what only repeats r's noise.

    With it go two variances: the one that was last measured, and the one that the divergence
    implies. The latter is a floor where A favours some of x, since y then hides the rest's error.
    """

    def __init__(self, problem: Problem, error: Error, linear_step: str) -> None:
        self.problem, self.error, self.calls = problem, error, Calls()
        self.first: State = (x := np.zeros(problem.A.shape[1], problem.dtype)), np.zeros(2)
        A = problem.A.with_even_columns
        solver = solver_for(A, linear_step, A.is_explicit, _REDUCTION)
        self.ridge, self.scale = solver.prepared(self.calls, problem.dtype), A.column_scale[0]
        self.values, self.counts = solver.measure
        self.rowless = max(A.shape[0] - self.counts.sum(), 0.0)
        self.is_flat = self.values.size == 1 and self.rowless < 0.5
        # A scrambled transform gives a smooth image the same share of its energy as any other.
        smooth = inner(image := A.times(np.ones_like(x)), image) / (A.column_energy.sum() or 1.0)
        self.of_implied = 0.0 if self.is_flat and 0.6 < smooth < 1.4 else _OF_IMPLIED

    def __call__(self, state: State, denoise: Denoise) -> tuple[Iterate, State]:
        (mean, (var, floor)), error = state, self.error
        ax = self.problem.A.times(mean)
        if self.is_flat or not var:
            var = error(ax) if self.is_flat else error.unit
        factor = error.rescaling(mean, var)
        mean, var, floor = factor * mean, factor**2 * var, factor**2 * floor
        move, share, used, var, *output = self._linear_step(factor * ax, var, floor)
        r, r_var = mean + move / share, used * (1 - share) / share
        r_var = r_var if used < MOST * error.unit else math.inf
        # This is a better estimate than the denoiser's own, since it also agrees with y.
        iterate = _iterate(mean + move, used * (1 - share), r, r_var, *output)
        if not self.is_flat and iterate.x_var[0] > 0.5 * iterate.x.var():
            iterate.caveat = _LOST
        state = self.after(r, r_var, *denoise(r, r_var), None)
        state[1][0] = var
        return iterate, state

    def after(self, r: Array, r_var: float, x: Array, alpha: float, _: Any) -> State:
        implied = r_var * alpha / (1 - alpha)
        return (x - alpha * r) / (1 - alpha), np.array([implied, self.of_implied * implied])

    def blended(self, old: State, new: State, step: float) -> State:
        return old[0] + step * (new[0] - old[0]), new[1]

    def _linear_step(self, ax: Array, var: float, floor: float) -> tuple[Any, ...]:
        """The move of x, the share of variance that goes, that variance as used and as measured."""
        ridge, (m, n), least = self.ridge, self.problem.A.shape, self.error.least
        p, spread = ax, max(var, floor) * self.error.rows.mean()
        for count in range(1 if self.is_flat else _ROUNDS):
            z, used = self.problem.output(*(cavity := (p, np.full(m, spread)))), max(var, floor)
            # One Gaussian observation of every z, which has the effect of the channel.
            z_var = max(1 / max(z.s_var.mean(), _MARGIN / spread) - spread, _MARGIN * spread)
            z_mean = z.mean + z.s * z_var
            ridge.c[0], ridge.e[:] = z_var * self.scale**2 / used, z_mean - ax
            invoke(ridge.solve)
            inverse, move = self.counts / (self.values + ridge.c[0]), self.scale * ridge.u
            fitted, left = inner(inverse, self.values), self.rowless + ridge.c[0] * inverse.sum()
            p, spread = z_mean - (ridge.e - ridge.bu) * (m / left), z_var * (m / left - 1)
            if not self.is_flat:
                # MacKay's step towards the likeliest variance, which weighs directions fairly.
                var = max(inner(move, move) / fitted, least)
                if abs(max(var, floor) / used - 1) < _CLOSE and (
                    count or self.problem.has_equal_rows
                ):
                    break
        return move, min(fitted / n, 1 - _MARGIN), used, var, z, *cavity
