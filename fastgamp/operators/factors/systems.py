"""The weighted least-squares system on the smaller side of A, and its solution by LAPACK."""

from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from fastgamp._runtime.arrays import Array
from fastgamp.operators.base import Operator
from fastgamp.operators.factors.gram import Panels, inverse_factor


class System(NamedTuple):
    """M = Bᴴ·diag(weights)·B + diag(diagonal), where B is A if that is tall, and otherwise Aᴴ.

    The right-hand side is Aᴴ·`right` for a tall A, and `right` for a wide one.
    """

    weights: Array
    diagonal: Array
    right: Array
    solution: Array
    image: Array
    """B times the solution."""
    inverse: Array
    """The diagonal of M⁻¹."""
    energies: Array
    """bᴴM⁻¹b for each row bᴴ of B."""

    @classmethod
    def empty(cls, shape: tuple[int, int], dtype: Any) -> "System":
        (short, long), right = sorted(shape), np.empty(shape[0], dtype)
        (weights, energies), (diagonal, inverse) = np.empty((2, long)), np.empty((2, short))
        solution, image = np.empty(short, dtype), np.empty(long, dtype)
        return cls(weights, diagonal, right, solution, image, inverse, energies)


SAME_WEIGHTS = 1e-11
"""Weights this near to a multiple of the last need no new product. Gaussian noise gives such."""


class ByPanels:
    """Solves a system, on panels of A that Python reads."""

    def __init__(self, A: Operator, system: System) -> None:
        self.A, self.panels, self.system = A, Panels(A), system
        self._weights: Array | None = None
        self._factorised = np.zeros(0)

    def __call__(self) -> None:
        A, own, is_wide = self.A, self.system, self.panels.is_wide
        if not np.array_equal(matrix := np.append(own.weights, own.diagonal), self._factorised):
            gram = self.panels.gram(own.weights) if is_wide else self._gram(own.weights)
            self._factor, own.inverse[:] = inverse_factor(gram, own.diagonal)
            self._factorised, own.energies[:] = matrix, self.panels.energies(self._factor)
        factor = self._factor
        own.solution[:] = _solved(factor, own.right if is_wide else A.adjoint_times(own.right))
        own.image[:] = (A.adjoint_times if is_wide else A.times)(own.solution)

    def _gram(self, weights: Array) -> Array:
        ratios = None if self._weights is None else weights / self._weights
        if ratios is None or not np.ptp(ratios) <= SAME_WEIGHTS * ratios[0]:
            self._weights, self._product = weights.copy(), self.panels.gram(weights)
            return self._product.copy(order="F")
        return self._product * ratios[0]


def _solved(factor: Array, vector: Array) -> Array:
    if np.iscomplexobj(vector) and not np.iscomplexobj(factor):
        return _solved(factor, vector.real) + 1j * _solved(factor, vector.imag)
    multiply = linalg.get_blas_funcs("trmv", (factor,))
    return multiply(factor, multiply(factor, vector, lower=True), lower=True, trans=2)
