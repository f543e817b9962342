"""The Gaussian prior."""

from dataclasses import dataclass

import numpy as np

from fastgamp._families.base import (
    LOCATION,
    MAX_SUM,
    NON_NEGATIVE,
    SUM_PRODUCT,
    Parameter,
    standard_noise,
)
from fastgamp._runtime.arrays import Array, quotient
from fastgamp.kernels import gaussian
from fastgamp.priors.base import Penalty, Prior


@dataclass(frozen=True, eq=False, repr=False)
class Gaussian(Prior):
    """x ~ N(mean, var). In max-sum this is the ridge penalty.

    Parameters
    ----------
    mean : float or array_like
    var : float or array_like
        A variance of 0 fixes the coordinate at its mean.

    Examples
    --------
    >>> import fastgamp as fg
    >>> fg.priors.Gaussian(mean=1, var=2).moments([4.0], 1.0)[0]
    array([3.])
    """

    mean: Parameter = 0.0
    var: Parameter = 1.0

    domains = {"mean": LOCATION, "var": NON_NEGATIVE}
    kernels = {SUM_PRODUCT: gaussian.prior_moments, MAX_SUM: gaussian.prior_prox}
    complex_kernels = {
        SUM_PRODUCT: gaussian.complex_prior_moments,
        MAX_SUM: gaussian.complex_prior_prox,
    }

    def landmarks(self) -> Array:
        return np.array([self.mean])

    @property
    def has_mass_at_zero(self) -> bool:
        return bool(np.any(np.equal(self.var, 0) & np.equal(self.mean, 0)))

    def inclusion(self, r: Array, r_var: Array) -> Array:
        return np.ones(r.shape) * (np.not_equal(self.var, 0) | np.not_equal(self.mean, 0))

    def draw(self, n: int, rng: np.random.Generator, is_complex: bool) -> Array:
        return self.mean + np.sqrt(self.var) * standard_noise(n, rng, is_complex)

    def penalty(self, n: int) -> Penalty:
        fixed = np.equal(self.var, 0)
        low, high = np.where(fixed, self.mean, -np.inf), np.where(fixed, self.mean, np.inf)
        return Penalty(0.0, quotient(1.0, np.asarray(self.var)), self.mean, low, high)
