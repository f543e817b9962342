"""The prox of isotropic total variation, by accelerated projections on its dual.

With D the forward differences, x = r - rate·τ·Dᵀv for a field v of vectors in the unit ball (Beck
and Teboulle, 2009). v lasts from one call to the next, so a solve needs few steps in each.

An array is flat here. The entries of v that would reach over an edge stay 0, so that no loop needs
to know where the edges are.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from fastgamp._runtime.arrays import Array, aligned
from fastgamp._runtime.calls import Calls, call
from fastgamp._runtime.compile import inner_loop, loop
from fastgamp._runtime.norms import copy, inner
from fastgamp._runtime.threads import in_parts, parts_for, share
from fastgamp.kernels.block import Belief
from fastgamp.kernels.coupled import CoupledKernel
from fastgamp.kernels.fused import fuse

# So many entries of each array stay in the first-level cache.
_BLOCK = 512
_ENTRIES_PER_PIXEL = 4
# A method that knows nothing of the inexactness gets this many steps in each of its own.
_STEPS = 100
# On its own the prox runs until its duality gap is this share of the objective.
_GAP, _MOST_ROUNDS = 1e-9, 10
# Single precision serves for a gap of at least this.
_ROUGH = 5e-5
# A coordinate's precision counts as at least this share of the largest.
_LEAST_PRECISION = 1e-12


class Field(NamedTuple):
    """Each array has a row for the real and the imaginary part; those of v, for each axis too."""

    r: Array
    weights: Array
    """rate·τ, over its largest value, in which unit r and x are. It is empty if all are equal."""
    x: Array
    v: Array
    ahead: Array
    """Where momentum leads v. These two have zeros in front, and x has them behind."""
    inside: Array
    strides: Array
    momentum: Array
    scratch: Array


def differences(x: Array) -> Array:
    """D x, with the axes along a new first one."""
    out = np.zeros((x.ndim, *x.shape), x.dtype)
    for axis, own in enumerate(out):
        own[(slice(None),) * axis + (slice(-1),)] = np.diff(x, axis=axis)
    return out


def divergence(v: Array) -> Array:
    """-Dᵀv."""
    out = v.sum(axis=0)
    for axis, own in enumerate(v):
        before = (slice(None),) * axis
        out[(*before, slice(1, None))] -= own[(*before, slice(-1))]
    return out


def lengths(v: Array) -> Array:
    return np.sqrt((v * v.conj()).real.sum(axis=0))


class Variation(CoupledKernel):
    """The prox has no useful diagonal, so its variances are NaN."""

    def __init__(self, rate: float, shape: tuple[int, ...], dtype: Any) -> None:
        super().__init__(dtype)
        self.half = 0.5 if self.dtype.kind == "c" else 1.0
        self.rate, self.shape = self.half * rate, tuple(k for k in shape if k > 1) or (1,)
        """The rate is that against Σ precision·|x - r|²/2."""
        self.is_exact = len(self.shape) == 1 and self.dtype.kind != "c"
        self._field: Field | None = None

    def begin(self, tol: float = 0.0) -> Field:
        """Forget v, and from now on hold it in a precision that serves this tolerance."""
        precision = np.float32 if tol >= _ROUGH else float
        n, parts, axes = math.prod(self.shape), self.dtype.itemsize // 8, len(self.shape)
        strides = np.array([math.prod(self.shape[k + 1 :]) for k in range(axes)])
        inside = np.array(
            [index < k - 1 for index, k in zip(np.indices(self.shape), self.shape, strict=True)]
        )
        threads, padded = parts_for(_ENTRIES_PER_PIXEL * n * parts), n + strides[0]
        r, x = aligned((parts, n), precision), aligned((parts, padded), precision)
        v, ahead = aligned((2, parts * axes, padded), precision)
        self._field = field = Field(
            r, np.ones(0, precision), x, v, ahead, inside.reshape(axes, n).view(np.uint8), strides,
            np.zeros(2, precision), aligned((threads, _BLOCK), precision),
        )  # fmt: skip
        self._calls = Calls()
        self._passes = _passes(self._calls, field)
        return field

    def refine(self) -> None:
        """Go on in double precision."""
        if (field := self._field) and field.v.dtype != float:
            self.begin().v[:] = field.v

    @property
    def dual(self) -> Array:
        """v, in the shape of `differences`."""
        field = self._field or self.begin()
        parts = field.v[:, field.strides[0] :].reshape(len(field.r), -1, *self.shape).astype(float)
        return parts[0] if len(parts) == 1 else parts[0] + 1j * parts[1]

    def approach(self, r: Array, var: Any, steps: int) -> Array:
        """x after so many more steps. `var` is τ, as a number or for each coordinate."""
        field, unit = self._field or self.begin(), self.rate * np.max(var)
        if self.is_exact:
            precision = np.broadcast_to(1 / (self.rate * var), r.shape).copy()
            fuse(
                r - (level := r.mean()), precision, x := np.empty(r.size), np.empty((4, 2 * r.size))
            )
            field.v[0, 1:-1] = np.cumsum(precision * (x + level - r))[:-1]
            return x + level
        passes, calls = self._passes, Calls()
        if np.ndim(var) and np.ptp(var):
            field = field._replace(weights=(var / np.max(var)).astype(field.r.dtype))
            passes = _passes(calls, field)
        x = np.array(r, self.dtype)
        _approach(field, x.view(float).reshape(r.size, -1), unit, steps, *passes)
        return x

    def nearest_field(self, pull: Array, v: Array, steps: int) -> Array:
        """From v, steps within the ball towards Dᵀv = pull."""
        if self.is_exact:
            return v
        field = self._field or self.begin()
        field.v[:, field.strides[0] :] = np.array([v.real, v.imag][: len(field.r)]).reshape(
            len(field.v), -1
        )
        self.approach(pull.ravel(), 1 / self.rate, steps)
        return self.dual

    def step(self, calls: Calls, center: Array, spread: Array, belief: Belief) -> int:
        def apply() -> None:
            belief.mean[:] = self.approach(center, _variances(spread), _STEPS)

        belief.reals[:] = np.nan
        return calls.python(apply)

    def __call__(self, center: Array, spread: Array) -> Belief:
        belief, var = Belief.empty(center.size, self.dtype), _variances(spread)
        for k in range(_MOST_ROUNDS):
            belief.mean[:] = x = self.approach(center + 0.0, var, _STEPS << k)
            slopes = differences(x.reshape(self.shape))
            penalty = self.rate * lengths(slopes).sum()
            objective = penalty + 0.5 * inner(x - center, (x - center) / var)
            if not penalty - self.rate * np.vdot(self.dual, slopes).real > _GAP * objective:
                break
        belief.reals[:], belief.log_z[:] = np.nan, -objective / (self.half * x.size)
        return belief


def _passes(calls: Calls, field: Field) -> list[int]:
    return [in_parts(calls, each, len(field.scratch), field) for each in (_primal, _dual)]


def _variances(precision: Array) -> Array:
    return 1 / np.maximum(precision, _LEAST_PRECISION * precision.max() or 1e-150)


@loop
def _approach(field: Field, x: Array, unit: float, steps: int, primal: int, dual: int) -> None:
    """x is r at first, with a column for each part."""
    n, parts, t = x.shape[0], x.shape[1], 1.0
    for part in range(parts):
        for j in range(n):
            # A common level would only use up digits.
            field.r[part, j] = (x[j, part] - x[0, part]) * (1.0 / unit)
    copy(field.v.reshape(-1), field.ahead.reshape(-1))
    field.momentum[1] = 0.25 / field.strides.size
    for k in range(steps):
        later = 0.5 + math.sqrt(0.25 + t * t)
        field.momentum[0], t = (t - 1.0) / later if k < steps - 1 else 0.0, later
        call(primal)
        call(dual)
    call(primal)
    for part in range(parts):
        level = x[0, part]
        for j in range(n):
            x[j, part] = level + unit * field.x[part, j]


@loop
def _primal(part: int, parts: int, field: Field) -> None:
    (first, last), pad, axes = (
        share(field.r.shape[1], part, parts),
        field.strides[0],
        field.strides.size,
    )
    for start in range(first, last, _BLOCK):
        for plane in range(len(field.r)):
            x, r = field.x[plane, start : min(start + _BLOCK, last)], field.r[plane, start:]
            for axis in range(axes):
                v = field.ahead[plane * axes + axis]
                _add_difference(
                    v[pad + start :], v[pad + start - field.strides[axis] :], axis, r, x
                )
            weights = field.weights[start:]
            for j in range(x.size if weights.size else 0):
                x[j] = r[j] + weights[j] * (x[j] - r[j])


@inner_loop
def _add_difference(here: Array, before: Array, axis: int, r: Array, x: Array) -> None:
    if axis:
        for j in range(x.size):
            x[j] += here[j] - before[j]
    else:
        for j in range(x.size):
            x[j] = r[j] + (here[j] - before[j])


@loop
def _dual(part: int, parts: int, field: Field) -> None:
    (first, last), pad, axes = (
        share(field.r.shape[1], part, parts),
        field.strides[0],
        field.strides.size,
    )
    momentum, step, one = field.momentum[0], field.momentum[1], field.r.dtype.type(1)
    for start in range(first, last, _BLOCK):
        squares = field.scratch[part, : min(_BLOCK, last - start)]
        for j in range(squares.size):
            squares[j] = 0
        for row in range(len(field.v)):
            ahead, x = field.ahead[row, pad + start :], field.x[row // axes, start:]
            beyond, inside = x[field.strides[row % axes] :], field.inside[row % axes, start:]
            for j in range(squares.size):
                own = (ahead[j] + step * (beyond[j] - x[j])) * field.r.dtype.type(inside[j])
                ahead[j], squares[j] = own, squares[j] + own * own
        for j in range(squares.size):
            squares[j] = one / np.sqrt(squares[j] if squares[j] > one else one)
        for row in range(len(field.v)):
            ahead, v = field.ahead[row, pad + start :], field.v[row, pad + start :]
            for j in range(squares.size):
                own = ahead[j] * squares[j]
                ahead[j], v[j] = own + momentum * (own - v[j]), own
