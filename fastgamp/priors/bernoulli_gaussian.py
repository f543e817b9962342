"""The Bernoulli-Gaussian prior."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from fastgamp._arrays import Array
from fastgamp._model import (
    LOCATION,
    NON_NEGATIVE,
    PROBABILITY,
    SUM_PRODUCT,
    Parameter,
    standard_noise,
)
from fastgamp.kernels import bernoulli_gaussian
from fastgamp.kernels.block import BoundKernel
from fastgamp.priors.base import Prior


@dataclass(frozen=True, eq=False, repr=False)
class BernoulliGaussian(Prior):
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
    kernels = {SUM_PRODUCT: bernoulli_gaussian.moments}
    why_no_prox = "a prior with a point mass has its mode there whatever the data"

    def landmarks(self) -> Array:
        return np.array([0.0, self.mean])

    def draw(self, n: int, rng: np.random.Generator, is_complex: bool) -> Array:
        slab = self.mean + np.sqrt(self.var) * standard_noise(n, rng, is_complex)
        return np.where(rng.random(n) < self.rho, slab, 0)

    def inclusion_probability(self, r: ArrayLike, r_var: ArrayLike) -> Array:
        """P(x ≠ 0) given r = x + N(0, r_var).

        Parameters
        ----------
        r, r_var : array_like
            Usually ``result.r`` and ``result.r_var``.

        Returns
        -------
        ndarray

        Examples
        --------
        >>> import fastgamp as fg
        >>> fg.priors.BernoulliGaussian(0.1).inclusion_probability([0.0, 1.0], 0.01).round(2)
        array([0.01, 1.  ])
        """
        return self._evaluate(r, r_var, SUM_PRODUCT, "_bind_inclusion")[0].real

    def _bind_inclusion(self, n: int, mode: str, is_complex: bool) -> BoundKernel:
        table = self.bind(n, mode, is_complex).table
        return BoundKernel(bernoulli_gaussian.inclusion, table)
