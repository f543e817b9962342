"""D-AMP (Metzler, Maleki and Baraniuk) and D-VAMP (Schniter, Rangan and Fletcher), on any channel.

A denoiser is no posterior mean, so its divergence says nothing of its error. Each iteration
measures that error instead, as the variance under which y is likeliest.
"""

import math
from collections import deque
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import brentq

from fastgamp._runtime.arrays import Array
from fastgamp._runtime.calls import Calls, invoke
from fastgamp._runtime.norms import inner, norm, relative
from fastgamp.engine.model import Iterate, Iterates
from fastgamp.engine.problem import Problem
from fastgamp.kernels.block import Belief
from fastgamp.operators.factors.ridge import solver_for
from fastgamp.options import VAMP
from fastgamp.result import Result

# The share of an update that is taken at first, and the least to which oscillation reduces it.
_FIRST_STEP, _LEAST_STEP, _SHORTER = 0.85, 0.1, 0.75
# The divergence is measured again once the noise has changed by this share.
_STALE = 0.05
_MOST_DIVERGENCE = 0.9
# The share of x that counts as error in any case, so that exact recovery can converge.
_OF_X = 1e-4
# The variance that is measured lies between these shares of the size of z.
_LEAST_VAR, _MOST_VAR = 1e-14, 1e6
# Signs carry no scale, so x gets this mean square: that of a photograph with values from 0 to 1.
_POWER = 0.25
_CHANNEL_ROUNDS, _REDUCTION = 3, 1e-2
# Iterations in which the residual must set a record.
_PATIENCE = 40


class _Error:
    """Measures the variance of each entry of x, from how well its A x explains y."""

    def __init__(self, problem: Problem, x: Array) -> None:
        self.problem, self.rows = problem, problem.A.row_energy
        self.unit = problem.channel.z_scale(problem.y) / (self.rows.mean() or 1.0)
        self.is_free = problem.channel.ignores_scale
        if self.is_free:
            noise = np.mean(problem.channel.noise_var) / (self.rows.mean() or 1.0)
            self.unit = inner(x, x) / x.size or max(_POWER, noise)

    def __call__(self, p: Array) -> float:
        def slope(log_var: float) -> float:
            z = self.problem.output(p, self.rows * (self.unit * math.exp(log_var)))
            seen, expected = inner(z.s, self.rows * z.s), inner(z.s_var, self.rows)
            return (seen - expected) / (seen + abs(expected)) if seen + abs(expected) > 0 else -1.0

        if self.is_free and not p.any():
            return self.unit
        low, high = math.log(_LEAST_VAR), math.log(1.0 if self.is_free else _MOST_VAR)
        if slope(high) >= 0 or slope(low) <= 0:
            return self.unit * math.exp(high if slope(high) >= 0 else low)
        return self.unit * math.exp(brentq(slope, low, high, xtol=1e-6))

    def rescaling(self, x: Array, var: float) -> float:
        """The factor that holds x at its size, where y cannot."""
        return math.sqrt(self.unit / (inner(x, x) / x.size + var)) if self.is_free else 1.0


class _Pace:
    """The damping, the divergence and the residual."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.kernel = problem, problem.input
        self.step = _FIRST_STEP if problem.damping is None else 1 - problem.damping
        self.recent: deque[Array] = deque(maxlen=3)
        self.measured_at, self.alpha, self.best, self.idle = math.inf, 0.0, math.inf, 0

    def denoised(self, r: Array, r_var: float) -> tuple[Array, float]:
        kernel: Any = self.kernel
        x = kernel.denoised(r, sigma := math.sqrt(r_var))
        if not abs(self.measured_at / sigma - 1) <= min(_STALE, 2 * self.problem.tol):
            self.alpha = min(max(kernel.divergence(r, sigma, x), 0.0), _MOST_DIVERGENCE)
            self.measured_at = sigma
        return x, self.alpha

    def residual(self, x: Array, var: float) -> float:
        """The move of x over its error, as if undamped. A move back and forth shortens the step."""
        self.recent.append(x)
        if len(self.recent) < 3:
            return 1.0
        earlier, last = self.recent[1] - self.recent[0], x - self.recent[1]
        residual = relative(norm(last) / self.step, math.sqrt(var * x.size) + _OF_X * norm(x))
        self.best, self.idle = (residual, 0) if residual < 0.95 * self.best else (self.best, self.idle + 1)
        if self.problem.damping is None and inner(earlier, last) < -0.3 * norm(earlier) * norm(last):
            self.step = max(_SHORTER * self.step, _LEAST_STEP)
        return residual

    @property
    def is_stuck(self) -> bool:
        return self.idle > _PATIENCE and self.problem.tol > 0


_STUCK = "the denoiser's answers kept moving"
_DIVERGED = "the iterates diverged"


def start(problem: Problem, method: str, options: VAMP | None) -> Iterates:
    if method == "gamp":
        return _amp(problem)
    return _vamp(problem, _linear_step(problem, options or VAMP()))


def _first(problem: Problem) -> Array:
    init = problem.init.x if isinstance(problem.init, Result) else problem.init
    return problem.start().x if init is None else np.array(init, problem.dtype)


def _iterate(
    residual: float, x: Array, var: float, r: Array, r_var: float, z: Belief, p: Array, p_var: Array
) -> Iterate:
    x_var, precision = np.full(x.size, var), np.full(x.size, 1 / r_var)
    return Iterate(residual, x, x_var, z.mean, z.var, p, p_var, r, precision, z.s, z.s_var)


def _amp(problem: Problem) -> Iterates:
    A, x, pace = problem.A, _first(problem), _Pace(problem)
    error, onsager = _Error(problem, x), np.zeros(problem.y.size, problem.dtype)
    while not pace.is_stuck:
        p = A.times(x) - onsager
        p_var = (var := error(p)) * error.rows
        z, rows = problem.output(p, p_var), error.rows / x.size
        precision = inner(z.s_var, rows)
        r, r_var = x + A.adjoint_times(z.s) / precision, inner(z.s, rows * z.s) / precision**2
        r_var = max(r_var, _LEAST_VAR * error.unit)
        if not (precision > 0 and np.isfinite(r).all() and r_var < _MOST_VAR**2 * error.unit):
            return _DIVERGED
        new, alpha = pace.denoised(r, r_var)
        yield _iterate(pace.residual(new, var), new, var, r, r_var, z, p, p_var)
        step = pace.step if len(pace.recent) > 1 else 1.0
        x, onsager = x + step * (new - x), onsager + step * (alpha / precision * error.rows * z.s - onsager)
        factor = error.rescaling(x, var if len(pace.recent) > 1 else 0.5 * var)
        x, onsager = factor * x, factor * onsager
    return _STUCK


def _vamp(problem: Problem, linear_step: Callable[..., Any]) -> Iterates:
    mean, pace = _first(problem), _Pace(problem)
    error = _Error(problem, mean)
    while not pace.is_stuck:
        var = error(p := problem.A.times(mean))
        factor = error.rescaling(mean, var)
        mean, var = factor * mean, factor**2 * var
        move, share, z, p, p_var = linear_step(factor * p, var, error.rows)
        r, r_var = mean + move / share, var * (1 - share) / share
        if not (np.isfinite(r).all() and 0 < r_var < math.inf and var < _MOST_VAR * error.unit):
            return _DIVERGED
        denoised, alpha = pace.denoised(r, r_var)
        # What the denoiser adds to r, without the part that only repeats r's noise.
        update = (denoised - alpha * r) / (1 - alpha)
        # The linear step's answer is the better one: it also agrees with y.
        x, x_var = mean + move, var * (1 - share)
        yield _iterate(pace.residual(x, x_var), x, x_var, r, r_var, z, p, p_var)
        mean = mean + (pace.step if mean.any() else 1.0) * (update - mean)
    return _STUCK


def _linear_step(problem: Problem, options: VAMP) -> Callable[..., Any]:
    """From A·mean and the variance about it: the move of x, and the share of that it removes."""
    A, calls, (m, n) = problem.A.with_even_columns, Calls(), problem.A.shape
    solver = solver_for(A, options.linear_step, A.is_explicit, _REDUCTION)
    ridge, (values, counts), scale = solver.prepared(calls, problem.dtype), solver.measure, A.column_scale[0]
    is_direct = problem.has_equal_rows or (values.size == 1 and counts[0] > m - 0.5)

    def step(ax: Array, var: float, rows: Array, keep: Calls = calls) -> tuple[Any, ...]:
        p, p_var = ax, np.full(m, var * rows.mean())
        for _ in range(1 if is_direct else _CHANNEL_ROUNDS):
            z, cavity = problem.output(p, p_var), (p, p_var)
            # One Gaussian observation of every z that has the effect of the channel.
            s_var = max(z.s_var.mean(), 1e-9 / p_var[0])
            z_var = max(1 / s_var - p_var[0], 1e-9 * p_var[0])
            z_mean = z.mean + z.s * z_var
            ridge.c[0], ridge.e[:] = z_var * scale**2 / var, z_mean - ax
            invoke(ridge.solve)
            fitted = inner(counts, values / (values + ridge.c[0]))
            left = (max(m - counts.sum(), 0.0) + inner(counts, ridge.c[0] / (values + ridge.c[0]))) / m
            p, p_var = z_mean - (ridge.e - ridge.bu) / left, np.full(m, z_var * (1 - left) / left)
        return scale * ridge.u, min(fitted / n, 1 - 1e-9), z, *cavity

    return step
