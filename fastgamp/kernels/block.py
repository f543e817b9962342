"""Applies a scalar kernel to a range of coordinates, behind one C signature.

A prior's kernel is ``kernel(r, precision, *parameters) -> (x, x_var, log_z)`` and a channel's is
``kernel(p, p_var, *parameters) -> (z, z_var, log_z, s, s_var)``; y is among the parameters.

In sum-product, log_z is log ∫ p(x)·exp(-precision·(x - r)²/2) dx for a prior and
log ∫ p(y|z)·N(z; p, p_var) dz for a channel. In max-sum it is the negative of the minimum that the
prox attains, up to a constant.

Loops over the matrix call a kernel through its address. So they are compiled once, whatever the
model, and a kernel is compiled once, whatever the matrix.
"""

import inspect
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import carray, types
from numba.core import cgutils
from numba.extending import intrinsic

from fastgamp._runtime.arrays import Array
from fastgamp._runtime.calls import Calls
from fastgamp._runtime.compile import Function, c_function, loop, specialize
from fastgamp._runtime.threads import in_parts, parts_for, run, share

KERNEL: Any = None
ARITY = 0
# The entries of A that a sweep reads in the time of a cheap kernel's call.
_ENTRIES_PER_CALL = 20


class Belief(NamedTuple):
    """A kernel's results for every coordinate, packed as compiled code writes them."""

    means: Array
    reals: Array

    @classmethod
    def empty(cls, size: int, dtype: Any) -> "Belief":
        return cls(np.empty((2, size), dtype), np.empty((3, size)))

    @property
    def mean(self) -> Array:
        return self.means[0]

    @property
    def var(self) -> Array:
        return self.reals[0]

    @property
    def log_z(self) -> Array:
        return self.reals[1]

    @property
    def s(self) -> Array:
        return self.means[1]

    @property
    def s_var(self) -> Array:
        return self.reals[2]


class Factor(NamedTuple):
    """The prior or the channel as compiled code applies it, to a whole vector at once.

    ``call(step)`` reads `center` and `spread`, which are (r, 1/τr) or (p, τp), and writes a Belief.
    """

    center: Array
    spread: Array
    means: Array
    reals: Array
    step: int

    @property
    def belief(self) -> Belief:
        return Belief(self.means, self.reals)


def _writable(values: Array, dtype: Any) -> Array:
    values = np.ascontiguousarray(values, dtype)
    return values if values.flags.writeable else values.copy()


class BoundKernel:
    """A scalar kernel with its parameters: a row of `table` each, a column for each coordinate.

    A kernel whose only parameter is named ``table`` gets its whole column as an array, for models
    with any number of parameters. Such a table may have one column that all coordinates share.
    """

    is_separable = True

    def __init__(self, kernel: Function, table: Array, dtype: Any = float) -> None:
        self.kernel, self.table, self.dtype = kernel, table, np.dtype(dtype)

    @property
    def address(self) -> int:
        return int(compiled_block(self.kernel, self.dtype.kind == "c").address)

    def __call__(self, center: Array, spread: Array) -> Belief:
        belief = Belief.empty(center.size, self.dtype)
        arrays = self.table, _writable(center, self.dtype), _writable(spread, float), *belief
        run(_apply, parts_for(_ENTRIES_PER_CALL * center.size), self.address, *arrays)
        return belief

    def prepared(self, calls: Calls, center: Array, spread: Array, belief: Belief) -> Factor:
        """This step on these arrays. A model that is not separable overrides it."""
        arrays = center, spread, *belief
        parts = parts_for(_ENTRIES_PER_CALL * center.size)
        return Factor(*arrays, in_parts(calls, _apply, parts, self.address, self.table, *arrays))

    def take(self, index: Array | slice) -> "BoundKernel":
        """The same kernel for some of the coordinates."""
        taken = object.__new__(type(self))
        is_shared = self.table.shape[1] == 1 and parameter_names(self.kernel) == ("table",)
        table = self.table if is_shared else self.table[:, index]
        vars(taken).update(vars(self), table=np.array(table, order="C"))
        return taken


@intrinsic
def call_kernel(
    _: Any, address: Any, start: Any, stop: Any, table: Any, center: Any, spread: Any,
    means: Any, reals: Any,
) -> Any:  # fmt: skip
    """From compiled code, apply the kernel at `address` to coordinates start to stop."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        arrays = [
            context.make_array(kind)(context, builder, value)
            for kind, value in zip(signature.args[3:], args[3:], strict=True)
        ]
        shape = cgutils.unpack_tuple(builder, arrays[0].shape)
        values = [args[1], args[2], arrays[1].nitems, *shape, *(array.data for array in arrays)]
        kind = ir.FunctionType(ir.VoidType(), [value.type for value in values])
        builder.call(builder.inttoptr(args[0], kind.as_pointer()), values)
        return context.get_dummy_value()

    index = types.int64
    return types.void(index, index, index, table, center, spread, means, reals), generate


@loop
def _apply(
    part: int, parts: int, address: int, table: Array, center: Array, spread: Array, means: Array,
    reals: Array,
) -> None:  # fmt: skip
    start, stop = share(center.size, part, parts)
    call_kernel(address, start, stop, table, center, spread, means, reals)


@intrinsic(prefer_literal=True)
def column_tuple(_: Any, table: Any, size: Any, i: Any, arity: Any) -> Any:
    """Column i of the table, as a tuple."""
    result = types.Tuple([types.float64] * arity.literal_value)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        places = [
            builder.add(builder.mul(args[1], args[1].type(row)), args[2])
            for row in range(len(result))
        ]
        values = [builder.load(builder.gep(args[0], [place])) for place in places]
        return context.make_tuple(builder, result, values)

    return result(table, types.int64, types.int64, arity), generate


@intrinsic
def _store(_: Any, result: Any, i: Any, size: Any, means: Any, reals: Any) -> Any:
    """Write a kernel's three or five results into a Belief."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        places = [(3, 0), (4, 0), (4, 1), (3, 1), (4, 2)]
        for k, (array, row) in enumerate(places[: len(result)]):
            value = builder.extract_value(args[0], k)
            value = context.cast(builder, value, result[k], signature.args[array].dtype)
            place = builder.add(builder.mul(args[2], args[2].type(row)), args[1])
            builder.store(value, builder.gep(args[array], [place]))
        return context.get_dummy_value()

    return types.void(result, types.int64, types.int64, means, reals), generate


def _named_parameters(
    start: int, stop: int, size: int, rows: int, columns: int,
    table: Any, center: Any, spread: Any, means: Any, reals: Any,
) -> None:  # fmt: skip
    for i in range(start, stop):
        _store(
            KERNEL(center[i], spread[i], *column_tuple(table, size, i, ARITY)),
            i,
            size,
            means,
            reals,
        )


def _whole_column(
    start: int, stop: int, size: int, rows: int, columns: int,
    table: Any, center: Any, spread: Any, means: Any, reals: Any,
) -> None:  # fmt: skip
    parameters = carray(table, (rows, columns))
    for i in range(start, stop):
        column = parameters[:, i if columns > 1 else 0]
        _store(KERNEL(center[i], spread[i], column), i, size, means, reals)


@cache
def parameter_names(kernel: Function) -> tuple[str, ...]:
    return tuple(inspect.signature(kernel).parameters)[2:]


def block_signature(is_complex: bool) -> Any:
    real = types.CPointer(types.float64)
    value = types.CPointer(types.complex128) if is_complex else real
    return types.void(*[types.int64] * 5, real, value, real, value, real)


@cache
def compiled_block(kernel: Function, is_complex: bool, user_arity: int | None = None) -> Any:
    """The loop over a kernel. One that calls a user's code states its arity, and is not cached."""
    names = parameter_names(kernel)
    template = _whole_column if names == ("table",) else _named_parameters
    label = f"{kernel.__module__.rpartition('.')[2]}_{kernel.__name__}"
    function = specialize(template, label, KERNEL=kernel, ARITY=user_arity or len(names))
    return c_function(function, block_signature(is_complex), cached=user_arity is None)


def parameter_table(kernel: Function, parameters: list[Any], size: int) -> Array:
    """Stack a kernel's parameters, each a scalar or one value per coordinate."""
    shared = parameter_names(kernel) == ("table",) and not any(map(np.ndim, parameters))
    table = np.empty((len(parameters), 1 if shared else size))
    for row, parameter in enumerate(parameters):
        table[row] = parameter
    return table
