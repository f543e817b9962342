"""The scalar quantizer."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from fastgamp._families.base import (
    MAX_SUM,
    NON_NEGATIVE,
    REAL,
    SUM_PRODUCT,
    Parameter,
    standard_noise,
)
from fastgamp._runtime.arrays import Array, require
from fastgamp.channels.base import Channel
from fastgamp.kernels import quantized


@dataclass(frozen=True, eq=False, repr=False)
class Quantized(Channel):
    """y = np.searchsorted(thresholds, z + N(0, var)): the index of a bin.

    The two parts of a complex z are quantized separately, and y is ``real_bin + 1j * imag_bin``.

    Parameters
    ----------
    thresholds : array_like
        Finite and strictly increasing. The two outer bins are unbounded.
    var : float or array_like
        The variance of noise before the quantizer. With 0, max-sum keeps z inside its bin.

    Examples
    --------
    >>> import fastgamp as fg
    >>> fg.channels.Quantized([-1, 0, 1]).moments([0, 2], 0.0, 1.0)[0].round(3)
    array([-1.525,  0.46 ])
    """

    thresholds: Any
    var: Parameter = 0.0

    domains = {"thresholds": REAL._replace(scale=None), "var": NON_NEGATIVE}
    lists = ("thresholds",)
    kernels = {SUM_PRODUCT: quantized.moments, MAX_SUM: quantized.prox}
    complex_kernels = {SUM_PRODUCT: quantized.complex_moments, MAX_SUM: quantized.complex_prox}

    def __post_init__(self) -> None:
        super().__post_init__()
        rising = np.diff(self.thresholds, prepend=-np.inf) > 0
        require(rising, self.thresholds, "thresholds", "must be sorted and strictly increasing")

    @cached_property
    def of_each_part(self) -> Channel:
        return self.with_half_the_noise()

    def draw(self, z: Array, rng: np.random.Generator) -> Array:
        noisy = z + np.sqrt(self.var) * standard_noise(z.shape, rng, np.iscomplexobj(z))
        bins = np.searchsorted(self.thresholds, noisy.real)
        if np.iscomplexobj(z):
            return bins + 1j * np.searchsorted(self.thresholds, noisy.imag)
        return bins

    def observed(self, y: Array, is_complex: bool) -> list[Parameter]:
        edges = np.concatenate([[-np.inf], self.thresholds, [np.inf]])
        last = self.thresholds.size
        bounds = []
        for part in super().observed(y, is_complex):
            valid = (part >= 0) & (part <= last) & (part == np.floor(part))
            require(valid, y, "y", f"must hold bin indices, whole numbers from 0 to {last}")
            bounds += [edges[part.astype(int)], edges[part.astype(int) + 1]]
        return bounds

    def parameters(self, is_complex: bool) -> list[Parameter]:
        return [self.var]

    def landmarks(self) -> Array:
        return self.thresholds

    def outcomes(self, p: Array, p_var: float) -> tuple[Array, Array]:
        reach = 9 * self.blur(p_var)
        first, last = (np.searchsorted(self.thresholds, p[:, None] + d) for d in (-reach, reach))
        bins = first + np.arange((last - first).max() + 1)
        return np.minimum(bins, last), (bins <= last).astype(float)

    def z_scale(self, y: Array) -> float:
        return float(np.mean(self.thresholds**2) + np.mean(self.var)) or 1.0

    @property
    def ignores_scale(self) -> bool:  # type: ignore[override]
        return not self.thresholds.any()

    @property
    def is_smooth(self) -> bool:
        return bool(np.all(self.var > 0))
