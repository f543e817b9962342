"""Sweeps only the columns that still matter, once a structured prior has ruled the others out.

The others' share of A x is held fixed, and their messages too, between occasional whole sweeps.
Like single precision this is rough: it proves nothing, and a solve ends on all of A.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from fastgamp._runtime.arrays import Array
from fastgamp._runtime.calls import Calls, call
from fastgamp._runtime.compile import inner_loop, loop
from fastgamp._runtime.norms import copy, distance, fill, norm, relative
from fastgamp._runtime.threads import parts_for, run, share
from fastgamp.operators.base import Operator
from fastgamp.operators.dense.matrix import Dense
from fastgamp.operators.products import SWEEP, Products, add_up, products
from fastgamp.operators.repeated import Repeated

# It pays on so many entries, times the columns of x, and copies at most so many.
_FEWEST_ENTRIES, _MOST_COPIED = 150_000, 2**25
# A list is drawn up once x changes by less than this, if it has at most this share of the columns.
_SETTLED, _LONGEST = 0.1, 0.3
# The share of the variance of z that may come from other columns, at first and at most.
_LEFT_OUT, _MOST_LEFT_OUT = 2e-5, 1e-3
# A whole sweep is due when the change of x has fallen by this factor, or after so many iterations.
_FALL, _LONGEST_WAIT = 40.0, 14
_TRY_BELOW, _RENEW_BELOW, _WAITED = range(3)


class _Frozen(NamedTuple):
    """What the last whole sweep left. Of A x and τp, only the other columns' share."""

    ax: Array
    p_var: Array
    pull: Array
    """r/τr."""
    precision: Array


class Shortlist:
    def __init__(self, A: Operator, rough: Any) -> None:
        """`rough` is a `single_copy` of A for the whole sweeps, or None."""
        self.A, self.rough = A, rough
        self.is_used = np.ones(1) if rough is None else rough.is_used

    @staticmethod
    def suits(A: Operator) -> bool:
        """A solve that shares its passes with others has no `Operator` of its own."""
        is_plain = isinstance(A, Operator) and not (A.is_sparse or A.is_compact or A.is_complex)
        return is_plain and A.is_explicit and A.entries >= _FEWEST_ENTRIES

    def sweeping(self, calls: Calls, on: Products, channel: Any, exact: int) -> int:
        A, k, (m, n) = self.A.of_one_column, self.A.copies, self.A.shape
        whole = exact if self.rough is None else self.rough.sweeping(calls, on, channel, exact)
        numbers, handle = np.array([_SETTLED, 0.0, 0.0]), np.zeros(1, np.intp)
        frozen = _Frozen(*(np.empty(size) for size in (m, m, n, n)))
        weights = self.A.column_energy
        kept: list[Calls] = []

        def draw_up() -> None:
            shares = (on.x_var * weights).reshape(-1, k).sum(axis=1)
            order = np.argsort(shares)
            count = np.searchsorted(shares[order].cumsum(), _LEFT_OUT * shares.sum())
            index = np.sort(order[count:])
            if 0 < index.size <= min(_LONGEST * shares.size, _MOST_COPIED / A.shape[0]):
                B: Operator = Dense(_columns(A, index))
                kept[:] = [own := Calls()]
                short = products(
                    Repeated(B, k) if k > 1 else B, own, float, SWEEP, on.channel, channel
                )
                index = (index[:, None] * k + np.arange(k)).ravel()
                handle[0] = own.compiled(
                    _listed, on, short, index, frozen, whole, weights, numbers, handle
                )

        state = self.is_used, numbers, handle, np.zeros_like(on.x)
        return calls.compiled(_sweep, on.x, *state, whole, calls.python(draw_up))


def _columns(A: Operator, index: Array) -> Array:
    if not (type(A) is Dense and A.is_plain):
        return np.ascontiguousarray(A.columns(index))
    run(_gather, parts_for(A.entries), A.raw, index, out := np.empty((A.shape[0], index.size)))
    return out


@loop
def _gather(part: int, parts: int, A: Array, index: Array, out: Array) -> None:
    for i in range(*share(len(A), part, parts)):
        for t in range(index.size):
            out[i, t] = A[i, np.uint64(index[t])]


@inner_loop
def _sweep(
    x: Array, is_used: Array, numbers: Array, handle: Array, last: Array, whole: int, draw_up: int
) -> None:
    change = relative(distance(x, last), norm(x)) or math.inf
    copy(x, last)
    if is_used[0] and not handle[0] and change < numbers[_TRY_BELOW]:
        numbers[_TRY_BELOW], numbers[_RENEW_BELOW] = 0.6 * change, math.inf
        call(draw_up)
    if change < numbers[_RENEW_BELOW] or numbers[_WAITED] >= _LONGEST_WAIT:
        numbers[_RENEW_BELOW], numbers[_WAITED] = change / _FALL, 0.0
    call(handle[0] if is_used[0] and handle[0] else whole)
    numbers[_WAITED] += 1.0


@inner_loop
def _listed(
    on: Products, short: Products, index: Array, frozen: _Frozen, whole: int, weights: Array,
    numbers: Array, handle: Array,
) -> None:  # fmt: skip
    gradient, precision, p_var = on.gradient[0], on.precision[0], on.channel.spread
    listed = total = 0.0
    for t in range(index.size):
        short.x[t], short.x_var[t] = on.x[index[t]], on.x_var[index[t]]
        listed += short.x_var[t] * weights[index[t]]
    for j in range(weights.size):
        total += on.x_var[j] * weights[j]
    if not listed >= (1.0 - _MOST_LEFT_OUT) * total:
        handle[0] = 0
        call(whole)
        return
    is_due = numbers[_WAITED] == 0.0
    copy(on.s, short.s)
    for i in range(p_var.size):
        short.ax[i], p_var[i] = (0.0, 0.0) if is_due else (frozen.ax[i], frozen.p_var[i])
    add_up(short, short.sweep)
    if not is_due:
        copy(short.ax, on.ax)
        for j in range(gradient.size):
            gradient[j] = frozen.pull[j] - on.x[j] * frozen.precision[j]
        copy(frozen.precision, precision)
        for t in range(index.size):
            gradient[index[t]], precision[index[t]] = short.gradient[0, t], short.precision[0, t]
        return
    copy(p_var, frozen.p_var)
    fill(p_var, 0.0)
    add_up(on, whole)
    for i in range(p_var.size):
        frozen.ax[i], frozen.p_var[i] = on.ax[i] - short.ax[i], max(p_var[i] - frozen.p_var[i], 0.0)
    for j in range(gradient.size):
        frozen.pull[j] = gradient[j] + on.x[j] * precision[j]
    copy(precision, frozen.precision)
    for part in range(1, len(on.gradient)):
        fill(on.gradient[part], 0.0)
        fill(on.precision[part], 0.0)
