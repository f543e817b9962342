"""Gauss-Legendre moments of a narrow slice of a normal density, where closed forms cancel."""

import numpy as np

from fastgamp._runtime.compile import scalar
from fastgamp.kernels.special import exp

_NODES, _WEIGHTS = (half[6:].copy() for half in np.polynomial.legendre.leggauss(12))


@scalar
def slice_moments(middle: float, half_width: float) -> tuple[float, float, float]:
    """Mean, variance and mass of exp(-middle·t - t²/2) on |t| ≤ half_width.

    The nodes are centred on the slice and paired about its middle, so no sum cancels. The rule
    is exact to rounding while half_width·(|middle| + half_width) ≤ 2.
    """
    mass = first = second = 0.0
    for k in range(_NODES.size):
        t = half_width * _NODES[k]
        weight = _WEIGHTS[k] * exp(-0.5 * t * t)
        even = weight * np.cosh(middle * t)
        mass += even
        first -= weight * t * np.sinh(middle * t)
        second += even * t * t
    mean = first / mass
    return mean, second / mass - mean * mean, 2.0 * half_width * mass
