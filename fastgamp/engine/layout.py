"""A problem whose x or z is not a vector, as the flat one that the methods solve."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from fastgamp._families.base import Model
from fastgamp._families.knobs import with_values
from fastgamp._runtime.arrays import as_floats
from fastgamp.result import ARRAYS, Result


class Layout(NamedTuple):
    x_shape: tuple[int, ...]
    z_shape: tuple[int, ...]
    width: int
    """How many columns x and z have, if a model couples them; else 0. Rows stay contiguous."""
    prior: Any
    channel: Any
    """The models as the caller gave them."""

    def flat_model(self, model: Any) -> Any:
        return model.repeated(self.width) if self.width and isinstance(model, Model) else model

    def flat(self, init: Any) -> Any:
        """A start or a result, with vectors and the flat models."""
        if init is None:
            return None
        x = init.x if isinstance(init, Result) else as_floats(init, "init")
        if self.width and x.shape == self.x_shape[:1]:
            return x.repeat(self.width)
        if x.shape not in (self.x_shape, (np.prod(self.x_shape),)):
            raise ValueError(f"init has shape {x.shape}, but x has shape {self.x_shape}")
        if not isinstance(init, Result) or init.is_of_several:
            return x.ravel()
        vectors = {k: v.ravel() for k in ARRAYS if (v := getattr(init, k)) is not None}
        models = {name: self.flat_model(getattr(init, name)) for name in ("prior", "channel")}
        return replace(init, **vectors, **models)

    def shaped(self, result: Result) -> Result:
        arrays = {
            name: vector.reshape(self.x_shape if name[0] in "xr" else self.z_shape)
            for name in ARRAYS
            if (vector := getattr(result, name)) is not None
        }
        prior = self._as_given(self.prior, result.prior)
        channel = self._as_given(self.channel, result.channel)
        return replace(result, **arrays, prior=prior, channel=channel)

    def _as_given(self, given: Any, flat: Any) -> Any:
        """The caller's model, with what the flat one has learned."""
        if not (self.width and isinstance(flat, Model)):
            return flat
        values = []
        for own, part in zip(given.parts, flat.parts, strict=True):
            learned = {name: part.value(name) for name in own.domains}
            learned |= {k: learned[k][:: self.width] for k in own.per_coordinate()}
            values.append({k: v for k, v in learned.items() if np.any(v != own.value(k))})
        return with_values(given, values)
