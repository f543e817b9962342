"""The Bernoulli-Gaussian prior."""

from dataclasses import dataclass

import numpy as np

from fastgamp._families.base import (
    LOCATION,
    NON_NEGATIVE,
    PROBABILITY,
    SUM_PRODUCT,
    Parameter,
    standard_noise,
)
from fastgamp._runtime.arrays import Array
from fastgamp.kernels import bernoulli_gaussian
from fastgamp.priors.gaussian import Gaussian
from fastgamp.priors.spike_and_slab import INCLUSION, SpikeAndSlab


@dataclass(frozen=True, eq=False, repr=False)
class BernoulliGaussian(SpikeAndSlab):
    """x is N(mean, var) with probability rho, and otherwise exactly 0.

    Max-sum is refused: the point mass has infinite density, so the mode is always x = 0.

    Parameters
    ----------
    rho : float or array_like
        P(x ≠ 0).
    mean, var : float or array_like
        Of the non-zero entries.

    Examples
    --------
    >>> import fastgamp as fg
    >>> fg.priors.BernoulliGaussian(rho=0.1).moments([0.1, 3.0], 0.01)[0].round(2)
    array([0.  , 2.97])
    """

    rho: Parameter
    mean: Parameter = 0.0
    var: Parameter = 1.0

    domains = {"rho": PROBABILITY, "mean": LOCATION, "var": NON_NEGATIVE}
    kernels = {SUM_PRODUCT: bernoulli_gaussian.moments, INCLUSION: bernoulli_gaussian.inclusion}
    complex_kernels = {
        SUM_PRODUCT: bernoulli_gaussian.complex_moments,
        INCLUSION: bernoulli_gaussian.complex_inclusion,
    }

    def split_at_zero(self) -> tuple[Parameter, Gaussian]:
        return self.rho, Gaussian(self.mean, self.var)

    def draw(self, n: int, rng: np.random.Generator, is_complex: bool) -> Array:
        slab = self.mean + np.sqrt(self.var) * standard_noise(n, rng, is_complex)
        return np.where(rng.random(n) < self.rho, slab, 0)
