"""The Gaussian mixture prior."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fastgamp._families.base import (
    LOCATION,
    MAX_SUM,
    NON_NEGATIVE,
    SUM_PRODUCT,
    WEIGHTS,
    standard_noise,
)
from fastgamp._runtime.arrays import Array
from fastgamp._runtime.compile import Function
from fastgamp.kernels import gaussian_mixture
from fastgamp.priors.base import Prior


@dataclass(frozen=True, eq=False, repr=False)
class GaussianMixture(Prior):
    """x ~ N(means[k], vars[k]) with probability weights[k].

    Max-sum takes the highest peak. It needs real values, and no variance of 0.

    Parameters
    ----------
    weights, means, vars : array_like
        One entry for each component. The weights sum to 1. A variance of 0 is a point mass.

    Examples
    --------
    >>> import fastgamp as fg
    >>> prior = fg.priors.GaussianMixture([0.8, 0.1, 0.1], [0, -2, 2], [0, 0.1, 0.1])
    >>> prior.moments([0.3, 1.8], 0.1)[0].round(2)
    array([0. , 1.9])
    """

    weights: Any
    means: Any
    vars: Any

    domains = {"weights": WEIGHTS, "means": LOCATION, "vars": NON_NEGATIVE}
    lists = ("weights", "means", "vars")
    kernels = {SUM_PRODUCT: gaussian_mixture.prior_moments, MAX_SUM: gaussian_mixture.prior_prox}
    complex_kernels = {SUM_PRODUCT: gaussian_mixture.complex_prior_moments}
    why_no_prox = "only a real mixture without a point mass has a proximal operator"

    def kernel(self, mode: str, is_complex: bool) -> Function:
        if mode == MAX_SUM and not self.vars.all():
            raise self.no_prox()
        return super().kernel(mode, is_complex)

    def landmarks(self) -> Array:
        return self.means

    @property
    def _is_spike(self) -> Array:
        return (self.means == 0) & (self.vars == 0)

    @property
    def has_mass_at_zero(self) -> bool:
        return bool(self.weights[self._is_spike].any())

    def split_at_zero(self) -> tuple[float, Prior] | None:
        weights = self.weights * ~self._is_spike
        if not (self._is_spike.any() and (rho := weights.sum())):
            return None
        return min(rho, 1.0), self.replaced(weights=weights / rho)

    def inclusion(self, r: Array, r_var: Array) -> Array:
        half = 1.0 if self.is_complex or np.iscomplexobj(r) else 0.5
        precision = 1 / np.maximum(r_var, 1e-150)[..., None]
        widening = 1 + precision * self.vars
        cost = np.log(widening) + precision / widening * np.abs(r[..., None] - self.means) ** 2
        cost[..., self.weights == 0] = np.inf
        chances = self.weights * np.exp(half * (cost.min(axis=-1, keepdims=True) - cost))
        return chances @ ~self._is_spike / chances.sum(axis=-1)

    def widest_var(self, var: Array) -> Array:
        return np.maximum(var, self.vars.max())

    def draw(self, n: int, rng: np.random.Generator, is_complex: bool) -> Array:
        k = rng.choice(self.weights.size, n, p=self.weights / self.weights.sum())
        return self.means[k] + np.sqrt(self.vars[k]) * standard_noise(n, rng, is_complex)
