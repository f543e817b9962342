"""Solves a small dense problem in a workspace that an earlier one of its form has left."""

import logging
import os
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from fastgamp._families.base import SUM_PRODUCT
from fastgamp._runtime.arrays import Array
from fastgamp._runtime.threads import available, limited_to
from fastgamp.channels import Channel
from fastgamp.engine import stopping
from fastgamp.engine.problem import Problem
from fastgamp.engine.workspace import UNSOLVED, Priors, Workspace
from fastgamp.methods import auto, registry
from fastgamp.operators.dense.matrix import Dense
from fastgamp.priors import Prior
from fastgamp.result import HISTORY, Result

# A workspace copies A and holds its whole history, so these bound its memory to a few megabytes.
MOST_ENTRIES, _MOST_ITERATIONS, _MOST_KEPT = 2**18, 100_000, 4
_FIRST = np.zeros(1, np.intp)
_logger = logging.getLogger("fastgamp")


class Settings(NamedTuple):
    method: str
    tol: float
    max_iter: int
    damping: float | None
    n_threads: int | None


class _Idle(NamedTuple):
    workspace: Workspace
    prior: Prior
    priors: Priors


_idle: dict[tuple[Any, ...], _Idle] = {}
"""By the form of problem. A solve takes its workspace out, so threads never share one."""


def suits(A: Any, prior: Prior, channel: Channel, settings: Settings) -> bool:
    """For a sum-product solve from the default start, that learns nothing and is not watched."""
    return (
        type(A) is np.ndarray and A.ndim == 2 and 0 < A.size <= MOST_ENTRIES
        and A.dtype.char in "fdFD" and settings.max_iter <= _MOST_ITERATIONS
        and (settings.method == "gamp" or (settings.method == "auto" and not prior.is_discrete))
        and not (channel.is_even or _logger.isEnabledFor(logging.INFO))
    )  # fmt: skip


def solve(A: Array, y: Array, prior: Prior, channel: Channel, settings: Settings) -> Result | None:
    """The result, or None if the problem needs another method, or an error."""
    matrix = np.ascontiguousarray(A, complex if A.dtype.kind == "c" else float)
    is_complex = matrix.dtype.kind == "c" or y.dtype.kind == "c" or prior.is_complex
    kernel = prior.bind(A.shape[1], SUM_PRODUCT, is_complex)
    output = channel.bind(y, SUM_PRODUCT, is_complex)
    form = (
        A.shape, matrix.dtype, settings, available(), kernel.address, kernel.table.shape,
        output.address, output.table.shape, prior.is_discrete,
    )  # fmt: skip
    if (idle := _idle.pop(form, None)) is None:
        first = Problem(Dense(matrix), y, prior, channel, SUM_PRODUCT, *settings[1:4:2])
        with limited_to(settings.n_threads), np.errstate(all="ignore"):
            workspace = _workspace(first, settings)
    else:
        workspace = idle.workspace
    priors = idle.priors if idle and idle.prior is prior else Priors.of(prior, kernel, A.shape[1])
    ledger, z_scale = workspace.ledger(1, 0), np.array([channel.z_scale(y)])
    workspace.solve(matrix, priors, output.table, z_scale, _FIRST, ledger)
    status, residual, n_iter = ledger.numbers[0].tolist()
    history, attempt = workspace.history[: int(n_iter)].copy(), workspace.attempt
    _keep(form, _Idle(workspace, prior, priors))
    converged = residual <= settings.tol
    is_last = converged or n_iter >= settings.max_iter or settings.method != "auto"
    if not (is_last and 0 < status < UNSOLVED):
        return None
    return Result(
        *workspace.vectors(ledger), converged, residual, int(n_iter), attempt.method,
        prior, channel, np.ndarray.__new__(np.recarray, len(history), _RECORD, history),
        SUM_PRODUCT, attempt.reason,
        stopping.message(stopping.CONVERGED if converged else int(status), settings.max_iter),
    )  # fmt: skip


_RECORD = np.dtype((np.record, HISTORY))


def _workspace(first: Problem, settings: Settings) -> Workspace:
    is_auto = settings.method == "auto"
    attempt = next(auto.attempts(first, fault="")) if is_auto else registry.asked("gamp", first)
    return Workspace(first, attempt, settings.max_iter, judges=is_auto)


def _keep(form: tuple[Any, ...], idle: _Idle) -> None:
    _idle[form] = idle
    if len(_idle) > _MOST_KEPT:
        with suppress(KeyError, RuntimeError, StopIteration):  # Another thread came between.
            del _idle[next(iter(_idle))]


if hasattr(os, "register_at_fork"):
    # A workspace refers to helper threads, which a child does not have.
    os.register_at_fork(after_in_child=_idle.clear)
