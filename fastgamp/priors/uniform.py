"""The uniform and flat priors."""

from dataclasses import dataclass

import numpy as np

from fastgamp._families.base import EDGE, MAX_SUM, SUM_PRODUCT, Parameter
from fastgamp._runtime.arrays import Array, require
from fastgamp.kernels import uniform
from fastgamp.priors.base import Penalty, Prior


@dataclass(frozen=True, eq=False, repr=False)
class Uniform(Prior):
    """x is equally likely anywhere in [low, high]. In max-sum this is a box constraint.

    Parameters
    ----------
    low, high : float or array_like
        Either may be infinite: ``Uniform(0, inf)`` gives non-negative least squares.

    Examples
    --------
    >>> import fastgamp as fg
    >>> fg.priors.Uniform(0, 1).prox([-0.5, 0.25, 2.0], 1.0)[0]
    array([0.  , 0.25, 1.  ])
    """

    low: Parameter = 0.0
    high: Parameter = 1.0

    domains = {"low": EDGE, "high": EDGE}
    kernels = {SUM_PRODUCT: uniform.moments, MAX_SUM: uniform.prox}

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.is_per_problem:
            self.check_size(max(np.size(self.low), np.size(self.high)))
        low, high = np.broadcast_arrays(self.low, self.high)
        valid = (low <= high) & (low < np.inf) & (high > -np.inf)
        require(valid, low, "low", "must not exceed high, nor leave only infinite values")

    @property
    def location_unit(self) -> float:
        return 0.1 * float(np.ptp(self.landmarks())) or 1.0

    def landmarks(self) -> Array:
        bounds = np.hstack([self.low, self.high])
        return bounds[np.isfinite(bounds)] if np.isfinite(bounds).any() else np.zeros(1)

    def draw(self, n: int, rng: np.random.Generator, is_complex: bool) -> Array:
        if not np.isfinite(self.high - self.low).all():
            return super().draw(n, rng, is_complex)
        return rng.uniform(self.low, self.high, n)

    def penalty(self, n: int) -> Penalty:
        return Penalty(low=self.low, high=self.high)


@dataclass(frozen=True, eq=False, repr=False)
class Flat(Prior):
    """No prior knowledge of a real or complex x. In max-sum this is maximum likelihood.

    Examples
    --------
    >>> import fastgamp as fg
    >>> fg.priors.Flat().moments([2.0], 0.25)
    (array([2.]), array([0.25]))
    """

    kernels = Uniform.kernels
    complex_kernels = {
        SUM_PRODUCT: uniform.complex_flat_moments,
        MAX_SUM: uniform.complex_flat_prox,
    }

    def parameters(self, is_complex: bool) -> list[Parameter]:
        return [-np.inf, np.inf]

    def mean_and_var(self, n: int, is_complex: bool = False) -> tuple[Array, Array]:
        return np.zeros(n), np.full(n, np.inf)

    def penalty(self, n: int) -> Penalty:
        return Penalty()
