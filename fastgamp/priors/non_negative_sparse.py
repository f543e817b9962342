"""The non-negative sparse prior."""

from dataclasses import dataclass

import numpy as np

from fastgamp._families.base import POSITIVE, PROBABILITY, REAL, SUM_PRODUCT, Parameter
from fastgamp._runtime.arrays import Array
from fastgamp.kernels import non_negative
from fastgamp.priors.spike_and_slab import INCLUSION, SpikeAndSlab


@dataclass(frozen=True, eq=False, repr=False)
class NonNegativeSparse(SpikeAndSlab):
    """x is N(mean, var) cut to x > 0 with probability rho, and otherwise exactly 0.

    For max-sum, use ``ElasticNet(l1, 0, positive=True)`` or ``Uniform(0, inf)``.

    Parameters
    ----------
    rho : float or array_like
        P(x ≠ 0).
    mean, var : float or array_like
        Of the Gaussian before it is cut.

    Examples
    --------
    >>> import fastgamp as fg
    >>> fg.priors.NonNegativeSparse(rho=0.1).moments([-3.0, 3.0], 0.01)[0].round(2)
    array([0.  , 2.97])
    """

    rho: Parameter
    mean: Parameter = 0.0
    var: Parameter = 1.0

    domains = {"rho": PROBABILITY, "mean": REAL, "var": POSITIVE}
    kernels = {SUM_PRODUCT: non_negative.sparse_moments, INCLUSION: non_negative.sparse_inclusion}

    def split_at_zero(self) -> tuple[Parameter, "NonNegativeSparse"]:
        return self.rho, self.replaced(rho=1.0)

    def draw(self, n: int, rng: np.random.Generator, is_complex: bool) -> Array:
        from scipy.stats import truncnorm

        sd = np.sqrt(self.var)
        slab = truncnorm.rvs(-self.mean / sd, np.inf, self.mean, sd, size=n, random_state=rng)
        return np.where(rng.random(n) < self.rho, slab, 0)
