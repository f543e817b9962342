"""What Python does between slices of the loop: certificates, learning, callbacks and hand-overs."""

import logging
import math
import time
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from fastgamp._runtime.norms import norm
from fastgamp.engine import iq, stopping
from fastgamp.engine.certificates.referee import NO_MINIMISER, Referee
from fastgamp.engine.model import MOST_SKIPPED, SLICE, Iterate, Iterates, Method
from fastgamp.engine.problem import Problem
from fastgamp.engine.runs import CompiledRun, PythonRun
from fastgamp.result import HISTORY, VECTORS, Result

logger = logging.getLogger("fastgamp")

Watcher = Callable[["Driver", str, float], None]
"""Is told the method and its residual after each slice."""

_FIRST_ROWS = 256
# An iterate is worth resuming from unless its residual is this many times the best.
_ASTRAY = 30
# The seconds between two iterates that are kept to resume from, where their details are costly.
_BETWEEN_DETAILS = 1.0


class Attempt(NamedTuple):
    """One method's turn. A later attempt runs only if this one fails."""

    method: str
    reason: str
    start: Callable[[Problem], tuple[Problem, Method | Iterates, Any]]
    """Gives the problem with its first model, the method, and a learner or None."""
    window: int = 0
    """The iterations within which its residual must halve, or 0 if it is never handed over."""
    caveat: str = ""
    """Why its answer may be inaccurate."""
    seed: int = 0
    continues: bool = False
    """Whether it starts from the best x so far."""
    rounds: bool = False
    """Whether it is free to round its first iterations."""
    is_last: bool = False
    """Whether no other follows, however it ends."""
    samples: bool = False
    """Whether its residual is a Monte Carlo error, which has a tolerance of its own."""


class Resumption(NamedTuple):
    """What another process needs to go on with a solve."""

    result: Result
    attempt: int
    """How many attempts had ended."""
    state: dict[str, Any] | None = None


class _Best(NamedTuple):
    make: Callable[[], Iterate]
    attempt: Attempt
    problem: Problem


class Driver:
    def __init__(
        self, problem: Problem, max_iter: int, callback: Callable[[Result], Any] | None
    ) -> None:
        self.problem, self.max_iter, self.callback = problem, max_iter, callback
        self.watchers: list[Watcher] = []
        self.every = int(bool(callback) or logger.isEnabledFor(logging.DEBUG))
        """A slice ends at each multiple of this many iterations, unless it is 0."""
        self.resumption: Resumption | None = None
        self.turn = 0
        """How many attempts have ended, in this process or before it."""
        self.keeps_state, self.caveat = False, ""
        self._track = stopping.track(problem.tol, max_iter, problem.damping is None)
        self._history = np.empty((_FIRST_ROWS, 3))
        self._t, self.is_final, self._has_run = self._track[0], False, False
        self._best: _Best | None = None
        self._kept_at = -math.inf

    @property
    def n_iter(self) -> int:
        return int(self._t["n_iter"])

    def run(self, attempts: Iterable[Attempt]) -> Result:
        problem, stored, t = self.problem, self.resumption, self._t
        for attempt in attempts:
            logger.info("running %s: %s", attempt.method, attempt.reason)
            if stored is not None:
                problem = self._resume(stored, attempt)
            elif attempt.continues and self._best is not None:
                problem = problem.replaced(init=self._best.make().x.copy())
            problem = _with_tolerance(problem, attempt)
            t["tol"] = problem.tol
            if stored is not None and 0 < problem.tol >= t["best_residual"]:
                message = "converged"
            elif self.n_iter >= self.max_iter:
                message = stopping.message(stopping.AT_LIMIT, self.max_iter)
            else:
                left = self.max_iter - self.n_iter
                problem = problem.replaced(
                    seed=attempt.seed, stride=1 if self.every else left, max_iter=left,
                    is_free_to_round=attempt.rounds, may_give_up=bool(attempt.window),
                )  # fmt: skip
                message = self._follow(attempt, problem)
            logger.info("%s stopped at iteration %d: %s", attempt.method, self.n_iter, message)
            if message == "converged" or self.is_final or self.n_iter >= self.max_iter:
                break
            # The start may be what it failed on, so the next method begins afresh.
            problem, stored, self.turn = self.problem.replaced(init=None), None, self.turn + 1
        if self._best is None:
            return self._result(Iterate(math.inf, *problem.start()[:2]), attempt, problem, message)
        make, attempt, problem = self._best
        best = _whole(make())
        self.caveat = attempt.caveat or (best.caveat if best.residual <= problem.tol else "")
        if problem.is_convex:
            Referee(problem).certify(best)
        message = message if best.residual > problem.tol else "converged"
        result = self._result(best, attempt, problem, message)
        self.resumption = Resumption(result, self.turn, best.state)
        return result

    @property
    def tol(self) -> float:
        """That of the method which is running."""
        return float(self._t["tol"])

    @property
    def can_go_on(self) -> bool:
        """Whether a method has run in this process, and nothing forbids more iterations."""
        return self._has_run and not self.is_final and self.n_iter < self.max_iter

    def again(self, problem: Problem, attempts: Iterable[Attempt]) -> Result:
        """Go on from another start. The iterations so far count, but none as the best."""
        self.problem, self.resumption, self.turn, self._best = problem, None, 0, None
        self._t["best_at"] = 0
        return self.run(attempts)

    def _resume(self, stored: Resumption, attempt: Attempt) -> Problem:
        result = stored.result
        logger.info("resuming after iteration %d", result.n_iter)
        problem, t = self.problem.as_in(result).replaced(state=stored.state), self._t
        earlier = np.column_stack([result.history[name] for name in HISTORY.names or ()])
        self._history = np.concatenate([earlier, self._history])
        precision = None if result.r_var is None else 1 / result.r_var
        vectors: Any = (precision if name == "r_var" else getattr(result, name) for name in VECTORS)
        last = Iterate(float(result.residual), *vectors)
        last.r_pseudo_var, last.samples = result.r_pseudo_var, result.samples
        last.state = stored.state
        if attempt.samples != (stored.state is not None):
            # A Monte Carlo error and a fixed point's residual say nothing of each other.
            last.residual = math.inf
        if problem.tol > 0 and problem.is_convex:
            Referee(problem).certify(last)
        t["n_iter"] = t["best_at"] = result.n_iter
        t["best_residual"], t["best_size"] = last.residual, norm(last.x)
        t["began"] -= earlier[-1, 2]
        attempt = attempt._replace(method=str(result.method))
        self._best = _Best(lambda: last, attempt, _with_tolerance(problem, attempt))
        return problem

    def _follow(self, attempt: Attempt, problem: Problem) -> str:
        """Run one method until it stops, and say why it did."""
        problem, method, learner = attempt.start(problem)
        run: CompiledRun | PythonRun = (
            CompiledRun(problem, method, self._track)
            if isinstance(method, Method)
            else PythonRun(method, self._track)
        )
        # At most one of the two applies: it says when it is due, and then judges the iterate.
        judge = learner or (Referee(problem) if problem.is_convex and problem.tol else None)
        t, self._has_run = self._t, True
        t["first"], t["failures"], t["is_due"] = t["n_iter"], 0, 0
        # The sampler judges its own progress, and its latest average is its best.
        t["window"] = 0 if attempt.samples else attempt.window
        while True:
            before = self._plan_slice(judge)
            status = run.advance(self._history)
            current: Any = None if status == stopping.EXHAUSTED else run.current(t["residual"])
            objection = ""
            if status == stopping.PAUSED:
                objection = judge.review(current, self.n_iter + 1) if judge else ""
                t["residual"] = current.residual
                if objection == NO_MINIMISER:
                    # No earlier iterate is better, and no other method can do more.
                    t["best_at"], self.is_final = 0, True
                t["best_at"] *= not attempt.samples
                status = stopping.record(t, self._history)
                if t["best_at"] == t["n_iter"]:
                    run.keep_as_best()
            if t["best_at"] > before:
                self._note_best(run, current, attempt, problem, status)
            if status == stopping.EXHAUSTED:
                self.is_final |= run.cause == stopping.TOO_SLOW
                return str(run.cause)
            current.residual = float(t["residual"])
            if self._report(current, attempt, problem):
                self.is_final = True
                return "the callback stopped it"
            if objection or status != stopping.RUNNING:
                return objection or stopping.message(status, self.max_iter)
            if learner and (learned := learner.step()) is not problem:
                assert isinstance(run, CompiledRun)
                run.adopt(problem := learned)

    def _plan_slice(self, judge: Any) -> int:
        t, count = self._t, self.n_iter
        if count + MOST_SKIPPED >= len(self._history):
            self._history = np.concatenate([self._history, np.empty_like(self._history)])
        attention, due, t["floor"] = judge.plan(count) if judge else (-1.0, math.inf, 0.0)
        due = min(due, count + self.every - count % self.every) if self.every else due
        t["pause_at"] = min(due, len(self._history))
        t["attention"], t["deadline"] = attention, time.perf_counter() + SLICE
        return count

    def _note_best(
        self, run: Any, current: Iterate | None, attempt: Attempt, problem: Problem, status: int
    ) -> None:
        residual = float(self._t["best_residual"])
        is_last = current is not None and self._t["best_at"] == self._t["n_iter"]
        if current is not None and is_last and status != stopping.RUNNING:
            self._best = _Best(lambda: current, attempt, problem)
        else:
            self._best = _Best(lambda: run.best(residual, problem), attempt, problem)

    def _report(self, current: Iterate, attempt: Attempt, problem: Problem) -> bool:
        """Tell all who are watching, and say whether the callback wants to stop."""
        logger.debug("iteration %d: residual %.3g", self.n_iter, current.residual)
        t, result = self._t, None
        is_due = self.every and not self.n_iter % self.every
        is_due = is_due or not current.details or t["now"] > self._kept_at + _BETWEEN_DETAILS
        if (self.keeps_state and is_due) or self.callback:
            current, self._kept_at = _whole(current), float(t["now"])
            result = _copied(self._result(current, attempt, problem, "running"))
        is_near = problem.tol == 0 or current.residual <= _ASTRAY * t["best_residual"]
        if result and self.keeps_state and t["size"] < math.inf and is_near:
            self.resumption = Resumption(result, self.turn, current.state)
        for watcher in self.watchers:
            watcher(self, attempt.method, current.residual)
        if not (result and self.callback):
            return False
        answer = self.callback(_copied(result) if self.keeps_state else result)
        return isinstance(answer, bool | np.bool_) and bool(answer)

    def _result(self, it: Iterate, attempt: Attempt, problem: Problem, message: str) -> Result:
        r_var, count = None if it.precision is None else 1 / it.precision, self.n_iter
        prior, channel = it.models or (problem.prior, problem.channel)
        result = Result(
            it.x, it.x_var, it.z, it.z_var, it.p, it.p_var, it.r, r_var, it.s, it.s_var,
            bool(it.residual <= problem.tol), float(it.residual), count, attempt.method,
            prior, channel, np.recarray(count, HISTORY, self._history), problem.mode,
            attempt.reason, message, it.r_pseudo_var, samples=it.samples,
        )  # fmt: skip
        return iq.joined(result, problem.origin) if problem.origin else result


def _with_tolerance(problem: Problem, attempt: Attempt) -> Problem:
    return problem.replaced(tol=problem.sampling_tol) if attempt.samples else problem


def _whole(iterate: Iterate) -> Iterate:
    return replace(iterate.details(), residual=iterate.residual) if iterate.details else iterate


def _copied(result: Result) -> Result:
    """With arrays of its own, which the iteration and a callback cannot change for each other."""
    arrays: Any = {k: v.copy() for k, v in vars(result).items() if isinstance(v, np.ndarray)}
    return replace(result, **arrays)
