"""How fastgamp's code is compiled and cached."""

import hashlib
import inspect
import sys
import types
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache
from numba.core.ccallback import CFunc
from numba.extending import register_jitable

Function = Callable[..., Any]

# Full fastmath would make isnan false and leak into callees.
_SCALAR = {"error_model": "numpy", "fastmath": {"contract"}, "no_cfunc_wrapper": True}
_LOOP = {**_SCALAR, "fastmath": {"reassoc", "contract"}}


def scalar(function: Function) -> Function:
    """Mark scalar mathematics that compiled code may call."""
    return register_jitable(**_SCALAR)(function)


def inlined(function: Function) -> Function:
    """Mark scalar mathematics that must be inlined for the loop around it to vectorise."""
    return register_jitable(forceinline=True, **_SCALAR)(function)


def inner_loop(function: Function) -> Function:
    """Mark a loop that only compiled code calls. Its sums may be reordered."""
    return register_jitable(**_LOOP)(function)


def loop(function: Function, **options: Any) -> Any:
    """Compile, on first call, a loop that Python calls. Its sums may be reordered."""
    dispatcher = numba.njit(nogil=True, **_LOOP, **options)(function)
    dispatcher._cache = _LazyCache(function)
    return dispatcher


def c_function(function: Function, signature: Any, *, cached: bool = True) -> Any:
    """Compile a function that is called through its ``.address``."""
    options = {"error_model": "numpy", "fastmath": {"contract"}}
    compiled: Any = CFunc(function, (signature.args, signature.return_type), {}, options)
    if cached:
        compiled._cache = _LazyCache(function)
    compiled.compile()
    return compiled


def ufunc(function: Function, signatures: list[Any]) -> Any:
    """Compile a broadcasting ufunc that also works inside ``@njit`` code."""
    compiled = numba.vectorize(function)
    compiled._dispatcher.cache = _LazyCache(function)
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
    copy.__dict__["bound_modules"] = [_home(value) for value in bindings.values()]
    return copy


def _home(value: Any) -> str:
    is_module = isinstance(value, types.ModuleType)
    return getattr(value, "__name__" if is_module else "__module__", None) or ""


@cache
def _source_digest(module_name: str) -> str:
    """Hash a module and every fastgamp module that it imports, or whose functions it does."""
    found: set[str] = set()
    pending = [module_name]
    while pending:
        name = pending.pop()
        if name.startswith("fastgamp.") and name not in found:
            found.add(name)
            # A package's attributes depend on what else has been imported, so they do not count.
            members = {} if hasattr(sys.modules[name], "__path__") else vars(sys.modules[name])
            pending += [_home(v) for v in members.values() if callable(v) or inspect.ismodule(v)]
    digest = hashlib.sha256()
    for name in sorted(found):
        digest.update(Path(sys.modules[name].__file__ or "").read_bytes())
    return digest.hexdigest()


class _LazyCache:
    """Numba's disk cache, opened on first use, that also notices changed callees.

    Where no folder is writable, or the disk is full, functions are compiled without it.
    """

    def __init__(self, function: Function) -> None:
        self.function = function
        self.disk: Any = None

    @property
    def cache_path(self) -> str | None:
        return self.disk.cache_path if self.disk else None

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            if self.disk is None:
                modules = [_home(self.function), *getattr(self.function, "bound_modules", [])]
                stamp = [_source_digest(name) for name in modules]
                self.disk = FunctionCache(self.function)
                self.disk._cache_file._source_stamp = stamp
            return self.disk.load_overload(signature, context)
        except (RuntimeError, OSError):
            return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        if self.disk is not None:
            try:
                self.disk.save_overload(signature, compiled)
            except OSError:
                self.disk = None
