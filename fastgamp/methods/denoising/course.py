"""Damps the updates, judges when they have settled, and finds the denoiser's best strength.

A denoiser is tuned to look good on its own, and most do better here if they are told of a little
less noise than there is. The measured error shows whether this one does.
"""

import copy
import math
from collections.abc import Generator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from fastgamp._runtime.arrays import Array
from fastgamp._runtime.norms import inner, norm, relative
from fastgamp.engine import stopping
from fastgamp.engine.model import Iterate, Iterates
from fastgamp.engine.problem import Problem
from fastgamp.methods.denoising import updates
from fastgamp.methods.denoising.error import Error
from fastgamp.options import VAMP
from fastgamp.priors import Denoiser

# The share of an update that is taken at first, and the least to which oscillation reduces it.
_FIRST_STEP, _LEAST_STEP = 0.85, 0.02
# An update swings if it undoes this share of the last. If not, the step grows by this factor.
_SWING, _RECOVERY = 0.3, 1.15
# The divergence is measured again once the noise has changed by this share.
_STALE = 0.05
_MOST_DIVERGENCE = 0.9
# The share of x that counts as error in any case, so that exact recovery can converge.
_OF_X = 1e-4
# Factors on sigma. A weaker one is kept if it settles within so many iterations, with this share
# of the error; it is given up at once if the error rises by the last factor.
_WEAKER, _TRIAL, _GAIN, _LOSS = (0.9, 0.8), 12, 0.995, 1.05
_STEEP = 0.9
# So many more iterations are worth taking, while each leaves less than this share of the error.
_POLISH, _STILL_FALLING = 8, 0.997
# After so many iterations without progress the strength rises by this factor, up to the last.
_PATIENCE, _STRONGER, _STRONGEST = 10, 1.1, 1.5
# The search for a strength goes by the default tolerance, however fine the solve's own.
_SETTLED = Denoiser.tolerance
_KEPT_MOVING = "the denoiser's answers kept moving"
# The iterations in a move, and how many times a change of the error counts beside a jitter.
_WINDOW, _OF_GROWTH = 3, 3.0


class _Visit(NamedTuple):
    message: Array
    step: float
    var: float


class _Course:
    """Its arrays are replaced and never changed, so a shallow copy can be returned to."""

    last: Iterate

    def __init__(self, problem: Problem, update: Any) -> None:
        self.problem, self.update, self.state = problem, update, update.first
        self.step = _FIRST_STEP if problem.damping is None else 1 - problem.damping
        self.strength, self.measured_at, self.alpha = 1.0, math.inf, 0.0
        self.defect: Array | None = None
        self.recent: tuple[_Visit, ...] = ()
        self.least, self.least_var, self.idle = math.inf, math.inf, 0.0

    def denoise(self, r: Array, r_var: float) -> tuple[Array, float]:
        kernel: Any = self.problem.input
        x = kernel.denoised(r, sigma := self.strength * math.sqrt(r_var))
        if not abs(self.measured_at / sigma - 1) <= min(_STALE, 2 * self.problem.tol):
            self.alpha = min(max(kernel.divergence(r, sigma, x), 0.0), _MOST_DIVERGENCE)
            self.measured_at = sigma
        return x, self.alpha

    def advance(self) -> Iterate:
        self.last, new = self.update(self.state, self.denoise)
        defect = new[0] - self.state[0]
        step = self._paced(defect) if self.state[0].any() else 1.0
        self.recent = (_Visit(self.state[0], step, self.var), *self.recent[: 2 * _WINDOW - 1])
        self.last.residual = residual = self._residual(defect)
        self.state = self.update.blended(self.state, new, step)
        self.idle += min(max(2 * step, 0.25), 1.0)
        if residual < 0.95 * self.least or self.var < 0.9 * self.least_var:
            self.least, self.least_var = min(residual, self.least), min(self.var, self.least_var)
            self.idle = 0
        return self.last

    @property
    def var(self) -> float:
        return float(self.last.x_var[0])

    def _residual(self, defect: Array) -> float:
        """The drift of the message and of its error in an iteration, over that error.

        Two moves in a row have their drift in common, but not their jitter. So their product looks
        through a jitter, which is forgiven if it is less than the error.
        """
        x, recent = self.last.x, self.recent
        error, ahead = (
            math.sqrt(self.var * x.size) + _OF_X * norm(x),
            recent[0].message + recent[0].step * defect,
        )

        def growth(span: int) -> float:
            return abs(math.sqrt(self.var * x.size) - math.sqrt(recent[span].var * x.size)) / span

        drift = max(norm(defect), growth(1)) if len(recent) > 1 else error
        if len(recent) == 2 * _WINDOW and norm(defect) < error:
            middle, steps = recent[_WINDOW - 1].message, sum(visit.step for visit in recent) / 2
            shared = math.sqrt(max(inner(ahead - middle, middle - recent[-1].message), 0.0)) / steps
            drift = min(drift, max(shared, _OF_GROWTH * growth(2 * _WINDOW - 1)))
        return min(relative(drift, error), 1.0)

    def _paced(self, defect: Array) -> float:
        """After a swing, the step that would have ended it. Otherwise the step slowly recovers.

        What A measures well and the denoiser lets pass, such as the mean, swings by n/m - 1.
        """
        if self.problem.damping is None and self.defect is not None:
            echo = inner(defect, self.defect) / (inner(self.defect, self.defect) or 1.0)
            self.step *= 1 / (1 - echo) if echo < -_SWING else _RECOVERY if echo > 0.5 else 1.0
            self.step = min(max(self.step, _LEAST_STEP), _FIRST_STEP)
        self.defect = defect
        return self.step

    def with_strength(self, strength: float) -> "_Course":
        other = copy.copy(self)
        other.strength, other.defect, other.least, other.idle = strength, None, math.inf, 0
        other.recent, other.measured_at = (), math.inf
        return other


def start(problem: Problem, method: str, options: VAMP | None) -> Iterates:
    """A starting x may already agree with y, and so hide its error. Only a message can be used."""
    init: Any = problem.init
    error = Error(problem, getattr(init, "x", init))
    update: Any = (
        updates.AMP(problem, error)
        if method == "gamp"
        else updates.VAMP(problem, error, (options or VAMP()).linear_step)
    )
    course = _Course(problem, update)
    if getattr(init, "r_var", None) is not None and init.mode == problem.mode:
        r, r_var = np.array(init.r, problem.dtype), float(np.mean(init.r_var))
        if np.isfinite(r).all() and 0 < r_var < math.inf:
            course.state = update.after(r, r_var, *course.denoise(r, r_var), init)
    elif problem.channel.is_mostly_even:
        # Magnitudes pull nowhere from 0, and hardly any start agrees with them.
        course.state = problem.start().x, *course.state[1:]
    return _iterates(course)


def _iterates(course: _Course) -> Iterates:
    tol = course.problem.tol
    try:
        while course.advance().residual > max(tol, _SETTLED):
            yield course.last
            if course.idle > _PATIENCE and course.strength < _STRONGEST:
                course = course.with_strength(_STRONGER * course.strength)
            elif course.idle > 2 * _PATIENCE and tol:
                return _KEPT_MOVING
        if course.strength == 1:
            course = yield from _weakened(course)
        for _ in range(_POLISH):
            if course.var > _STILL_FALLING * course.recent[1].var:
                break
            yield _not_final(course)
            course.advance()
        yield course.last
        while course.idle <= 4 * _PATIENCE or not tol:
            yield course.advance()
    except updates.Diverged:
        return stopping.message(stopping.DIVERGED, 0)
    return _KEPT_MOVING


def _not_final(course: _Course) -> Iterate:
    return replace(course.last, residual=max(course.last.residual, 1.01 * course.problem.tol))


def _weakened(course: _Course) -> Generator[Iterate, None, _Course]:
    first = course.var
    for strength in _WEAKER:
        if not (better := (yield from _trial(course, strength))):
            # Where the error depends much on the strength, the least may lie between the two.
            if course.var < _STEEP * first:
                better = yield from _trial(course, 0.5 * (strength + course.strength))
            return better or course
        course = better
    return course


def _trial(best: _Course, strength: float) -> Generator[Iterate, None, _Course | None]:
    """Meanwhile the answer stays the best so far, and is not yet final."""
    course, tol = best.with_strength(strength), best.problem.tol
    for _ in range(_TRIAL):
        yield _not_final(best)
        if course.advance().residual <= max(tol, _SETTLED):
            return course if course.var < _GAIN * best.var else None
        if course.var > _LOSS * best.var:
            break
    return None
