"""Checks of scalar arguments."""

import math
from numbers import Integral, Real
from typing import Any

import numpy as np


def check_choice(name: str, value: Any, choices: tuple[str, ...]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"unknown {name} {value!r}; choose from {', '.join(map(repr, choices))}")


def check_count(name: str, value: Any, least: int = 1) -> None:
    if type(value) is not int and (isinstance(value, bool) or not isinstance(value, Integral)):
        raise TypeError(f"{name} must be an integer, not {value!r}")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, not {value}")


def check_range(name: str, value: Any, low: float, below: float) -> None:
    if type(value) is not float and (isinstance(value, bool) or not isinstance(value, Real)):
        raise TypeError(f"{name} must be a number, not {value!r}")
    if not low <= float(value) < below:
        raise ValueError(f"{name} must lie in [{low}, {below}), but is {value}")


def check_positive(**values: Any) -> None:
    """Each value must be None or a positive number."""
    for name, value in values.items():
        if value is not None:
            check_range(name, value, 0, math.inf)
            if value == 0:
                raise ValueError(f"{name} must be positive, not 0")


def check_flag(name: str, value: Any) -> None:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, not {value!r}")


def checked_shape(shape: Any) -> tuple[int, ...]:
    sides = tuple(shape) if np.iterable(shape) else (shape,)
    for side in sides or [shape]:
        check_count("each side of shape", side)
    return tuple(map(int, sides))
