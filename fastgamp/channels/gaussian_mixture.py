"""Additive noise with outliers."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fastgamp._families.base import (
    MAX_SUM,
    NON_NEGATIVE,
    SUM_PRODUCT,
    WEIGHTS,
    Parameter,
    standard_noise,
)
from fastgamp._runtime.arrays import Array
from fastgamp._runtime.compile import Function
from fastgamp.channels.base import Channel
from fastgamp.kernels import gaussian_mixture


@dataclass(frozen=True, eq=False, repr=False)
class GaussianMixture(Channel):
    """y = z + N(0, vars[k]) with probability weights[k].

    Max-sum takes the highest peak. It needs real values, and no variance of 0.

    Parameters
    ----------
    weights, vars : array_like
        One entry for each component. The weights sum to 1.

    Examples
    --------
    >>> import fastgamp as fg
    >>> outliers = fg.channels.GaussianMixture([0.9, 0.1], [0.01, 100])
    >>> outliers.moments([1.0, 30.0], 0.0, 1.0)[0].round(1)
    array([1. , 0.3])
    """

    weights: Any
    vars: Any

    domains = {"weights": WEIGHTS, "vars": NON_NEGATIVE}
    lists = ("weights", "vars")
    kernels = {
        SUM_PRODUCT: gaussian_mixture.channel_moments,
        MAX_SUM: gaussian_mixture.channel_prox,
    }
    complex_kernels = {SUM_PRODUCT: gaussian_mixture.complex_channel_moments}
    why_no_prox = "only a real mixture without a variance of 0 has a proximal operator"
    is_additive = True

    @property
    def is_convex(self) -> bool:
        return False

    def kernel(self, mode: str, is_complex: bool) -> Function:
        if mode == MAX_SUM and not self.vars.all():
            raise self.no_prox()
        return super().kernel(mode, is_complex)

    @property
    def noise_var(self) -> Parameter:
        return self.vars.max()

    def blur(self, p_var: float) -> float:
        return float(np.sqrt(p_var + self.vars.min()))

    def z_scale(self, y: Array) -> float:
        return 2.2 * float(np.median(np.abs(y) ** 2)) or super().z_scale(y)

    def draw(self, z: Array, rng: np.random.Generator) -> Array:
        var = rng.choice(self.vars, z.shape, p=self.weights / self.weights.sum())
        return z + np.sqrt(var) * standard_noise(z.shape, rng, np.iscomplexobj(z))
