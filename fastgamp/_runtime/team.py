"""Helper threads that compiled code wakes within microseconds.

``prange`` would share Numba's threads with the user's own parallel code, and then one of the two
kills the process: under GNU OpenMP if the other ran before a ``fork``, and under ``workqueue`` if
both run at once. These threads are fastgamp's alone, and need only CPython's portable locks.

The caller runs any share that its helper has not begun. So a job is finished even where helpers
are slow to wake or could not be started.
"""

import ctypes
import os
import sys
from functools import cache
from typing import Any

import numpy as np
from numba import carray, types

from fastgamp._runtime.arrays import Array
from fastgamp._runtime.calls import call_part
from fastgamp._runtime.compile import c_function, inlined, scalar

# A team is a table with a row for each thread. GO is released to post a job, and DONE to answer.
# Row 0 is the caller's: it holds that row's GO lock while it has the team.
_GO, _DONE, _WORKER, _FIRST, _STEP, _PARTS, _FAILED = range(7)
# A row fills a cache line.
_COLUMNS = 8
# Polls before sleeping. A helper's last about a millisecond, to span the gap between two sweeps,
# and the caller's about as long as a sleeping thread takes to wake.
_HELPER_POLLS, _CALLER_POLLS = 4000, 10_000

_acquire = types.ExternalFunction("PyThread_acquire_lock", types.intc(types.intp, types.intc))
_release = types.ExternalFunction("PyThread_release_lock", types.void(types.intp))
_yield = types.ExternalFunction(
    "SwitchToThread" if sys.platform == "win32" else "sched_yield", types.intc()
)


@cache
def team(size: int) -> Array:
    """The table of a team of `size` threads, the caller among them."""
    word, python = ctypes.c_ssize_t, ctypes.pythonapi
    allocate = ctypes.PYFUNCTYPE(ctypes.c_void_p, word)(("PyMem_RawMalloc", python))
    new_lock = ctypes.PYFUNCTYPE(word)(("PyThread_allocate_lock", python))
    acquire = ctypes.PYFUNCTYPE(ctypes.c_int, word, ctypes.c_int)(("PyThread_acquire_lock", python))
    start = ctypes.PYFUNCTYPE(ctypes.c_ulong, word, word)(("PyThread_start_new_thread", python))
    serve = _server().address
    # Never freed, since the helpers outlive the interpreter.
    memory = (word * _COLUMNS * size).from_address(allocate(ctypes.sizeof(word) * _COLUMNS * size))
    table = np.ctypeslib.as_array(memory)
    for row in table:
        row[_GO], row[_DONE] = new_lock(), new_lock()
    for row in table[1:]:
        acquire(int(row[_GO]), 0), acquire(int(row[_DONE]), 0)
        start(serve, row.ctypes.data)
    return table


@scalar
def spread(table: Array, threads: int, worker: int, parts: int) -> None:
    """Run every part of a prepared worker.

    While another caller has the team, the parts run in turn, which gives identical results.
    """
    if _spread(table, min(threads, parts, len(table)), worker, parts):
        raise RuntimeError("a thread failed")


@inlined
def _spread(table: Array, threads: int, worker: int, parts: int) -> int:
    if not _acquire(table[0, _GO], 0):
        return _run_share(worker, 0, 1, parts)
    for k in range(1, threads):
        row = table[k]
        row[_WORKER], row[_FIRST], row[_STEP], row[_PARTS] = worker, k, threads, parts
        _release(row[_GO])
    failed = _run_share(worker, 0, threads, parts)
    for k in range(1, threads):
        if _acquire(table[k, _GO], 0):
            failed |= _run_share(worker, k, threads, parts)
        else:
            _wait(table[k, _DONE], _CALLER_POLLS, False)
            failed |= table[k, _FAILED]
    _release(table[0, _GO])
    return failed


def _serve(place: Any) -> None:
    row = carray(place, _COLUMNS)
    while True:
        _wait(row[_GO], _HELPER_POLLS, True)
        row[_FAILED] = _run_share(row[_WORKER], row[_FIRST], row[_STEP], row[_PARTS])
        _release(row[_DONE])


@cache
def _server() -> Any:
    return c_function(_serve, types.void(types.CPointer(types.intp)))


@inlined
def _wait(lock: int, polls: int, gives_way: bool) -> None:
    for _ in range(polls):
        if _acquire(lock, 0):
            return
        if gives_way:
            _yield()
    _acquire(lock, 1)


@inlined
def _run_share(worker: int, first: int, step: int, parts: int) -> int:
    failed = 0
    for part in range(first, parts, step):
        failed |= call_part(worker, part, parts)
    return failed


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=team.cache_clear)
