"""Checks of the model, the observations and the start."""

from typing import Any

import numpy as np

from fastgamp._runtime.arrays import Array, as_floats
from fastgamp.channels import Channel
from fastgamp.priors import Prior
from fastgamp.result import Result


def check_models(prior: Any, channel: Any) -> None:
    if isinstance(prior, Channel) and isinstance(channel, Prior):
        raise TypeError("prior and channel are swapped: the prior comes first, then the channel")
    for name, value, kind in (("prior", prior, Prior), ("channel", channel, Channel)):
        if isinstance(value, type) and issubclass(value, kind):
            raise TypeError(
                f"{name} must be an instance, such as {value.__name__}(), not the class"
            )
        if not isinstance(value, kind):
            given = f"{type(value).__module__}.{type(value).__name__}"
            raise TypeError(f"{name} must be one of fastgamp.{name}s, not a {given}")


def observations(y: Any, shape: tuple[int, int]) -> Array:
    values = as_floats(y, "y")
    if values.ndim not in (1, 2) or values.size == 0:
        raise ValueError(f"y must have shape (m,) or (m, k), but has shape {values.shape}")
    if len(values) != shape[0]:
        hint = "; did you mean A.T?" if len(values) == shape[1] else ""
        hint = "; did you mean y.T?" if values.shape[1:] == shape[:1] else hint
        raise ValueError(
            f"A has shape {shape} and y has shape {values.shape}, "
            f"but y needs one entry for each row of A{hint}"
        )
    return values


def starting_point(init: Any, shape: tuple[int, int], is_complex: bool) -> Any:
    """A validated earlier Result, or starting x, for one right-hand side."""
    if init is None:
        return None
    m, n = shape
    sizes = {"x": n, "x_var": n, "s": m} if isinstance(init, Result) else {"": n}
    for field, size in sizes.items():
        value, name = (getattr(init, field), f"init.{field}") if field else (init, "init")
        if value is None:
            continue
        value = as_floats(value, name)
        if value.shape != (size,):
            raise ValueError(f"{name} has shape {value.shape}, but A of shape {shape} needs {size}")
        if np.iscomplexobj(value) and not is_complex:
            raise TypeError(f"{name} is complex, but A, y and the prior are real")
    return init if isinstance(init, Result) else value
