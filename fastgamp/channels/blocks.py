"""Different channels on different blocks of rows."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from fastgamp._families.base import Parameter
from fastgamp._families.blocks import BlockModel
from fastgamp._families.knobs import spans
from fastgamp._runtime.arrays import Array
from fastgamp.channels.base import Channel
from fastgamp.channels.binary import Binary
from fastgamp.channels.multinomial import Multinomial
from fastgamp.kernels.block import BoundKernel
from fastgamp.kernels.composite import CompositeKernel

# Beside more than this share of magnitudes, the other rows lead out of x = 0 too slowly.
_MOSTLY = 0.75
# The last index of an entry of y or z that an error message shows.
_ROW = re.compile(r"(\b[yz]\[(?:\d+, )*)(\d+)(?=\])")


@dataclass(frozen=True, eq=False, repr=False)
class Blocks(BlockModel, Channel):
    """Consecutive blocks of rows, each with a channel of its own.

    Each block learns its own parameters. A name given to `learn` applies to all that have it.
    In `moments`, `prox` and `sample` the blocks divide the last axis; failing that, the first axis
    of shape (m, k).

    Parameters
    ----------
    channels : sequence of Channel
    sizes : sequence of int
        The number of rows in each block.

    Examples
    --------
    One noisy measurement, then two signs:

    >>> import fastgamp as fg
    >>> channel = fg.channels.Blocks([fg.channels.Gaussian(1), fg.channels.Probit(0)], [1, 2])
    >>> channel.moments([2.0, 1, 0], 0.0, 1.0)[0].round(3)
    array([ 1.   ,  0.798, -0.798])
    """

    channels: Any
    sizes: Any

    listed, divided = "channels", "y"

    def __post_init__(self) -> None:
        self._flatten(Channel)

    def _check_block(self, model: Any, size: int) -> None:
        if isinstance(model, Multinomial):
            raise TypeError(
                f"{type(model).__name__} cannot be one of Blocks: it has a z for each class, "
                "and a block has one for each row"
            )
        super()._check_block(model, size)

    def _each(self, function: Callable[[Any, Array], Any], values: Array) -> list[Any]:
        """`function` of each channel and its piece of the last axis. Errors count all rows."""
        self.check_size(values.shape[-1])
        results = []
        for channel, span in zip(self.channels, spans(self, values.shape[-1]), strict=True):
            try:
                results.append(function(channel, values[..., span]))
            except ValueError as error:
                if not (row := _ROW.search(text := str(error))):
                    raise
                text = f"{text[: row.start(2)]}{span.start + int(row[2])}{text[row.end(2) :]}"
                raise ValueError(
                    f"in rows {span.start} to {span.stop - 1}, of {type(channel).__name__}, {text}"
                ) from None
        return results

    def _by_row(self, values: list[Any]) -> Array:
        """A value for each row, from a scalar or a vector for each block."""
        pairs = zip(values, self.sizes, strict=True)
        return np.concatenate([np.broadcast_to(value, size) for value, size in pairs])

    def observed(self, y: Array, is_complex: bool) -> list[Parameter]:
        """Only validates y, since each block encodes its own rows as it binds."""
        self._each(lambda channel, own: channel.observed(own, is_complex), y)
        return []

    def bind(self, y: Array, mode: str, is_complex: bool = False) -> BoundKernel:
        kernels = self._each(lambda channel, own: channel.bind(own, mode, is_complex), y)
        return CompositeKernel(list(zip(kernels, self.sizes, strict=True)))

    def bind_stack(self, y: Array, mode: str, is_complex: bool) -> BoundKernel:
        # Each block binds once for all problems, and the columns then go into the order of y.
        kernels = self._each(lambda channel, own: channel.bind_stack(own, mode, is_complex), y)
        places = self._each(lambda _, own: own.ravel(), np.arange(y.size).reshape(y.shape))
        whole = CompositeKernel([(k, own.size) for k, own in zip(kernels, places, strict=True)])
        return whole.take(np.argsort(np.concatenate(places), kind="stable"))

    def draw(self, z: Array, rng: np.random.Generator) -> Array:
        z, size = np.atleast_1d(z), sum(self.sizes)
        if z.ndim == 2 and len(z) == size != z.shape[1]:
            return self.draw(z.T, rng).T
        if z.shape[-1] != size:
            raise ValueError(f"sizes of Blocks sum to {size}, but z has shape {z.shape}")
        return np.concatenate(self._each(lambda channel, own: channel.draw(own, rng), z), axis=-1)

    @cached_property
    def of_each_part(self) -> Any:
        halves = [channel.of_each_part for channel in self.channels]
        return None if None in halves else Blocks(halves, [2 * size for size in self.sizes])

    @property
    def noise_var(self) -> Parameter:
        return self._by_row([channel.noise_var for channel in self.channels])

    @cached_property
    def _telling_rows(self) -> Array:
        """How many rows of each block count in the size of z.

        Labels say little of it, and signs nothing, so they count only where there is no better.
        """
        doubts = np.array([2 if c.ignores_scale else isinstance(c, Binary) for c in self.channels])
        return np.where(doubts == doubts.min(), self.sizes, 0)

    def z_scale(self, y: Array) -> float:
        scales = self._each(lambda channel, own: channel.z_scale(own), y)
        return float(np.dot(self.shares_in_scale(y), scales))

    def z_scales(self, y: Array) -> Array:
        scales = self._each(lambda channel, own: channel.z_scales(own), y)
        return np.sum(self.shares_in_scale(y) * np.transpose(scales), axis=-1)

    def shares_in_scale(self, y: Array) -> Array:
        """Each block's weight in the size of z. Zeros alone have a size of 1, in no units."""
        has_size = self._each(lambda channel, own: own.any(-1) | (not channel.is_additive), y)
        rows = self._telling_rows * np.transpose(has_size)
        rows = np.where(rows.any(-1, keepdims=True), rows, self._telling_rows)
        return rows / rows.sum(-1, keepdims=True)

    def best_log_z(self, y: Array) -> Parameter:
        return self._by_row(self._each(lambda channel, own: channel.best_log_z(own), y))

    def smooth_rows(self, y: Array) -> Parameter:
        return self._by_row(self._each(lambda channel, own: channel.smooth_rows(own), y))

    def is_smooth_for(self, y: Array) -> bool:
        return bool(self.smooth_rows(y).all())

    @property
    def is_smooth(self) -> bool:
        return all(channel.is_smooth for channel in self.channels)

    @property
    def is_quadratic(self) -> bool:
        return all(channel.is_quadratic for channel in self.channels)

    @property
    def is_additive(self) -> bool:  # type: ignore[override]
        return all(channel.is_additive for channel in self.channels)

    @property
    def ignores_scale(self) -> bool:  # type: ignore[override]
        return all(channel.ignores_scale for channel in self.channels)

    @property
    def is_even(self) -> bool:  # type: ignore[override]
        return all(channel.is_even for channel in self.channels)

    @property
    def is_mostly_even(self) -> bool:
        return sum(size for part, size in self._blocks() if part.is_even) > _MOSTLY * sum(
            self.sizes
        )
