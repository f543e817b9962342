"""The logistic channel."""

from dataclasses import dataclass

import numpy as np

from fastgamp._families.base import MAX_SUM, SUM_PRODUCT, Parameter
from fastgamp._runtime.arrays import Array
from fastgamp.channels.binary import Binary
from fastgamp.kernels import logistic


@dataclass(frozen=True, eq=False, repr=False)
class Logistic(Binary):
    """P(y = 1) = 1/(1 + exp(-z)), with labels 0/1, ±1 or bool. Samples are 0/1.

    Examples
    --------
    >>> import fastgamp as fg
    >>> fg.channels.Logistic().moments([1, 0], 0.0, 1.0)[0].round(3)
    array([ 0.413, -0.413])
    """

    kernels = {SUM_PRODUCT: logistic.moments, MAX_SUM: logistic.prox}

    @property
    def noise_var(self) -> Parameter:
        return np.pi**2 / 3

    def draw(self, z: Array, rng: np.random.Generator) -> Array:
        return (z + rng.logistic(size=z.shape) > 0).astype(np.int64)
