"""The one loop: step, measure, record, damp. It sees each vector as real, and no method's types."""

import math
from typing import Any, NamedTuple

from fastgamp._runtime.arrays import Array
from fastgamp._runtime.calls import call, clock
from fastgamp._runtime.compile import inner_loop
from fastgamp._runtime.norms import copy, norm, relative
from fastgamp._runtime.threads import copy_by
from fastgamp.engine import damping, stopping
from fastgamp.engine.anderson import Anderson
from fastgamp.engine.model import IS_STUCK, ON_SADDLE, RESIDUAL, STEP

# The share of the deviations that counts towards the size of x or z, so that 0 can be an answer.
_OF_SPREAD = 1e-3
# Single precision serves down to this multiple of tol, and to this residual. It proves nothing.
_ROUGH_TILL, _LEAST_ROUGH, _NEAR_ROUNDING, _ABOVE_TOL = 3.0, 2e-6, 1e-4, 1.01


class Outputs(NamedTuple):
    """What a step has written, and where the best of it is kept."""

    x: Array
    x_var: Array
    z: Array
    p_var: Array
    fit: Array
    s: Array
    earlier_s: Array
    notes: Array
    messages: Array
    """r, p, 1/τr and τp in a row."""
    best_messages: Array
    is_rough: Array
    """Whether the products are in single precision, which the loop ends in good time."""
    keep_best: int


@inner_loop
def advance(
    step: int, out: Outputs, v: damping.Vectors, past: Anderson, track: Array, control: Array,
    history: Array, trace: Array,
) -> None:  # fmt: skip
    """Iterate until the method stops or the deadline passes. When PAUSED, the last is not recorded.

    The clock decides only when to return, so it cannot change a result.
    """
    t, c, is_damped = track[0], control[0], v.state.size > 0
    t.status = stopping.RUNNING
    while t.status == stopping.RUNNING:
        if t.is_due and is_damped:
            if not len(past.gram) and damping.wants_memory(c, trace):
                t.status = stopping.WANTS_MEMORY
                break
            damping.damp(c, v, past, trace)
        out.notes[STEP], out.notes[IS_STUCK] = c.step, c.adapts and c.step < damping.SHORTEST_STEP
        if not out.notes[IS_STUCK]:
            copy(out.s, out.earlier_s)
            call(step)
        if out.notes[IS_STUCK]:
            t.status = stopping.EXHAUSTED
            break
        t.is_due, t.damping, t.size, t.now = 1, 1.0 - c.step, norm(out.x), clock()
        t.residual = _measure(t, c, out, v) if is_damped else out.notes[RESIDUAL]
        if out.is_rough[0]:
            out.is_rough[0] = _can_stay_rough(t)
            t.residual = max(t.residual, _ABOVE_TOL * t.tol)
        if t.residual <= t.attention or t.n_iter + 1 >= t.pause_at:
            t.status = stopping.PAUSED
            break
        t.residual = t.floor if t.residual < t.floor else t.residual
        t.status = stopping.record(t, history)
        if t.best_at == t.n_iter:
            copy_by(out.keep_best, out.messages, out.best_messages)
        if t.now > t.deadline:
            break


@inner_loop
def _can_stay_rough(t: Any) -> bool:
    """Not if the next iterate may converge, nor if rounding may be what holds it back."""
    if t.residual < _NEAR_ROUNDING and t.residual > t.best_residual:
        return False
    return max(_ROUGH_TILL * t.tol, _LEAST_ROUGH) < t.residual < math.inf and t.size < math.inf


@inner_loop
def _measure(t: Any, c: Any, out: Outputs, v: damping.Vectors) -> float:
    """How far (x, τx) is from its undamped update, and A x from z. Fills the defect."""
    x, x_var, z, p_var, fit = out.x, out.x_var, out.z, out.p_var, out.fit
    old, old_var, cut = v.state, v.state[int(c.variances_from) :], x.size + x_var.size
    x_move, sd_move, z_move = v.defect[: x.size], v.defect[x.size : cut], v.defect[cut:]
    spread = p_spread = of_x = of_sd = of_z = z_square = 0.0
    for k in range(x.size):
        x_move[k] = move = x[k] - old[k]
        of_x += move * move
    for j in range(x_var.size):
        sd_move[j] = move = math.sqrt(x_var[j]) - math.sqrt(old_var[j])
        spread, of_sd = spread + x_var[j], of_sd + move * move
    for k in range(z.size):
        z_move[k] = move = z[k] - fit[k]
        of_z, z_square = of_z + move * move, z_square + z[k] * z[k]
    for i in range(p_var.size):
        p_spread += p_var[i]
    c.spread, c.move, size = math.sqrt(spread), math.sqrt(of_x), t.size + c.least_x
    t.size = t.size if spread < math.inf else math.nan
    c.x_size = size + _OF_SPREAD * c.spread
    c.z_size = math.sqrt(z_square) + _OF_SPREAD * math.sqrt(p_spread) + c.least_z
    of_means = max(relative(c.move, c.x_size), relative(math.sqrt(of_z), c.z_size))
    of_spread = relative(math.sqrt(of_sd), size + c.spread)
    if c.is_convex:
        # The variances may have no finite fixed point, and the minimiser does not need one.
        of_spread = min(of_spread, of_means / _OF_SPREAD)
    residual = max(of_means, of_spread, 2 * t.tol * out.notes[ON_SADDLE])
    c.residual = of_means if c.is_convex else residual
    return residual
