"""Divides a job into parts, and decides how many threads run them."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numba
import numpy as np
from numba.np.ufunc import parallel

from fastgamp._runtime import blas as _blas
from fastgamp._runtime.arrays import Array
from fastgamp._runtime.calls import Calls, call, invoke
from fastgamp._runtime.compile import inlined, loop
from fastgamp._runtime.norms import copy
from fastgamp._runtime.team import spread, team

# Below this many matrix entries for each thread, waking threads costs more than it saves.
_ENTRIES_PER_THREAD = 60_000
_limit: ContextVar[int | None] = ContextVar("n_threads", default=None)


@contextmanager
def limited_to(n_threads: int | None) -> Iterator[None]:
    """Set the number of threads of the compiled loops and of BLAS, unless it is None.

    On the way out, this also ends any `serial_blas` or ``errstate`` that Ctrl-C caught halfway.
    """
    own, blas = _limit.get(), _blas.held()

    def restore() -> None:
        _limit.set(own)
        if _blas.is_active():
            _blas.hold(blas)

    try:
        if n_threads is not None:
            import scipy.linalg  # noqa: F401  (SciPy's own BLAS must be loaded to be limited)

            _limit.set(n_threads)
            _blas.hold((*blas, n_threads))
        with np.errstate():
            yield
    finally:
        try:
            restore()
        except KeyboardInterrupt:
            restore()
            raise


@contextmanager
def on_one_thread() -> Iterator[None]:
    """For a task whose scheduler has its own threads. BLAS is left alone."""
    token = _limit.set(1)
    try:
        yield
    finally:
        _limit.reset(token)


class _SerialBlas:
    """Holds BLAS to one thread while any caller is inside.

    Small products gain little from threads, and each stalls for a time slice whenever the system
    puts two of BLAS's spinning threads on one core.
    """

    def __enter__(self) -> None:
        _blas.hold((*_blas.held(), 1))

    def __exit__(self, *_: Any) -> None:
        _blas.hold(_blas.held()[:-1])


serial_blas = _SerialBlas()


def available() -> tuple[int, int]:
    """The two bounds on the threads that a job may use."""
    return _limit.get() or numba.config.NUMBA_NUM_THREADS, _allowed()


def parts_for(entries: float) -> int:
    """The number of parts worth making of a job."""
    n_threads = _limit.get() or numba.config.NUMBA_NUM_THREADS
    return int(max(1, min(n_threads, entries // _ENTRIES_PER_THREAD)))


@inlined
def share(length: int, part: int, parts: int) -> tuple[int, int]:
    """The range of ``range(length)`` that belongs to one part."""
    return length * part // parts, length * (part + 1) // parts


def in_parts(calls: Calls, worker: Any, parts: int, *arguments: Any) -> int:
    """Prepare the call of ``worker(part, parts, *arguments)`` for every part."""
    handle = calls.worker(worker, *arguments)
    return handle if parts == 1 else _spread(calls, handle, parts, _allowed())


def every_part(calls: Calls, handle: int, parts: int) -> int:
    """The same for a prepared worker, whose parts do not depend on the number of threads."""
    return _spread(calls, handle, parts, min(available()))


def _spread(calls: Calls, handle: int, parts: int, threads: int) -> int:
    table = team(numba.config.NUMBA_NUM_THREADS if threads > 1 else 1)
    return calls.compiled(spread, table, threads, handle, parts)


def run(worker: Any, parts: int, *arguments: Any) -> None:
    """Make that call at once."""
    calls = Calls()
    invoke(in_parts(calls, worker, parts, *arguments))


def copying(calls: Calls, source: Array, target: Array) -> int:
    """A call in which threads copy a vector, or 0 if it is too short for that."""
    parts = parts_for(source.size)
    return in_parts(calls, _copy_share, parts, source, target) if parts > 1 else 0


@inlined
def copy_by(handle: int, source: Array, target: Array) -> None:
    """`handle` is from `copying`."""
    if handle:
        call(handle)
    else:
        copy(source, target)


@loop
def _copy_share(part: int, parts: int, source: Array, target: Array) -> None:
    start, stop = share(source.size, part, parts)
    copy(source[start:stop], target[start:stop])


def _allowed() -> int:
    """``numba.get_num_threads()``, but without starting Numba's own threads."""
    ask = getattr(parallel, "_get_num_threads", None)
    return ask() if ask else numba.config.NUMBA_NUM_THREADS
