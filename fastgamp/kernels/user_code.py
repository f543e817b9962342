"""Compiles a user's scalar functions, and binds them into kernels."""

import inspect
import math
import os
from functools import cache
from typing import Any, ClassVar

import numba
from numba import types
from numba.core.registry import cpu_target
from numba.extending import register_jitable

from fastgamp._runtime.arrays import Array
from fastgamp._runtime.compile import Function, c_function, compiling, jit, scalar, specialize
from fastgamp.kernels.block import BoundKernel, column_tuple, compiled_block
from fastgamp.kernels.custom import SIGNATURE, is_resolved, narrowed
from fastgamp.kernels.special import LOG_2PI, log

USER: Any = None
ARITY = 0


@cache
def compiled(function: Any, role: str, arity: int) -> Any:
    """`function` compiled for `arity` floats, or an error that says what is wrong with it."""
    if not callable(function):
        raise TypeError(f"{role} must be a function, not {function!r}")
    try:
        code = jit(getattr(function, "py_func", function), error_model="numpy")
        if numba.config.DISABLE_JIT:
            with compiling():
                _admit_callees(code.py_func)
        code.compile((types.float64,) * arity)
    except (numba.NumbaError, TypeError) as error:
        lines = [line.strip() for line in str(error).splitlines() if line.strip()]
        cause = next((line for line in lines if "Failed in" not in line), "")
        raise TypeError(
            f"{role} must be a function of {arity} floats that Numba can compile: use math, NumPy "
            f"and other @njit functions, and not SciPy. Numba says: {cause}"
        ) from error
    result = code.nopython_signatures[0].return_type
    if role == "log_density" and not isinstance(result, types.Float | types.Integer):
        raise TypeError(f"log_density must return one real number on every path, not {result}")
    if role == "closed_form" and not (
        isinstance(result, types.BaseTuple) and 2 <= len(result) <= 3
    ):
        raise TypeError(f"closed_form must return (mean, var) or (mean, var, log p), not {result}")
    return code


def _admit_callees(function: Any) -> None:
    """Let compiled code call the user's @njit functions, which NUMBA_DISABLE_JIT leaves plain."""
    cpu_target.target_context.refresh()
    names = _names(function.__code__)
    values = [*inspect.getclosurevars(function).nonlocals.values(), *(function.__defaults__ or ())]
    values += map(function.__globals__.get, names)
    modules = set()
    while values:
        value = values.pop()
        if inspect.ismodule(value) and value not in modules:
            modules.add(value)
            values += map(vars(value).get, names)
        elif inspect.isfunction(value) and not _is_known(value):
            register_jitable(value)
            _admit_callees(value)


def _names(code: Any) -> set[str]:
    """The global and attribute names in some code, and in the functions that it defines."""
    return set(code.co_names).union(*map(_names, filter(inspect.iscode, code.co_consts)))


def _is_known(function: Any) -> bool:
    try:
        cpu_target.typing_context.resolve_value_type(function)
    except ValueError:
        return False
    return True


def gives_evidence(closed_form: Any) -> bool:
    return len(closed_form.nopython_signatures[0].return_type) == 3


def _prior_density(x: float, first: Any, spacing: int) -> float:
    return USER(x, *column_tuple(first, spacing, 0, ARITY))


def _channel_density(z: float, first: Any, spacing: int) -> float:
    values = column_tuple(first, spacing, 0, ARITY)
    return USER(values[0], z, *values[1:])


@cache
def _density(function: Any, observes: bool, count: int) -> Any:
    code = compiled(function, "log_density", 1 + observes + count)
    template = _channel_density if observes else _prior_density
    wrapper = specialize(template, "density", USER=code, ARITY=observes + count)
    return c_function(wrapper, SIGNATURE, cached=False)


class _Traveller:
    """A function that stays one object in each process it is sent to, and so is compiled once."""

    arrived: ClassVar[dict[str, Any]] = {}

    def __init__(self, function: Any, token: str | None = None) -> None:
        self.token = token or _token(function)
        self.function = self.arrived.setdefault(self.token, function)

    def __reduce__(self) -> tuple[Any, ...]:
        return _Traveller, (self.function, self.token)


@cache
def _token(function: Any) -> str:
    return os.urandom(16).hex()


class NumericKernel(BoundKernel):
    """The density's address is in the table, and is found anew in another process."""

    def __init__(self, kernel: Function, table: Array, function: Any, *form: Any) -> None:
        super().__init__(kernel, table)
        self.user, self.form = _Traveller(function), form
        self._locate()

    def _locate(self) -> None:
        self.table[0] = _density(self.user.function, *self.form).address

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, table=state["table"].copy())
        self._locate()


def _closed_prior(r: float, precision: float, *row: float) -> tuple[float, float, float]:
    r_var = 1.0 / precision if precision > 0.0 else 1e12 * row[0] ** 2
    result = (*USER(r, r_var, *row[1:]), math.nan)
    return result[0], result[1], result[2] + 0.5 * (LOG_2PI + log(r_var))


def _closed_channel(p: float, p_var: float, *row: float) -> Any:
    wide = max(p_var, 1e-20 * (row[0] ** 2 + p * p))
    while True:
        result = (*USER(row[1], p, wide, *row[2:]), math.nan)
        if is_resolved(result[1], wide, row[0]):
            return narrowed(p, p_var, wide, result[0] - p, result[1], result[2])
        wide *= 30.0


@cache
def _closed(function: Any, observes: bool, rows: int) -> Function:
    code = compiled(function, "closed_form", rows + 1)
    kernel = specialize(_closed_channel if observes else _closed_prior, "closed", USER=code)
    return scalar(kernel)


class ClosedKernel(BoundKernel):
    """The table holds the scale, then y if there is one, then the parameters."""

    def __init__(self, function: Any, table: Array, observes: bool) -> None:
        super().__init__(_closed_prior, table)
        self.user, self.observes = _Traveller(function), observes

    @property
    def address(self) -> int:
        kernel = _closed(self.user.function, self.observes, len(self.table))
        return int(compiled_block(kernel, False, len(self.table)).address)
