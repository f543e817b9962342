"""Solves one small problem after another in the same memory, without returning to Python.

Setting up a run costs more than solving a small problem. A workspace sets up one, on a stand-in,
and then points it at each new problem. The step and the loop are unchanged.
"""

import math
import time
from itertools import accumulate
from typing import Any, NamedTuple, cast

import numpy as np

from fastgamp._runtime.arrays import Array, read_only
from fastgamp._runtime.calls import Calls, call, clock, invoke, redirect
from fastgamp._runtime.compile import inner_loop, loop
from fastgamp._runtime.norms import add_multiple, copy, total
from fastgamp.engine import stopping
from fastgamp.engine.driver import Attempt
from fastgamp.engine.model import SLICE, bound
from fastgamp.engine.problem import Problem, sizes, spread_evenly
from fastgamp.engine.runs import CompiledRun
from fastgamp.kernels.block import BoundKernel
from fastgamp.operators.dense.single import is_in_range
from fastgamp.operators.dense.slot import Slot
from fastgamp.operators.structure import judge, probe
from fastgamp.priors import Prior

Vectors = tuple[Array, Array, Array, Array, Array, Array, Array, Array, Array, Array]
STATUS, RESIDUAL, N_ITER = range(3)
"""The columns of `Ledger.numbers`. A status of -k is the fault k that A was judged to have."""
UNSOLVED, NOT_FINITE = 100, 101
"""The statuses of a problem without a finite iterate, and of one whose A is not finite."""
# The places in a lane's notes.
_FAULT, _PLACE, _DEADLINE, _IS_DONE = range(4)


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
    pointers: Array
    """To the stand-in for A."""
    energies: Array
    is_rough: Array
    has_copy: bool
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
    read: int
    judge: int
    on_load: int
    advance: int
    prior: int
    channel: int


class Workspace:
    """Serves the problems that have the shape, types, kernels and settings of a first one."""

    def __init__(
        self, first: Problem, attempt: Attempt, max_iter: int, judges: bool, bank: Any = None,
        lanes: int = 0,
    ) -> None:  # fmt: skip
        """With `judges`, a problem is left unsolved unless its A suits GAMP.

        With a bank, so many `lanes` each work on a problem at once.
        """
        self.attempt, self.entries, self._bank = attempt, first.A.entries, bank
        self._kept: list[tuple[CompiledRun, Calls]] = []
        self._prior: tuple[Prior, Priors] | None = None
        self._lanes = [self._lane(first, max_iter, judges, k) for k in range(max(lanes, 1))]
        self.history, self._n, ends = self._lanes[0].history, first.A.shape[1], [0]
        ends += accumulate(vector.size for vector in self._lanes[0].results)
        kinds = [first.dtype, np.dtype(float)] * 5
        self._fields = list(zip(ends, ends[1:], kinds, strict=False))

    def _lane(self, first: Problem, max_iter: int, judges: bool, lane: int) -> _Memory:
        first = first.replaced(is_free_to_round=self.attempt.rounds)
        slot, calls = Slot(first.A, first.may_round, self._bank, lane), Calls()
        settings = first.mode, first.tol, first.damping
        own = Problem(slot, first.y, first.prior, first.channel, *settings)
        own = own.replaced(is_free_to_round=self.attempt.rounds)
        own, method, _ = self.attempt.start(own)
        assert isinstance(method, tuple)
        track = stopping.track(first.tol, max_iter, first.damping is None)
        track["window"], track["attention"], track["pause_at"] = self.attempt.window, -1.0, math.inf
        run = CompiledRun(own, method, track)
        self._kept.append((run, calls))
        run.make_memory()
        model, notes, now = run.model, np.zeros(4), run.current(0.0)
        history = np.empty((max_iter, 3))
        results = (
            now.x, now.x_var, now.z, now.z_var, now.p, now.p_var, now.r, now.precision, now.s,
            now.s_var,
        )  # fmt: skip
        live = track.view(float), run.control.view(float), run.vectors.state, model.notes
        look = judges and calls.compiled(_judge, probe(slot, calls, run.rough), model.energy, notes)
        read = slot.reading(calls)
        pointers = calls.pointers_to(slot.matrix) + run.calls.pointers_to(slot.matrix)
        return _Memory(
            np.array(pointers, np.intp), slot.energies, run.out.is_rough, first.may_round,
            own.input.table, own.output.table,
            (model.energy, model.data_var, model.prior_var, own.widest_var), track, run.control,
            live, tuple(values.copy() for values in live), notes,
            (run.out.messages, run.out.best_messages), tuple(v.view(float) for v in results),
            history, read, int(look), slot.on_load, run.prepared(history), model.prior.step,
            model.channel.step,
        )  # fmt: skip

    def priors(self, prior: Prior, kernel: BoundKernel) -> Priors:
        """Those of a prior that all problems share. The last are kept."""
        if self._prior is None or self._prior[0] is not prior:
            self._prior = prior, Priors.of(prior, kernel, self._n)
        return self._prior[1]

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
        entries, calls = read_only(matrices.reshape(len(places), -1)), Calls()
        job = entries, *priors, table, z_scales, places, *ledger, np.zeros(1, np.intp)
        for lane, own in enumerate(self._lanes if self._bank else ()):
            self._bank.turns[lane] = calls.compiled(_solve_each, own, *job)
        for lane, own in enumerate(self._lanes):
            own.notes[_IS_DONE] = 0
            while not (own.notes[_IS_DONE] or (stop and stop.is_set())):
                own.notes[_DEADLINE] = time.perf_counter() + SLICE
                if self._bank:
                    invoke(self._bank.turns[lane])
                else:
                    _solve_each(own, *job)
                # Until it leads again, a lane takes one iteration at a turn.
                own.notes[_DEADLINE] = 0.0


@inner_loop
def _judge(tools: Any, energy: Array, notes: Array) -> None:
    notes[_FAULT] = judge(tools, energy)


@loop
def _solve_each(
    own: _Memory, entries: Array, prior_table: Array, moments: Array, channel_table: Array,
    z_scales: Array, places: Array, vectors: Array, numbers: Array, history: Array, begun: Array,
) -> None:  # fmt: skip
    """Until the deadline, when a problem may be under way. `begun` counts for all lanes."""
    t, notes = own.track[0], own.notes
    while t.is_due or begun[0] < places.size:
        if not t.is_due:
            k = begun[0]
            begun[0], notes[_PLACE], entry = k + 1, places[k], numbers[places[k]]
            _take(prior_table, k, own.prior_table)
            _take(channel_table, k, own.channel_table)
            entry[STATUS] = _load(own, entries[k], moments, k, z_scales[k])
            if entry[STATUS] != stopping.RUNNING:
                continue
            t.began, t.n_iter, t.first = clock(), entry[N_ITER], entry[N_ITER]
        t.deadline = notes[_DEADLINE]
        call(own.advance)
        if t.status == stopping.RUNNING:
            return
        place = int(notes[_PLACE])
        numbers[place, STATUS] = t.status if t.best_at else UNSOLVED
        numbers[place, RESIDUAL], numbers[place, N_ITER], t.is_due = t.best_residual, t.n_iter, 0
        _enter(own, vectors, place, len(numbers))
        for row in range(int(t.first), min(int(t.n_iter), history.shape[1])):
            copy(own.history[row], history[place, row])
        if t.now > t.deadline:
            return
    notes[_IS_DONE] = 1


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
    for pointer in own.pointers:
        redirect(pointer, entries)
    call(own.read)
    for part in range(1, len(own.energies)):
        add_multiple(1.0, own.energies[part], energy)
    if not total(energy) < math.inf:
        return NOT_FINITE
    for part in range(len(own.live)):
        copy(own.blank[part], own.live[part])
    spread_evenly(z_scale * (entries.size // n), energy, data_var)
    first, x_var = k * n if moments.shape[1] > n else 0, state[int(c.variances_from) :]
    for j in range(n):
        var, widest[j] = moments[0, first + j], moments[1, first + j]
        x_var[j] = prior_var[j] = var if var < math.inf else data_var[j]
        for part in range(width):
            state[width * j + part] = moments[2 + part, first + j]
    c.x_scale, c.least_x, c.least_z = sizes(prior_var, data_var, energy)
    own.is_rough[0] = own.has_copy and is_in_range(energy, prior_var, data_var)
    if own.judge:
        call(own.judge)
    if own.on_load:
        call(own.on_load)
    return -int(own.notes[_FAULT]) if own.notes[_FAULT] else stopping.RUNNING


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
