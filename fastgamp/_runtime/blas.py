"""Limits BLAS's threads while callers overlap in any order, and then puts the counts back."""

import os
import sys
import threading
from functools import cache
from typing import Any, NamedTuple

from threadpoolctl import ThreadpoolController


class _Change(NamedTuple):
    before: int
    given: tuple[int, ...]
    """The count given here, or both counts while it is changing."""
    thread: int


_lock = threading.RLock()
_limits: dict[int, tuple[int, ...]] = {}
"""Each thread's nested limits, of which the last is in force."""
_changes: dict[str, _Change] = {}
"""By the library's path."""


def held() -> tuple[int, ...]:
    """This thread's nested limits."""
    return _limits.get(threading.get_ident(), ())


def hold(limits: tuple[int, ...]) -> None:
    """Replace this thread's nested limits. Where threads disagree, the lowest wins.

    Wherever this is interrupted, it can be repeated.
    """
    me = threading.get_ident()
    libraries = _libraries("scipy.linalg" in sys.modules)
    with _lock:
        _limits[me] = limits
        if not limits:
            del _limits[me]
        for library in libraries:
            path, now = library.filepath, library.num_threads
            change = _changes.get(path)
            wishes = [each[-1] for each in _limits.values()]
            if _may_count_per_thread(library):
                if change and change.thread != me:
                    continue
                wishes = list(limits[-1:])
            # A count that is not the one given here is the user's newer choice.
            before = change.before if change and now in change.given else now
            wanted = min(wishes, default=before)
            if wanted != now:
                _changes[path] = _Change(before, (now, wanted), me)
                _set(library, wanted)
                _changes[path] = _Change(before, (library.num_threads,), me)
            if not wishes:
                _changes.pop(path, None)


def is_active() -> bool:
    return bool(_limits or _changes)


def _may_count_per_thread(library: Any) -> bool:
    """If so, only the thread that changed the count can put it back."""
    return library.internal_api == "mkl" or getattr(library, "threading_layer", "") == "openmp"


def _set(library: Any, count: int) -> None:
    # From a thread's first change until it leaves a `limit`, threadpoolctl ignores all others.
    with _no_libraries().limit():
        library.set_num_threads(count)


@cache
def _no_libraries() -> Any:
    return ThreadpoolController().select(user_api=[])


@cache
def _libraries(has_scipy: bool) -> list[Any]:
    """The search is slow, so it is repeated only once SciPy has loaded its own BLAS."""
    if has_scipy:
        import scipy.linalg  # noqa: F401  (waits, if another thread is still importing it)
    return ThreadpoolController().select(user_api="blas").lib_controllers


def _forget_other_threads() -> None:
    _lock.release()
    if is_active():
        own = held()
        _limits.clear()
        _changes.update({k: v._replace(thread=threading.get_ident()) for k, v in _changes.items()})
        hold(own)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_forget_other_threads
    )
