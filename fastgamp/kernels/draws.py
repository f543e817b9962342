"""Random numbers for compiled code, the same on every machine and in every release of NumPy.

A stream is an array whose first word counts its draws, which SplitMix64 (Steele, Lea and Flood)
scrambles.
"""

import math

from numba import int64, uint64

from fastgamp._runtime.arrays import Array
from fastgamp._runtime.compile import inlined, scalar

# Beyond this bound, exponential proposals are accepted more often than normal ones.
_FAR_TAIL = -0.2


@inlined
def scrambled(count: int) -> int:
    bits = uint64(count) * uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> uint64(30))) * uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> uint64(27))) * uint64(0x94D049BB133111EB)
    return bits ^ (bits >> uint64(31))


@inlined
def as_uniform(bits: int) -> float:
    """A number strictly between 0 and 1."""
    return (int64(bits >> uint64(12)) + 0.5) * 2.0**-52


@inlined
def uniform(stream: Array) -> float:
    stream[0] += 1
    return as_uniform(scrambled(stream[0]))


@inlined
def below(stream: Array, count: int) -> int:
    return int(uniform(stream) * count)


@scalar
def normal(stream: Array) -> float:
    """Leva's ratio of uniforms (1992), whose two ellipses spare nearly every logarithm."""
    while True:
        u, v = uniform(stream), 1.7156 * (uniform(stream) - 0.5)
        a, b = u - 0.449871, abs(v) + 0.386595
        ellipse = a * a + b * (0.19600 * b - 0.25472 * a)
        if ellipse < 0.27597 or (ellipse <= 0.27846 and v * v <= -4.0 * math.log(u) * u * u):
            return v / u


@scalar
def normal_excess(stream: Array, bound: float) -> float:
    """u - bound, for a standard normal u above the bound (Robert, 1995)."""
    while bound < _FAR_TAIL:
        excess = normal(stream) - bound
        if excess > 0.0:
            return excess
    rate = 0.5 * (bound + math.hypot(bound, 2.0))
    while rate < math.inf:
        excess = -math.log(uniform(stream)) / rate
        # The likeliest excess is rate - bound, which is 1/rate.
        if uniform(stream) <= math.exp(-0.5 * (excess - 1.0 / rate) ** 2):
            return excess
    return math.nan


@scalar
def gamma(stream: Array, shape: float) -> float:
    """Marsaglia and Tsang (2000)."""
    boost = uniform(stream) ** (1.0 / shape) if shape < 1.0 else 1.0
    d = shape + (shape < 1.0) - 1.0 / 3.0
    while True:
        z = normal(stream)
        root = 1.0 + z / math.sqrt(9.0 * d)
        cube = root * root * root
        if root > 0.0 and math.log(uniform(stream)) < 0.5 * z * z + d * (1 - cube + math.log(cube)):
            return boost * d * cube


@scalar
def choice(stream: Array, weights: Array, total: float) -> int:
    """An index, with a chance in proportion to its weight."""
    left, last = uniform(stream) * total, 0
    for k in range(weights.size):
        left -= weights[k]
        last = k if weights[k] > 0.0 else last
        if left < 0.0:
            break
    return last
