"""Compiled code on disk."""

import hashlib
import inspect
import sys
import types
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from numba import config
from numba.core.caching import FunctionCache, IndexDataCacheFile
from numba.core.runtime import rtsys

# Numba's own key has the processor and its features, but not these, which also change the code.
_SETTINGS = ("OPT", "BOUNDSCHECK", "LOOP_VECTORIZE", "SLP_VECTORIZE", "DEBUGINFO_DEFAULT")


def home(value: Any) -> str:
    """The name of a module, or of the module that defines a value."""
    is_module = isinstance(value, types.ModuleType)
    return getattr(value, "__name__" if is_module else "__module__", None) or ""


def homes(value: Any) -> list[str]:
    """That module, and those of the values that `specialize` has bound into a function."""
    function = getattr(value, "py_func", value)
    return [home(value), *getattr(function, "bound_modules", [])]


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
            pending += [home(v) for v in members.values() if callable(v) or inspect.ismodule(v)]
    digest = hashlib.sha256()
    for name in sorted(found):
        digest.update(Path(sys.modules[name].__file__ or "").read_bytes())
    return digest.hexdigest()


class _Files:
    """One file for each signature and target, which holds both the key and the code.

    Numba numbers its data files through a shared index. Two processes that compile at once can
    take the same number, and one's code then runs for the other's types or processor.
    """

    def __init__(self, folder: str, stem: str, stamp: Any) -> None:
        self.folder, self.stem, self.stamp = folder, stem, stamp

    def _file(self, key: Any) -> Any:
        signature, target, _ = key
        label = str((signature, target, [getattr(config, name) for name in _SETTINGS]))
        digest = hashlib.sha256(label.encode()).hexdigest()[:12]
        return IndexDataCacheFile(self.folder, f"{self.stem}.{digest}", self.stamp)

    def load(self, key: Any) -> Any:
        # Unpickling a damaged file can raise anything.
        with suppress(Exception):
            return self._file(key)._load_index().get(key)

    def save(self, key: Any, code: Any) -> None:
        self._file(key)._save_index({key: code})


class LazyCache:
    """Numba's disk cache, opened on first use, that also notices changed callees.

    Where no folder is writable, or the disk is full, functions are compiled without it.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function
        self.disk: Any = None

    @property
    def cache_path(self) -> str | None:
        return self.disk.cache_path if self.disk else None

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            if self.disk is None:
                stamp = [_source_digest(name) for name in homes(self.function)]
                disk = FunctionCache(self.function)
                disk._cache_file = _Files(disk.cache_path, disk._impl.filename_base, stamp)
                self.disk = disk
            # The public method first imports all that the compiler needs, which is a third of a
            # short program's time. Compiled code needs only the runtime's symbols.
            rtsys.initialize(context)
            return self.disk._load_overload(signature, context)
        except (RuntimeError, OSError):
            return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        if self.disk is not None:
            try:
                self.disk.save_overload(signature, compiled)
            except OSError:
                self.disk = None
