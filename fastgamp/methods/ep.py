"""Expectation propagation: a variance for every coordinate, at one factorisation an iteration."""

from functools import partial

import numpy as np
from scipy import linalg

from fastgamp._runtime.arrays import Array
from fastgamp._runtime.calls import Calls
from fastgamp.engine.model import Method
from fastgamp.engine.problem import Problem
from fastgamp.methods import costs, sites
from fastgamp.operators.factors.gram import Panels, check_fits, inverse_factor


def start(problem: Problem) -> Method:
    check_fits(problem.A, "method='ep'", costs.of("ep", problem.A).memory)
    return sites.start(problem, _LinearStep(Panels(problem.A)).prepared, uniform=False)


class _LinearStep:
    """Its time is LAPACK's, on panels of A that Python reads."""

    def __init__(self, panels: Panels) -> None:
        self.A, self.panels = panels.A, panels
        self._weights: Array | None = None

    def prepared(self, calls: Calls, own: sites.Sites) -> int:
        return calls.python(partial(self._solve, *own))

    def _solve(
        self, x_mean: Array, x_var: Array, z_mean: Array, z_var: Array, move: Array,
        x_share: Array, misfit: Array, z_share: Array,
    ) -> None:  # fmt: skip
        A, error = self.A, z_mean - self.A.times(x_mean)
        if self.panels.is_wide:
            # The covariance of z_mean is K = A·diag(x_var)·Aᴴ + diag(z_var).
            factor, diagonal = inverse_factor(self.panels.gram(x_var), z_var)
            s = _solved(factor, error)
            move[:], x_share[:] = x_var * A.adjoint_times(s), x_var * self.panels.energies(factor)
            misfit[:], z_share[:] = z_var * s, z_var * diagonal
            return
        # The precision of x is H = Aᴴ·diag(1/z_var)·A + diag(1/x_var).
        precision = 1 / np.where(x_var > 0, x_var, 1.0)
        factor, diagonal = inverse_factor(self._gram(1 / z_var), precision)
        move[:], x_share[:] = (
            _solved(factor, A.adjoint_times(error / z_var)),
            1 - precision * diagonal,
        )
        misfit[:], z_share[:] = error - A.times(move), 1 - self.panels.energies(factor) / z_var

    def _gram(self, weights: Array) -> Array:
        """Gaussian noise only ever rescales the weights, so one product serves throughout."""
        ratios = None if self._weights is None else weights / self._weights
        if ratios is None or np.ptp(ratios) > 1e-11 * ratios[0]:
            self._weights, self._product = weights, self.panels.gram(weights)
            return self._product.copy(order="F")
        return self._product * ratios[0]


def _solved(factor: Array, vector: Array) -> Array:
    if np.iscomplexobj(vector) and not np.iscomplexobj(factor):
        return _solved(factor, vector.real) + 1j * _solved(factor, vector.imag)
    multiply = linalg.get_blas_funcs("trmv", (factor,))
    return multiply(factor, multiply(factor, vector, lower=True), lower=True, trans=2)
