"""Vector AMP: expectation propagation with one variance for x and one for z.

Its linear step is then a ridge regression, which one eigendecomposition solves for good (Rangan,
Schniter and Fletcher, "Vector approximate message passing"). Columns are scaled to unit norm.
"""

import numpy as np

from fastgamp._runtime.arrays import Array
from fastgamp.engine.problem import Iterates, Problem
from fastgamp.methods.sites import Sites, Solution, propagate
from fastgamp.operators.factors.ridge import ConjugateGradients, Spectrum
from fastgamp.options import VAMP


def iterate(problem: Problem, options: VAMP | None = None) -> Iterates:
    A, step = problem.A, (options or VAMP()).linear_step
    exact = step == "exact" or (step == "auto" and A.is_explicit)
    ridge = A.shared(Spectrum) if exact else ConjugateGradients(A)
    values, counts = ridge.measure
    seen: Array = A.column_energy > 0
    m, n = A.shape[0], max(1, np.count_nonzero(seen))

    def solve(sites: Sites) -> Solution:
        c = sites.z_var[0] / (np.max(sites.x_var * A.column_energy) or 1.0)
        misfit = sites.z_mean - A.times(sites.x_mean)
        u, bu = ridge.solve(c, misfit, 1e-3)
        # The degrees of freedom that the fit takes from the rows and gives to the columns.
        fitted = np.sum(counts * values / (values + c))
        left = max(m - counts.sum(), 0) + np.sum(counts * c / (values + c))
        return Solution(A.column_scale * u, fitted / n, misfit - bu, left / m)

    return propagate(problem, solve, uniform=True)
