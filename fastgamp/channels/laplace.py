"""Additive Laplace noise."""

from dataclasses import dataclass

import numpy as np

from fastgamp._families.base import MAX_SUM, POSITIVE, SUM_PRODUCT, Parameter
from fastgamp._runtime.arrays import Array
from fastgamp.channels.base import Channel
from fastgamp.kernels import laplace_noise


@dataclass(frozen=True, eq=False, repr=False)
class Laplace(Channel):
    """f_z = |y - z|/scale. In max-sum this is least absolute deviations.

    Parameters
    ----------
    scale : float or array_like
        The mean of |y - z|.

    Examples
    --------
    >>> import fastgamp as fg
    >>> fg.channels.Laplace(scale=1).prox([0.5, 100.0], 0.0, 1.0)[0]
    array([0.5, 1. ])
    """

    scale: Parameter = 1.0

    domains = {"scale": POSITIVE}
    kernels = {SUM_PRODUCT: laplace_noise.moments, MAX_SUM: laplace_noise.prox}
    is_additive = True

    @property
    def is_smooth(self) -> bool:
        return False

    @property
    def noise_var(self) -> Parameter:
        return 2 * np.square(self.scale)

    def blur(self, p_var: float) -> float:
        return float(np.sqrt(p_var)) or self.scale

    def draw(self, z: Array, rng: np.random.Generator) -> Array:
        return z + self.scale * rng.laplace(size=z.shape)
