"""Different priors on different blocks of x."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastgamp._runtime.arrays import Array
from fastgamp._runtime.checks import check_count
from fastgamp._runtime.compile import Function
from fastgamp.kernels.block import BoundKernel
from fastgamp.kernels.composite import CompositeKernel
from fastgamp.priors.base import Penalty, Prior
from fastgamp.priors.spike_and_slab import by_coordinate


@dataclass(frozen=True, eq=False, repr=False)
class Blocks(Prior):
    """Consecutive blocks of x, each with a prior of its own.

    Each block learns its own parameters. A name given to `learn` applies to all that have it.

    Parameters
    ----------
    priors : sequence of Prior
    sizes : sequence of int
        The number of coordinates in each block.

    Examples
    --------
    A flat intercept beside a sparse rest:

    >>> import fastgamp as fg
    >>> prior = fg.priors.Blocks([fg.priors.Flat(), fg.priors.Laplace(1)], sizes=[1, 2])
    >>> prior.prox([0.5, 0.5, 3.0], 1.0)[0]
    array([0.5, 0. , 2. ])
    """

    priors: Any
    sizes: Any

    def __post_init__(self) -> None:
        if np.ndim(self.sizes) != 1 or not isinstance(self.priors, list | tuple):
            raise TypeError("Blocks takes a list of priors and a list of their sizes")
        if not 0 < len(self.priors) == len(self.sizes):
            raise ValueError(f"Blocks has {len(self.priors)} priors but {len(self.sizes)} sizes")
        flat: list[tuple[Prior, int]] = []
        for prior, size in zip(self.priors, self.sizes, strict=True):
            if not isinstance(prior, Prior):
                raise TypeError(f"priors must be from fastgamp.priors, not {prior!r}")
            check_count("each of sizes", size)
            prior.of_problem(0).check_size(size)
            flat += prior._blocks() if isinstance(prior, Blocks) else [(prior, int(size))]
        for name, values in zip(("priors", "sizes"), zip(*flat, strict=True), strict=True):
            object.__setattr__(self, name, values)

    def _blocks(self) -> Iterator[tuple[Prior, int]]:
        return zip(self.priors, self.sizes, strict=True)

    @property
    def parts(self) -> tuple[Prior, ...]:
        return self.priors

    def with_parts(self, parts: list[Any]) -> "Blocks":
        return Blocks(parts, self.sizes)

    @property
    def is_complex(self) -> bool:
        return any(prior.is_complex for prior in self.priors)

    @property
    def is_convex(self) -> bool:
        return all(prior.is_convex for prior in self.priors)

    def inclusion_probability(self, r: ArrayLike, r_var: ArrayLike) -> Array:
        """P(x ≠ 0) given r = x + N(0, r_var). It is 1 in a block whose prior has a density.

        Parameters
        ----------
        r, r_var : array_like, shape (n,) or (n, k)
            Usually ``result.r`` and ``result.r_var``.

        Returns
        -------
        ndarray

        Examples
        --------
        >>> import fastgamp as fg
        >>> prior = fg.priors.Blocks([fg.priors.Flat(), fg.priors.BernoulliGaussian(0.1)], [1, 2])
        >>> prior.inclusion_probability([0.0, 0.0, 1.0], 0.01).round(2)
        array([1.  , 0.01, 1.  ])
        """
        return by_coordinate(self, self.inclusion, r, r_var)

    @property
    def has_mass_at_zero(self) -> bool:
        return any(prior.has_mass_at_zero for prior in self.priors)

    def inclusion(self, r: Array, r_var: Array) -> Array:
        shape, flat = self._broadcast(r=r, r_var=r_var)
        (r, r_var), chance = (array.reshape(shape) for array in flat), np.ones(shape)
        for (prior, size), stop in zip(self._blocks(), np.cumsum(self.sizes), strict=True):
            own = np.s_[..., stop - size : stop]
            chance[own] = prior.inclusion(r[own], r_var[own])
        return chance

    def per_coordinate(self) -> dict[str, Array]:
        return {"block": np.arange(len(self.sizes)).repeat(self.sizes)}

    def check_size(self, size: int) -> None:
        if sum(self.sizes) != size:
            raise ValueError(f"sizes of Blocks sum to {sum(self.sizes)}, but x has {size} entries")

    def kernel(self, mode: str, is_complex: bool) -> Function:
        """The first block's, once all blocks are known to have one."""
        first, *_ = (prior.kernel(mode, is_complex) for prior in self.priors)
        return first

    def bind(self, n: int, mode: str, is_complex: bool = False) -> BoundKernel:
        self.check_size(n)
        return CompositeKernel([(p.bind(k, mode, is_complex), k) for p, k in self._blocks()])

    def draw(self, n: int, rng: np.random.Generator, is_complex: bool) -> Array:
        return np.concatenate([prior.draw(k, rng, is_complex) for prior, k in self._blocks()])

    def mean_and_var(self, n: int, is_complex: bool = False) -> tuple[Array, Array]:
        return _joined([prior.mean_and_var(k, is_complex) for prior, k in self._blocks()])

    def rough_mean_and_var(self, n: int, is_complex: bool) -> tuple[Array, Array]:
        return _joined([prior.rough_mean_and_var(k, is_complex) for prior, k in self._blocks()])

    def widest_var(self, var: Array) -> Array:
        pieces = zip(self.priors, np.split(var, np.cumsum(self.sizes)[:-1]), strict=True)
        return np.concatenate([prior.widest_var(piece) for prior, piece in pieces])

    def penalty(self, n: int) -> Penalty | None:
        pieces = []
        for prior, size in self._blocks():
            if (penalty := prior.penalty(size)) is None:
                return None
            pieces.append([np.broadcast_to(field, size) for field in penalty])
        return Penalty(*_joined(pieces))

    def variants(self) -> list[tuple[float, Any]]:
        return [
            (share * size / sum(self.sizes), one)
            for prior, size in self._blocks()
            for share, one in prior.variants()
        ]

    def tiled(self, shape: tuple[int, ...]) -> Any:
        if self._lies_in_rows(shape):
            return self.repeated(shape[1])
        copies = math.prod(shape[:-1])
        return Blocks(self.priors * copies, self.sizes * copies)

    def repeated(self, count: int) -> "Blocks":
        return Blocks([p.repeated(count) for p in self.priors], [k * count for k in self.sizes])


def _joined(pieces: list[Any]) -> Any:
    return tuple(map(np.concatenate, zip(*pieces, strict=True)))
