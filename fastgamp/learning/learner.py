"""Decides when the messages have settled enough for a step of the parameters."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from fastgamp._families.knobs import as_learned
from fastgamp._runtime.norms import norm, relative
from fastgamp.engine.model import Iterate
from fastgamp.engine.problem import Problem
from fastgamp.learning.climber import LONG, Climber
from fastgamp.learning.evidence import Side
from fastgamp.learning.first_model import first_model
from fastgamp.result import Result, Whole, whole

# A relative change of s in one iteration, above which the misfit is not yet the noise.
_DRIFT = 0.03
# Noise below this share of y's variance is rounding, and is followed no further.
_ROUNDING = 1e-18
# A warm start is for other data if its squared misfit exceeds its own forecast by this factor.
_MISFIT = 4.0
# The iterations to wait at first, and the residual that counts as settled.
_PATIENCE, _SETTLED = 12, 0.05
# A residual above this, once patience has run out, takes the last step back, up to so many times.
_LOST, _MOST_RETREATS = 0.3, 6


class Learner:
    """Starts at the first model, or at that of a warm start that fits these data."""

    def __init__(self, problem: Problem) -> None:
        first = first_model(problem)
        problem = problem.with_models(*first)
        sides = [Side.around(problem, not k, first[k]) for k in range(2) if problem.knobs[k]]
        if isinstance(init := problem.init, Result):
            models = list(map(as_learned, problem.guess, problem.knobs, (init.prior, init.channel)))
            if None not in models and _fits(problem, whole(init), models[1]):
                problem = problem.with_models(*models)
            else:
                # Magnitudes leave x itself hard to find, so there it is worth keeping.
                problem = problem.replaced(init=init.x if problem.channel.is_even else None)
        self.climber = Climber(problem, [side._replace(problem=problem) for side in sides])
        self.rounding = _ROUNDING * problem.channel.z_scale(problem.y)
        self.effect, self.target, self.patience, self.retreats = 1.0, _SETTLED, _PATIENCE, 0
        self._last_step: int | None = None
        self._next: Callable[[], None] | None = None

    @property
    def problem(self) -> Problem:
        return self.climber.problem

    def plan(self, n_iter: int) -> tuple[float, int, float]:
        """The residual and the iteration at which `review` is due, and the least one till then."""
        since = self._last_step = n_iter if self._last_step is None else self._last_step
        wait = 1 if n_iter == since and self.climber.steps else self.patience
        return self.target, since + wait, max(self.effect, 2 * self.problem.tol)

    def review(self, current: Iterate, n_iter: int) -> str:
        """Count the parameters in the residual and choose their next step, or say why to stop."""
        climber, tol, residual = self.climber, self.problem.tol, current.residual
        waited = n_iter - (self._last_step or 0)
        if waited == 1 and climber.steps:
            # The jump in the residual measures the last step; the next must stand out from it.
            # Far from the top, a rough slope will do.
            share = 0.3 if climber.length > LONG and not climber.overshoots else 0.03
            self.target = min(_SETTLED, max(share * residual, 0.1 * tol))
        overdue, is_done = waited >= self.patience, False
        lost = overdue and residual > _LOST and climber.can_retreat
        due = not lost and (residual <= self.target or (overdue and residual < math.inf))
        if due:
            self.effect, matters = climber.propose(current, trusted=residual <= 5 * self.target)
            drift = relative(norm(current.s - current.earlier_s), norm(current.s))
            is_done = current.s_var.mean() * self.rounding > 1 or not (matters or drift > _DRIFT)
        current.residual = max(residual, self.effect, 0.0 if is_done else 2 * tol)
        is_slight = climber.length < LONG or self.problem.channel.is_even
        if due and residual > self.target and self.effect < residual and is_slight:
            # A step that is lost in the messages' own error would only restart their damping.
            self._next, self._last_step = climber.skip, n_iter - 1
        elif due or lost:
            self._next, self._last_step = climber.take if due else climber.retreat, n_iter
            self.patience, self.retreats = self.patience + 2 * overdue, self.retreats + lost
        if climber.ran_away:
            current.residual = max(current.residual, 2 * tol)
            return "the noise grew without bound, as it can under an improper prior"
        is_hopeless = self.retreats >= _MOST_RETREATS
        return "learning led to parameters at which it does not settle" if is_hopeless else ""

    def step(self) -> Problem:
        """The problem to go on with: a new one, if `review` chose a step."""
        if self._next:
            self._next()
        self._next = None
        return self.problem


def _fits(problem: Problem, init: Whole, channel: Any) -> bool:
    """Whether E|s|² = E τs about holds, as where a model predicts y as well as it claims."""
    if init.mode != problem.mode or init.p is None:
        return False
    p = problem.A.times(np.array(init.x, problem.dtype)) - init.s * init.p_var
    z = channel.bind(problem.y, problem.mode, problem.is_complex)(p, init.p_var)
    return relative(norm(z.s) ** 2, z.s_var.sum()) < _MISFIT
