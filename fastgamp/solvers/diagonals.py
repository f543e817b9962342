"""The approximate diagonals of the paper's Appendix A."""

import numpy as np

from fastgamp._arrays import Array
from fastgamp.operators.base import Operator


def solve_diagonals(
    A: Operator, d_x: Array, d_z: Array, tol: float, max_iter: int, xi_x: Array | None = None
) -> tuple[Array, Array, bool]:
    """Solve 1/ξx = dx + Sᵀξz and 1/ξz = 1/dz + S ξx, and say whether that converged.

    An infinite d is a kink or a constraint. ξx is infinite where nothing constrains a coordinate.
    """
    m, n = A.shape
    nothing: tuple[Array, Array] = np.zeros(m, A.wide_type), np.zeros(n, A.wide_type)
    with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
        noise = 1 / d_z
        if xi_x is None:
            finite = d_z[np.isfinite(d_z)]
            xi_x = 1 / (d_x + A.column_energy * (finite.mean() if finite.any() else 1.0))
        for _ in range(max_iter):
            spread = A.forward(nothing[1], np.where(np.isinf(xi_x), 0, xi_x))[1]
            xi_z = 1 / (noise + spread)
            precision = A.adjoint(nothing[0], np.where(np.isinf(xi_z), 0, xi_z))[1]
            old, xi_x = xi_x, 1 / (d_x + precision)
            if not np.nanmax(np.abs(xi_x / old - 1), initial=0) > tol:
                return xi_x, xi_z, True
            xi_x = xi_x * _rescaling(spread, noise, precision, d_x)
    return xi_x, xi_z, False


def _rescaling(spread: Array, noise: Array, precision: Array, d_x: Array) -> float:
    """A Newton step on the common scale of ξx, the one slow direction of the iteration.

    At the solution, rows and columns count the same degrees of freedom.
    """
    rows, columns = spread / (noise + spread), precision / (d_x + precision)
    slope = np.nansum(rows * (1 - rows)) + np.nansum(columns * (1 - columns))
    excess = np.nansum(columns) - np.nansum(rows)
    return float(np.exp(np.clip(excess / slope, -1, 1))) if slope > 1e-9 else 1.0
