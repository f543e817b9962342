"""Appendix A, for callers."""

import warnings
from typing import Any

import numpy as np

from fastgamp._runtime.arrays import Array, as_numbers, require
from fastgamp.methods.active_set.diagonals import solve_diagonals
from fastgamp.operators import prepare
from fastgamp.result import ConvergenceWarning


def approximate_diagonals(A: Any, d_x: Any, d_z: Any) -> tuple[Array, Array]:
    """Approximate the diagonals of (Dx + AᵀDz A)⁻¹ and (Dz⁻¹ + A Dx⁻¹Aᵀ)⁻¹.

    They solve 1/ξx = dx + Sᵀξz and 1/ξz = 1/dz + S ξx, as in the proof of Theorem 1. Appendix A
    misprints the first with 1/dx.

    Parameters
    ----------
    A : matrix, shape (m, n)
    d_x, d_z : float or array_like
        Second derivatives of f_x and f_z. They may be 0, or infinite at a kink.

    Returns
    -------
    xi_x : ndarray, shape (n,)
    xi_z : ndarray, shape (m,)

    Examples
    --------
    >>> import fastgamp as fg
    >>> fg.diagnostics.approximate_diagonals([[1.0]], 1.0, 1.0)[0].round(3)
    array([0.618])
    """
    operator = prepare(A)
    m, n = operator.shape
    curvatures = _curvature(d_x, "d_x", n), _curvature(d_z, "d_z", m)
    xi_x, xi_z, converged = solve_diagonals(
        lambda xi_x: operator.forward(np.zeros(n, operator.wide_type), xi_x)[1],
        lambda xi_z: operator.adjoint(np.zeros(m, operator.wide_type), xi_z)[1],
        *curvatures, tol=1e-12, max_iter=5000,
    )  # fmt: skip
    if not converged:
        message = "the approximate diagonals did not converge; the Hessian may be singular"
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    return xi_x, xi_z


def _curvature(values: Any, name: str, size: int) -> Array:
    array = as_numbers(values, name)
    if array.shape not in ((), (size,)) or np.iscomplexobj(array):
        raise ValueError(f"{name} must be real, a scalar or of shape ({size},), not {array.shape}")
    require(array >= 0, array, name, "must not be negative or NaN")
    return np.full(size, array, float)
