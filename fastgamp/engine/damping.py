"""Decides how far to move from a state towards its update. The step is 1 - damping.

With a fixed damping it does nothing more. Otherwise:

- a blow-up halves the step and returns to the best state so far;
- an oscillation that makes no progress shortens the step where it stands;
- slow progress near a fixed point brings in Anderson acceleration, which rests for longer each time
  that it fails.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from fastgamp._runtime.arrays import Array
from fastgamp._runtime.compile import inner_loop
from fastgamp._runtime.norms import copy, relative
from fastgamp._runtime.threads import copy_by
from fastgamp.engine.anderson import Anderson, extrapolate
from fastgamp.engine.model import Damping
from fastgamp.engine.problem import Problem

SHORTEST_STEP = 2e-3
# Anderson's memory, and the fall of the residual over the last iterations that is too slow.
_MEMORY, _SLOW, _RECENT = 8, 0.4, 5
_COSTLY_MEMORY, _COSTLY_SLOW = 15, 0.02
# A blow-up is a move or a residual this many times the largest early one, or the least so far.
_MOVE_BLOWUP, _RESIDUAL_BLOWUP = 10.0, 30.0
# Costly methods have steep maps, on which a residual below this is no sign of divergence.
_COSTLY_HARMLESS = 100.0
# A stall shortens the step by this factor, but not below the least.
_SHORTER, _LEAST_FOR_STALL = 0.7, 0.05
# A failure to extrapolate may also be a slow passage, which a still shorter step would prolong.
_LEAST_FOR_HIDDEN = 0.3
# Only a problem that is not convex can have a phase transition to wait longer than this for.
_CONVEX_PATIENCE = 30.0
# Acceleration starts below these residuals, and rests for at most so many iterations.
_NEAR, _CONVEX_NEAR, _LONGEST_REST = 0.1, 3e-3, 80
# After this many slow iterations in one direction, one step covers that many.
_PASSAGE, _LEAP = 6, 30.0
# A discrete prior turns an early error into a certainty, unless beliefs harden this slowly.
_GENTLE_ITERATIONS, _GENTLE_STEP = 120, 0.05
# A residual below this is rounding.
_ROUNDING = 1e-12

# What is fixed for a solve, what the last step measured, and what adapts.
_FIXED = (
    "adapts is_convex first_step slow harmless deviations positive_from variances_from x_scale "
    "least_x least_z"
)
_MEASURED = "residual spread move x_size z_size"
_ADAPTING = (
    "step variance_step gentle has_new_model best has_best record record_at largest_move seen "
    "count stalled stalls failures rest_until passage misled has_direction extrapolations "
    "kept_x_size kept_z_size last_move"
)
CONTROL = np.dtype([(name, float) for name in f"{_FIXED} {_MEASURED} {_ADAPTING}".split()])
_RESTING = -1


class Vectors(NamedTuple):
    """A method's state and its undamped update, flat and real, with what damping remembers."""

    state: Array
    new: Array
    best: Array
    defect: Array
    """The changes that the update makes to x and to its deviations, then z - A x."""
    direction: Array
    """The last change of x."""
    keep_best: int = 0
    take_new: int = 0


def control(problem: Problem, damping: Damping, positive_from: int, variances_from: int) -> Array:
    """A record of CONTROL, in an array of one."""
    adapts, costly = problem.damping is None, damping.costly
    step = damping.step if problem.damping is None else 1 - problem.damping
    is_hasty = costly and problem.prior.is_discrete and not damping.paces_itself
    gentle = _GENTLE_ITERATIONS * (adapts and is_hasty)
    values = np.zeros(CONTROL.itemsize // 8)
    values[:11] = (
        adapts, problem.is_convex, step, _COSTLY_SLOW if costly else _SLOW,
        _COSTLY_HARMLESS if costly else 1.0, problem.A.shape[1], positive_from, variances_from,
        *problem.sizes,
    )  # fmt: skip
    record = values.view(CONTROL)
    own = record[0]
    own["step"] = own["variance_step"] = _GENTLE_STEP if gentle else step
    own["gentle"], own["extrapolations"] = gentle, _RESTING
    own["best"] = own["record"] = math.inf
    return record


def memory(damping: Damping | None) -> int:
    return _COSTLY_MEMORY if damping and damping.costly else _MEMORY


@inner_loop
def wants_memory(c: Any, trace: Array) -> bool:
    """Whether acceleration might begin after this iteration."""
    seen = int(c.seen)
    is_slow = seen >= _RECENT and c.residual > c.slow * trace[seen - _RECENT, 0]
    return bool(c.adapts and is_slow and c.residual < (1.0 if c.is_convex else _NEAR))


@inner_loop
def damp(c: Any, v: Vectors, past: Anderson, trace: Array) -> None:
    """Move the state. `trace` gets a row for each iteration: its residual and spread."""
    if c.gentle:
        c.gentle -= 1
        c.step = c.variance_step = max(_GENTLE_STEP, c.first_step / 1.1**c.gentle)
        _blend(c, v, v.state)
    elif c.adapts:
        _adapt(c, v, past, trace)
    else:
        _blend(c, v, v.state)
    if c.has_new_model:
        # Learning has changed the map, so residuals so far are no standard for it.
        c.best = c.record = math.inf
        c.has_new_model = c.count = c.failures = c.rest_until = 0
        c.step, c.extrapolations = min(c.first_step, 1.1 * c.step), _RESTING


@inner_loop
def _blend(c: Any, v: Vectors, out: Array) -> None:
    state, new, cut = v.state, v.new, int(c.variances_from)
    for start, stop, step in ((0, cut, c.step), (cut, state.size, c.variance_step)):
        old, update, target = state[start:stop], new[start:stop], out[start:stop]
        for k in range(old.size):
            target[k] = update[k] if step == 1.0 else old[k] + step * (update[k] - old[k])


@inner_loop
def _adapt(c: Any, v: Vectors, past: Anderson, trace: Array) -> None:
    seen, move = int(c.seen), v.defect[: v.direction.size]
    trace[seen, 0], trace[seen, 1] = c.residual, c.spread
    c.seen, c.count, earlier = seen + 1, c.count + 1, trace[max(seen - _RECENT, 0), 0]
    if _blew_up(c, c.move) and c.has_best:
        if c.extrapolations == _RESTING:
            c.step = c.variance_step = 0.5 * c.step
        _rest(c)
        c.best = math.inf
        copy(v.best, v.state)
        return
    if not c.has_best or c.residual < min(c.best, 0.5):
        c.best, c.has_best = c.residual, 1
        copy_by(v.keep_best, v.state, v.best)
    is_steady = _is_steady(c, move, v.direction)
    _watch_progress(c, is_steady, trace, len(past.gram) - 1)
    # A convex problem's variances jump with the support and cannot move its minimiser, so slowing
    # them breaks a cycle at no cost.
    is_cycling = c.is_convex and c.residual > 1e-5
    c.variance_step = c.step * (0.8 / (1 + c.stalls) ** 2 if is_cycling else 1.0)
    if c.misled and is_steady and c.residual >= earlier and c.extrapolations == _RESTING:
        _hurry(c, v, earlier)
        return
    c.passage = 0
    if c.extrapolations == _RESTING and len(past.gram) and _should_accelerate(c, trace):
        c.extrapolations, c.kept_x_size, c.kept_z_size = 0, c.x_size, c.z_size
        c.record, c.stalled = math.inf, 0
    if c.extrapolations != _RESTING:
        _accelerate(c, v, past)
    elif c.step == c.variance_step == 1.0:
        copy_by(v.take_new, v.new, v.state)
    else:
        _blend(c, v, v.state)


@inner_loop
def _blew_up(c: Any, move: float) -> bool:
    if c.count <= 2 and move < math.inf:
        c.largest_move = max(c.largest_move, move, c.x_scale)
    floor = c.harmless if c.extrapolations == _RESTING else 1e-9
    is_far = not move <= _MOVE_BLOWUP * c.largest_move
    return is_far or c.residual > max(_RESIDUAL_BLOWUP * c.best, floor)


@inner_loop
def _is_steady(c: Any, move: Array, direction: Array) -> bool:
    """Whether x keeps its direction, as it does in a slow passage near a phase transition."""
    along = 0.0
    for k in range(move.size):
        along, direction[k] = along + move[k] * direction[k], move[k]
    cosine = relative(along, c.move * c.last_move) if along > 0.0 else 0.0
    is_steady = not c.has_direction or cosine > 1 - 0.5 * c.step**2
    c.has_direction, c.last_move = 1, c.move
    return is_steady


@inner_loop
def _watch_progress(c: Any, is_steady: bool, trace: Array, memory: int) -> None:
    is_resting = c.extrapolations == _RESTING
    if c.residual < 0.95 * c.record or c.residual < _ROUNDING:
        c.record, c.stalled, c.record_at = c.residual, 0, c.seen
    else:
        c.stalled += 0.1 if is_steady and is_resting else 1.0
    patience = min(c.count / 4, _CONVEX_PATIENCE if c.is_convex else math.inf)
    if not is_resting and c.stalled > 2 * memory:
        c.stalls += 1
        _rest(c)
    elif is_resting and c.stalled > max(10 / math.sqrt(c.step), patience):
        # Variances that keep falling are progress, however the residual wanders.
        if not _keeps_falling(trace, int(c.record_at), int(c.seen)):
            c.step = max(_SHORTER * c.step, min(c.step, _LEAST_FOR_STALL))
            c.stalls += 1
        c.record, c.stalled, c.record_at = c.residual, 0, c.seen


@inner_loop
def _keeps_falling(trace: Array, start: int, stop: int) -> bool:
    """Whether the spread's mean falls between two halves by clearly more than its deviation."""
    middle, early, late, squares = (start + stop + 1) // 2, 0.0, 0.0, 0.0
    for k in range(start, stop):
        offset = trace[k, 1] - trace[start, 1]
        early, late = early + offset * (k < middle), late + offset * (k >= middle)
        squares += offset * offset
    variance = squares / (stop - start) - ((early + late) / (stop - start)) ** 2
    return early / (middle - start) - late / (stop - middle) > 1.5 * math.sqrt(max(variance, 0.0))


@inner_loop
def _rest(c: Any) -> None:
    if c.extrapolations != _RESTING:
        c.failures += 1
        if c.failures > 1 and not c.is_convex:
            # Extrapolation can hide an oscillation that it fails to end.
            c.misled, c.step = 1, max(_SHORTER * c.step, min(c.step, _LEAST_FOR_HIDDEN))
    c.rest_until = c.count + min(5 * 2.0**c.failures, _LONGEST_REST)
    c.extrapolations, c.has_direction, c.record, c.stalled = _RESTING, 0, math.inf, 0


@inner_loop
def _should_accelerate(c: Any, trace: Array) -> bool:
    last = int(c.seen) - 1
    if last < _RECENT or c.count <= c.rest_until:
        return False
    is_slow = c.residual > c.slow * trace[last - _RECENT, 0]
    if c.is_convex:
        # With as many free coordinates as rows, max-sum oscillates at any damping, and only
        # extrapolation ends that. So each stall widens its reach.
        return is_slow and _ROUNDING < c.residual < _CONVEX_NEAR * 4.0 ** min(c.stalls, 4.0)
    # While the variances collapse, extrapolating them would outrun the true error.
    is_collapsing = c.spread <= (1 - 0.3 * c.step) * trace[last - 3, 1]
    return is_slow and not is_collapsing and _ROUNDING < c.residual < _NEAR


@inner_loop
def _accelerate(c: Any, v: Vectors, past: Anderson) -> None:
    defect = v.defect
    of_x = v.direction.size + int(c.deviations)
    for k in range(defect.size):
        defect[k] /= c.kept_x_size if k < of_x else c.kept_z_size
    _blend(c, v, v.new)
    extrapolate(past, int(c.extrapolations), defect, v.new, v.state)
    c.extrapolations += 1
    _keep_positive(c, v)


@inner_loop
def _hurry(c: Any, v: Vectors, earlier: float) -> None:
    """Leave a near miss of a fixed point, back to which Anderson would lead."""
    c.passage += 1
    c.rest_until = max(c.rest_until, c.count + 2 * _PASSAGE)
    state, new = v.state, v.new
    leap = 1.0 if c.passage % _PASSAGE or c.residual > 1.2 * earlier else _LEAP
    _blend(c, v, new)
    for k in range(state.size):
        state[k] += leap * (new[k] - state[k])
    _keep_positive(c, v)


@inner_loop
def _keep_positive(c: Any, v: Vectors) -> None:
    """Hold the extrapolated variances near those of the plain update."""
    state, new = v.state, v.new
    for k in range(int(c.positive_from), state.size):
        state[k] = min(max(state[k], 0.25 * new[k]), 4.0 * new[k])
