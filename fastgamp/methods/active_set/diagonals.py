"""The approximate diagonals of the paper's Appendix A."""

import math
from collections.abc import Callable

import numpy as np

from fastgamp._runtime.arrays import Array
from fastgamp._runtime.compile import loop

Product = Callable[[Array], Array]


def solve_diagonals(
    spread_of: Product, precision_of: Product, d_x: Array, d_z: Array, tol: float, max_iter: int
) -> tuple[Array, Array, bool]:
    """Solve 1/ξx = dx + Sᵀξz and 1/ξz = 1/dz + S ξx, and say whether that converged.

    The two functions multiply by S and by Sᵀ. An infinite d is a kink or a constraint. ξx is
    infinite where nothing constrains a coordinate.
    """
    with np.errstate(divide="ignore", over="ignore"):
        noise, finite = 1 / d_z, d_z[np.isfinite(d_z)]
        xi_x, xi_z = np.zeros(d_x.size), np.full(d_z.size, finite.mean() if finite.any() else 1.0)
        _invert(d_x, precision_of(xi_z), xi_x)
        for _ in range(max_iter):
            spread = spread_of(xi_x)
            rows = _invert(noise, spread, xi_z)
            precision = precision_of(xi_z)
            columns = _invert(d_x, precision, xi_x)
            if columns[0] <= tol:
                break
            xi_x *= _rescaling(*rows[1:], *columns[1:])
        return 1 / (d_x + precision), 1 / (noise + spread), columns[0] <= tol


@loop
def _invert(own: Array, product: Array, xi: Array) -> tuple[float, float, float]:
    """ξ = 1/(own + product), or 0 if infinite. Returns its change, Σ product·ξ and Σ of squares."""
    change = first = second = 0.0
    for k in range(xi.size):
        total = own[k] + product[k]
        new = 1.0 / total if total > 0.0 else 0.0
        change = max(change, abs(xi[k] * total - 1.0) if new > 0.0 else 0.0)
        xi[k] = new
        first += product[k] * new
        second += (product[k] * new) ** 2
    return change, first, second


def _rescaling(rows: float, rows_2: float, columns: float, columns_2: float) -> float:
    """A Newton step on the common scale of ξx, the one slow direction of the iteration.

    At the solution, rows and columns count the same degrees of freedom.
    """
    slope = rows - rows_2 + columns - columns_2
    if not (slope > 1e-9 and rows and columns):
        return 1.0
    # The plain step has already removed all but this share of the error in scale.
    left = rows_2 / rows * columns_2 / columns
    return math.exp(min(max(left * (columns - rows) / slope, -1), 1))
