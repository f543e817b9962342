"""The parameters that `learn` names, as unconstrained offsets from their starting values."""

import math
from typing import Any, NamedTuple

import numpy as np

from fastgamp._arrays import Array
from fastgamp._model import Model


class Knob(NamedTuple):
    """One learned number: an entry of a list, or an offset that all coordinates share."""

    part: int
    name: str
    scale: str
    entry: int | None
    direction: complex


def knobs_of(model: Model, is_complex: bool) -> list[Knob]:
    """Every number that can be learned. A variance of 0 or a probability of 0 or 1 stays."""
    return [knob for k, part in enumerate(model.parts) for knob in _own_knobs(k, part, is_complex)]


def _own_knobs(part: int, model: Model, is_complex: bool) -> list[Knob]:
    knobs: list[Knob] = []
    for name, domain in model.domains.items():
        value = np.asarray(model.value(name))
        if domain.scale is None:
            continue
        free = np.isfinite(value) if domain.scale == "linear" else value > 0
        free = free & (value < 1) if domain.scale == "logit" else free
        entries: list[Any] = list(np.flatnonzero(free)) if name in model.lists else [None]
        entries = entries[1:] if domain.scale == "simplex" else entries
        directions = (1.0, 1j) if is_complex and domain.allows_complex else (1.0,)
        knobs += [
            Knob(part, name, domain.scale, k, d) for k in entries for d in directions if free.any()
        ]
    return knobs


def select(learn: Any, prior: Any, channel: Any, is_complex: bool) -> list[list[Knob]]:
    """The knobs of the prior and of the channel that `solve`'s argument asks for."""
    if learn is None or (isinstance(learn, bool | np.bool_) and not learn):
        return [[], []]
    knobs = {"prior": knobs_of(prior, is_complex), "channel": knobs_of(channel, is_complex)}
    if isinstance(learn, bool | np.bool_):
        scales = [k for k in knobs["prior"] if k.scale == "log"]
        if channel.ignores_scale and scales:
            # Only the ratio of signal to noise can be known, so x keeps the scale it was given.
            knobs["prior"].remove(scales[0])
        return list(knobs.values())
    names = [learn] if isinstance(learn, str) else learn
    if not (isinstance(names, list | tuple | set) and all(isinstance(n, str) for n in names)):
        raise TypeError(f"learn must be True, False or names of parameters, not {learn!r}")
    known = sorted({f"{owner}.{knob.name}" for owner in knobs for knob in knobs[owner]})
    for name in names:
        if not any(f".{full}".endswith(f".{name}") for full in known):
            raise ValueError(
                f"learn names {name!r}, which {prior!r} and {channel!r} cannot learn; choose from "
                f"{known}. A variance of 0, or a probability of 0 or 1, is no start"
            )
    return [
        [k for k in knobs[owner] if any(f".{owner}.{k.name}".endswith(f".{n}") for n in names)]
        for owner in knobs
    ]


def turned(start: Any, knobs: list[Knob], offsets: Array) -> Any:
    """The model at these offsets. Locations move in units of its standard deviation."""
    moves = list(zip(knobs, offsets, strict=True))
    return start.with_parts(
        [
            _turned_part(part, [move for move in moves if move[0].part == k])
            for k, part in enumerate(start.parts)
        ]
    )


def _turned_part(start: Any, moves: list[tuple[Knob, Any]]) -> Any:
    shifts: dict[str, Any] = {}
    for (_, name, scale, entry, direction), offset in moves:
        if scale == "linear":
            offset = math.sinh(offset) * direction
        if entry is not None:
            offset = offset * (np.arange(start.value(name).size) == entry)
        shifts[name] = shifts.get(name, 0.0) + offset
    values, locations = {}, {}
    for name, shift in shifts.items():
        value, scale = start.value(name), start.domains[name].scale
        if scale == "linear":
            locations[name] = shift
            continue
        values[name] = scaled = value * np.exp(shift)
        if scale != "log":
            values[name] = scaled / (scaled.sum() if scale == "simplex" else scaled + (1 - value))
    model = start.replaced(**values) if values else start
    moved = {k: start.value(k) + model.location_unit * shift for k, shift in locations.items()}
    return model.replaced(**moved) if moved else model
