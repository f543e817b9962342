"""Expectation propagation: a variance for every coordinate, at one factorisation an iteration."""

import numpy as np
from scipy import linalg

from fastgamp._runtime.arrays import Array
from fastgamp.engine.problem import Iterates, Problem
from fastgamp.methods import costs
from fastgamp.methods.sites import Sites, Solution, propagate
from fastgamp.operators.factors.gram import Panels, check_fits, inverse_factor


def iterate(problem: Problem) -> Iterates:
    check_fits(problem.A, "method='ep'", costs.of("ep", problem.A).memory)
    return propagate(problem, _LinearStep(Panels(problem.A)), uniform=False)


class _LinearStep:
    def __init__(self, panels: Panels) -> None:
        self.A, self.panels = panels.A, panels
        self._weights: Array | None = None

    def __call__(self, sites: Sites) -> Solution:
        A, (x_mean, x_var, z_mean, z_var) = self.A, sites
        misfit = z_mean - A.times(x_mean)
        if self.panels.is_wide:
            # The covariance of z_mean is K = A·diag(x_var)·Aᴴ + diag(z_var).
            factor, diagonal = inverse_factor(self.panels.gram(x_var), z_var)
            s = _solved(factor, misfit)
            x_share = x_var * self.panels.energies(factor)
            return Solution(x_var * A.adjoint_times(s), x_share, z_var * s, z_var * diagonal)
        # The precision of x is H = Aᴴ·diag(1/z_var)·A + diag(1/x_var).
        precision = 1 / np.where(x_var > 0, x_var, 1.0)
        factor, diagonal = inverse_factor(self._gram(1 / z_var), precision)
        move = _solved(factor, A.adjoint_times(misfit / z_var))
        z_share = 1 - self.panels.energies(factor) / z_var
        return Solution(move, 1 - precision * diagonal, misfit - A.times(move), z_share)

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
