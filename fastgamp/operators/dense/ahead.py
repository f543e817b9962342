"""GAMP on a Fortran-ordered matrix, at one read of it per iteration.

A column's entry of Aᴴs is known as soon as the column has been read. So the prior can answer at
once, and the column, still in cache, can join the next A x. That is a guess, since damping may yet
move x. The next sweep checks it, and makes the product afresh if it was wrong.
"""

from typing import Any, NamedTuple

import numpy as np

from fastgamp._runtime.arrays import Array, aligned
from fastgamp._runtime.calls import Calls, call
from fastgamp._runtime.compile import inner_loop
from fastgamp._runtime.norms import fill
from fastgamp._runtime.threads import in_parts
from fastgamp.kernels.block import Belief, BoundKernel
from fastgamp.kernels.special import square
from fastgamp.operators.dense import loops
from fastgamp.operators.products import Products

FEWEST_ROWS = 200
"""With fewer, a second pass costs less than a second answer of the prior."""
# The two answers differ by rounding, as a kernel's lanes and its remainder do.
_ROUNDING = 1e-14


class _Guess(NamedTuple):
    means: Array
    reals: Array
    """The prior's Belief. Its rows for s hold the x that was multiplied, conjugated, and τx."""
    ax: Array
    p_var: Array
    """Each thread's share of the conjugate of A x, and of S τx."""
    s: Array
    """Conjugated."""


def sweeping(
    calls: Calls, transpose: Any, parts: int, on: Products, channel: BoundKernel, prior: BoundKernel
) -> int:
    (n, m), dtype, z = transpose[0].shape, on.x.dtype, on.channel
    x = Belief(np.zeros((2, n), dtype), np.zeros((3, n)))
    guess = _Guess(*x, aligned((parts, m), dtype), aligned((parts, m)), aligned((m,), dtype))
    forward = in_parts(calls, loops.adjoint, parts, *transpose, x.s, x.s_var, guess.ax, guess.p_var)
    both_ways = in_parts(
        calls, loops.sweep, parts, *transpose, guess.s, z.belief.s_var, on.x, prior.address,
        prior.table, on.gradient[0], np.empty(n, dtype), on.precision[0], *x, guess.ax, guess.p_var,
        True,
    )  # fmt: skip
    answer = channel.prepared(calls, z.center, z.spread, z.belief).step
    return calls.compiled(_sweep, on, guess, forward, answer, both_ways)


@inner_loop
def _sweep(on: Products, guess: _Guess, forward: int, answer: int, both_ways: int) -> None:
    x, x_var, z, misses = guess.means[1], guess.reals[2], on.channel, 0
    for j in range(x.size):
        misses += not square(x[j].conjugate() - on.x[j]) <= _ROUNDING**2 * square(on.x[j])
        misses += not abs(x_var[j] - on.x_var[j]) <= _ROUNDING * on.x_var[j]
    if misses:
        for j in range(x.size):
            x[j], x_var[j] = on.x[j].conjugate(), on.x_var[j]
        _clear(guess)
        call(forward)
    for part in range(len(guess.ax)):
        for i in range(on.ax.size):
            on.ax[i] += guess.ax[part, i].conjugate()
            z.spread[i] += guess.p_var[part, i]
    for i in range(on.ax.size):
        z.center[i] = on.ax[i] - on.s[i] * z.spread[i]
    call(answer)
    for i in range(on.ax.size):
        guess.s[i] = z.means[1, i].conjugate()
    _clear(guess)
    call(both_ways)
    for j in range(x.size):
        on.gradient[0, j] = on.gradient[0, j].conjugate()


@inner_loop
def _clear(guess: _Guess) -> None:
    for part in range(len(guess.ax)):
        fill(guess.ax[part], 0.0)
        fill(guess.p_var[part], 0.0)
