"""The approximate diagonals of the paper's Appendix A."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from fastgamp._runtime.arrays import Array
from fastgamp._runtime.compile import inner_loop, loop
from fastgamp._runtime.norms import fill
from fastgamp.operators.columns.block import squared_product

Product = Callable[[Array], Array]
_MOST_ON_BLOCK = 15


def solve_diagonals(
    spread_of: Product, precision_of: Product, d_x: Array, d_z: Array, tol: float, max_iter: int
) -> tuple[Array, Array, bool]:
    """Solve 1/ξx = dx + Sᵀξz and 1/ξz = 1/dz + S ξx, and say whether that converged.

    The two functions multiply by S and by Sᵀ. An infinite d is a kink or a constraint. ξx is
    infinite where nothing constrains a coordinate.
    """

    def product(_: Any, vector: Array, adjoint: bool, out: Array) -> None:
        out[:] = (precision_of if adjoint else spread_of)(vector)

    with np.errstate(divide="ignore", over="ignore"):
        columns, rows, finite = np.zeros((2, d_x.size)), np.empty((3, d_z.size)), d_z[d_z < np.inf]
        rows[0], rows[2] = finite.mean() if finite.any() else 1.0, 1 / d_z
        converged = _iterate(product, None, d_x, columns, rows, tol, max_iter)
        return 1 / (d_x + columns[1]), 1 / (rows[2] + rows[1]), converged


def block_diagonals(block: Any, chosen: Array, d_x: Array, d_z: Array, tol: float) -> Array:
    """ξx for some columns of a block, where every dz is finite and positive."""
    columns, rows = np.zeros((2, d_x.size)), np.empty((3, d_z.size))
    _on_block((block.store, block.center, block.index[chosen]), d_x, d_z, columns, rows, tol)
    return 1 / (d_x + columns[1])


@loop
def _on_block(block: Any, d_x: Array, d_z: Array, columns: Array, rows: Array, tol: float) -> None:
    mean = 0.0
    for i in range(d_z.size):
        mean, rows[2, i] = mean + d_z[i] / d_z.size, 1.0 / d_z[i]
    fill(rows[0], mean)
    _iterate(squared_product, block, d_x, columns, rows, tol, _MOST_ON_BLOCK)


@inner_loop
def _iterate(
    product: Any, matrix: Any, d_x: Array, columns: Array, rows: Array, tol: float,
    max_iter: int,
) -> bool:  # fmt: skip
    """This runs as Python too. `columns` holds ξx and Sᵀξz, and `rows` ξz, S ξx and 1/dz."""
    xi_x, precision, xi_z, spread = columns[0], columns[1], rows[0], rows[1]
    of_rows = 0, 0.0, 0.0
    for count in range(max_iter + 1):
        for adjoint in range(count == 0, 2):
            product(matrix, xi_z if adjoint else xi_x, adjoint, precision if adjoint else spread)
            of_rows = of_rows if adjoint else _invert(rows[2], spread, xi_z, tol)
        moved, first, second = _invert(d_x, precision, xi_x, tol)
        if count and not moved:
            return True
        _scale(xi_x, _rescaling(of_rows[1], of_rows[2], first, second))
    return False


@loop
def _invert(own: Array, product: Array, xi: Array, tol: float) -> tuple[int, float, float]:
    """ξ = 1/(own + product), or 0 if infinite. Returns how many moved, Σ product·ξ and Σ(...)²."""
    first = second = 0.0
    changed = 0
    for k in range(xi.size):
        total = own[k] + product[k]
        new = 1.0 / total if total > 0.0 else 0.0
        changed += (new > 0.0) & (abs(xi[k] * total - 1.0) > tol)
        xi[k] = new
        first += product[k] * new
        second += (product[k] * new) ** 2
    return changed, first, second


@loop
def _scale(values: Array, factor: float) -> None:
    for j in range(values.size):
        values[j] *= factor


@inner_loop
def _rescaling(rows: float, rows_2: float, columns: float, columns_2: float) -> float:
    """A Newton step on the common scale of ξx, the one slow direction of the iteration.

    At the solution, rows and columns count the same degrees of freedom.
    """
    slope = rows - rows_2 + columns - columns_2
    if not (slope > 1e-9 and rows and columns):
        return 1.0
    # The plain step has already removed all but this share of the error in scale.
    left = rows_2 / rows * columns_2 / columns
    return math.exp(min(max(left * (columns - rows) / slope, -1.0), 1.0))
