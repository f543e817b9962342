"""One method at work on one problem: its memory, and its slices of the loop."""

import copy
import itertools
import math
import time
from typing import Any

import numpy as np

from fastgamp._runtime.arrays import Array
from fastgamp._runtime.calls import Calls, invoke
from fastgamp._runtime.norms import norm
from fastgamp._runtime.threads import copying
from fastgamp.engine import damping, loop, stopping
from fastgamp.engine.anderson import Anderson
from fastgamp.engine.model import Iterate, Iterates, Method, Model
from fastgamp.engine.problem import Problem
from fastgamp.kernels.block import Belief
from fastgamp.operators.dense.single import is_in_range
from fastgamp.operators.products import products
from fastgamp.operators.shortlist import Shortlist

_NOTHING, _NO_PAST = np.zeros(0), Anderson.empty(-1, 0, 0)


def _views(flat: Array, like: Any) -> list[Array]:
    """Consecutive parts of a real vector, with the sizes and types of the vectors `like`."""
    ends = itertools.pairwise(
        itertools.accumulate((vector.nbytes // 8 for vector in like), initial=0)
    )
    return [flat[a:b].view(vector.dtype) for (a, b), vector in zip(ends, like, strict=True)]


class CompiledRun:
    def __init__(self, problem: Problem, method: Method, track: Array) -> None:
        self.rough = problem.A.single_copy() if problem.may_round else None
        if self.rough is not None:
            scales = problem.A.column_energy, problem.prior_moments[1], problem.data_var
            self.rough.is_used[0] = is_in_range(*scales)
        if problem.may_round and not problem.prior.is_separable and Shortlist.suits(problem.A):
            self.rough = Shortlist(problem.A, self.rough)
        (m, n), dtype, self.method, self.track = problem.A.shape, problem.dtype, method, track
        width, self.past, self.trace = dtype.itemsize // 8, _NO_PAST, np.empty((0, 2))
        messages = np.zeros((1 + width) * (m + n))
        self._inputs = self._split(messages, m, n, dtype)
        self._x, self._z = Belief.empty(n, dtype), Belief.empty(m, dtype)
        self._fit, self._earlier_s = np.empty((2, m), dtype)
        self._z.s[:] = 0 if (s := getattr(problem.init, "s", None)) is None else s
        self._copies, best = Calls(), np.empty(messages.size)
        self.out = loop.Outputs(
            self._x.mean.view(float), self._x.var, self._z.mean.view(float), self._inputs[3],
            self._fit.view(float), self._z.s.view(float), self._earlier_s.view(float),
            np.zeros(4), messages, best, np.zeros(1) if self.rough is None else self.rough.is_used,
            copying(self._copies, messages, best),
        )  # fmt: skip
        if method.damping is None:
            self.cause, self._states = stopping.NO_STEP, [method.state]
            self.vectors = damping.Vectors._make([*[_NOTHING] * 5, 0, 0])
            self.control = np.ones(1, damping.CONTROL)
        else:
            state = np.concatenate([vector.view(float) for vector in method.state])
            new, sizes = np.empty(state.size), [vector.size for vector in method.state]
            self.cause = stopping.message(stopping.EXHAUSTED, 0)
            self._states = [method.state._make(_views(v, method.state)) for v in (state, new)]
            best, defect = np.empty(state.size), np.empty(width * (m + n) + n)
            copies = copying(self._copies, state, best), copying(self._copies, new, state)
            self.vectors = damping.Vectors(state, new, best, defect, np.zeros(width * n), *copies)
            variances, precisions = method.damping.variances, method.damping.precisions
            cuts = (state.size - sum(sizes[-k:]) for k in (variances + precisions, variances))
            self.control = damping.control(problem, method.damping, *cuts)
        self._prepare(problem)

    @staticmethod
    def _split(messages: Array, m: int, n: int, dtype: Any) -> tuple[Array, ...]:
        """r, 1/τr, p and τp."""
        means, spreads = messages[: -m - n].view(dtype), messages[-m - n :]
        return means[:n], spreads[:n], means[n:], spreads[n:]

    def _prepare(self, problem: Problem) -> None:
        calls, (r, precision, p, p_var), A = Calls(), self._inputs, problem.A
        channel = problem.output.prepared(calls, p, p_var, self._z)
        kernels = problem.output, self.rough, problem.input
        self.model = model = Model(
            products(A, calls, problem.dtype, self.method.products, channel, *kernels),
            problem.input.prepared(calls, r, precision, self._x), channel, self._fit,
            A.column_energy, problem.prior_moments[1], problem.data_var, self.out.notes,
        )  # fmt: skip
        tools = self.method.tools(problem, calls)
        self._step = calls.compiled(self.method.step, model, tools, *self._states)
        self.calls, self._loop = calls, 0

    def adopt(self, problem: Problem) -> None:
        """Go on from the same state, with a model that has been learned."""
        self.control["has_new_model"] = 1
        self._prepare(problem)

    def make_memory(self) -> None:
        """Acceleration needs many vectors, so they wait until it is likely."""
        sizes = self.vectors.defect.size, self.vectors.state.size
        self.past, self._loop = Anderson.empty(damping.memory(self.method.damping), *sizes), 0

    def prepared(self, history: Array) -> int:
        """The call that runs a slice of the loop."""
        if len(self.trace) < len(history):
            self.trace, earlier, self._loop = np.empty((len(history), 2)), self.trace, 0
            self.trace[: len(earlier)] = earlier
        if not self._loop:
            arguments = self.out, self.vectors, self.past, self.track, self.control, history
            self._loop = self.calls.compiled(loop.advance, self._step, *arguments, self.trace)
        return self._loop

    def advance(self, history: Array) -> int:
        while True:
            invoke(self.prepared(history))
            if (status := int(self.track[0]["status"])) != stopping.WANTS_MEMORY:
                return status
            self.make_memory()

    def keep_as_best(self) -> None:
        self.out.best_messages[:] = self.out.messages

    def current(self, residual: float) -> Iterate:
        """The last iterate, in arrays that the next step overwrites."""
        current = self._iterate(residual, self._x, self._z, *self._inputs)
        current.earlier_s = self._earlier_s
        return current

    def best(self, residual: float, problem: Problem) -> Iterate:
        """The best iterate, made again from its messages and the model that it had."""
        inputs = self._split(self.out.best_messages.copy(), *problem.A.shape, problem.dtype)
        x, z = problem.bounded(problem.input(*inputs[:2])), problem.output(*inputs[2:])
        return self._iterate(residual, x, z, *inputs)

    def _iterate(self, residual: float, x: Belief, z: Belief, *inputs: Array) -> Iterate:
        if self.method.damping is None:
            return Iterate(residual, x.mean, z=z.mean, s=z.s)
        return Iterate.of_beliefs(residual, x, inputs[0], inputs[1], z, inputs[2], inputs[3])


class PythonRun:
    """A method whose steps are long, and whose own loops are compiled. Each step is a slice."""

    def __init__(self, iterates: Iterates, track: Array) -> None:
        self.iterates, self.cause, self._t = iterates, "", track[0]

    def advance(self, history: Array) -> int:
        try:
            self._last = last = next(self.iterates)
        except StopIteration as stop:
            self.cause = str(stop.value)
            return stopping.EXHAUSTED
        t, is_finite = self._t, last.x_var is None or last.x_var.max() < math.inf
        t["residual"], t["damping"], t["now"] = last.residual, 0.0, time.perf_counter()
        if last.skipped is not None and last.skipped.size:
            rows = history[int(t["n_iter"]) :][: last.skipped.size]
            rows[:, 0], rows[:, 1:] = last.skipped, (0.0, t["now"] - t["began"])
            t["n_iter"] += len(rows)
        t["size"] = norm(last.x) if is_finite else math.nan
        return stopping.PAUSED

    def keep_as_best(self) -> None:
        self._best = self._last

    def current(self, residual: float) -> Iterate:
        self._last.residual = residual
        return self._last

    def best(self, residual: float, problem: Problem) -> Iterate:
        return self._best


def iterates(problem: Problem, method: Method | Iterates) -> Iterates:
    """A method's iterates without end, for a caller with a loop of its own."""
    if not isinstance(method, Method):
        return (yield from method)
    track = stopping.track(0.0, 0, problem.damping is None)
    run, history = CompiledRun(problem, method, track), np.empty((0, 3))
    for count in itertools.count():
        history = history if count < len(history) else np.empty((2 * count + 1, 3))
        if run.advance(history) == stopping.EXHAUSTED:
            break
        yield copy.deepcopy(run.current(float(track[0]["residual"])))
    return run.cause
