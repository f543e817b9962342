"""The elastic-net prior."""

from dataclasses import dataclass

import numpy as np

from fastgamp._families.base import MAX_SUM, NON_NEGATIVE, SUM_PRODUCT, Parameter
from fastgamp._runtime.arrays import Array
from fastgamp._runtime.checks import check_flag
from fastgamp._runtime.compile import Function
from fastgamp.kernels import elastic_net, non_negative
from fastgamp.priors.base import Penalty, Prior

_POSITIVE_KERNELS = {SUM_PRODUCT: non_negative.net_moments, MAX_SUM: non_negative.net_prox}


@dataclass(frozen=True, eq=False, repr=False)
class ElasticNet(Prior):
    """f(x) = l1·|x| + l2·x²/2.

    Parameters
    ----------
    l1, l2 : float or array_like
        Where both are 0, the coordinate is unpenalised.
    positive : bool
        Restrict x to x ≥ 0.

    Examples
    --------
    >>> import fastgamp as fg
    >>> fg.priors.ElasticNet(l1=1, l2=1).prox([0.5, 3.0], 1.0)[0]
    array([0., 1.])
    """

    l1: Parameter = 1.0
    l2: Parameter = 1.0
    positive: bool = False

    domains = {"l1": NON_NEGATIVE, "l2": NON_NEGATIVE}
    kernels = {SUM_PRODUCT: elastic_net.moments, MAX_SUM: elastic_net.prox}

    def __post_init__(self) -> None:
        super().__post_init__()
        check_flag("positive", self.positive)

    def kernel(self, mode: str, is_complex: bool) -> Function:
        kernel = super().kernel(mode, is_complex)
        return _POSITIVE_KERNELS[mode] if self.positive else kernel

    def draw(self, n: int, rng: np.random.Generator, is_complex: bool) -> Array:
        if not np.all(self.l1 + self.l2 > 0):
            return super().draw(n, rng, is_complex)
        # Rejection from the exponential that fits |x| best (Robert, 1995), which accepts over 75%.
        l1, l2 = np.broadcast_to(self.l1, n), np.broadcast_to(self.l2, n)
        rate = 0.5 * (l1 + np.sqrt(l1**2 + 4 * l2))
        size, left = np.empty(n), np.arange(n)
        while left.size:
            size[left] = rng.exponential(1 / rate[left])
            chance = np.exp(-0.5 * l2[left] * (size[left] - 1 / rate[left]) ** 2)
            left = left[rng.random(left.size) > chance]
        return size if self.positive else size * rng.choice([-1.0, 1.0], n)

    def rough_mean_and_var(self, n: int, is_complex: bool) -> tuple[Array, Array]:
        with np.errstate(divide="ignore"):
            return np.zeros(n), np.full(n, 1 / (self.l2 + 0.5 * np.square(self.l1)))

    def penalty(self, n: int) -> Penalty:
        return Penalty(self.l1, self.l2, low=0.0 if self.positive else -np.inf)
