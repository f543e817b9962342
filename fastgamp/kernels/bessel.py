"""The modified Bessel functions that an unknown phase leads to."""

import math

from fastgamp._runtime.compile import scalar
from fastgamp.kernels.special import exp


@scalar
def von_mises(kappa: float) -> tuple[float, float, float]:
    """exp(-κ)·I₀(κ), the mean cosine R = I₁(κ)/I₀(κ), and 1 - R, each to relative accuracy."""
    zeroth = term = 1.0
    if kappa < 22.0:
        first = 1.0
        for k in range(1, 60):
            term *= 0.25 * kappa * kappa / (k * k)
            zeroth, first = zeroth + term, first + term / (k + 1)
            if term < 1e-17 * zeroth:
                break
        cosine = 0.5 * kappa * first / zeroth
        return zeroth * exp(-kappa), cosine, 1.0 - cosine
    # Hankel's series. The k-th term for I₁ is that for I₀ times -(2k + 1)/(2k - 1).
    difference = 0.0
    for k in range(1, 40):
        term *= (2 * k - 1) ** 2 / (8.0 * k * kappa)
        zeroth, difference = zeroth + term, difference + term * 4 * k / (2 * k - 1)
        if term <= 1e-17 * difference:
            break
    return zeroth / math.sqrt(2 * math.pi * kappa), 1.0 - difference / zeroth, difference / zeroth
