"""The Laplace prior."""

from dataclasses import dataclass

import numpy as np

from fastgamp._families.base import MAX_SUM, NON_NEGATIVE, SUM_PRODUCT, Parameter
from fastgamp._runtime.arrays import Array
from fastgamp.kernels import complex_laplace, laplace
from fastgamp.priors.base import Penalty, Prior


@dataclass(frozen=True, eq=False, repr=False)
class Laplace(Prior):
    """f(x) = rate·|x|, whose prox is the soft threshold. In max-sum this is the lasso.

    For complex x the density is still exp(-rate·|x|). A circular Gaussian's exponent is
    |x - r|²/r_var, without the half, so the threshold is then rate·r_var/2.

    Parameters
    ----------
    rate : float or array_like
        A rate of 0 leaves the coordinate unpenalised.

    Examples
    --------
    >>> import fastgamp as fg
    >>> fg.priors.Laplace(rate=2).prox([-3.0, 1.0], 1.0)[0]
    array([-1.,  0.])
    """

    rate: Parameter = 1.0

    domains = {"rate": NON_NEGATIVE}
    kernels = {SUM_PRODUCT: laplace.moments, MAX_SUM: laplace.prox}
    complex_kernels = {SUM_PRODUCT: complex_laplace.moments, MAX_SUM: complex_laplace.prox}

    def draw(self, n: int, rng: np.random.Generator, is_complex: bool) -> Array:
        if not np.all(self.rate > 0):
            return super().draw(n, rng, is_complex)
        if is_complex:
            return rng.gamma(2, size=n) * np.exp(2j * np.pi * rng.random(n)) / self.rate
        return rng.laplace(size=n) / self.rate

    def mean_and_var(self, n: int, is_complex: bool = False) -> tuple[Array, Array]:
        # In closed form, so that a lasso never compiles the sum-product kernel.
        with np.errstate(divide="ignore"):
            return np.zeros(n), np.full(n, (6 if is_complex else 2) / np.square(self.rate))

    def penalty(self, n: int) -> Penalty:
        return Penalty(l1=self.rate)
