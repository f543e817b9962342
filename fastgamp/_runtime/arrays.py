"""Array types, and the conversion of a caller's values into arrays."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
_LINE = 64


def refuse_missing(values: Any, name: str) -> None:
    """Raise an error for masked entries or pandas' NA, which conversion to an array would hide."""
    has_rows = isinstance(values, list | tuple) and values and isinstance(values[0], np.ndarray)
    for array in values if has_rows else [values]:
        mask = np.asarray(getattr(array, "mask", False) if isinstance(array, np.ndarray) else False)
        if mask.dtype == bool and mask.any():
            raise ValueError(f"{name} has masked entries; fill or drop them first")
    if hasattr(values, "isna") and hasattr(values, "to_numpy"):
        dtypes = set(values.dtypes) if values.ndim == 2 else {values.dtype}
        if all(isinstance(dtype, np.dtype) and dtype.kind != "O" for dtype in dtypes):
            return
        if (missing := np.asarray(values.isna())).any():
            where = list(map(int, np.unravel_index(missing.argmax(), missing.shape)))
            raise ValueError(f"{name}{where} is missing (NA or NaN); fill or drop it first")


def as_numbers(values: Any, name: str) -> Array:
    """View `values` as a numeric array, copying only what is not one already."""
    if type(values) not in (np.ndarray, float):
        refuse_missing(values, name)
    try:
        array = np.asarray(values)
        if array.dtype == object:
            if any(isinstance(value, str | bytes | None) for value in array.flat):
                raise TypeError("it holds text or None")
            array = array.astype(complex)
            array = array if array.imag.any() else array.real.copy()
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be a rectangular array of numbers: {error}") from None
    if array.dtype.kind not in "biufc":
        raise TypeError(f"{name} must hold numbers, not {array.dtype}")
    return array


def as_floats(values: Any, name: str) -> Array:
    """A new float64 or complex128 array of finite values."""
    array = as_numbers(values, name)
    array = np.array(array, dtype=complex if array.dtype.kind == "c" else float, order="C")
    require(np.isfinite(array), array, name, "must be finite, without NaN or infinity")
    return array


def require(valid: Any, values: Array, name: str, rule: str) -> None:
    """Raise an error that shows the first entry of `values` that is not `valid`."""
    if valid is not True and np.count_nonzero(valid) < np.size(valid):
        index = np.unravel_index(np.argmin(valid), np.shape(valid))
        where = f"[{', '.join(str(i) for i in index)}]" if index else ""
        raise ValueError(f"{name} {rule}, but {name}{where} is {values[index]}")


def quotient(numerator: Any, denominator: Any) -> Array:
    """``numerator / denominator``, and 0 where the denominator is 0."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(denominator != 0, numerator / denominator, 0)


def read_only(array: Array) -> Array:
    """A read-only view. Numba compiles for those separately, so stored matrices are all one."""
    view = array.view(np.ndarray)
    view.flags.writeable = False
    return view


def aligned(shape: tuple[int, ...], dtype: Any = float) -> Array:
    """Zeros that begin a cache line, so that no vector of lanes lies across two."""
    memory = np.zeros(math.prod(shape) * np.dtype(dtype).itemsize + _LINE, np.uint8)
    return np.ndarray(shape, dtype, memory, -memory.ctypes.data % _LINE)


def densely(matrix: Any) -> Array:
    """An array, or a SciPy sparse one, as an array."""
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


def compressed_arrays(matrix: Any) -> tuple[Array, ...]:
    """The data, indices and index pointers of a CSR or CSC matrix, as compiled loops take them."""
    arrays = matrix.data, matrix.indices, matrix.indptr
    return tuple(read_only(np.ascontiguousarray(array)) for array in arrays)
