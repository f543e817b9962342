"""The approximate diagonals of the paper's Appendix A."""

import math
from collections.abc import Callable

import numpy as np

from fastgamp._arrays import Array

Product = Callable[[Array], Array]


def solve_diagonals(
    spread_of: Product, precision_of: Product, d_x: Array, d_z: Array, tol: float, max_iter: int
) -> tuple[Array, Array, bool]:
    """Solve 1/ξx = dx + Sᵀξz and 1/ξz = 1/dz + S ξx, and say whether that converged.

    The two functions multiply by S and by Sᵀ. An infinite d is a kink or a constraint. ξx is
    infinite where nothing constrains a coordinate.
    """
    with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
        noise, finite = 1 / d_z, d_z[np.isfinite(d_z)]
        xi_x = 1 / (d_x + precision_of(np.full(d_z.size, finite.mean() if finite.any() else 1.0)))
        for _ in range(max_iter):
            spread = spread_of(_finite(xi_x))
            xi_z = 1 / (noise + spread)
            precision = precision_of(_finite(xi_z))
            old, xi_x = xi_x, 1 / (d_x + precision)
            if not np.fmax.reduce(np.abs(xi_x / old - 1), initial=0) > tol:
                return xi_x, xi_z, True
            xi_x *= _rescaling(spread * _finite(xi_z), precision * _finite(xi_x))
    return xi_x, xi_z, False


def _finite(values: Array) -> Array:
    return values if values.max() < np.inf else np.where(np.isinf(values), 0, values)


def _rescaling(rows: Array, columns: Array) -> float:
    """A Newton step on the common scale of ξx, the one slow direction of the iteration.

    At the solution, rows and columns count the same degrees of freedom.
    """
    slope = (rows * (1 - rows)).sum() + (columns * (1 - columns)).sum()
    if not (slope > 1e-9 and rows.any() and columns.any()):
        return 1.0
    # The plain step has already removed all but this share of the error in scale.
    left = (rows**2).sum() / rows.sum() * (columns**2).sum() / columns.sum()
    return math.exp(min(max(left * (columns.sum() - rows.sum()) / slope, -1), 1))
