"""Solves one small problem after another in the same memory, without returning to Python.

Setting up a run costs more than solving a small problem. A workspace sets up one, on its own copy
of a problem, and then writes each new problem over that copy. The step and the loop are unchanged.
"""

import math
import time
from itertools import accumulate
from typing import Any, NamedTuple, cast

import numpy as np

from fastgamp._runtime.arrays import Array, read_only
from fastgamp._runtime.calls import Calls, call, clock
from fastgamp._runtime.compile import inner_loop, loop
from fastgamp._runtime.norms import copy, fill, total
from fastgamp.engine import stopping
from fastgamp.engine.driver import Attempt
from fastgamp.engine.model import SLICE, bound
from fastgamp.engine.problem import Problem, sizes, spread_evenly
from fastgamp.engine.runs import CompiledRun
from fastgamp.kernels.block import BoundKernel
from fastgamp.kernels.special import square
from fastgamp.operators.dense.matrix import Dense
from fastgamp.operators.structure import judge, probe
from fastgamp.priors import Prior

Vectors = tuple[Array, Array, Array, Array, Array, Array, Array, Array, Array, Array]
STATUS, RESIDUAL, N_ITER = range(3)
"""The columns of `Ledger.numbers`. A status of -k is the fault k that A was judged to have."""
UNSOLVED, NOT_FINITE = 100, 101
"""The statuses of a problem without a finite iterate, and of one whose A is not finite."""


class Priors(NamedTuple):
    """Each has the columns of one problem, which all share, or of all the problems in a row."""

    table: Array
    moments: Array
    """Rows for the variance, that of the widest component, and the parts of the mean."""

    @classmethod
    def of(cls, prior: Prior, kernel: BoundKernel, size: int) -> "Priors":
        mean, var = prior.mean_and_var(size, kernel.dtype.kind == "c")
        return cls(kernel.table, np.array([var, prior.widest_var(var), mean.real, mean.imag]))


class Ledger(NamedTuple):
    """The results of all problems."""

    vectors: Array
    """Each of a Result's ten vectors in turn, for all problems."""
    numbers: Array
    history: Array


class _Memory(NamedTuple):
    matrix: Array
    prior_table: Array
    channel_table: Array
    moments: tuple[Array, ...]
    """The columns' energies, the data's variances, the prior's, and its widest component's."""
    track: Array
    control: Array
    live: tuple[Array, ...]
    blank: tuple[Array, ...]
    """The track, the control and the state, as numbers: as they are, and as a run starts."""
    notes: Array
    messages: tuple[Array, Array]
    results: tuple[Array, ...]
    history: Array
    judge: int
    advance: int
    prior: int
    channel: int


class Workspace:
    """Serves the problems that have the shape, types, kernels and settings of a first one."""

    def __init__(self, first: Problem, attempt: Attempt, max_iter: int, judges: bool) -> None:
        """With `judges`, a problem is left unsolved unless its A suits GAMP."""
        matrix: Array = np.zeros(first.A.shape, first.A.wide_type)
        calls = Calls()
        own = Problem(
            Dense(matrix), first.y, first.prior, first.channel, first.mode, first.tol, first.damping
        )
        own, method, _ = attempt.start(own)
        assert isinstance(method, tuple)
        track = stopping.track(first.tol, max_iter, first.damping is None)
        track["window"], track["attention"], track["pause_at"] = attempt.window, -1.0, math.inf
        run = CompiledRun(own, method, track)
        run.make_memory()
        self.attempt, self.history, self._kept = attempt, np.empty((max_iter, 3)), (run, calls)
        model, notes, now = run.model, np.zeros(1), run.current(0.0)
        results = (
            now.x, now.x_var, now.z, now.z_var, now.p, now.p_var, now.r, now.precision, now.s,
            now.s_var,
        )  # fmt: skip
        ends = list(accumulate(vector.nbytes // 8 for vector in results))
        self._fields = list(zip([0, *ends], ends, (v.dtype for v in results), strict=False))
        live = track.view(float), run.control.view(float), run.vectors.state, model.notes
        self._memory = _Memory(
            matrix.reshape(-1), own.input.table, own.output.table,
            (model.energy, model.data_var, model.prior_var, own.widest_var), track, run.control,
            live, tuple(values.copy() for values in live), notes,
            (run.out.messages, run.out.best_messages), tuple(v.view(float) for v in results),
            self.history,
            calls.compiled(_judge, probe(own.A, calls), model.energy, notes) if judges else 0,
            run.prepared(self.history), model.prior.step, model.channel.step,
        )  # fmt: skip
        self._t = track[0]

    def ledger(self, count: int, rows: int) -> Ledger:
        """Room for so many results, each with so many rows of history."""
        vectors = np.empty(count * self._fields[-1][1])
        return Ledger(vectors, np.zeros((count, 3)), np.empty((count, rows, 3)))

    def vectors(self, ledger: Ledger) -> Vectors:
        """The ten vectors of a Result, each for all problems in a row."""
        flat, count = ledger.vectors, len(ledger.numbers)
        parts = [(flat[count * a : count * b], kind) for a, b, kind in self._fields]
        return cast(
            Vectors, [part.view(kind) if kind.kind == "c" else part for part, kind in parts]
        )

    def solve(
        self, matrices: Array, priors: Priors, table: Array, z_scales: Array, places: Array,
        ledger: Ledger, stop: Any = None,
    ) -> None:  # fmt: skip
        """Enter some problems at their `places`. `table` is the channel's, laid out as `Priors`.

        The iterations that the ledger already has count towards max_iter. `stop` is an Event.
        """
        entries, done = read_only(matrices.reshape(-1)), 0
        self._t["is_due"] = 0
        while done < len(places) and not (stop and stop.is_set()):
            deadline = time.perf_counter() + SLICE
            done = _solve_each(
                self._memory, entries, *priors, table, z_scales, places, *ledger, done, deadline
            )


@inner_loop
def _judge(tools: Any, energy: Array, notes: Array) -> None:
    notes[0] = judge(tools, energy)


@loop
def _solve_each(
    own: _Memory, entries: Array, prior_table: Array, moments: Array, channel_table: Array,
    z_scales: Array, places: Array, vectors: Array, numbers: Array, history: Array, first: int,
    deadline: float,
) -> int:  # fmt: skip
    """Returns how many problems are done. The next may be under way, if the deadline has passed."""
    t = own.track[0]
    for k in range(first, places.size):
        entry = numbers[places[k]]
        if not t.is_due:
            _take(prior_table, k, own.prior_table)
            _take(channel_table, k, own.channel_table)
            entry[STATUS] = _load(own, entries[k * own.matrix.size :], moments, k, z_scales[k])
            if entry[STATUS] != stopping.RUNNING:
                continue
            t.began, t.n_iter, t.first = clock(), entry[N_ITER], entry[N_ITER]
        t.deadline = deadline
        call(own.advance)
        if t.status == stopping.RUNNING:
            return k
        entry[STATUS] = t.status if t.best_at else UNSOLVED
        entry[RESIDUAL], entry[N_ITER], t.is_due = t.best_residual, t.n_iter, 0
        _enter(own, vectors, places[k], len(numbers))
        for row in range(int(t.first), min(int(t.n_iter), history.shape[1])):
            copy(own.history[row], history[places[k], row])
    return places.size


@inner_loop
def _take(table: Array, k: int, own: Array) -> None:
    first = k * own.shape[1] if table.shape[1] > own.shape[1] else 0
    for row in range(len(own)):
        copy(table[row, first : first + own.shape[1]], own[row])


@inner_loop
def _load(own: _Memory, entries: Array, moments: Array, k: int, z_scale: float) -> int:
    """Take in a matrix and start a run on it, as `Problem` would. Returns a status."""
    (energy, data_var, prior_var, widest), c, state = own.moments, own.control[0], own.live[2]
    n, width = energy.size, own.results[0].size // energy.size
    fill(energy, 0.0)
    for top in range(0, own.matrix.size, n):
        row, target = entries[top : top + n], own.matrix[top : top + n]
        for j in range(n):
            target[j] = row[j]
            energy[j] += square(row[j])
    if not total(energy) < math.inf:
        return NOT_FINITE
    if own.judge:
        call(own.judge)
        if own.notes[0]:
            return -int(own.notes[0])
    for part in range(len(own.live)):
        copy(own.blank[part], own.live[part])
    spread_evenly(z_scale * (own.matrix.size // n), energy, data_var)
    first, x_var = k * n if moments.shape[1] > n else 0, state[int(c.variances_from) :]
    for j in range(n):
        var, widest[j] = moments[0, first + j], moments[1, first + j]
        x_var[j] = prior_var[j] = var if var < math.inf else data_var[j]
        for part in range(width):
            state[width * j + part] = moments[2 + part, first + j]
    c.x_scale, c.least_x, c.least_z = sizes(prior_var, data_var, energy)
    return stopping.RUNNING


@inner_loop
def _enter(own: _Memory, vectors: Array, place: int, count: int) -> None:
    """Write the best iterate into the ledger."""
    t, precision, start = own.track[0], own.results[7], 0
    if t.best_at != t.n_iter:
        copy(own.messages[1], own.messages[0])
        call(own.prior)
        call(own.channel)
        bound(own.results[1], own.moments[2])
    for j in range(precision.size):
        precision[j] = 1.0 / precision[j]
    for field in range(len(own.results)):
        vector = own.results[field]
        copy(vector, vectors[start + place * vector.size :])
        start += count * vector.size
