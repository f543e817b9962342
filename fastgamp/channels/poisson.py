"""The Poisson channel."""

from dataclasses import dataclass

import numpy as np

from fastgamp._families.base import MAX_SUM, SUM_PRODUCT, Parameter
from fastgamp._runtime.arrays import Array, require
from fastgamp.channels.base import Channel
from fastgamp.kernels import poisson
from fastgamp.kernels.grids import spanning_rule

_COUNTED = 32


@dataclass(frozen=True, eq=False, repr=False)
class Poisson(Channel):
    """y ~ Poisson(exp(z)). y must not be negative, and need not be whole.

    Examples
    --------
    >>> import fastgamp as fg
    >>> fg.channels.Poisson().moments([0, 20], 0.0, 1.0)[0].round(2)
    array([-0.68,  2.82])
    """

    kernels = {SUM_PRODUCT: poisson.moments, MAX_SUM: poisson.prox}

    @property
    def noise_var(self) -> Parameter:
        return 1.0

    def observed(self, y: Array, is_complex: bool) -> list[Parameter]:
        require(y >= 0, y, "y", "must hold counts, which are not negative")
        return [y]

    def outcomes(self, p: Array, p_var: float) -> tuple[Array, Array]:
        # Small counts are summed, and the rest integrated over log y.
        edge = np.log(_COUNTED - 0.5)
        reach = 7 * np.sqrt(p_var + np.exp(-np.maximum(p, edge)))
        logs, weights = spanning_rule(np.maximum(p - reach, edge), np.maximum(p + reach, edge))
        counts = np.tile(np.arange(_COUNTED), (p.size, 1))
        y = np.exp(np.minimum(logs, 25.0))
        return np.hstack([counts, y]), np.hstack([np.ones(counts.shape), weights * y * (logs < 25)])

    def best_log_z(self, y: Array) -> Parameter:
        return y * (np.log(np.where(y > 0, y, 1.0)) - 1)

    def z_scale(self, y: Array) -> float:
        return float(np.mean(np.log(y + 0.5) ** 2)) or 1.0

    def draw(self, z: Array, rng: np.random.Generator) -> Array:
        require(z < 43, z, "z", "is the log of a count's mean, and must be below 43")
        return rng.poisson(np.exp(z))
