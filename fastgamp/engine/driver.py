"""The loop that every method runs in: stopping, history, callbacks and the best iterate."""

import logging
import math
import time
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from fastgamp._families.knobs import as_learned
from fastgamp._runtime.norms import norm
from fastgamp.engine.batch import Pausing
from fastgamp.engine.certificates import kinks
from fastgamp.engine.certificates.optimality import Point, exact_sweep
from fastgamp.engine.certificates.recession import NO_MINIMISER, is_unbounded
from fastgamp.engine.problem import Iterate, Iterates, Problem
from fastgamp.result import HISTORY, VECTORS, Result

logger = logging.getLogger("fastgamp")
Observer = Callable[[Result], Any]
Watcher = Callable[["Driver", str, float], None]
"""Is told of each iteration's method and residual."""


class Attempt(NamedTuple):
    """One method's turn. A later attempt runs only if this one fails."""

    method: str
    reason: str
    iterates: Iterates
    has_failed: Callable[[Any], bool] | None = None
    """Judges this attempt's history, to hand over before max_iter."""
    caveat: str = ""
    """Why its answer may be inaccurate."""


class Resumption(NamedTuple):
    """What another process needs to go on with a solve."""

    result: Result
    attempt: int
    """How many attempts had ended."""


class Driver:
    def __init__(self, problem: Problem, max_iter: int, callback: Observer | None) -> None:
        self.problem, self.max_iter, self.callback = problem, max_iter, callback
        self.watchers: list[Watcher] = []
        self.history = np.zeros(min(max_iter, 64), HISTORY)
        self.n_iter = 0
        self.best: tuple[Iterate, Attempt] | None = None
        self.resumption: Resumption | None = None
        self._latest: tuple[Iterate, Attempt, str] | None = None
        self.turn = 0
        """How many attempts have ended, in this process or before it."""
        self.interrupted, self.caveat = False, ""
        self.certifies = problem.is_convex

    def run(self, attempts: Iterable[Attempt]) -> Pausing[Result]:
        self.began = time.perf_counter()
        stored = self.resumption
        for attempt in attempts:
            logger.info("running %s: %s", attempt.method, attempt.reason)
            is_done = stored is not None and self._resume(stored, attempt)
            message = "converged" if is_done else (yield from self._follow(attempt))
            # The start may be what it failed on, so the next method begins afresh.
            self.problem.init = stored = None
            logger.info("%s stopped at iteration %d: %s", attempt.method, self.n_iter, message)
            converged = self.best is not None and self.best[0].residual <= self.problem.tol
            if converged or self.interrupted or self.n_iter >= self.max_iter:
                break
            self.turn += 1
        best, attempt = self.best or (Iterate(math.inf, *self.problem.start()[:2]), attempt)
        self.caveat = attempt.caveat
        if self.problem.batch:
            self.problem.batch.forget(self.problem)
        with np.errstate(all="ignore"):
            self._certify(best)
        message = message if best.residual > self.problem.tol else "converged"
        self._latest = (best, attempt, message) if self.best else None
        return self._result(best, attempt, message)

    def _resume(self, stored: Resumption, attempt: Attempt) -> bool:
        """Start an attempt from a stored iterate, and say whether that has converged already."""
        problem, result = self.problem, stored.result
        logger.info("resuming after iteration %d", result.n_iter)
        if any(problem.knobs):
            learned = result.prior, result.channel
            problem.adopt(*map(as_learned, problem.guess, problem.knobs, learned))
        problem.init, self.n_iter = result, result.n_iter
        self.history = np.concatenate([result.history, np.zeros(64, HISTORY)])
        self.began -= result.history.seconds[-1]
        with np.errstate(divide="ignore"):
            precision = None if result.r_var is None else 1 / result.r_var
        vectors: Any = (precision if name == "r_var" else getattr(result, name) for name in VECTORS)
        last = Iterate(result.residual, *vectors)
        last.model = problem.prior, problem.channel
        if problem.tol > 0:
            self._certify(last)
        self.best = last, attempt._replace(method=result.method)
        return 0 < problem.tol and last.residual <= problem.tol

    def state(self) -> Resumption | None:
        if self._latest is None:
            return self.resumption
        return Resumption(self._result(*self._latest), self.turn)

    def _follow(self, attempt: Attempt) -> Pausing[str]:
        tol, first = self.problem.tol, self.n_iter
        trigger, failures = tol, 0
        while self.n_iter < self.max_iter:
            # Overflow in a diverging iteration is detected below, and reported once.
            try:
                with np.errstate(all="ignore"):
                    current = next(attempt.iterates)
            except StopIteration as stop:
                return str(stop.value)
            if current is None:
                yield None
                continue
            with np.errstate(all="ignore"):
                estimate = current.residual
                current.model = self.problem.prior, self.problem.channel
                if tol > 0 and (estimate <= trigger or self.n_iter % 100 == 99):
                    self._certify(current)
                    if estimate <= trigger and current.residual > tol:
                        trigger = estimate * max(0.01, min(0.7, tol / current.residual))
                elif self.certifies and not current.certified:
                    current.residual = max(current.residual, np.nextafter(tol, 1))
                if np.isfinite(current.x).all() and self._runs_off(current):
                    current.residual, current.certified = 1.0, True
                    self._record(current)
                    self.best, self.interrupted = (current, attempt), True
                    return NO_MINIMISER
            size = norm(current.x)
            finite = math.isfinite(size) and (current.x_var is None or current.x_var.max() < np.inf)
            if not (finite and current.residual < math.inf):
                current.residual = math.inf
            self._record(current)
            if finite and self._improves(current, size):
                self.best = current, attempt
            if (
                finite
                and self.best
                and (tol == 0 or current.residual <= 30 * self.best[0].residual)
            ):
                self._latest = current, attempt, "running"
            for watcher in self.watchers:
                watcher(self, attempt.method, current.residual)
            if self.callback and _is_true(self.callback(self._result(current, attempt, "running"))):
                self.interrupted = True
                return "the callback stopped it"
            if tol > 0 and current.residual <= tol:
                return "converged"
            failures = 0 if finite else failures + 1
            if failures > (8 if self.problem.damping is None else 0):
                return "the iterates diverged"
            if (
                tol > 0
                and attempt.has_failed
                and attempt.has_failed(self.history[first : self.n_iter])
            ):
                return "it was not settling"
        return f"it reached max_iter={self.max_iter}"

    def _certify(self, current: Iterate) -> None:
        """Replace a method's own residual by the optimality of x, at the cost of a few passes."""
        if self.certifies and not current.certified:
            problem, current.certified = self.problem, True
            if problem.is_smooth:
                at_x = exact_sweep(problem, current.x)
                current.residual = Point(problem, current.x, at_x).certificate()
            else:
                current.residual = kinks.certificate(problem, current)

    def _runs_off(self, current: Iterate) -> bool:
        """Whether there is no minimiser. The proof is sought at growing intervals."""
        tol, count = self.problem.tol, self.n_iter + 1
        is_due = current.residual <= tol or (count >= 16 and count & (count - 1) == 0)
        return self.certifies and tol > 0 and is_due and is_unbounded(self.problem, current.x)

    def _improves(self, current: Iterate, size: float) -> bool:
        if self.best is None or self.problem.tol == 0:
            return True
        best = self.best[0]
        if current.residual < 0.1 or best.residual < 0.1:
            return current.residual <= best.residual
        # A relative residual stays near 1 while x explodes, so growth counts against it.
        growth = size / (norm(best.x) or size or 1.0)
        return current.residual * max(1.0, growth) <= best.residual

    def _record(self, current: Iterate) -> None:
        if self.n_iter == self.history.size:
            self.history = np.concatenate([self.history, np.zeros_like(self.history)])
        elapsed = time.perf_counter() - self.began
        self.history[self.n_iter] = current.residual, current.damping, elapsed
        self.n_iter += 1
        logger.debug("iteration %d: residual %.3g", self.n_iter, current.residual)

    def _result(self, it: Iterate, attempt: Attempt, message: str) -> Result:
        with np.errstate(divide="ignore", over="ignore"):
            r_var = None if it.precision is None else 1 / it.precision
        prior, channel = it.model or (self.problem.prior, self.problem.channel)
        result = Result(
            it.x, it.x_var, it.z, it.z_var, it.p, it.p_var, it.r, r_var, it.s, it.s_var,
            converged=bool(it.residual <= self.problem.tol), residual=float(it.residual),
            n_iter=self.n_iter, method=attempt.method, prior=prior, channel=channel,
            history=self.history[: self.n_iter].view(np.recarray),
            mode=self.problem.mode, reason=attempt.reason, message=message,
        )  # fmt: skip
        return _copied(result) if message == "running" else result


def _is_true(answer: Any) -> bool:
    return isinstance(answer, bool | np.bool_) and bool(answer)


def _copied(result: Result) -> Result:
    """A callback gets its own arrays, so that it cannot disturb the iteration."""
    arrays: Any = {k: v.copy() for k, v in vars(result).items() if isinstance(v, np.ndarray)}
    return replace(result, **arrays)
