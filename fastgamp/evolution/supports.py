"""The average error under a prior with a structured support, from one long seeded draw."""

import math
from typing import Any

import numpy as np

from fastgamp._families.base import SUM_PRODUCT
from fastgamp.kernels.groups import Groups
from fastgamp.kernels.supports import SharedSupport
from fastgamp.priors.structured import Structured

# The coordinates and the groups that are drawn, at least. The error is then within about 1%.
_COORDINATES, _GROUPS, _MOST_COORDINATES = 2**17, 2**11, 2**20
# The steps of a chain for each step of a run, since only whole runs are independent.
_RUNS = 2**12


class SupportHalf:
    """As `PriorHalf`. Active and inactive groups are each averaged, and then weighted exactly."""

    def __init__(self, prior: Structured, size: int) -> None:
        prior.kernel(SUM_PRODUCT, False)
        own, rng = prior.partition(size), np.random.default_rng(0)
        wanted = max(_COORDINATES, size * max(_GROUPS, _RUNS * prior.chain_length) / own.sizes.size)
        copies = math.ceil(min(wanted, _MOST_COORDINATES) / size)
        labels = own.labels + own.sizes.size * np.arange(copies)[:, None]
        groups, (rho, slab) = Groups.of(labels.ravel()), prior.scalar.split_at_zero()
        self.rho = np.tile(np.broadcast_to(rho, size), copies)
        slab, chances = slab.tiled((copies, size)), self.rho[groups.firsts]
        self.kernel = SharedSupport(
            slab.bind(labels.size, SUM_PRODUCT), groups, chances, prior.chain_length
        )
        # Independent groups are active in half of the draw, however rare they are.
        share: Any = self.rho if prior.chain_length else 0.5
        drawn = prior.draw_support(
            chances if prior.chain_length else np.full(chances.size, 0.5), rng
        )
        is_active = drawn[groups.labels]
        self.x = is_active * slab.draw(labels.size, rng, False)
        self.noise = rng.standard_normal(labels.size)
        on, off = is_active * self.rho / share, ~is_active * (1 - self.rho) / (1 - share)
        self.weights = on * self.rho.mean() / (on.sum() or 1) + off * (1 - self.rho.mean()) / (
            off.sum() or 1
        )
        mean, var = prior.mean_and_var(size)
        self.var, self.power = float(var.mean()), float(np.mean(var + mean**2))

    def mse(self, r_var: float) -> float:
        if r_var == math.inf:
            return self.var
        r = self.x + math.sqrt(r_var) * self.noise
        return float(np.sum(self.weights * self.kernel(r, np.full(r.size, 1 / r_var)).var))
