"""The posterior variance of a linear function of x, which needs the covariances too."""

from typing import Any

import numpy as np

from fastgamp._runtime.arrays import Array, densely
from fastgamp.engine.problem import Problem
from fastgamp.kernels.block import Belief
from fastgamp.methods import costs
from fastgamp.methods.sites import channel_sites, prior_sites
from fastgamp.operators.factors.gram import Panels, inverse_factor
from fastgamp.result import Whole

_MOST_ENTRIES = 2e7


class Covariance:
    """diag(diagonal) + sign·FᵀF: that of the Gaussian model which matches a real result's beliefs.

    Where F would be too large or too slow to make, it is only the result's own variances.
    """

    def __init__(self, problem: Problem, result: Whole, column: int = 0) -> None:
        """For one column of x, where the flat problem has several."""
        A, own = problem.A.of_one_column, slice(column, None, problem.A.copies)
        m, n = A.shape
        self.diagonal, self.factor, self.sign = result.x_var[own], np.zeros((0, n)), 1.0
        affordable = (
            min(m, n) * n * problem.A.copies <= _MOST_ENTRIES and costs.of("vamp", A).seconds < 30
        )
        # Where GAMP is accurate the covariances matter little, and a compact A is not worth a copy.
        affordable &= not (A.is_compact and result.method == "gamp")
        if not affordable or result.r is None:
            return
        (x_var, *scratch), z_var = np.empty((3, result.x.size)), np.empty(result.z.size)
        z = Belief(np.array([result.z, result.s]), np.array([result.z_var] * 2 + [result.s_var]))
        with np.errstate(all="ignore"):
            beliefs = result.x, result.x_var, result.r, 1 / result.r_var
        prior_sites(*beliefs, problem.widest_var, False, scratch[0], x_var, scratch[1], 1.0)
        channel_sites(*z, result.p_var, False, np.empty(z_var.size), z_var)
        x_var, z_var = np.where(x_var > 0, x_var, result.x_var)[own].clip(1e-300), z_var[own]
        panels = Panels(A)
        if panels.is_wide:
            triangle = inverse_factor(panels.gram(x_var), z_var)[0]
            factor = np.hstack([triangle @ panel for _, panel in panels]) * x_var
        else:
            factor = inverse_factor(panels.gram(1 / z_var), 1 / x_var)[0]
        if np.isfinite(factor).all():
            self.factor = factor
            self.diagonal, self.sign = (x_var, -1.0) if panels.is_wide else (np.zeros(n), 1.0)

    def of_rows(self, rows: Any) -> Array:
        """The variance of each entry of rows·x."""
        variances = (rows * rows) @ self.diagonal
        for start in range(0, rows.shape[0] if self.factor.size else 0, 2000):
            product = densely(rows[start : start + 2000] @ self.factor.T)
            variances[start : start + 2000] += self.sign * np.einsum("ij,ij->i", product, product)
        return np.maximum(variances, 0)


class SampledCovariance:
    """That of the sampler's draws."""

    def __init__(self, draws: Any) -> None:
        self.draws = draws

    def of_rows(self, rows: Any) -> Array:
        starts = range(0, rows.shape[0], 2000)
        return np.concatenate([densely(self.draws @ rows[k : k + 2000].T).var(0) for k in starts])
