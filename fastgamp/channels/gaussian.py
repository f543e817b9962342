"""Additive Gaussian noise."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fastgamp._families.base import MAX_SUM, NON_NEGATIVE, SUM_PRODUCT, Parameter, standard_noise
from fastgamp._runtime.arrays import Array
from fastgamp.channels.base import Channel
from fastgamp.kernels import gaussian


@dataclass(frozen=True, eq=False, repr=False)
class Gaussian(Channel):
    """y = z + N(0, var).

    Parameters
    ----------
    var : float or array_like
        The noise variance. 0 is the constraint z = y.

    Examples
    --------
    >>> import fastgamp as fg
    >>> fg.channels.Gaussian(var=3).moments([4.0], 0.0, 1.0)
    (array([1.]), array([0.75]))
    """

    var: Parameter = 1.0

    domains = {"var": NON_NEGATIVE}
    kernels = {SUM_PRODUCT: gaussian.channel_moments, MAX_SUM: gaussian.channel_prox}
    complex_kernels = {
        SUM_PRODUCT: gaussian.complex_channel_moments,
        MAX_SUM: gaussian.complex_channel_prox,
    }
    is_additive = True

    @cached_property
    def of_each_part(self) -> Channel:
        return self.with_half_the_noise()

    def draw(self, z: Array, rng: np.random.Generator) -> Array:
        return z + np.sqrt(self.var) * standard_noise(z.shape, rng, np.iscomplexobj(z))

    @cached_property
    def is_smooth(self) -> bool:
        return bool(np.all(self.var > 0))

    @property
    def is_quadratic(self) -> bool:
        return self.is_smooth
