"""Arithmetic on single stored entries, for compiled loops."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, overload

from fastgamp.operators.simd import to_double


def widen(value: Any) -> Any:
    """A stored entry in double precision."""


@overload(widen, strict=False, jit_options={"forceinline": True})
def _widen(value: Any) -> Any:
    if isinstance(value, types.Complex):
        return lambda value: np.complex128(value)
    if value == types.uint16:
        return lambda value: _from_float16(value)
    return lambda value: np.float64(value)


@intrinsic
def _from_float16(_: Any, bits: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return to_double(builder, args[0], bits, ir.DoubleType())

    return types.float64(bits), generate
