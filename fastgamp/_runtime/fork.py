"""Keeps a forked child from waiting for a lock that one of its parent's other threads held."""

import os
import sys
import threading
from contextlib import suppress
from functools import cached_property
from importlib import import_module
from typing import Any

_held = threading.local()


def _modules() -> list[str]:
    return [name for name in list(sys.modules) if name.startswith("fastgamp.")]


def _before() -> None:
    """Let other threads finish importing and compiling, which cannot be resumed halfway."""
    for name in _modules():
        with suppress(ImportError):
            import_module(name)
    compiler = getattr(sys.modules.get("numba.core.compiler_lock"), "global_compiler_lock", None)
    if compiler is not None:
        compiler.acquire()
        _held.compiler = compiler


def _after() -> None:
    if (compiler := vars(_held).pop("compiler", None)) is not None:
        compiler.release()


def _in_child() -> None:
    _after()
    if sys.version_info < (3, 12):
        # There a cached property has one lock for all instances, held while it is computed.
        for member in _class_members():
            if isinstance(member, cached_property):
                vars(member)["lock"] = threading.RLock()


def _class_members() -> list[Any]:
    values = [value for name in _modules() for value in vars(sys.modules[name]).values()]
    own = {v for v in values if isinstance(v, type) and v.__module__.startswith("fastgamp.")}
    return [member for kind in own for member in vars(kind).values()]


def guard() -> None:
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(before=_before, after_in_parent=_after, after_in_child=_in_child)
