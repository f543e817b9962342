"""Posterior moments and the prox of any scalar log-density, from its values alone."""

import math
from typing import Any

from fastgamp._runtime.arrays import Array
from fastgamp._runtime.compile import inlined, scalar
from fastgamp.kernels import peaks
from fastgamp.kernels.adaptive import fall_distance, march, summary
from fastgamp.kernels.mixing import Input, mixed_inputs
from fastgamp.kernels.peaks import Posterior, height, log_density
from fastgamp.kernels.special import INF


@inlined
def _log_weight(t: float, arguments: Any) -> float:
    density, at, peak, level = arguments
    gaussian = at.precision * t * (0.5 * t + (peak - at.r))
    return log_density(density, at, peak + t) - level - gaussian


@scalar
def moments(density: Any, at: Posterior, points: Array) -> tuple[float, Input]:
    """An origin near the mean, and the mean's offset from it, the variance and log_z.

    `points` is sorted. Each peak is integrated out to halfway to the next, in pieces that end at
    the points.
    """
    found = peaks.find(density, at, points)
    if len(found) == 0:
        return math.nan, (math.nan, math.nan, -INF)
    highest = 0
    for k in range(len(found)):
        highest = k if found[k, 1] > found[highest, 1] else highest
    origin, top, total = found[highest, 0], found[highest, 1], (0.0, 0.0, -INF)
    for k in range(len(found)):
        peak, sums = found[k, 0], (0.0, 0.0, 0.0)
        level = log_density(density, at, peak)
        arguments = density, at, peak, level + (top - found[k, 1])
        noise = 2e-16 * (4.0 + abs(level) + abs(peak) * (at.precision * abs(peak - at.r)))
        noise += 2e-16 * abs(peak) / at.scale
        for side in (-1, 1):
            edge = at.low if side < 0 else at.high
            edge = 0.5 * (peak + found[k + side, 0]) if 0 <= k + side < len(found) else edge
            if edge == peak:
                continue
            step, start = fall_distance(_log_weight, arguments, found[k, 2], edge - peak), 0.0
            for j in range(points.size + 1):
                end = points[j if side > 0 else -1 - j] if j < points.size else edge
                if (end - peak - start) * side > 0.0 and end * side <= edge * side:
                    step = side * max(abs(step), abs(start))
                    sums = march(_log_weight, arguments, start, end - peak, step, noise, sums)
                    start = end - peak
        if sums[0] > 0.0:
            offset, var, log_mass = summary(sums)
            if var == INF:
                return origin, (0.0, INF, top + log_mass)
            total = mixed_inputs(total, (peak - origin + offset, var, log_mass))
    return origin, (total[0], total[1], total[2] + top)


@scalar
def derivatives(density: Any, at: Posterior, x: float, width: float) -> tuple[float, float]:
    """The slope and negative curvature of the log-density, which is infinite at a kink.

    Differences shrink until two spacings agree, as they never do across a kink or an edge.
    """
    step, here = 0.01 * max(width, at.scale), log_density(density, at, x)
    slope = 0.0
    while step > 1e-7 * min(width, at.scale) + 1e-13 * abs(x):
        step = (x + step) - x
        up, down = log_density(density, at, x + step), log_density(density, at, x - step)
        far_up = log_density(density, at, x + 2.0 * step)
        far_down = log_density(density, at, x - 2.0 * step)
        odd, far_odd = up - down, 0.5 * (far_up - far_down)
        even, far_even = 2.0 * here - up - down, 0.25 * (2.0 * here - far_up - far_down)
        if abs(odd) + abs(far_odd) < INF:
            slope = (4.0 * odd - far_odd) / (6.0 * step)
            noise = 1e-15 * (1.0 + abs(here) + abs(slope * x))
            allowed = 1e-5 * abs(even) + 4.0 * noise
            if abs(even - far_even) <= allowed and abs(odd - far_odd) <= 100.0 * allowed:
                curvature = (4.0 * even - far_even) / (3.0 * step * step)
                return slope, curvature if abs(even) > noise else 0.0
        step *= 0.25
    return slope, INF


@scalar
def mode(density: Any, at: Posterior, points: Array) -> tuple[float, float, float, float]:
    """The highest peak, its height, and the `derivatives` there."""
    found = peaks.find(density, at, points)
    best, top, width = math.nan, -INF, at.scale
    for k in range(len(found)):
        rough = 1e-15 * (1.0 + abs(found[k, 1]))
        x, value, _ = peaks.climb(density, at, found[k, 0], found[k, 2], rough)
        if value > top:
            best, top, width = x, value, found[k, 2]
    width = min(width, 1.0 / math.sqrt(at.precision)) if at.precision > 0.0 else width
    width = max(width, 1e-3 * min(at.scale, 1.0 / math.sqrt(at.precision)))
    for j in range(points.size + 2):
        # A peak on a known kink or edge is placed there exactly.
        point = points[j] if j < points.size else (at.low if j == points.size else at.high)
        if abs(point - best) < 1e-3 * width:
            if height(density, at, point) >= top - 4e-15 * (1.0 + abs(top)):
                best = point
    # Values locate a smooth peak to half of their digits. Newton's method finds the rest.
    slope, curvature = derivatives(density, at, best, width)
    gain = at.precision + curvature
    if 0.0 < gain < INF:
        step = (slope - at.precision * (best - at.r)) / gain
        if step * step * gain < 1e-10 * (1.0 + abs(top)):
            best, slope = best + step, slope - curvature * step
    return best, top, slope, curvature
