"""Different priors on different blocks of x."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastgamp._families.blocks import BlockModel
from fastgamp._runtime.arrays import Array
from fastgamp.kernels.block import BoundKernel
from fastgamp.kernels.composite import CompositeKernel
from fastgamp.kernels.coupled import Concatenated
from fastgamp.kernels.groups import Groups
from fastgamp.priors.base import Penalty, Prior
from fastgamp.priors.shaped import Shaped
from fastgamp.priors.spike_and_slab import by_coordinate


@dataclass(frozen=True, eq=False, repr=False)
class Blocks(BlockModel, Prior):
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

    listed, divided = "priors", "x"

    def __post_init__(self) -> None:
        self._flatten(Prior)
        if whole := [prior for prior in self.priors if isinstance(prior, Shaped)]:
            raise TypeError(f"{whole[0]!r} is a prior on all of x, and cannot be one of Blocks")

    @property
    def is_separable(self) -> bool:  # type: ignore[override]
        return all(prior.is_separable for prior in self.priors)

    @property
    def is_joint(self) -> bool:  # type: ignore[override]
        return any(prior.is_joint for prior in self.priors)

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
        if self.is_separable or np.ndim(r) < 2:
            return by_coordinate(self, self.inclusion, r, r_var)
        r, r_var = np.broadcast_arrays(r, r_var)
        if self.is_joint:
            return self.repeated(r.shape[1]).inclusion(r.ravel(), r_var.ravel()).reshape(r.shape)
        return np.stack(list(map(self.inclusion, r.T, r_var.T)), axis=1)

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

    def bind(self, n: int, mode: str, is_complex: bool = False) -> BoundKernel:
        self.check_size(n)
        kernels = [(prior.bind(k, mode, is_complex), k) for prior, k in self._blocks()]
        return CompositeKernel(kernels) if self.is_separable else Concatenated(kernels)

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

    def penalised_groups(self, n: int) -> Groups | None:
        if self.is_separable:
            return None
        labels: list[Array] = []
        for prior, size in self._blocks():
            own, first = prior.penalised_groups(size), labels[-1].max() + 1 if labels else 0
            labels.append(first + (np.arange(size) if own is None else own.labels))
        return Groups.of(np.concatenate(labels))


def _joined(pieces: list[Any]) -> Any:
    return tuple(map(np.concatenate, zip(*pieces, strict=True)))
