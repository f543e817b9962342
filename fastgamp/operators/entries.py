"""Arithmetic on single stored entries, for compiled loops."""

from typing import Any

import numpy as np
from numba import types
from numba.extending import overload


def widen(value: Any) -> Any:
    """A stored entry in double precision."""


@overload(widen, strict=False, jit_options={"forceinline": True})
def _widen(value: Any) -> Any:
    if isinstance(value, types.Complex):
        return lambda value: np.complex128(value)
    return lambda value: np.float64(value)
