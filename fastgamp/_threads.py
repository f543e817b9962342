"""Runs a compiled worker over the parts of a job, with ``prange`` where that is safe.

Numba's ``workqueue`` layer aborts the process under concurrent calls, and GNU OpenMP aborts
after ``fork``. So one caller at a time gets the threads, and a forked child never does if its
parent started them. Other callers run the same parts in turn, which gives identical results.
"""

import os
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from typing import Any

import numba
from numba import prange
from threadpoolctl import ThreadpoolController

from fastgamp._compile import inlined, loop, specialize

# Below this many matrix entries for each thread, waking threads costs more than it saves.
_ENTRIES_PER_THREAD = 400_000
_team = threading.Lock()
_limit: ContextVar[int | None] = ContextVar("n_threads", default=None)
WORKER: Any = None


@contextmanager
def limited_to(n_threads: int | None) -> Iterator[None]:
    """Set the number of threads of the compiled loops and of BLAS, unless it is None."""
    if n_threads is None:
        yield
        return
    token = _limit.set(n_threads)
    try:
        with _blas().limit(limits=n_threads):
            yield
    finally:
        _limit.reset(token)


@contextmanager
def on_one_thread() -> Iterator[None]:
    """For a task whose scheduler has its own threads. BLAS is left alone."""
    token = _limit.set(1)
    try:
        yield
    finally:
        _limit.reset(token)


@cache
def _blas() -> Any:
    import scipy.linalg  # noqa: F401  (SciPy has its own BLAS, which must be loaded to be found)

    return ThreadpoolController().select(user_api="blas")


class _SerialBlas:
    """Holds NumPy's BLAS to one thread while any caller is inside.

    Small products gain little from threads, and each stalls for a time slice whenever the system
    puts two of BLAS's spinning threads on one core.
    """

    def __init__(self) -> None:
        self.lock, self.inside = threading.Lock(), 0
        self.libraries: list[Any] | None = None
        self.before: list[tuple[Any, int]] = []

    def __enter__(self) -> None:
        with self.lock:
            if self.libraries is None:
                self.libraries = ThreadpoolController().select(user_api="blas").lib_controllers
            if not self.inside:
                self.before = [(library, library.num_threads) for library in self.libraries]
                for library in self.libraries:
                    library.set_num_threads(1)
            self.inside += 1

    def __exit__(self, *_: Any) -> None:
        with self.lock:
            self.inside -= 1
            for library, count in [] if self.inside else self.before:
                library.set_num_threads(count)


serial_blas = _SerialBlas()


def parts_for(entries: float) -> int:
    """The number of parts worth making of a job."""
    n_threads = _limit.get() or numba.config.NUMBA_NUM_THREADS
    return int(max(1, min(n_threads, entries // _ENTRIES_PER_THREAD)))


@inlined
def share(length: int, part: int, parts: int) -> tuple[int, int]:
    """The range of ``range(length)`` that belongs to one part."""
    return length * part // parts, length * (part + 1) // parts


def run(worker: Any, parts: int, *arguments: Any) -> None:
    """Call ``worker(part, parts, *arguments)`` for every part."""
    if parts > 1 and _team.acquire(blocking=False):
        try:
            _parallel(worker)(parts, arguments)
        finally:
            _team.release()
    else:
        for part in range(parts):
            worker(part, parts, *arguments)


def _every_part(parts: int, arguments: tuple[Any, ...]) -> None:
    for part in prange(parts):
        WORKER(numba.int64(part), parts, *arguments)


@cache
def _parallel(worker: Any) -> Callable[..., None]:
    name = f"parallel_{worker.__module__.rpartition('.')[2]}_{worker.__name__}"
    return loop(specialize(_every_part, name, WORKER=worker), parallel=True)


def _after_fork() -> None:
    global _team
    _team, serial_blas.lock = threading.Lock(), threading.Lock()
    try:
        numba.threading_layer()
    except ValueError:
        return
    _team.acquire()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
