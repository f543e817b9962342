"""The discrete prior."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fastgamp._families.base import LOCATION, MAX_SUM, SUM_PRODUCT, WEIGHTS
from fastgamp._runtime.arrays import Array
from fastgamp.kernels import discrete
from fastgamp.priors.base import Prior


@dataclass(frozen=True, eq=False, repr=False)
class Discrete(Prior):
    """x is one of a few real or complex values, such as the symbols of a constellation.

    Its prox is the likeliest value. So ``prior.prox(result.r, result.r_var)[0]`` detects symbols
    from a sum-product result, with far fewer errors than a max-sum solve, which is a local search.

    Parameters
    ----------
    values : array_like
    probs : array_like, optional
        They sum to 1. By default they are equal.

    Examples
    --------
    >>> import fastgamp as fg
    >>> fg.priors.Discrete([-3, -1, 1, 3]).prox([-1.8, 2.2], 0.1)[0]
    array([-1.,  3.])
    """

    values: Any
    probs: Any = None

    domains = {"values": LOCATION._replace(scale=None), "probs": WEIGHTS}
    lists = ("values", "probs")
    kernels = {SUM_PRODUCT: discrete.moments, MAX_SUM: discrete.prox}
    complex_kernels = {SUM_PRODUCT: discrete.complex_moments, MAX_SUM: discrete.complex_prox}
    is_discrete = True

    def __post_init__(self) -> None:
        if self.probs is None:
            count = max(np.size(self.values), 1)
            object.__setattr__(self, "probs", np.full(count, 1 / count))
        super().__post_init__()

    def landmarks(self) -> Array:
        values = np.sort(self.values)
        return np.concatenate([values, (values[1:] + values[:-1]) / 2])

    def draw(self, n: int, rng: np.random.Generator, is_complex: bool) -> Array:
        values = rng.choice(self.values, n, p=self.probs / self.probs.sum())
        return values + 0j if is_complex else values
