"""Adaptive damping and acceleration, shared by the message-passing methods."""

import math
from collections import deque
from collections.abc import Callable, Sequence
from itertools import count, repeat

import numpy as np

from fastgamp._runtime.arrays import Array
from fastgamp._runtime.norms import inner, norm, relative
from fastgamp.engine.anderson import Anderson
from fastgamp.engine.problem import Defect, Problem

State = Sequence[Array]
GAVE_UP = "no amount of damping made it settle"
# A failure to extrapolate may also be a slow passage, which a still shorter step would prolong.
_LEAST_FOR_HIDDEN = 0.3
# After this many slow iterations in one direction, one step covers that many.
_PASSAGE, _LEAP = 6, 30.0


def blend(old: Array, new: Array, step: float) -> Array:
    return new if step == 1 else old + step * (new - old)


class Relaxation:
    """Decides how far to move from a state towards its update. The step is 1 - damping.

    With a fixed damping it does nothing more. Otherwise:

    - a blow-up halves the step and returns to the best state so far;
    - an oscillation that makes no progress shortens the step where it stands;
    - slow progress near a fixed point brings in Anderson acceleration, which rests for longer
      each time that it fails.

    `variances` lists the parts of the state that must not become negative. Where an iteration is
    `costly`, acceleration comes in sooner.
    """

    def __init__(
        self, problem: Problem, variances: Sequence[int], step: float = 1.0, costly: bool = False
    ) -> None:
        self.problem, self.variances = problem, variances
        # Anderson's memory, and the fall of the residual over five iterations that is too slow.
        self.memory, self.slow = (15, 0.02) if costly else (8, 0.4)
        # Costly methods have steep maps, on which a large residual is no sign of divergence.
        self._harmless = 100.0 if costly else 1.0
        # Only a problem that is not convex can have a phase transition to wait for.
        self._patience = 30 if problem.is_convex else math.inf
        self.adapts = problem.damping is None
        self.step = step if problem.damping is None else 1 - problem.damping
        self.variance_step = self._first_step = self.step
        # A discrete prior turns an early error into a certainty, unless beliefs harden slowly.
        self._gentle = 120 if self.adapts and costly and problem.prior.is_discrete else 0
        if self._gentle:
            self.step = self.variance_step = 0.05
        self._input = problem.input
        self._best_state: State | None = None
        self._best = self._record = math.inf
        self._largest_move = 0.0
        self._recent: deque[float] = deque(maxlen=6)
        self._recent_spreads: deque[float] = deque(maxlen=4)
        self._direction: Array | None = None
        self._anderson: Anderson | None = None
        self._scales = (1.0, 1.0)
        self._count = self._stalls = self._failures = self._rest_until = 0
        self._stalled, self._passage, self._misled = 0.0, 0, False
        self._spreads: list[float] = []

    @property
    def exhausted(self) -> bool:
        return self.adapts and self.step < 2e-3

    def towards(self, state: State, target: State, defect: Defect) -> State:
        """The next state, where damping is a plain blend with the undamped update."""

        def update() -> State:
            steps = (self.variance_step if k in self.variances else self.step for k in count())
            return list(map(blend, state, target, steps))

        return self.advance(state, defect, update)

    def advance(self, state: State, defect: Defect, update: Callable[[], State]) -> State:
        """The next state. `update` makes the damped update with the current steps."""
        state = self._advance(state, defect, update)
        if self._input is not self.problem.input:
            # Learning has changed the map, so residuals so far are no standard for it.
            self._input, self._anderson = self.problem.input, None
            self._best = self._record = math.inf
            self._count = self._failures = self._rest_until = 0
            self.step = min(self._first_step, 1.1 * self.step)
        return state

    def _advance(self, state: State, defect: Defect, update: Callable[[], State]) -> State:
        if not self.adapts:
            return update()
        if self._gentle:
            self._gentle -= 1
            self.step = self.variance_step = max(0.05, self._first_step / 1.1**self._gentle)
            return update()
        self._count += 1
        residual = defect.of_means if self.problem.is_convex else defect.residual
        self._recent.append(residual)
        self._spreads.append(defect.spread)
        self._recent_spreads.append(defect.spread)
        if self._blew_up(defect, residual) and self._best_state is not None:
            if self._anderson is None:
                self.step = self.variance_step = 0.5 * self.step
            self._rest()
            self._best = math.inf
            return self._best_state
        if self._best_state is None or residual < min(self._best, 0.5):
            self._best, self._best_state = residual, state
        steady = self._is_steady(defect.x)
        self._watch_progress(residual, steady)
        # A convex problem's variances jump with the support and cannot move its minimiser, so
        # slowing them breaks a cycle at no cost.
        cycling = self.problem.is_convex and defect.of_means > 1e-5
        self.variance_step = self.step * (0.8 / (1 + self._stalls) ** 2 if cycling else 1)
        is_passing = self._misled and steady and residual >= self._recent[0]
        if is_passing and self._anderson is None:
            return self._passing(state, update())
        self._passage = 0
        return self._accelerated(defect, update())

    def _passing(self, state: State, update: State) -> State:
        """Hurry away from a near miss of a fixed point, back to which Anderson would lead."""
        self._passage += 1
        self._rest_until = max(self._rest_until, self._count + 2 * _PASSAGE)
        if self._passage % _PASSAGE or self._recent[-1] > 1.2 * self._recent[0]:
            return update
        return self._kept_positive([*map(blend, state, update, repeat(_LEAP))], update)

    def _kept_positive(self, state: State, update: State) -> State:
        for k in self.variances:
            np.clip(state[k], 0.25 * update[k], 4 * update[k], out=state[k])
        return state

    def _blew_up(self, defect: Defect, residual: float) -> bool:
        move = norm(defect.x)
        if self._count <= 2 and move < math.inf:
            self._largest_move = max(self._largest_move, move, self.problem.x_scale)
        floor = self._harmless if self._anderson is None else 1e-9
        return not move <= 10 * self._largest_move or residual > max(30 * self._best, floor)

    def _watch_progress(self, residual: float, steady: bool) -> None:
        if residual < 0.95 * self._record or residual < 1e-12:
            self._record, self._stalled, self._spreads = residual, 0, []
        else:
            self._stalled += 0.1 if steady and self._anderson is None else 1
        if self._anderson is not None:
            if self._stalled > 2 * self.memory:
                self._stalls += 1
                self._rest()
        elif self._stalled > max(10 / math.sqrt(self.step), min(self._count / 4, self._patience)):
            # Variances that keep falling are progress, however the residual wanders.
            early, late = (np.mean(half) for half in np.array_split(self._spreads, 2))
            if not early - late > 1.5 * np.std(self._spreads):
                self.step = max(0.7 * self.step, min(self.step, 0.05))
                self._stalls += 1
            self._record, self._stalled, self._spreads = residual, 0, []

    def _rest(self) -> None:
        self._failures += self._anderson is not None
        if self._anderson is not None and self._failures > 1 and not self.problem.is_convex:
            # Extrapolation can hide an oscillation that it fails to end.
            self._misled = True
            self.step = max(0.7 * self.step, min(self.step, _LEAST_FOR_HIDDEN))
        self._rest_until = self._count + min(5 * 2**self._failures, 80)
        self._anderson = self._direction = None
        self._record, self._stalled = math.inf, 0

    def _accelerated(self, defect: Defect, update: State) -> State:
        if self._anderson is None:
            residual = self._recent[-1]
            slow = len(self._recent) == 6 and residual > self.slow * self._recent[0]
            # With as many free coordinates as rows, max-sum oscillates at any damping, and only
            # extrapolation ends that. So each stall widens its reach.
            near = 3e-3 * 4 ** min(self._stalls, 4) if self.problem.is_convex else 0.1
            # While the variances collapse, extrapolating them would outrun the true error.
            first, last = self._recent_spreads[0], self._recent_spreads[-1]
            slow = slow and (self.problem.is_convex or last > (1 - 0.3 * self.step) * first)
            if not (slow and 1e-12 < residual < near and self._count > self._rest_until):
                return update
            self._anderson, self._scales = Anderson(self.memory), defect.scales
            self._record, self._stalled = math.inf, 0
        combined = self._anderson.extrapolate(defect.vector(self._scales), update)
        return self._kept_positive(combined, update)

    def _is_steady(self, move: Array) -> bool:
        """Whether x keeps its direction, as it does in a slow passage near a phase transition."""
        previous, self._direction = self._direction, move
        if previous is None:
            return True
        along = inner(move, previous)
        return along > 0 and relative(along, norm(move) * norm(previous)) > 1 - 0.5 * self.step**2
