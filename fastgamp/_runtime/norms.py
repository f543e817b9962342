"""Vector arithmetic that avoids BLAS, whose idle threads would spin against the sweep's."""

import math

from fastgamp._runtime.arrays import Array
from fastgamp._runtime.compile import inlined, inner_loop, loop


@loop
def inner(a: Array, b: Array) -> float:
    """The real part of the inner product."""
    result = 0.0
    for i in range(a.size):
        result += (a[i].conjugate() * b[i]).real
    return result


@inner_loop
def add_multiple(factor: float, source: Array, target: Array) -> None:
    for i in range(source.size):
        target[i] += factor * source[i]


@inner_loop
def copy(source: Array, target: Array) -> None:
    """``target[:] = source``, which is slow to compile."""
    for i in range(source.size):
        target[i] = source[i]


@inner_loop
def fill(target: Array, value: float) -> None:
    for i in range(target.size):
        target[i] = value


@inner_loop
def total(values: Array) -> float:
    result = 0.0
    for i in range(values.size):
        result += values[i]
    return result


@inner_loop
def distance(a: Array, b: Array) -> float:
    result = 0.0
    for i in range(a.size):
        result += (a[i] - b[i]).real ** 2 + (a[i] - b[i]).imag ** 2
    return math.sqrt(result)


@inlined
def norm(a: Array) -> float:
    return math.sqrt(inner(a, a))


@inlined
def relative(size: float, scale: float) -> float:
    """``size / scale``, where nothing relative to nothing is 0 and a failure is infinite."""
    if size == 0:
        return 0.0
    return size / scale if 0 < scale < math.inf and size < math.inf else math.inf


@inlined
def relative_to_smaller(size: float, first: float, second: float) -> float:
    """`size` relative to the smaller of two scales, either of which may vanish."""
    return relative(size, min(first, second) + 1e-4 * max(first, second))
