"""Solves the problems of one matrix, of any storage, by any method."""

from collections.abc import Iterator, Sequence
from contextlib import nullcontext
from functools import partial
from typing import Any

import numpy as np

from fastgamp._runtime.arrays import Array
from fastgamp._runtime.memory import headroom
from fastgamp._runtime.threads import limited_to
from fastgamp.channels import Channel
from fastgamp.engine import batch, columns, validation
from fastgamp.engine.checkpoint import keeping
from fastgamp.engine.driver import Attempt, Driver, Watcher
from fastgamp.engine.layout import Layout
from fastgamp.engine.problem import Problem
from fastgamp.engine.progress import bar
from fastgamp.learning.offset import unexplained_mean
from fastgamp.learning.second_opinion import reconsidered
from fastgamp.methods import auto, registry, rivals, when_to_sample
from fastgamp.operators.base import Operator
from fastgamp.options import Auto
from fastgamp.priors import Prior
from fastgamp.priors.shaped import Shaped
from fastgamp.result import Result, whole
from fastgamp.routes.request import Outcome, Request


def solve(
    A: Operator, y: Array, prior: Prior, channel: Channel, request: Request,
    watchers: Sequence[Watcher] = (), layout: Layout | None = None,
) -> Outcome:  # fmt: skip
    rows = np.ascontiguousarray(y.reshape(len(y), -1).T)
    options, callback, init = request.options, request.callback, request.init
    if isinstance(prior, Shaped) and y.ndim == 1 and np.shape(init) == prior.shape:
        init = np.ravel(init)
    if layout:
        init, callback = layout.flat(init), callback and partial(_in_shape, callback, layout)
    budget = options if isinstance(options, Auto) else Auto()
    if budget.memory > (spare := 0.5 * headroom()):
        budget = Auto(budget.seconds, spare)
    is_complex = np.iscomplexobj(y) or prior.is_complex
    is_shared = len(rows) >= batch.FEWEST and A.shares_passes and not is_complex
    settings = request.mode, request.tol, request.damping, None, budget, request.learn
    limits: Any = {"sampling_tol": request.sampling_tol, "max_iter": request.max_iter}
    drivers, seats = [], []
    for row, start in zip(rows, columns.starts(init, len(rows)), strict=True):
        seat: Any = batch.Seat(A) if is_shared else A
        problem = Problem(seat, row, prior, channel, *settings, **limits)
        if start is not None:
            start = validation.starting_point(start, A.shape, problem.is_complex)
            problem = problem.replaced(init=start)
        told = partial(seat.in_callers_thread, callback) if is_shared and callback else callback
        drivers.append(Driver(problem, request.max_iter, told))
        drivers[-1].watchers += watchers
        seats.append(seat)
    solves, stored = [partial(_run, driver, request) for driver in drivers], request.checkpoint
    with limited_to(request.n_threads), bar(drivers) if request.progress else nullcontext():
        A.check_finite()
        keeper = stored and keeping(stored, drivers, request.method, y.ndim == 1, layout)
        with keeper or nullcontext():
            if is_shared:
                results = batch.in_turns(seats, solves, request.damping is None)
            else:
                results = [run() for run in solves]
    doubts = set()
    for driver, result in zip(drivers, results, strict=True):
        doubts.add(unexplained_mean(driver.problem, whole(result)))
        if driver.caveat:
            doubts.add(f"{result.method} may be inaccurate on this matrix: {driver.caveat}.")
    result = results[0] if y.ndim == 1 else columns.joined(results)
    return Outcome(layout.shaped(result) if layout else result, frozenset(doubts - {""}))


def _in_shape(callback: Any, layout: Layout, result: Result) -> Any:
    return callback(layout.shaped(result))


def _run(driver: Driver, request: Request) -> Result:
    def attempts(problem: Problem, ended: int = 0) -> Iterator[Attempt]:
        if request.method == "auto":
            return auto.attempts(problem, ended)
        return iter([registry.asked(request.method, problem, request.options)])

    problem, stored, is_auto = driver.problem, driver.resumption, request.method == "auto"
    # Overflow in a diverging iteration is detected, and reported once.
    with np.errstate(all="ignore"):
        if is_auto and stored and stored.state:
            return driver.run([registry.attempt("gibbs", str(stored.result.reason), problem)])
        result = driver.run(attempts(problem, driver.turn))
        if result.method == "gibbs" or not problem.tol:
            return result
        if any(problem.knobs):
            result = reconsidered(driver, whole(result), attempts)
        return _with_rivals_settled(driver, result) if is_auto else result


def _with_rivals_settled(driver: Driver, result: Result) -> Result:
    """The sampler's answer, where near-duplicate columns compete. Failing that, a caveat."""
    problem = driver.problem
    can_compete = rivals.can_compete(problem.prior, problem.mode, problem.is_complex)
    is_judged = can_compete and problem.A.is_explicit and problem.A.copies == 1
    is_judged &= result.r_var is not None
    if not (is_judged and result.method != "gibbs" and (found := rivals.found(problem, result))):
        return result
    obstacle = when_to_sample.obstacle(problem.replaced(max_iter=driver.max_iter - driver.n_iter))
    caveat, kept = driver.caveat, driver.resumption
    if not (obstacle or driver.is_final):
        attempt = registry.attempt("gibbs", f"{found}, after {result.method}", problem, window=1)
        sampled = driver.again(problem.replaced(init=result), [attempt])
        if sampled.converged or not result.converged or driver.is_final:
            return sampled
        obstacle, driver.resumption = "its chains did not come to agree", kept
    if abs(found.correlation) >= rivals.TWINS:
        caveat = f"{caveat}. Also, " * bool(caveat) + (
            f"{found}, so their probabilities may be far off. method='gibbs' shares such an effect "
            f"out, but {obstacle or 'the solve was stopped'}"
        )
    driver.caveat = caveat
    return result
