"""Mixtures of Gaussians, as a prior and as noise.

A prior's table lists the weights, the means and the variances. A channel's lists y, the weights
and the variances. A complex value takes two places, or two lists.
"""

from typing import Any

from fastgamp._runtime.arrays import Array
from fastgamp._runtime.compile import scalar
from fastgamp.kernels import gaussian
from fastgamp.kernels.mixing import Input, Output, mixed_inputs, mixed_outputs, shares, weighted
from fastgamp.kernels.special import INF, log


@scalar
def prior_moments(r: float, precision: float, table: Array) -> Input:
    count, total = table.size // 3, (0.0, 0.0, -INF)
    for k in range(count):
        x, x_var, log_z = gaussian.prior_moments(
            r, precision, table[count + k], table[2 * count + k]
        )
        total = mixed_inputs(total, (x, x_var, log_z + log(table[k])))
    return total


@scalar
def complex_prior_moments(r: complex, precision: float, table: Array) -> Input:
    count, total = table.size // 4, (0j, 0.0, -INF)
    for k in range(count):
        x, x_var, log_z = gaussian.complex_prior_moments(
            r, precision, table[count + k], table[2 * count + k], table[3 * count + k]
        )
        total = mixed_inputs(total, (x, x_var, log_z + log(table[k])))
    return total


@scalar
def channel_moments(p: float, p_var: float, table: Array) -> Output:
    count, total = table.size // 2, (0.0, 0.0, -INF, 0.0, 0.0)
    for k in range(1, count + 1):
        part = gaussian.channel_moments(p, p_var, table[0], table[count + k])
        total = mixed_outputs(total, weighted(part, log(table[k])))
    return total


@scalar
def complex_channel_moments(p: complex, p_var: float, table: Array) -> Output:
    count, total = table.size // 2 - 1, (0j, 0.0, -INF, 0j, 0.0)
    for k in range(2, count + 2):
        part = gaussian.complex_channel_moments(p, p_var, table[0], table[1], table[count + k])
        total = mixed_outputs(total, weighted(part, log(table[k])))
    return total


@scalar
def _shape_at(x: float, components: Any) -> tuple[float, float, float, float]:
    """The log-density, its slope, its negative curvature, and the components' mean precision."""
    weights, means, variances = components
    value, slope, spread, stiffness = -INF, 0.0, 0.0, 0.0
    for k in range(weights.size):
        pull = (means[min(k, means.size - 1)] - x) / variances[k]
        own = log(weights[k]) - 0.5 * (log(variances[k]) + pull * pull * variances[k])
        u, v, value = shares(value, own)
        spread = u * spread + u * v * (slope - pull) ** 2
        slope, stiffness = u * slope + v * pull, u * stiffness + v / variances[k]
    return value, slope, stiffness - spread, stiffness


@scalar
def _mode(r: float, precision: float, components: Any) -> float:
    """The highest of the peaks that are reached from each component's own."""
    weights, means, variances = components
    best, best_value = r, -INF
    for k in range(weights.size):
        x = gaussian.prior_prox(r, precision, means[min(k, means.size - 1)], variances[k])[0]
        for _ in range(300):
            value, slope, curvature, stiffness = _shape_at(x, components)
            defect = slope - precision * (x - r)
            # An EM step always climbs. Newton's is taken while it is short beside the peak.
            step, gain = defect / (precision + stiffness), precision + curvature
            if gain > 0.0 and defect * defect * (precision + stiffness) < 0.1 * gain * gain:
                step = defect / gain
            x += step
            if not abs(step) > 1e-15 * abs(x) or step * defect < 1e-30:
                break
        value -= 0.5 * precision * (x - r) ** 2
        if value > best_value:
            best, best_value = x, value
    return best


@scalar
def prior_prox(r: float, precision: float, table: Array) -> Input:
    count = table.size // 3
    components = table[:count], table[count : 2 * count], table[2 * count :]
    x = _mode(r, precision, components)
    value, _, curvature, stiffness = _shape_at(x, components)
    gain = max(precision + curvature, 1e-9 * stiffness)
    return x, 1.0 / gain, value - 0.5 * precision * (x - r) ** 2


@scalar
def channel_prox(p: float, p_var: float, table: Array) -> Output:
    count = table.size // 2
    components = table[1 : count + 1], table[:1], table[count + 1 :]
    z = _mode(p, 1.0 / p_var, components) if p_var > 1e-300 else p
    value, s, curvature, stiffness = _shape_at(z, components)
    s = (z - p) / p_var if p_var * stiffness > 1.0 else s
    gain = max(1.0 + p_var * curvature, 1e-9)
    return z, p_var / gain, value - 0.5 * p_var * s * s, s, curvature / gain
