"""Notes each iteration: the history, the best iterate so far, and whether to stop."""

import math
import time
from typing import Any

import numpy as np

from fastgamp._runtime.arrays import Array
from fastgamp._runtime.compile import scalar

RUNNING, CONVERGED, DIVERGED, STALLED, AT_LIMIT, EXHAUSTED, PAUSED, WANTS_MEMORY = range(8)
# With adaptive damping, a method may recover from this many iterates in a row that are not finite.
_MOST_FAILURES = 8
# A method is handed over once its damping passes this.
_HEAVY = 0.93
# A method that has come this near is worth waiting longer for: the next starts again, and is worse.
_NEARLY, _LONGER = 5e-4, 4

_FIELDS = {
    "tol max_iter adapts began": "fixed for the solve",
    "first window": "where this method began, and how long it may take to halve its residual",
    "n_iter failures best_residual best_size best_at": "so far; best_at is 0 before the first",
    "residual size damping now": "the last iterate; its size is NaN unless it is finite",
    "floor attention pause_at deadline": "the least residual to record, and when Python is due",
    "is_due status": "whether the last update is still to be damped, and why the loop returned",
}
TRACK = np.dtype([(name, float) for names in _FIELDS for name in names.split()])
_MESSAGES = {
    CONVERGED: "converged",
    DIVERGED: "the iterates diverged",
    STALLED: "it was not settling",
    EXHAUSTED: "no amount of damping made it settle",
}
NO_STEP = "it found no step that lowers the objective"
TOO_SLOW = "its chains would not agree closely enough within max_iter"
"""The sampler's average is then still the best answer, so no other method follows."""
BREAKDOWNS = _MESSAGES[DIVERGED], _MESSAGES[EXHAUSTED]


def track(tol: float, max_iter: int, adapts: bool) -> Array:
    """A new record of TRACK, in an array of one."""
    values = np.zeros(TRACK.itemsize // 8)
    values[:4] = tol, max_iter, adapts, time.perf_counter()
    return values.view(TRACK)


def message(status: int, max_iter: int) -> str:
    return _MESSAGES.get(status) or f"it reached max_iter={max_iter}"


@scalar
def record(t: Any, history: Array) -> int:
    """Add the last iterate, and say how things stand. This runs as Python too, on a TRACK."""
    is_finite, count = t["size"] < math.inf, int(t["n_iter"])
    residual = t["residual"] if is_finite and t["residual"] < math.inf else math.inf
    history[count, 0], history[count, 1] = residual, t["damping"]
    history[count, 2] = t["now"] - t["began"]
    t["n_iter"], t["residual"] = count + 1, residual
    t["failures"] = 0.0 if is_finite else t["failures"] + 1
    if is_finite and _improves(t):
        t["best_residual"], t["best_size"], t["best_at"] = residual, t["size"], count + 1
    if t["tol"] > 0 and residual <= t["tol"]:
        return CONVERGED
    if t["failures"] > _MOST_FAILURES * t["adapts"]:
        return DIVERGED
    if t["tol"] > 0 and t["window"] and _has_stalled(history[int(t["first"]) : count + 1], t):
        return STALLED
    return AT_LIMIT if count + 1 >= t["max_iter"] else RUNNING


@scalar
def _improves(t: Any) -> bool:
    if not t["best_at"] or t["tol"] == 0:
        return True
    if t["residual"] < 0.1 or t["best_residual"] < 0.1:
        return t["residual"] <= t["best_residual"]
    # A relative residual stays near 1 while x explodes, so growth counts against it.
    growth = t["size"] / t["best_size"] if t["best_size"] else 1.0
    return t["residual"] * max(1.0, growth) <= t["best_residual"]


@scalar
def _has_stalled(own: Array, t: Any) -> bool:
    """Whether damping has become heavy, or the residual has not halved within the window."""
    count, window = len(own), int(t["window"])
    if own[count - 1, 1] > max(_HEAVY, own[0, 1]):
        return True
    if count < 1.5 * window or count % 10:
        return False
    window *= _LONGER if _least(own, 0, count) < _NEARLY else 1
    split = count - window
    return count >= 1.5 * window and _least(own, split, count) > 0.5 * _least(own, 0, split)


@scalar
def _least(history: Array, start: int, stop: int) -> float:
    least = math.inf
    for k in range(start, stop):
        least = min(least, history[k, 0])
    return least
