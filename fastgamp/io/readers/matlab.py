"""What the versions of MATLAB's format share."""

from typing import Any

import numpy as np

from fastgamp._runtime.arrays import Array
from fastgamp.io.readers.variable import NUMERIC, Refusal

_NUMERIC = {"double", "single", "logical", "sparse"}
_NUMERIC |= {f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)}


def kind(matlab_class: str) -> str:
    return NUMERIC if matlab_class in _NUMERIC else f"a MATLAB {matlab_class[:40]}"


def require(holds: Any, fault: str) -> None:
    if not holds:
        raise Refusal(f"it is truncated or damaged: {fault}")


def joined(real: Array, imaginary: Array | None = None) -> Array:
    """The values, in this machine's byte order."""
    if imaginary is None:
        return real.astype(real.dtype.newbyteorder("="), copy=False)
    require(real.shape == imaginary.shape, "its real and imaginary parts differ in size")
    values = real.astype(np.complex64 if real.dtype.char == "f" else complex)
    values.imag = imaginary
    return values
