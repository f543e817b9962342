"""The exact prox of total variation on a real line, by Johnson's dynamic programme (2013)."""

from fastgamp._runtime.arrays import Array
from fastgamp._runtime.compile import loop


@loop
def fuse(r: Array, precision: Array, x: Array, work: Array) -> None:
    """Minimise Σ precision·(x - r)²/2 + Σ |xⱼ₊₁ - xⱼ|. `work` has shape (4, 2n).

    The slope of the best cost up to j, as a function of xⱼ, is piecewise linear and is cut off at
    ±1. A queue holds its knots, each with the changes that it makes to the line's two numbers.
    """
    n, knots, slopes, levels, highs = r.size, work[0], work[1], work[2], work[3]
    left, right = n, n
    for j in range(n):
        edge, is_last = 1.0 if j else 0.0, j == n - 1
        slope, level, target = precision[j], -edge - precision[j] * r[j], 0.0 if is_last else -1.0
        while left < right and slope * knots[left] + level < target:
            slope, level, left = slope + slopes[left], level + levels[left], left + 1
        slope = max(slope, precision[j])
        x[j] = (target - level) / slope
        if is_last:
            break
        high_slope, high_level = precision[j], edge - precision[j] * r[j]
        while left < right and high_slope * knots[right - 1] + high_level > 1.0:
            right -= 1
            high_slope, high_level = high_slope - slopes[right], high_level - levels[right]
        high_slope = max(high_slope, precision[j])
        highs[j], left = (1.0 - high_level) / high_slope, left - 1
        knots[left], slopes[left], levels[left] = x[j], slope, level + 1.0
        knots[right], slopes[right], levels[right] = highs[j], -high_slope, 1.0 - high_level
        right += 1
    for j in range(n - 2, -1, -1):
        x[j] = min(max(x[j + 1], x[j]), highs[j])
