"""Runs GAMP on one small dense problem, in a workspace that an earlier one has left."""

import numpy as np

from fastgamp._families.base import SUM_PRODUCT
from fastgamp._runtime.arrays import Array
from fastgamp._runtime.threads import limited_to
from fastgamp.channels import Channel
from fastgamp.engine import stopping
from fastgamp.engine.problem import Problem
from fastgamp.engine.workspace import UNSOLVED, Workspace
from fastgamp.methods import auto, registry, rivals
from fastgamp.operators.dense.matrix import Dense
from fastgamp.priors import Prior
from fastgamp.result import HISTORY, Result
from fastgamp.routes import pool
from fastgamp.routes.request import Request

_FIRST = np.zeros(1, np.intp)
_NONE = np.zeros((1, 0))
_RECORD = np.dtype((np.record, HISTORY))


def solve(A: Array, y: Array, prior: Prior, channel: Channel, request: Request) -> Result | None:
    """The result, or None if the problem needs another method, or an error."""
    is_auto, tol, max_iter = request.method == "auto", request.tol, request.max_iter
    if request.method == "ep" or (is_auto and prior.is_discrete):
        return None
    matrix = np.ascontiguousarray(A, complex if A.dtype.kind == "c" else float)
    matrix = matrix if matrix.flags.aligned else matrix.copy()
    is_complex = matrix.dtype.kind == "c" or y.dtype.kind == "c" or prior.is_complex
    kernel = prior.bind(A.shape[1], SUM_PRODUCT, is_complex)
    output = channel.bind(y, SUM_PRODUCT, is_complex)
    form = pool.form(request, kernel, output, A.shape, matrix.dtype)
    if (workspace := pool.take(form)) is None:
        first = Problem(Dense(matrix), y, prior, channel, SUM_PRODUCT, tol, request.damping)
        attempt = next(auto.attempts(first, fault="")) if is_auto else registry.asked("gamp", first)
        with limited_to(request.n_threads), np.errstate(all="ignore"):
            workspace = Workspace(first, attempt, max_iter, judges=is_auto)
    ledger, z_scale = workspace.ledger(1, 0), np.array([channel.z_scale(y)])
    workspace.solve(matrix, workspace.priors(prior, kernel), output.table, z_scale, _FIRST, ledger)
    status, residual, n_iter = ledger.numbers[0].tolist()
    history, attempt = workspace.history[: int(n_iter)].copy(), workspace.attempt
    pool.give(form, workspace)
    converged = residual <= tol
    if not (0 < status < UNSOLVED and (converged or n_iter >= max_iter or not is_auto)):
        return None
    vectors = workspace.vectors(ledger)
    if is_auto and tol and rivals.can_compete(prior, SUM_PRODUCT, is_complex):
        if rivals.suspected(matrix[None], vectors[0][None], vectors[7][None], _NONE)[0]:
            return None
    return Result(
        *vectors, converged, residual, int(n_iter), attempt.method,
        prior, channel, np.ndarray.__new__(np.recarray, len(history), _RECORD, history),
        SUM_PRODUCT, attempt.reason,
        stopping.message(stopping.CONVERGED if converged else int(status), max_iter),
    )  # fmt: skip
