"""The discrete prior."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastgamp._families.base import LOCATION, MAX_SUM, SUM_PRODUCT, WEIGHTS
from fastgamp._runtime.arrays import Array
from fastgamp.kernels import discrete
from fastgamp.kernels.block import BoundKernel
from fastgamp.priors.base import Prior

# A constellation may have been computed in single precision.
_ROUNDING = 1e-6


@dataclass(frozen=True, eq=False, repr=False)
class Discrete(Prior):
    """x is one of a few real or complex values, such as the symbols of a constellation.

    A sum-product result has `symbol_probabilities`. Their likeliest values make far fewer errors
    than a max-sum solve, which is a local search.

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

    def probabilities(self, r: ArrayLike, r_var: ArrayLike, r_pseudo_var: Any = None) -> Array:
        """The posterior probability of each value, given r = x + N(0, r_var).

        Parameters
        ----------
        r, r_var : array_like
        r_pseudo_var : array_like, optional
            The variance of the noise's real part, less that of its imaginary part.

        Returns
        -------
        ndarray
            With a new last axis, in the order of `values`.

        Examples
        --------
        >>> import fastgamp as fg
        >>> fg.priors.Discrete([-1, 1]).probabilities([0.0, 0.5], 1.0).round(3)
        array([[0.5  , 0.5  ],
               [0.269, 0.731]])
        """
        shape, (r, r_var) = self._broadcast(r=r, r_var=r_var)
        excess = 0.0 if r_pseudo_var is None else np.broadcast_to(r_pseudo_var, shape).ravel()
        parts: list[tuple[Any, Array]] = [(np.real, 2 * r_var)]
        if self.is_complex or np.iscomplexobj(r):
            parts = [(np.real, r_var + excess), (np.imag, r_var - excess)]
        cost = np.zeros((r.size, self.values.size))
        for part, twice_var in parts:
            offsets = part(r)[:, None] - part(self.values)
            cost += offsets**2 / np.maximum(twice_var, 1e-150)[:, None]
        cost[:, self.probs == 0] = np.inf
        chances = self.probs * np.exp(cost.min(axis=1, keepdims=True) - cost)
        return (chances / chances.sum(axis=1, keepdims=True)).reshape(*shape, -1)

    @property
    def has_mass_at_zero(self) -> bool:
        return bool(self.probs[self.values == 0].any())

    def split_at_zero(self) -> tuple[float, Prior] | None:
        probs = self.probs * (self.values != 0)
        if self.values.all() or not (rho := probs.sum()):
            return None
        return min(rho, 1.0), self.replaced(probs=probs / rho)

    def inclusion(self, r: Array, r_var: Array) -> Array:
        return self.probabilities(r, r_var) @ (self.values != 0)

    @cached_property
    def of_each_part(self) -> "Discrete | None":
        values = self.values
        side = math.isqrt(values.size)
        if side * side != values.size or side == 1:
            return None
        levels = np.sort(values.real).reshape(side, side).mean(axis=1)
        places = [np.abs(part[:, None] - levels).argmin(1) for part in (values.real, values.imag)]
        grid = np.zeros((side, side))
        np.add.at(grid, tuple(places), self.probs)
        probs, error = grid.sum(axis=1), levels[places[0]] + 1j * levels[places[1]] - values
        is_square = np.abs(error).max() <= _ROUNDING * np.abs(levels).max()
        is_product = np.allclose(grid, np.outer(probs, probs), rtol=_ROUNDING, atol=0)
        return Discrete(levels, probs) if is_square and is_product else None

    def bind(self, n: int, mode: str, is_complex: bool = False) -> BoundKernel:
        if is_complex or mode != SUM_PRODUCT or self.values.size > 4:
            return super().bind(n, mode, is_complex)
        table = np.zeros((2, 4, n))
        table[:, : self.values.size] = np.array([self.values, self.probs])[..., None]
        return BoundKernel(discrete.moments_of_four, table.reshape(8, n))

    def landmarks(self) -> Array:
        values = np.sort(self.values)
        return np.concatenate([values, (values[1:] + values[:-1]) / 2])

    def draw(self, n: int, rng: np.random.Generator, is_complex: bool) -> Array:
        values = rng.choice(self.values, n, p=self.probs / self.probs.sum())
        return values + 0j if is_complex else values
