"""The active-set iteration under Gaussian noise, where it needs no line search and no Python."""

import math
import time

import numpy as np

from fastgamp._runtime.arrays import Array
from fastgamp._runtime.calls import Calls, call, clock
from fastgamp._runtime.compile import loop
from fastgamp._runtime.norms import copy, relative
from fastgamp.engine.certificates.optimality import penalty_gap, violations
from fastgamp.engine.model import MOST_SKIPPED, SLICE
from fastgamp.methods.active_set.members import IS_COMPLETE, SIZE
from fastgamp.methods.active_set.quadratic_loops import urgency
from fastgamp.methods.active_set.working_set import (
    CAPACITY,
    CLOSE,
    REDUCTION,
    ROUGH,
    Handles,
    WorkingSet,
)
from fastgamp.operators.products import Products, adjoint_times, products

PAUSED, REACHED, STALLED, _WANTS_ROOM = range(4)
# The stages of an iteration, at any of which it can begin.
_MINIMISE, _MULTIPLY, _RENEW, _REFRESH = range(4)
# After so many iterations that neither halve the gap nor lower the objective, it has stalled.
_MOST_IDLE = 3
# A sparse epoch costs less than another iteration, so a nearly complete set is solved at once.
_NEARLY_COMPLETE, _FINISHED = 0.5, 1e-6
_NUMBERS = "tol unit is_sparse stage count idle best least gap"
_PROGRESS = np.dtype([(name, float) for name in _NUMBERS.split()])


class LeastSquares:
    """Descends from the model in ``working.handles.whole``, whose penalty may change in between."""

    def __init__(self, working: WorkingSet) -> None:
        self.working, self._calls, n = working, Calls(), working.A.shape[1]
        self._A = products(working.A, self._calls, float, ["adjoint_times"])
        self._progress, self._residuals = np.zeros(1, _PROGRESS), np.empty(MOST_SKIPPED)
        self._scratch = np.empty(n), np.empty(n, bool)

    def aim(self, tol: float, has_gradient: bool, unit: float = 0.0) -> None:
        """Go for a duality gap of `tol` times `unit`, which is the objective if it is 0."""
        stage = _RENEW if has_gradient else _MULTIPLY
        self._progress[0] = tol, unit, self.working.A.is_sparse, stage, 0, 0, math.inf, math.inf, 0

    @property
    def gap(self) -> float:
        return float(self._progress[0]["gap"])

    def advance(self, most: int) -> tuple[int, Array]:
        """A status, and the residuals of up to `most` iterates. The last is the model's x."""
        self._progress[0]["count"], residuals = 0, self._residuals[:most]
        deadline = time.perf_counter() + SLICE
        while True:
            arguments = self.working.handles, self._A, self._progress, residuals, *self._scratch
            if (status := _descend(*arguments, deadline)) != _WANTS_ROOM:
                return status, residuals[: int(self._progress[0]["count"])].copy()
            self.working.make_room()


@loop
def _descend(
    own: Handles, A: Products, progress: Array, residuals: Array, violation: Array, exempt: Array,
    deadline: float,
) -> int:  # fmt: skip
    (x, gradient, curvature, penalty, s, weights), local, t = own.whole, own.local, progress[0]
    counts, index = own.members.counts, own.members.coordinate
    while True:
        if t.stage == _MINIMISE:
            call(own.minimise)
            for k in range(counts[SIZE]):
                x[index[k]] = local.x[k]
            for i in range(s.size):
                s[i] -= weights[i] * own.z_move[i]
        if t.stage <= _MULTIPLY:
            adjoint_times(A, s)
            copy(A.gradient[0], gradient)
        if t.stage <= _RENEW:
            urgency(x, gradient, curvature, penalty, own.urgency)
            call(own.renew)
            if counts[SIZE] > own.numbers[CAPACITY]:
                t.stage = _REFRESH
                return _WANTS_ROOM
        if own.refresh:
            call(own.refresh)
        # The members are all that are off a kink, and those that most want to be.
        size, loss, loose = counts[SIZE], 0.0, 0.0
        for i in range(s.size):
            loss += 0.5 * s[i] * s[i] / weights[i]
        ours, slopes = local.x[:size], local.gradient[:size]
        objective = loss + violations(ours, slopes, local.penalty, 1.0, violation)
        for k in range(size):
            exempt[k] = local.penalty[0, k] == 0.0 and local.penalty[1, k] == 0.0
            loose += violation[k] ** 2 / local.curvature[k] if exempt[k] and violation[k] else 0.0
        shrink, gap = penalty_gap(ours, slopes, violation, local.penalty, 1.0, exempt)
        t.gap, unit = max(gap + shrink**2 * loss, 0.0), t.unit or objective
        residual = max(relative(t.gap, unit), math.sqrt(relative(0.5 * loose, unit)))
        residuals[int(t.count)], is_complete = min(residual, 1.0), counts[IS_COMPLETE]
        t.count, t.stage = t.count + 1, _MINIMISE
        has_gained = residual < 0.5 * t.best or objective < 0.99 * t.least or not is_complete
        t.idle, t.least = 0.0 if has_gained else t.idle + 1, min(t.least, objective)
        t.best = min(t.best, residual) if is_complete else math.inf
        finishes = t.is_sparse and residual < _NEARLY_COMPLETE
        own.numbers[REDUCTION] = (_FINISHED if finishes else CLOSE) if is_complete else ROUGH
        if residual <= t.tol and is_complete:
            return REACHED
        if t.idle >= _MOST_IDLE or not objective < math.inf:
            return STALLED
        if t.count == residuals.size or clock() > deadline:
            return PAUSED
