"""Finds the shapes of x and z from the operator, y and the models, and flattens the problem."""

import math
from typing import Any

from fastgamp._runtime.arrays import Array, as_floats
from fastgamp.channels import Channel, Multinomial
from fastgamp.engine import validation
from fastgamp.engine.layout import Layout
from fastgamp.operators.base import Operator
from fastgamp.operators.repeated import Repeated
from fastgamp.priors import Prior


def flattened(A: Operator, y: Any, prior: Prior, channel: Any) -> tuple[Any, ...]:
    """The flat A, y, prior and channel, and a Layout unless they are as they were given."""
    y, (m, n) = as_floats(y, "y"), A.shape
    is_shaped = y.shape == A.z_shape and len(y) != m
    if y.ndim > 1 and len(y) != m and not is_shaped and A.z_shape and len(A.z_shape) > 1:
        raise ValueError(f"A gives arrays of shape {A.z_shape}, but y has shape {y.shape}")
    z_shape, y = y.shape, validation.observations(y.ravel() if is_shaped else y, A.shape)
    if isinstance(channel, Multinomial) or (prior.is_joint and y.ndim == 2):
        return _coupled(A, y, prior, channel)
    # An operator that also takes vectors gives a vector for a vector, as its own product does.
    wants_shape = is_shaped or not A.takes_vectors or not prior.is_separable
    if y.ndim == 1 and (is_shaped or (wants_shape and len(A.x_shape) > 1)):
        _check_shape(prior, A.x_shape)
        return A, y, prior, channel, Layout(A.x_shape or (n,), z_shape, 0, prior, channel)
    return A, y, prior, channel, None


def _coupled(A: Operator, y: Array, prior: Prior, channel: Channel) -> tuple[Any, ...]:
    prior.check_size(A.shape[1])
    channel.check_size(A.shape[0])
    y = channel.in_columns(y)
    layout = Layout((A.shape[1], y.shape[1]), y.shape, y.shape[1], prior, channel)
    models = map(layout.flat_model, (prior, channel))
    return Repeated(A, layout.width) if layout.width > 1 else A, y.ravel(), *models, layout


def _check_shape(prior: Prior, shape: tuple[int, ...]) -> None:
    """A transposed shape has the right size, and would give a wrong answer without a word."""
    own = [side for side in getattr(prior, "shape", shape) if side > 1]
    theirs = [side for side in shape if side > 1]
    if len(theirs) > 1 and own != theirs and math.prod(own) == math.prod(theirs):
        raise ValueError(f"A takes arrays of shape {shape}, but the prior is {prior!r}")
