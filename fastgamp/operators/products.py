"""An operator as compiled code multiplies by it, whatever its storage."""

from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np

from fastgamp._runtime.arrays import Array, aligned
from fastgamp._runtime.calls import Calls, call
from fastgamp._runtime.compile import inner_loop
from fastgamp._runtime.norms import copy, fill
from fastgamp.kernels.block import BoundKernel, Factor

SWEEP, BOTH_WAYS = ("sweep",), ("times", "adjoint_times")
AHEAD = (*SWEEP, "ahead")
"""Sweeps whose x is likely to be the prior's answer to the sweep before."""
LONG_PASS = 8_000_000
"""A step may make many passes. Over more entries than this, each lets Python notice Ctrl-C."""
# Below so many entries, aligning the vectors takes longer than it saves.
_FEWEST_TO_ALIGN = 100_000


class Products(NamedTuple):
    """Prepared calls, and the arrays that they read and write. A result lasts until the next."""

    x: Array
    x_var: Array
    s: Array
    ax: Array
    gradient: Array
    precision: Array
    """These two have a row for each thread's share."""
    channel: Factor
    """Where a sweep leaves p, τp and the channel's answer."""
    times: int = 0
    adjoint_times: int = 0
    sweep: int = 0


def products(
    A: Any, calls: Calls, dtype: Any, names: Collection[str], channel: Factor | None = None,
    kernel: BoundKernel | None = None, rough: Any = None, prior: BoundKernel | None = None,
) -> Products:  # fmt: skip
    """Prepare the named products. A sweep applies `kernel`, on the arrays of `channel` if given.

    It reads `rough`, a `single_copy` of A, for as long as that is in use.
    """
    m, n = A.shape
    if channel is None:
        size = m if kernel else 0
        vectors = np.empty(size, dtype), np.empty(size)
        channel = Factor(*vectors, np.empty((2, size), dtype), np.empty((3, size)), 0)
    shares, zeros = (A.parts, n), aligned if A.entries >= _FEWEST_TO_ALIGN else np.zeros
    on = Products(
        zeros((n,), dtype), zeros((n,), float), np.empty(m, dtype), np.empty(m, dtype),
        zeros(shares, dtype), zeros(shares, float), channel,
    )  # fmt: skip
    handles = [A.prepared(calls, k, on, kernel) if k in names else 0 for k in (*BOTH_WAYS, *SWEEP)]
    if "ahead" in names and prior and prior.is_separable:
        handles[-1] = A.sweeping_ahead(calls, on, kernel, prior) or handles[-1]
    if rough is not None:
        handles[-1] = rough.sweeping(calls, on, kernel, handles[-1])
    return Products(*on[:7], *handles)


def through_python(A: Any, name: str, on: Products, kernel: Any) -> None:
    if name == "times":
        on.ax[:] = A.times(on.x)
    elif name == "adjoint_times":
        on.gradient[0] = A.adjoint_times(on.s)
    else:
        out = A.sweep(on.x, on.x_var, on.s, kernel, 0.0, float(on.channel.spread[0]))
        targets = on.ax, *on.channel[:4], on.gradient[0], on.precision[0]
        for target, values in zip(targets, (*out[:3], *out.belief, *out[4:]), strict=True):
            target[...] = values


@inner_loop
def times(A: Products, x: Array) -> None:
    """Leave A x in ``A.ax``."""
    copy(x, A.x)
    fill(A.ax, 0.0)
    call(A.times)


@inner_loop
def adjoint_times(A: Products, s: Array) -> None:
    """Leave Aᴴs in ``A.gradient[0]``."""
    copy(s, A.s)
    add_up(A, A.adjoint_times)


@inner_loop
def sweep(
    A: Products, x: Array, x_var: Array, s: Array, extra_var: float
) -> tuple[Array, Array, Array]:
    """Apply the channel at p = A x - s·τp, τp = S τx + extra_var. Gives A x, Aᴴs and Sᵀτs."""
    copy(x, A.x)
    copy(x_var, A.x_var)
    copy(s, A.s)
    fill(A.ax, 0.0)
    fill(A.channel.spread, extra_var)
    add_up(A, A.sweep)
    return A.ax, A.gradient[0], A.precision[0]


@inner_loop
def add_up(A: Products, product: int) -> None:
    gradient, precision = A.gradient, A.precision
    parts, n = gradient.shape
    for part in range(parts):
        fill(gradient[part], 0.0)
        fill(precision[part], 0.0)
    call(product)
    for part in range(1, parts):
        for j in range(n):
            gradient[0, j] += gradient[part, j]
            precision[0, j] += precision[part, j]
