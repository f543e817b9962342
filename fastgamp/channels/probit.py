"""The probit channel."""

from dataclasses import dataclass

import numpy as np

from fastgamp._families.base import MAX_SUM, NON_NEGATIVE, SUM_PRODUCT, Parameter
from fastgamp._runtime.arrays import Array
from fastgamp.channels.binary import Binary
from fastgamp.kernels import quantized


@dataclass(frozen=True, eq=False, repr=False)
class Probit(Binary):
    """y = [z + N(0, var) > 0], with labels 0/1, ±1 or bool. Samples are 0/1.

    Parameters
    ----------
    var : float or array_like
        The noise variance. 0 observes the sign of z, which max-sum treats as a constraint.

    Examples
    --------
    >>> import fastgamp as fg
    >>> fg.channels.Probit(var=0).moments([1, 0], 0.0, 1.0)[0].round(3)
    array([ 0.798, -0.798])
    """

    var: Parameter = 1.0

    domains = {"var": NON_NEGATIVE}
    kernels = {SUM_PRODUCT: quantized.probit_moments, MAX_SUM: quantized.probit_prox}
    ignores_scale = True

    def draw(self, z: Array, rng: np.random.Generator) -> Array:
        return (z + np.sqrt(self.var) * rng.standard_normal(z.shape) > 0).astype(np.int64)

    @property
    def is_smooth(self) -> bool:
        return bool(np.all(self.var > 0))
