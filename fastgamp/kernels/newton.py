"""The proximal operator of a smooth convex loss."""

from typing import Any

from fastgamp._runtime.compile import scalar
from fastgamp.kernels.special import INF


@scalar
def smooth_prox(
    loss: Any, parameters: Any, p: float, p_var: float, start: float
) -> tuple[float, float, float, float, float]:
    """Minimise f(z) + (z - p)²/(2·p_var) by Newton's method inside a bracket.

    ``loss(z, *parameters)`` gives (-f, -f', f''). The result is that of a channel kernel.
    """
    z = start if p_var > 0.0 else p
    low, high, last_step = -INF, INF, INF
    log_likelihood, s, curvature = loss(z, *parameters)
    for _ in range(300):
        defect = p_var * s - (z - p)
        if defect > 0.0:
            low, high = z, min(high, z + 2.0 * defect)
        else:
            low, high = max(low, z + 2.0 * defect), z
        step = defect / (1.0 + p_var * curvature)
        if not abs(step) > 4e-16 * abs(z):
            break
        if not low < z + step < high or abs(step) > 2.0 * last_step:
            step = 0.5 * (low + high) - z
            if not abs(step) > 4e-16 * abs(z):
                break
        z, last_step = z + step, abs(step)
        log_likelihood, s, curvature = loss(z, *parameters)
    gain = 1.0 + p_var * curvature
    if gain > 2.0:
        s = (z - p) / p_var
    return z, p_var / gain, log_likelihood - 0.5 * p_var * s * s, s, curvature / gain
