"""Channels in which a row counts as often as its weight says: the likelihood to that power."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fastgamp._families.base import NON_NEGATIVE, POSITIVE, SUM_PRODUCT, Parameter
from fastgamp._runtime.arrays import Array
from fastgamp.channels.gaussian import Gaussian
from fastgamp.channels.probit import Probit
from fastgamp.kernels import counted, custom
from fastgamp.kernels.block import BoundKernel, parameter_table

_DOMAINS = {"var": NON_NEGATIVE, "counts": POSITIVE._replace(scale=None)}


@dataclass(frozen=True, eq=False, repr=False)
class CountedGaussian(Gaussian):
    counts: Parameter = 1.0

    domains = _DOMAINS
    kernels = {SUM_PRODUCT: counted.gaussian_moments}
    complex_kernels = {}

    @property
    def noise_var(self) -> Parameter:
        return self.var / self.counts


@dataclass(frozen=True, eq=False, repr=False)
class CountedProbit(Probit):
    counts: Parameter = 1.0

    domains = _DOMAINS
    kernels = {SUM_PRODUCT: custom.channel_moments}

    def bind(self, y: Array, mode: str, is_complex: bool = False) -> BoundKernel:
        kernel, sd = self.kernel(mode, is_complex), np.sqrt(self.var)
        self.check_size(y.size)
        header: list[Any] = [counted.probit_address(), -np.inf, np.inf, sd, 0.0, 0.0]
        own = [self.observed(y, is_complex)[0] / sd, self.counts]
        return BoundKernel(kernel, parameter_table(kernel, header + own, y.size))
