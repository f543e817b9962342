"""Calls that are prepared once, and that compiled code then makes through a handle.

A call is a function with all of its arguments, among them the arrays that it reads and writes. The
caller knows only the handle. So the caller is compiled once, whatever it calls, and a Python
function can stand wherever a compiled one can.
"""

import ctypes
import sys
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from fastgamp._runtime.arrays import Array
from fastgamp._runtime.compile import Function, inner_loop, loop, specialize

FUNCTION: Any = None
IS_WORKER = False
# A handle is the address of this many words: the code's address, or 0 for Python, then its data.
_WORDS = 640
_ENTRY_ARGUMENTS = [types.voidptr, types.intp, types.intp]
_CLOCK = "PyTime_PerfCounterRaw" if sys.version_info >= (3, 13) else "_PyTime_GetPerfCounter"


class Calls:
    """Prepares calls, and keeps alive all that they refer to."""

    def __init__(self) -> None:
        self._kept: list[Any] = []

    def compiled(self, function: Function, *arguments: Any) -> int:
        memory = np.zeros(_WORDS, np.intp)
        self._kept.append((memory, arguments))
        return _binder(function, False)(memory, arguments)

    def worker(self, function: Function, *arguments: Any) -> int:
        """A call ``function(part, parts, *arguments)``, whose caller gives the first two."""
        memory = np.zeros(_WORDS, np.intp)
        self._kept.append((memory, arguments))
        return _binder(function, True)(memory, arguments)

    def lazy(self, function: Function, *arguments: Any) -> int:
        """A call that may never be made, so it is compiled and prepared only when it first is."""
        memory = np.empty(_WORDS, np.intp)

        def first() -> None:
            invoke(_binder(function, False)(memory, arguments))

        memory[:2] = 0, id(first)
        self._kept.append(first)
        return memory.ctypes.data

    def in_order(self, first: int, *others: int) -> int:
        """One call that makes several."""
        return self.compiled(_both, first, self.in_order(*others)) if others else first

    def interruptible(self, handle: int) -> int:
        """The same call by way of Python, where Ctrl-C is noticed."""
        return self.python(lambda: invoke(handle))

    def keep(self, other: "Calls") -> None:
        self._kept.append(other)

    def pointers_to(self, array: Array) -> list[int]:
        """The addresses of the words that tell the calls where an array lies. See `redirect`."""
        found = []
        for kept in self._kept:
            if isinstance(kept, Calls):
                found += kept.pointers_to(array)
            elif isinstance(kept, tuple) and isinstance(memory := kept[0], np.ndarray):
                places = np.flatnonzero(memory == array.ctypes.data)
                found += (memory.ctypes.data + memory.itemsize * places).tolist()
        return found

    def python(self, function: Callable[[], Any]) -> int:
        """An exception that it raises passes through the compiled callers."""
        memory = (ctypes.c_ssize_t * 2)(0, id(function))
        self._kept.append((memory, function))
        return ctypes.addressof(memory)


def _bind(memory: Array, arguments: tuple[Any, ...]) -> int:
    return _freeze(FUNCTION, memory, arguments, IS_WORKER)


@cache
def _binder(function: Function, is_worker: bool) -> Any:
    name = "_".join(["bind", *function.__module__.split(".")[-2:], function.__name__])
    plain = getattr(function, "py_func", function)
    return loop(specialize(_bind, name, FUNCTION=plain, IS_WORKER=is_worker))


@loop
def invoke(handle: int) -> None:
    """From Python, make a prepared call."""
    call(handle)


@inner_loop
def _both(first: int, second: int) -> None:
    call(first)
    call(second)


def _entry_type(context: Any) -> Any:
    return context.call_conv.get_function_type(types.none, _ENTRY_ARGUMENTS)


def _enter(context: Any, builder: Any, words: Any, part: Any, parts: Any) -> Any:
    """Call the compiled code of a handle, and return its status."""
    entry = builder.inttoptr(builder.load(words), _entry_type(context).as_pointer())
    data = builder.bitcast(builder.gep(words, [cgutils.intp_t(1)]), cgutils.voidptr_t)
    arguments = [data, part, parts]
    return context.call_conv.call_function(builder, entry, types.none, _ENTRY_ARGUMENTS, arguments)[
        0
    ]


@intrinsic
def call_part(_: Any, handle: Any, part: Any, parts: Any) -> Any:
    """From compiled code, run one part of a worker. Says whether it raised an exception."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        words = builder.inttoptr(args[0], cgutils.intp_t.as_pointer())
        return _enter(context, builder, words, *args[1:]).is_error

    return types.boolean(*[types.intp] * 3), generate


@intrinsic(prefer_literal=True)
def _freeze(typing: Any, function: Any, memory: Any, arguments: Any, is_worker: Any) -> Any:
    """Store the arguments, beside the address of code that applies the function to them."""
    kinds = (*[types.intp] * (2 * is_worker.literal_value), *arguments)
    target = typing.resolve_function_type(function, kinds, {})

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        words = context.make_array(memory)(context, builder, args[1]).data
        value = args[2]
        assert context.get_abi_sizeof(value.type) < 8 * _WORDS
        place = builder.bitcast(builder.gep(words, [cgutils.intp_t(1)]), value.type.as_pointer())
        builder.store(value, place)
        name = builder.module.get_unique_name("entry")
        entry = ir.Function(builder.module, _entry_type(context), name)
        entry.linkage = "internal"
        body = ir.IRBuilder(entry.append_basic_block())
        data, *share = context.call_conv.get_arguments(entry)
        values = cgutils.unpack_tuple(body, body.load(body.bitcast(data, place.type)))
        values = share + values if is_worker.literal_value else values
        values = [context.cast(body, *v) for v in zip(values, kinds, target.args, strict=True)]
        context.get_function(function, target)(body, values)
        context.call_conv.return_native_none(body)
        builder.store(builder.ptrtoint(entry, cgutils.intp_t), words)
        return builder.ptrtoint(words, cgutils.intp_t)

    return types.intp(function, memory, arguments, is_worker), generate


@intrinsic
def call(_: Any, handle: Any) -> Any:
    """From compiled code, make a prepared call. A worker does its whole job as one part."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        words = builder.inttoptr(args[0], cgutils.intp_t.as_pointer())
        code, data = builder.load(words), builder.gep(words, [cgutils.intp_t(1)])
        with builder.if_else(cgutils.is_null(builder, code)) as (in_python, in_compiled_code):
            with in_python:
                python = context.get_python_api(builder)
                lock = python.gil_ensure()
                function = builder.inttoptr(builder.load(data), python.pyobj)
                result = python.call_function_objargs(function, [])
                python.decref(result)
                python.gil_release(lock)
                with cgutils.if_unlikely(builder, cgutils.is_null(builder, result)):
                    context.call_conv.return_exc(builder)
            with in_compiled_code:
                status = _enter(context, builder, words, cgutils.intp_t(0), cgutils.intp_t(1))
                with cgutils.if_unlikely(builder, status.is_error):
                    context.call_conv.return_status_propagate(builder, status)
        return context.get_dummy_value()

    return types.void(types.intp), generate


@intrinsic
def redirect(_: Any, pointer: Any, array: Any) -> Any:
    """Have a prepared call read another array, of the same shape and type, in place of its own."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        data = context.make_array(array)(context, builder, args[1]).data
        builder.store(data, builder.inttoptr(args[0], data.type.as_pointer()))
        return context.get_dummy_value()

    return types.void(types.intp, array), generate


@intrinsic
def clock(_: Any) -> Any:
    """``time.perf_counter()``, from compiled code."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        count = cgutils.alloca_once(builder, ir.IntType(64))
        fills = [count] if _CLOCK.endswith("Raw") else []
        kind = ir.FunctionType(ir.IntType(32 if fills else 64), [value.type for value in fills])
        result = builder.call(cgutils.get_or_insert_function(builder.module, kind, _CLOCK), fills)
        nanoseconds = builder.sitofp(builder.load(count) if fills else result, ir.DoubleType())
        return builder.fmul(nanoseconds, ir.DoubleType()(1e-9))

    return types.float64(), generate
