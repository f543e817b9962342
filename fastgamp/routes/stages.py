"""Takes a stack of small problems through GAMP and then EP, as `auto` would, in compiled code."""

import threading
from collections.abc import Callable, Iterator
from itertools import islice
from typing import Any

import numpy as np

from fastgamp._families.base import SUM_PRODUCT
from fastgamp._runtime import crew
from fastgamp._runtime.arrays import Array
from fastgamp._runtime.threads import available
from fastgamp.channels import Channel
from fastgamp.engine import iq, stopping
from fastgamp.engine.driver import Attempt
from fastgamp.engine.problem import Problem
from fastgamp.engine.workspace import (
    N_ITER,
    NOT_FINITE,
    RESIDUAL,
    STATUS,
    UNSOLVED,
    Ledger,
    Priors,
    Workspace,
)
from fastgamp.methods import auto, registry, rivals
from fastgamp.operators.dense.matrix import Dense
from fastgamp.operators.factors import bank
from fastgamp.operators.simd import WIDTH
from fastgamp.operators.stored import stored_operator
from fastgamp.operators.structure import FAULTS
from fastgamp.priors import Prior
from fastgamp.result import VECTORS
from fastgamp.routes import pool
from fastgamp.routes.book import Book
from fastgamp.routes.request import Request

# Each thread takes so many slices of the stack, to even out their work and to bound their copies.
_SLICES = 8
# The fewest problems worth a slice, and the most entries in one, which are fewer if it is a copy.
_FEWEST, _MOST_ENTRIES, _MOST_COPIED = 8, 2**20, 2**17


def solve(
    A: Array, y: Array, prior: Prior, channel: Channel, request: Request, book: Book,
    count: Callable[[int], None],
) -> Array:  # fmt: skip
    """Enter the problems that end within these methods, and return the places of the others."""
    stack, everyone = _Stack(A, y, prior, channel, request, book, count), np.arange(len(A))
    is_auto, first = request.method == "auto", stack.first()
    attempt = (
        next(auto.attempts(first, fault="")) if is_auto else registry.asked(request.method, first)
    )
    if not stack.can_run(attempt):
        return everyone
    ledger = stack.run(attempt, everyone, judges=is_auto and attempt.method == "gamp")
    status, residual, n_iter = ledger.numbers.T
    ended = (residual <= request.tol) | (n_iter >= request.max_iter) | attempt.is_last
    ended &= (status > 0) & (status < UNSOLVED)
    book.fields["method"][:], book.fields["reason"][:] = attempt.method, attempt.reason
    if is_auto and attempt.method == "gamp":
        places, faults = np.flatnonzero(~ended), np.maximum(-status, 0).astype(int)
        second = {
            k: next(islice(auto.attempts(first, fault=FAULTS[k]), int(k == 0), None))
            for k in set(faults[places].tolist())
        }
        if second and all(one.method == "ep" and stack.can_run(one) for one in second.values()):
            book.fields["reason"][places] = [second[k].reason for k in faults[places].tolist()]
            book.fields["method"][places] = "ep"
            stack.run(next(iter(second.values())), places, judges=False)
            # A method that did not converge may have been nearer to it than the one before.
            ended[places] = (status[places] == stopping.CONVERGED) | (
                (faults[places] > 0) & (status[places] == stopping.AT_LIMIT)
            )
    stack.close()
    return np.flatnonzero(~ended | stack.has_twins)


class _Stack:
    def __init__(
        self, A: Array, y: Array, prior: Prior, channel: Channel, request: Request, book: Book,
        count: Callable[[int], None],
    ) -> None:  # fmt: skip
        self.A, self.y, self.prior, self.channel = A, y, prior, channel
        self.request, self.book, self.count = request, book, count
        self.is_complex = "c" in (A.dtype.kind, y.dtype.kind) or prior.is_complex
        self.is_split, self._lock = False, threading.Lock()
        self._ledger: Any = None
        self.has_twins = np.zeros(len(A), bool)
        can_compete = rivals.can_compete(prior, SUM_PRODUCT, self.is_complex)
        self._seeks_twins = can_compete and request.method == "auto" and request.tol > 0

    def first(self) -> Problem:
        matrix, y = self._slice(np.zeros(1, np.intp))
        models = self.prior.of_problem(0), self.channel.of_problem(0)
        return Problem(Dense(matrix[0]), y[0], *models, SUM_PRODUCT, *self.request[1:4:2])

    def can_run(self, attempt: Attempt) -> bool:
        # Parameters for each problem are laid out by coordinate, which the blocks' are not.
        if len(self.prior.parts) > 1 and self.prior.is_per_problem:
            return False
        if attempt.method == "ep":
            is_late = self._ledger is not None and self.prior.is_discrete
            return bank.suits(self.A.shape[1:], self.is_complex) and not is_late
        return attempt.method == "gamp"

    def run(self, attempt: Attempt, places: Array, judges: bool) -> Ledger:
        if (
            attempt.method == "ep"
            and self.is_complex
            and (real := iq.models(self.prior, self.channel))
        ):
            (self.prior, self.channel), self.is_split, self.is_complex = real, True, False
        first, threads, is_ep = self.first(), min(available()), attempt.method == "ep"
        lanes = min(WIDTH, len(places)) if is_ep else 0
        is_view = np.may_share_memory(self._slice(places[:2])[0], self.A)
        most = _MOST_ENTRIES if is_view else _MOST_COPIED
        size = min(-(-len(places) // (_SLICES * threads)), most // first.A.entries)
        slices = np.array_split(places, max(1, len(places) // max(size, _FEWEST * (1 + is_ep))))

        def work(queue: Iterator[Array], stop: threading.Event) -> None:
            shape = first.A.shape, first.A.is_complex, first.prior.is_discrete
            form = pool.form(
                self.request, first.input, first.output, shape, attempt.window, lanes, judges
            )
            shared = bank.Bank.empty(first.A.shape, first.is_complex) if is_ep else None
            workspace = pool.take(form) or Workspace(
                first, attempt, self.request.max_iter, judges, shared, lanes
            )
            with self._lock:
                if self._ledger is None:
                    self._ledger = workspace.ledger(len(self.A), 0)._replace(
                        history=self.book.history
                    )
                    self._vectors = workspace.vectors(self._ledger)
            for own in queue:
                self._solve(workspace, first, own, stop, is_ep)
            if not stop.is_set():
                pool.give(form, workspace)

        with np.errstate(all="ignore"):
            crew.share(work, slices, threads)
        return self._ledger

    def _slice(self, places: Array) -> tuple[Array, Array]:
        """Some problems' matrices and observations, copied only where they must be."""
        is_run = places[-1] - places[0] + 1 == len(places)
        index = slice(places[0], places[-1] + 1) if is_run else places
        A, y = self.A[index], self.y[index]
        if self.is_split:
            return iq.matrices(A), np.array(y, complex).view(float)
        return np.require(A, complex if A.dtype.kind == "c" else float, ["C", "A", "E"]), y

    def _solve(
        self, workspace: Workspace, first: Problem, places: Array, stop: Any, is_ep: bool
    ) -> None:
        (A, y), channel, ledger = self._slice(places), self.channel.of_problem(places), self._ledger
        if self.prior.is_per_problem:
            shape = len(places), A.shape[2]
            prior, size = self.prior.of_problem(places).tiled(shape), shape[0] * shape[1]
            priors = Priors.of(prior, prior.bind(size, SUM_PRODUCT, self.is_complex), size)
        else:
            priors = workspace.priors(self.prior, first.input)
        table = channel.bind_stack(y, SUM_PRODUCT, self.is_complex).table
        workspace.solve(A, priors, table, channel.z_scales(y), places, ledger, stop)
        status = ledger.numbers[places, STATUS]
        for place in places[status == NOT_FINITE]:
            stored_operator(self.A[place]).check_entries(f"A[{place}]")
        if self._seeks_twins:
            x, r_var, s_var = (self._vectors[k].reshape(len(self.A), -1) for k in (0, 7, 9))
            s_var = s_var[places] if is_ep else np.zeros((places.size, 0))
            self.has_twins[places] = rivals.suspected(A, x[places], r_var[places], s_var)
        self.count(int(np.isin(status, (stopping.CONVERGED, stopping.AT_LIMIT)).sum()))

    def close(self) -> None:
        """Hand the ledger to the book."""
        numbers, fields, request = self._ledger.numbers, self.book.fields, self.request
        vectors = {
            k: v.reshape(len(numbers), -1) for k, v in zip(VECTORS, self._vectors, strict=True)
        }
        with np.errstate(all="ignore"):
            fields |= iq.joined_vectors(vectors) if self.is_split else vectors
        fields["residual"][:], fields["n_iter"][:] = numbers[:, RESIDUAL], numbers[:, N_ITER]
        fields["converged"] = fields["residual"] <= request.tol
        status = np.where(fields["converged"], stopping.CONVERGED, numbers[:, STATUS])
        for code in set(status.tolist()):
            fields["message"][status == code] = stopping.message(int(code), request.max_iter)
