"""The Laplace prior."""

from dataclasses import dataclass

import numpy as np

from fastgamp._arrays import Array
from fastgamp._model import MAX_SUM, NON_NEGATIVE, SUM_PRODUCT, Parameter
from fastgamp.kernels import laplace
from fastgamp.priors.base import Penalty, Prior


@dataclass(frozen=True, eq=False, repr=False)
class Laplace(Prior):
    """f(x) = rate·|x|, whose prox is the soft threshold. In max-sum this is the lasso.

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

    def draw(self, n: int, rng: np.random.Generator, is_complex: bool) -> Array:
        if not np.all(self.rate > 0):
            return super().draw(n, rng, is_complex)
        return rng.laplace(size=n) / self.rate

    def mean_and_var(self, n: int, is_complex: bool = False) -> tuple[Array, Array]:
        # In closed form, so that a lasso never compiles the sum-product kernel.
        with np.errstate(divide="ignore"):
            return np.zeros(n), np.full(n, 2 / np.square(self.rate))

    def penalty(self, n: int) -> Penalty:
        return Penalty(l1=self.rate)
