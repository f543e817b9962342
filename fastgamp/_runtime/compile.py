"""How fastgamp's code is compiled."""

import pkgutil
import threading
import types
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from numba import config
from numba.core.ccallback import CFunc
from numba.core.compiler import Compiler
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import CPUDispatcher, cpu_target
from numba.extending import register_jitable
from numba.np.ufunc.dufunc import DUFunc

from fastgamp._runtime.cache import LazyCache, homes
from fastgamp._runtime.linking import ForLinking, ForPython

Function = Callable[..., Any]

# Full fastmath would make isnan false and leak into callees.
_SCALAR = {"error_model": "numpy", "fastmath": {"contract"}, "no_cfunc_wrapper": True}
_LOOP = {**_SCALAR, "fastmath": {"reassoc", "contract"}}


class _InOtherThreads:
    """True in every thread but the one that made it."""

    def __init__(self) -> None:
        self.thread = threading.get_ident()

    def __bool__(self) -> bool:
        return threading.get_ident() != self.thread


@contextmanager
def compiling() -> Iterator[None]:
    """Lift NUMBA_DISABLE_JIT for this thread: loops that emit LLVM cannot run as Python."""
    with global_compiler_lock:
        # Otherwise the compiler would read a changed environment halfway.
        config.reload_config()
        setting = config.DISABLE_JIT
        try:
            config.DISABLE_JIT = setting and _InOtherThreads()
            yield
        finally:
            config.DISABLE_JIT = setting


class _Dispatcher(CPUDispatcher):
    def compile(self, signature: Any) -> Any:
        with compiling():
            return super().compile(signature)


def jit(function: Function, pipeline: Any = Compiler, **options: Any) -> Any:
    """``numba.njit``, whatever NUMBA_DISABLE_JIT says."""
    if not isinstance(function, types.FunctionType):
        raise TypeError(f"{function!r} is not a plain Python function")
    return _Dispatcher(function, {}, {"nopython": True, **options}, pipeline_class=pipeline)


def scalar(function: Function) -> Function:
    """Mark scalar mathematics that compiled code may call."""
    return register_jitable(pipeline_class=ForLinking, **_SCALAR)(function)


def inlined(function: Function) -> Function:
    """Mark scalar mathematics that must be inlined for the loop around it to vectorise."""
    return register_jitable(pipeline_class=ForLinking, forceinline=True, **_SCALAR)(function)


def inner_loop(function: Function) -> Function:
    """Mark a loop that only compiled code calls. Its sums may be reordered."""
    return register_jitable(pipeline_class=ForLinking, **_LOOP)(function)


def loop(function: Function) -> Any:
    """Compile, on first call, a loop that Python calls. Its sums may be reordered.

    It and its callees count no references, which would cost more than a small problem's
    arithmetic. So they can neither allocate an array nor return a lone one.
    """
    dispatcher = jit(inner_loop(function), ForPython, nogil=True, _nrt=False, **_LOOP)
    dispatcher._cache = LazyCache(function)
    return dispatcher


def c_function(function: Function, signature: Any, *, cached: bool = True) -> Any:
    """Compile a function that is called through its ``.address``."""
    options = {"error_model": "numpy", "fastmath": {"contract"}}
    compiled: Any = CFunc(function, (signature.args, signature.return_type), {}, options)
    if cached:
        compiled._cache = LazyCache(function)
    with compiling():
        compiled.compile()
    return compiled


class _Ufunc(DUFunc):
    def __call__(self, *arguments: Any, **options: Any) -> Any:
        # LLVM evaluates branches that it then discards, so the floating-point flags mean nothing.
        with np.errstate(all="ignore"):
            return super().__call__(*arguments, **options)

    def __reduce__(self) -> tuple[Any, ...]:
        # By name, since Numba would not know a copy's callees as functions that it can compile.
        return pkgutil.resolve_name, (f"fastgamp.kernels:{self.__name__}",)


def ufunc(function: Function, signatures: list[Any]) -> Any:
    """Compile a ufunc of `fastgamp.kernels`, which also works inside ``@njit`` code."""
    compiled = _Ufunc(function, targetoptions={})
    compiled._dispatcher.cache = LazyCache(function)
    with compiling():
        # Even around cached code Numba generates a wrapper, which needs the whole compiler.
        cpu_target.target_context.refresh()
        for signature in signatures:
            compiled.add(signature)
    compiled.disable_compile()
    return compiled


def specialize(template: Function, name: str, **bindings: Any) -> Function:
    """Copy `template` with some of its global names bound to other values.

    A closure would do the same, but Numba cannot cache closures over compiled functions. The
    copy is cached under `name`, which must therefore identify the bindings.
    """
    copy = types.FunctionType(template.__code__, {**template.__globals__, **bindings}, name)
    copy.__qualname__ = name
    copy.__dict__["bound_modules"] = [name for value in bindings.values() for name in homes(value)]
    return copy
