"""Learns the parameters of the prior and the channel while a sum-product method runs.

Each time that the messages settle, a quasi-Newton step climbs the evidence. The curvature at fixed
messages ignores how they respond, and can be far too low on wide or correlated matrices: BFGS
updates correct it.
"""

import math
from collections import deque
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from fastgamp._families.knobs import as_learned, knobs_of, positions, turned
from fastgamp._runtime.arrays import Array
from fastgamp._runtime.norms import norm, relative
from fastgamp.engine.problem import Iterate, Iterates, Problem
from fastgamp.learning.evidence import Side
from fastgamp.learning.first_model import first_model
from fastgamp.result import Result

# In factors of e: the longest step, and the farthest from the start that a parameter goes.
_LONGEST_STEP, _FARTHEST = 2.5, 60.0
# Over a longer move the evidence is far from quadratic, and a secant misleads the steps after it.
_LONGEST_SECANT = 1.0
# A step of this length changes the model beyond doubt, however unsettled the messages.
_LONG = 0.7
# The gain in nats of a move by a twentieth of a standard error. A larger one matters.
_SLIGHT_GAIN = 1e-3
# A relative change of s in one iteration, above which the misfit is not yet the noise.
_DRIFT = 0.03
# Noise below this share of y's variance is rounding, and is followed no further.
_ROUNDING = 1e-18
# While the noise falls by more factors of e than this, smaller effects may still come to light.
_FALLING = 0.3
# A warm start is for other data if its squared misfit exceeds its own forecast by this factor.
_MISFIT = 4.0


def start(problem: Problem) -> list[Side]:
    """Move to the first model, or to that of a warm start that fits these data."""
    first = first_model(problem)
    problem.adopt(*first)
    sides = [Side.around(problem, not k, first[k]) for k in range(2) if problem.knobs[k]]
    if isinstance(init := problem.init, Result):
        earlier = init.prior, init.channel
        models = list(map(as_learned, problem.guess, problem.knobs, earlier))
        if None not in models and _fits(problem, init, models[1]):
            problem.adopt(*models)
        else:
            # Magnitudes leave x itself hard to find, so there it is worth keeping.
            problem.init = init.x if problem.channel.is_even else None
    return sides


def _fits(problem: Problem, init: Result, channel: Any) -> bool:
    """Whether E|s|² = E τs about holds, as where a model predicts y as well as it claims."""
    if init.mode != problem.mode or init.p is None:
        return False
    p = problem.A.times(np.array(init.x, problem.dtype)) - init.s * init.p_var
    z = channel.bind(problem.y, problem.mode, problem.is_complex)(p, init.p_var)
    return relative(norm(z.s) ** 2, z.s_var.sum()) < _MISFIT


def alongside(problem: Problem, sides: list[Side], iterates: Iterates) -> Iterates:
    """A method's iterates, with a step of the parameters each time that they have settled."""
    climber, effect = _Climber(problem, sides), 1.0
    waited, patience, target, retreats = 0, 12, 0.05, 0
    s = getattr(problem.init, "s", 0.0)
    rounding = _ROUNDING * problem.channel.z_scale(problem.y)
    while retreats < 6:
        try:
            current = next(iterates)
        except StopIteration as stop:
            return str(stop.value)
        if current is None:
            yield None
            continue
        waited, residual = waited + 1, current.residual
        drift, s = relative(norm(current.s - s), norm(current.s)), current.s.copy()
        if waited == 1 and climber.steps:
            # The jump in the residual measures the last step; the next must stand out from it.
            # Far from the top, a rough slope will do.
            share = 0.3 if climber.length > _LONG and not climber.overshoots else 0.03
            target = min(0.05, max(share * residual, 0.1 * problem.tol))
        overdue = waited >= patience
        lost = overdue and residual > 0.3 and climber.can_retreat
        due = not lost and (residual <= target or (overdue and residual < math.inf))
        is_done = False
        if due:
            effect, matters = climber.propose(current, trusted=residual <= 5 * target)
            if climber.ran_away:
                return "the noise grew without bound, as it can under an improper prior"
            is_exact = current.s_var.mean() * rounding > 1
            is_done = is_exact or not (matters or drift > _DRIFT)
        current.residual = max(residual, effect, 0.0 if is_done else 2 * problem.tol)
        yield current
        is_slight = climber.length < _LONG or problem.channel.is_even
        if due and residual > target and effect < residual and is_slight:
            # A step that is lost in the messages' own error would only restart their damping.
            climber.skip()
            waited = 1
        elif due or lost:
            climber.take() if due else climber.retreat()
            waited, patience, retreats = 0, patience + 2 * overdue, retreats + lost
    return "learning led to parameters at which it does not settle"


class _Climber:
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
        effect = max(side.effect(at, part) for side, part in self._parts(full * units))
        scales = free & ~self._is_location
        if np.mean(at.s_var * at.p_var) < 0.5 and np.any(
            _newton(slope, curvature, scales, 1.0)[self._is_noise] < -_FALLING
        ):
            # Most of the misfit is booked as noise, which is still falling. A slab that closed in
            # on the effects found so far would leave no room for smaller ones.
            free = scales
        self._move = units * _newton(slope, curvature, free, self.radius)
        return effect, bool(matters)

    def _judge_last_move(self, slope: Array, trusted: bool) -> None:
        before, after, length = self._slope @ self._move, slope @ self._move, self.length
        self.overshoots += bool(after < 0 and length > _LONG)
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
        return norm(self._move / self._units)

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
        for _ in range(60):
            models: list[Any] = list(now)
            try:
                for side, part in self._parts(self._move):
                    models[not side.is_prior] = turned(now[not side.is_prior], side.knobs, part)
                return self.problem.adopt(*models)
            except ValueError:
                self._move = 0.5 * self._move
        return self.problem.adopt(*now)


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
    along, move = axes.T @ slope[free], np.zeros(slope.size)
    # In the log of a variance that is too large, Newton's step d overshoots log(1 + d).
    lengths = np.log1p(np.abs(along) / np.maximum(values, 1e-12))
    move[free] = axes @ (np.sign(along) * np.minimum(lengths, radius))
    return move
