"""The parameters that `learn` names, as unconstrained numbers."""

from typing import Any, NamedTuple

import numpy as np

from fastgamp._families.base import Model
from fastgamp._runtime.arrays import Array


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


def is_free(value: Array, scale: str) -> Array:
    """Which entries of a parameter can move on this scale."""
    if scale == "linear":
        return np.isfinite(value)
    return (value > 0) & (value < 1) if scale == "logit" else value > int(scale == "length")


def _own_knobs(part: int, model: Model, is_complex: bool) -> list[Knob]:
    knobs: list[Knob] = []
    for name, domain in model.domains.items():
        value = np.asarray(model.value(name))
        if domain.scale is None:
            continue
        free = is_free(value, domain.scale)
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


def spans(model: Any, n: int) -> list[slice]:
    """The coordinates of x, or the rows of y, that each part of a model covers."""
    ends = np.cumsum(getattr(model, "sizes", [n]))
    return list(map(slice, [0, *ends], ends))


def of_part(knobs: list[Knob], part: int) -> list[Knob]:
    """The knobs of one part, as those of a model on its own."""
    return [knob._replace(part=0) for knob in knobs if knob.part == part]


def positions(model: Any, knobs: list[Knob]) -> Array:
    """Each knob's log, log-odds or location; for a value per coordinate, their mean."""
    return np.array([_position(np.asarray(model.parts[k.part].value(k.name)), k) for k in knobs])


def _position(value: Array, knob: Knob) -> float:
    free = value[is_free(value, knob.scale)]
    own = free if knob.entry is None else value[knob.entry]
    if knob.scale == "linear":
        return float(np.mean((own * np.conj(knob.direction)).real))
    if knob.scale == "length":
        return float(np.mean(np.log(own - 1)))
    rest = {"log": 1.0, "logit": 1 - own, "simplex": free[0]}[knob.scale]
    return float(np.mean(np.log(own / rest)))


def turned(model: Any, knobs: list[Knob], moves: Array) -> Any:
    """The model with these amounts added to its positions."""
    shifts: list[dict[tuple[str, str], Any]] = [{} for _ in model.parts]
    for (part, name, scale, entry, direction), move in zip(knobs, moves, strict=True):
        if entry is not None:
            move = move * (np.arange(model.parts[part].value(name).size) == entry)
        shifts[part][name, scale] = shifts[part].get((name, scale), 0.0) + move * direction
    values = [
        {name: _shifted(part.value(name), scale, shift) for (name, scale), shift in own.items()}
        for part, own in zip(model.parts, shifts, strict=True)
    ]
    return with_values(model, values)


def _shifted(value: Any, scale: str, shift: Any) -> Any:
    if scale == "linear":
        return value + shift
    if scale == "length":
        return 1 + (value - 1) * np.exp(shift)
    scaled = value * np.exp(shift)
    if scale == "log":
        return scaled
    return scaled / (scaled.sum() if scale == "simplex" else scaled + (1 - value))


def with_values(model: Any, values: list[dict[str, Any]]) -> Any:
    """The model with other values of some parameters of each part."""
    pairs = zip(model.parts, values, strict=True)
    return model.with_parts([part.replaced(**own) if own else part for part, own in pairs])


def as_learned(model: Any, knobs: list[Knob], earlier: Any) -> Any:
    """The model with its knobs where an earlier result has them, or None if that has others."""
    if not knobs:
        return model
    stored = _parameters(earlier)
    if [own.keys() for own in stored] != [part.domains.keys() for part in model.parts]:
        return None
    values: list[dict[str, Any]] = [{} for _ in stored]
    for part, name, scale, _, _ in knobs:
        own, theirs = np.asarray(model.parts[part].value(name)), np.asarray(stored[part][name])
        if not np.array_equal(is_free(own, scale), is_free(theirs, scale)):
            return None
        values[part][name] = theirs
    return with_values(model, values)


def _parameters(model: Any) -> list[dict[str, Any]]:
    """Those of each part of a model, or of what stands in for it in a loaded result."""
    if isinstance(model, Model):
        return [{name: part.value(name) for name in part.domains} for part in model.parts]
    parts = model.params.get("priors", model.params.get("channels"))
    if model.name == "Blocks" and parts is not None:
        return [own for part in parts for own in _parameters(part)]
    return [model.params]
