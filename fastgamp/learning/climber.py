"""Quasi-Newton steps up the evidence.

The curvature at fixed messages ignores how they respond, and can be far too low on wide or
correlated matrices: BFGS updates correct it.
"""

from collections import deque
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from fastgamp._families.knobs import knobs_of, positions, turned
from fastgamp._runtime.arrays import Array
from fastgamp._runtime.norms import norm
from fastgamp.engine.model import Iterate
from fastgamp.engine.problem import Problem
from fastgamp.learning.evidence import Side

# In factors of e: the longest step, and the farthest from the start that a parameter goes.
_LONGEST_STEP, _FARTHEST = 2.5, 60.0
# Over a longer move the evidence is far from quadratic, and a secant misleads the steps after it.
_LONGEST_SECANT = 1.0
# A step of this length changes the model beyond doubt, however unsettled the messages.
LONG = 0.7
# The gain in nats of a move by a twentieth of a standard error. A larger one matters.
_SLIGHT_GAIN = 1e-3
# That of a tenth of a standard error. Several mixtures stay put once it is all that the average
# parameter has left: along their ridges, gains like it go on for hundreds of steps.
_IDLE_GAIN = 5e-3
# In nats, well below the hyperprior's curvature.
_LEAST_DAMPING = 0.04
# While the noise falls by more factors of e than this, smaller effects may still come to light.
_FALLING = 0.3
# A move that makes the model invalid is halved, at most this many times.
_MOST_HALVINGS = 60


class Climber:
    """Limited-memory BFGS in a trust region, from slopes alone."""

    def __init__(self, problem: Problem, sides: list[Side]) -> None:
        self.problem, self.sides, self.steps, self.radius = problem, sides, 0, 1.0
        self._cuts = np.cumsum([len(side.knobs) for side in sides])[:-1]
        kinds = [(side.is_prior, knob.scale) for side in sides for knob in side.knobs]
        self._is_location = np.array([scale == "linear" for _, scale in kinds])
        self._is_noise = np.array([kind == (False, "log") for kind in kinds])
        self._pairs: deque[tuple[Array, Array]] = deque(maxlen=12)
        self._move = self._slope = np.zeros(len(kinds))
        self._units = np.ones(len(kinds))
        self._trusted, self.overshoots, self.ran_away = False, 0, False
        self._is_unit = np.arange(len(kinds)) == _arbitrary_scale(problem)
        # A mixture's components can stand in for each other, so several leave many axes flat.
        self._has_ridges = len({k.part for k in problem.knobs[0] if k.entry is not None}) > 1

    def _parts(self, values: Array) -> Any:
        return zip(self.sides, np.split(values, self._cuts), strict=True)

    def propose(self, at: Iterate, trusted: bool) -> tuple[float, bool]:
        """Choose the next move.

        Returns the effect of one that the radius did not shorten, and whether it matters.
        """
        # A location that is far out gathers pace.
        units = np.concatenate([side.units(at) for side in self.sides])
        units = np.maximum(units, np.abs(self._move) * self._is_location)
        pieces = [side.derivatives(at, part) for side, part in self._parts(units)]
        slopes, blocks = zip(*pieces, strict=True)
        slope, curvature = np.concatenate(slopes), block_diag(*blocks)
        if self.steps:
            self._judge_last_move(slope / units, trusted and self._trusted)
        for move, fall in self._pairs:
            curvature = _updated(curvature, move / units, fall * units)
        self._slope, self._units, self._trusted = slope / units, units, trusted

        offsets = np.concatenate([positions(s.model, s.knobs) - s.centre for s in self.sides])
        free = self._is_location | (np.abs(offsets) < _FARTHEST) | (slope * offsets < 0)
        self.ran_away = bool(np.any(self._is_noise & ~free & (offsets > 0)))
        free &= ~self._is_unit
        full = _newton(slope, curvature, free, 1.0)
        matters = slope @ full > 2 * _SLIGHT_GAIN and np.abs(full).max() > self.problem.tol
        if self._has_ridges and trusted and slope @ full < 2 * _IDLE_GAIN * free.sum():
            self.skip()
            return 0.0, False
        effect = max(side.effect(at, part) for side, part in self._parts(full * units))
        scales = free & ~self._is_location
        if np.mean(at.s_var * at.p_var) < 0.5 and np.any(
            _newton(slope, curvature, scales, 1.0)[self._is_noise] < -_FALLING
        ):
            # Most of the misfit is booked as noise, which is still falling. A slab that closed in
            # on the effects found so far would leave no room for smaller ones.
            free = scales
        self._move = units * _newton(slope, curvature, free, self.radius)
        if self._has_ridges:
            self._shorten(slope, curvature, free)
        return effect, bool(matters)

    def _shorten(self, slope: Array, curvature: Array, free: Array) -> None:
        """Levenberg's damping. A bound on each axis alone is too weak where many are flat."""
        values, axes = np.linalg.eigh(curvature[np.ix_(free, free)])
        along, damping = axes.T @ slope[free], _LEAST_DAMPING
        while self.length > self.radius:
            move = axes @ _along_axes(along, values + damping, self.radius)
            self._move[free], damping = self._units[free] * move, 2 * damping

    def _judge_last_move(self, slope: Array, trusted: bool) -> None:
        before, after, length = self._slope @ self._move, slope @ self._move, self.length
        self.overshoots += bool(after < 0 and length > LONG)
        if after < -0.7 * before:
            self.radius = max(0.5 * length, 0.25 * self.radius, 1e-3)
        elif after > 0:
            self.radius = max(self.radius, 2 * length)
        # Long steps give no secants, so only a limit that shrinks can end a cycle of them.
        self.radius = min(self.radius, _LONGEST_STEP / (1 + self.overshoots / 4))
        if trusted and 1e-12 < length < _LONGEST_SECANT:
            self._pairs.append((self._move, self._slope - slope))

    @property
    def length(self) -> float:
        """That of the move. Of several mixtures, only the one that moves farthest counts."""
        if not self._has_ridges:
            return norm(self._move / self._units)
        longest = [
            np.bincount([knob.part for knob in side.knobs], move**2).max()
            for side, move in self._parts(self._move / self._units)
        ]
        return float(np.sqrt(sum(longest)))

    @property
    def can_retreat(self) -> bool:
        return self._trusted and self.length > 0.05

    def retreat(self) -> None:
        """Take back most of a move after which the messages did not settle."""
        kept, self._move = 0.3 * self._move, -0.7 * self._move
        self.take()
        self._move = kept
        self.radius = self.length

    def skip(self) -> None:
        self._move = np.zeros_like(self._move)

    def take(self) -> None:
        self.steps += 1
        now = self.problem.prior, self.problem.channel
        for _ in range(_MOST_HALVINGS):
            models: list[Any] = list(now)
            try:
                for side, part in self._parts(self._move):
                    models[not side.is_prior] = turned(now[not side.is_prior], side.knobs, part)
                self.problem = self.problem.with_models(*models)
                break
            except ValueError:
                self._move = 0.5 * self._move
        self.sides = [side._replace(problem=self.problem) for side in self.sides]


def _arbitrary_scale(problem: Problem) -> int:
    """The knob that stays, since labels cannot tell x from a multiple with more noise; or -1."""
    (prior, channel), (own, others) = problem.guess, problem.knobs
    scales = [k for k, knob in enumerate(own) if knob.scale == "log"]
    fixed = [knob for knob in knobs_of(prior, problem.is_complex) if knob not in own]
    sets_scale = any(
        knob.scale == "log" or (knob.scale == "linear" and position)
        for knob, position in zip(fixed, positions(prior, fixed), strict=True)
    )
    return scales[0] if channel.ignores_scale and others and scales and not sets_scale else -1


def _updated(curvature: Array, move: Array, fall: Array) -> Array:
    """The BFGS update, with Powell's damping for where the evidence is not concave."""
    image = curvature @ move
    expected, seen = move @ image, move @ fall
    mix = 1.0 if seen >= 0.2 * expected else 0.8 * expected / (expected - seen)
    fall = mix * fall + (1 - mix) * image
    return curvature + np.outer(fall, fall) / (move @ fall) - np.outer(image, image) / expected


def _newton(slope: Array, curvature: Array, free: Array, radius: float) -> Array:
    """Newton's step in the `free` knobs, no longer than `radius` along any axis."""
    values, axes = np.linalg.eigh(curvature[np.ix_(free, free)])
    move = np.zeros(slope.size)
    move[free] = axes @ _along_axes(axes.T @ slope[free], values, radius)
    return move


def _along_axes(slopes: Array, curvatures: Array, radius: float) -> Array:
    # In the log of a variance that is too large, Newton's step d overshoots log(1 + d).
    lengths = np.log1p(np.abs(slopes) / np.maximum(curvatures, 1e-12))
    return np.sign(slopes) * np.minimum(lengths, radius)
