"""Learns the parameters of the prior and the channel while a sum-product method runs.

Where the messages have settled, the slope of the log-evidence in a parameter is that of Σ log_z
with the messages held fixed. So its zeros are the fixed points of expectation-maximisation, and a
model needs to supply nothing but its kernel. The curvature of Σ log_z ignores how the messages
respond, and can be far too low on wide or correlated matrices: BFGS updates correct it.
"""

import math
from collections import deque
from itertools import combinations
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from fastgamp._arrays import Array, quotient
from fastgamp._norms import norm, relative
from fastgamp.kernels.block import Belief
from fastgamp.solvers.knobs import Knob, turned
from fastgamp.solvers.problem import Iterate, Iterates, Problem

_DIFFERENCE, _LONGEST_STEP, _FARTHEST = 1e-3, 2.5, 60.0
# Over a longer move the evidence is far from quadratic, and a secant misleads the steps after it.
_LONGEST_SECANT = 1.0


def start(problem: Problem) -> None:
    """Go back to the given parameters, with a prior of the wrong scale brought to that of y."""
    offsets = [np.zeros(len(knobs)) for knobs in problem.knobs]
    problem.adopt(offsets)
    scales = np.array([k.scale == "log" for k in problem.knobs[0]])
    if not scales.any() or problem.init is not None or problem.channel.ignores_scale:
        return

    def log_excess(offset: float) -> float:
        prior = turned(problem.prior, problem.knobs[0], offset * scales)
        var = prior.mean_and_var(problem.A.shape[1], problem.is_complex)[1]
        return math.log(np.mean(var / problem.data_var, where=np.isfinite(var)) or 1.0)

    excess = log_excess(0.0)
    power = log_excess(1.0) - excess
    if abs(excess) > 0.7 and abs(power) > 0.5:
        prior = turned(problem.prior, problem.knobs[0], -excess / power * scales)
        problem.first_model = prior, problem.channel
        problem.adopt(offsets)


def alongside(problem: Problem, iterates: Iterates) -> Iterates:
    """A method's iterates, with a step of the parameters each time that they have settled."""
    sides = [_Side(problem, is_prior) for is_prior in (True, False) if problem.knobs[not is_prior]]
    climber, effect = _Climber(sides), 1.0
    waited, patience, target, retreats = 0, 12, 0.05, 0
    while retreats < 6:
        try:
            current = next(iterates)
        except StopIteration as stop:
            return str(stop.value)
        if current is None:
            yield None
            continue
        waited, residual = waited + 1, current.residual
        if waited == 1 and climber.steps:
            # The jump in the residual measures the last step; the next must stand out from it.
            target = min(0.05, max(0.03 * residual, 0.1 * problem.tol))
        overdue = waited >= patience
        lost = overdue and residual > 0.3 and climber.can_retreat
        due = not lost and (residual <= target or (overdue and residual < math.inf))
        if due:
            effect = climber.propose(current, trusted=residual <= 5 * target)
        current.residual = max(residual, effect if due else max(effect, 2 * problem.tol))
        yield current
        if due and residual > target and effect < residual:
            # A step that is lost in the messages' own error would only restart their damping.
            climber.skip()
            waited = 1
        elif due or lost:
            climber.take() if due else climber.retreat()
            waited, patience, retreats = 0, patience + 2 * overdue, retreats + lost
    return "learning led to parameters at which it does not settle"


class _Side:
    """The prior or the channel, as a function of its offsets."""

    def __init__(self, problem: Problem, is_prior: bool) -> None:
        self.problem, self.is_prior = problem, is_prior
        self.knobs: list[Knob] = problem.knobs[not is_prior]
        self.start = problem.first_model[not is_prior]

    @property
    def offsets(self) -> Array:
        return self.problem.offsets[not self.is_prior]

    def belief(self, at: Iterate, move: Array) -> Belief | None:
        """The belief after a move, or None if the move makes the model invalid."""
        problem = self.problem
        try:
            model = turned(self.start, self.knobs, self.offsets + move)
        except (ValueError, OverflowError):
            return None
        if self.is_prior:
            kernel = model.bind(at.r.size, problem.mode, problem.is_complex)
            return problem.bounded(kernel(at.r, at.precision))
        return model.bind(problem.y, problem.mode, problem.is_complex)(at.p, at.p_var)

    def derivatives(self, at: Iterate) -> tuple[Array, Array]:
        """The slope of Σ log_z and its curvature, made positive, by finite differences."""
        size = len(self.knobs)
        here, probes = self.belief(at, np.zeros(size)), _DIFFERENCE * np.eye(size)

        def gain(move: Array) -> float:
            there = self.belief(at, move)
            return math.nan if there is None or here is None else np.sum(there.log_z - here.log_z)

        up, down = (np.array([gain(sign * probe) for probe in probes]) for sign in (1, -1))
        hessian = np.diag(up + down)
        for i, j in combinations(range(size), 2):
            hessian[i, j] = hessian[j, i] = gain(probes[i] + probes[j]) - up[i] - up[j]
        if not np.isfinite(hessian).all():
            return np.zeros(size), np.eye(size)
        # A hyperprior of at most a third of a nat per e-fold settles what the data leave open.
        leash = np.sqrt(9 + self.offsets**2)
        slope = (up - down) / (2 * _DIFFERENCE) - self.offsets / (3 * leash)
        # Correlated columns move together with a mean, so it starts from EM's bound on curvature.
        stiffness = np.zeros(size)
        for k, knob in enumerate(self.knobs):
            if self.is_prior and knob.scale == "linear":
                there: Any = self.belief(at, probes[k])
                moves = np.abs(there.mean - at.x) ** 2
                stiffness[k] = (
                    quotient(moves, at.x_var + 1e-3 * at.x_var.mean()).sum() / _DIFFERENCE**2
                )
        values, axes = np.linalg.eigh(hessian / _DIFFERENCE**2)
        return slope, (axes * np.abs(values)) @ axes.T + np.diag(3 / leash**3 + stiffness)

    def effect(self, at: Iterate, move: Array) -> float:
        """The relative change that a move makes to the means and deviations."""
        mean, var = (at.x, at.x_var) if self.is_prior else (at.z, at.z_var)
        after = self.belief(at, move)
        if after is None:
            return 1.0
        change = math.hypot(norm(after.mean - mean), norm(np.sqrt(after.var) - np.sqrt(var)))
        floor = self.problem.negligible[not self.is_prior]
        return relative(change, norm(mean) + var.sum() ** 0.5 + floor)


class _Climber:
    """Limited-memory BFGS in a trust region, from slopes alone."""

    def __init__(self, sides: list[_Side]) -> None:
        self.sides, self.steps, self.radius = sides, 0, 1.0
        self._cuts = np.cumsum([len(side.knobs) for side in sides])[:-1]
        self._pairs: deque[tuple[Array, Array]] = deque(maxlen=12)
        self._move = self._slope = np.zeros(0)
        self._trusted = False

    def propose(self, at: Iterate, trusted: bool) -> float:
        """Choose the next move, and return the effect of one that the radius did not shorten."""
        slopes, blocks = zip(*(side.derivatives(at) for side in self.sides), strict=True)
        slope, curvature = np.concatenate(slopes), block_diag(*blocks)
        if self.steps:
            self._judge_last_move(slope, trusted and self._trusted)
        for move, fall in self._pairs:
            # Powell's damping keeps the curvature positive where the evidence is not concave.
            image = curvature @ move
            expected, seen = move @ image, move @ fall
            mix = 1.0 if seen >= 0.2 * expected else 0.8 * expected / (expected - seen)
            fall = mix * fall + (1 - mix) * image
            curvature += np.outer(fall, fall) / (move @ fall) - np.outer(image, image) / expected
        offsets = np.concatenate([side.offsets for side in self.sides])
        slope = np.where((np.abs(offsets) >= _FARTHEST) & (slope * offsets > 0), 0, slope)
        values, axes = np.linalg.eigh(curvature)
        along = axes.T @ slope

        def move_within(radius: float) -> Array:
            # In the log of a variance that is too large, Newton's step d overshoots log(1 + d).
            lengths = np.log1p(np.abs(along) / np.maximum(values, 1e-12))
            move = axes @ (np.sign(along) * np.minimum(lengths, radius))
            return np.clip(offsets + move, -_FARTHEST, _FARTHEST) - offsets

        self._move, self._slope, self._trusted = move_within(self.radius), slope, trusted
        parts = zip(self.sides, np.split(move_within(1.0), self._cuts), strict=True)
        return max(side.effect(at, part) for side, part in parts)

    def _judge_last_move(self, slope: Array, trusted: bool) -> None:
        before, after, length = self._slope @ self._move, slope @ self._move, norm(self._move)
        if after < -0.7 * before:
            self.radius = max(0.5 * length, 0.25 * self.radius, 1e-3)
        elif after > 0:
            self.radius = min(max(self.radius, 2 * length), _LONGEST_STEP)
        if trusted and 1e-12 < length < _LONGEST_SECANT:
            self._pairs.append((self._move, self._slope - slope))

    @property
    def can_retreat(self) -> bool:
        return self._trusted and norm(self._move) > 0.05

    def retreat(self) -> None:
        """Take back most of a move after which the messages did not settle."""
        kept, self._move = 0.3 * self._move, -0.7 * self._move
        self.take()
        self._move, self.radius = kept, norm(kept)

    def skip(self) -> None:
        self._move = np.zeros_like(self._move)

    def take(self) -> None:
        self.steps += 1
        for _ in range(60):
            parts = zip(self.sides, np.split(self._move, self._cuts), strict=True)
            offsets = list(self.sides[0].problem.offsets)
            for side, part in parts:
                offsets[not side.is_prior] = side.offsets + part
            try:
                self.sides[0].problem.adopt(offsets)
            except ValueError:
                self._move = 0.5 * self._move
            else:
                return
