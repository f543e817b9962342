"""Vector arithmetic that avoids BLAS, whose idle threads would spin against the sweep's."""

import math

from fastgamp._runtime.arrays import Array
from fastgamp._runtime.compile import loop


@loop
def inner(a: Array, b: Array) -> float:
    """The real part of the inner product."""
    total = 0.0
    for i in range(a.size):
        total += a[i].real * b[i].real + a[i].imag * b[i].imag
    return total


@loop
def add_multiple(factor: float, source: Array, target: Array) -> None:
    for i in range(source.size):
        target[i] += factor * source[i]


def norm(a: Array) -> float:
    return math.sqrt(inner(a, a))


def relative(size: float, scale: float) -> float:
    """``size / scale``, where nothing relative to nothing is 0 and a failure is infinite."""
    if size == 0:
        return 0.0
    return size / scale if 0 < scale < math.inf and size < math.inf else math.inf


def relative_to_smaller(size: float, first: float, second: float) -> float:
    """`size` relative to the smaller of two scales, either of which may vanish."""
    return relative(size, min(first, second) + 1e-4 * max(first, second))
