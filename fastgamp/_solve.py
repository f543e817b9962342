"""The entry point."""

import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from contextvars import ContextVar
from functools import partial
from typing import Any

import numpy as np

from fastgamp._families.base import MAX_SUM, SUM_PRODUCT
from fastgamp._runtime.checks import check_choice, check_count, check_flag, check_range
from fastgamp._runtime.memory import headroom
from fastgamp._runtime.threads import limited_to
from fastgamp.channels import Channel
from fastgamp.engine import batch, validation
from fastgamp.engine import columns as _columns
from fastgamp.engine.checkpoint import Checkpoint, keeping
from fastgamp.engine.driver import Attempt, Driver
from fastgamp.engine.problem import Problem
from fastgamp.engine.progress import bar
from fastgamp.learning.offset import unexplained_mean
from fastgamp.learning.second_opinion import reconsidered
from fastgamp.methods import auto, small
from fastgamp.methods import registry as methods
from fastgamp.operators.convert import as_operator
from fastgamp.options import Auto
from fastgamp.priors import Prior
from fastgamp.result import AccuracyWarning, ConvergenceWarning, Result, whole

# The default tolerance, and the factor by which it must clear the rounding of a product.
_TOLERANCE, _ABOVE_ROUNDING = 1e-6, 100
_quiet: ContextVar[bool] = ContextVar("quiet", default=False)


@contextmanager
def quietly() -> Iterator[None]:
    """For a caller that reports failure itself. Unlike a warnings filter, this is thread-safe."""
    token = _quiet.set(True)
    try:
        yield
    finally:
        _quiet.reset(token)


def solve(
    A: Any,
    y: Any,
    prior: Prior,
    channel: Channel,
    *,
    mode: str = SUM_PRODUCT,
    method: Any = "auto",
    tol: float | None = None,
    max_iter: int = 5000,
    damping: float | None = None,
    init: Any = None,
    learn: bool | str | Sequence[str] = False,
    callback: Callable[[Result], Any] | None = None,
    progress: bool = False,
    n_threads: int | None = None,
    checkpoint: Any = None,
) -> Result:
    """Estimate x from y, where x ~ prior, z = A x and y ~ channel(z).

    Parameters
    ----------
    A : array_like, sparse matrix, Dask array or linear operator, shape (m, n)
        Never modified, and not copied if it is contiguous or CSR. The problem is complex, with
        circular models, if A, y or a parameter of the prior is.
    y : array_like, shape (m,) or (m, k)
        The observations, or those of k problems that share A.
    prior : fastgamp.priors.Prior
    channel : fastgamp.channels.Channel
    mode : {"sum-product", "max-sum"}
        Posterior means and variances, or the MAP estimate.
    method : str or options
        ``"auto"``, ``"gamp"``, ``"swept"``, ``"vamp"``, ``"ep"``, ``"rotated"``, ``"bp"`` or, for
        max-sum only, ``"active-set"``, ``"multipliers"``, ``"ista"``, ``"fista"``, ``"admm"``
        or ``"linearized-admm"``; or an object from `fastgamp.options`.
        A named method is never replaced by another.
    tol : float, optional
        The bound on ``result.residual``: by default 1e-6, or about 1e-5 for a linear operator that
        computes in single precision. With 0, exactly `max_iter` iterations run and the last finite
        one is returned.
    max_iter : int
    damping : float, optional
        The share of the old values that an update keeps, in [0, 1). By default it adapts.
        ``method="gamp", damping=0`` is Algorithm 1 to the letter.
    init : Result or array_like, optional
        An earlier result, or a starting x. The default is the prior's mean and variance. A
        coordinate with an improper prior starts with the variance m·mean(z²)/(n·‖column‖²),
        where the size of z is judged from y. Phase retrieval starts from a spectral estimate.
    learn : bool or sequence of str
        Learn all parameters, or those named, such as ``["rho", "channel.var"]``. A bare name
        applies to both models. They start from the sizes of y and A, or from the values in a
        Result given as `init`, so the values given need not be close. Sum-product only.
    callback : callable, optional
        Called with a `Result` after each iteration (of each column). Returning True stops.
    progress : bool
        Show a bar with the residual. It needs the extra ``progress``.
    n_threads : int, optional
        By default, as many as Numba and BLAS have. Small problems run on one.
    checkpoint : path-like or Checkpoint, optional
        A file in which to store the state each minute. If it exists, the solve resumes from it,
        and `max_iter` counts the earlier iterations too.

    Returns
    -------
    Result

    Warns
    -----
    ConvergenceWarning
        If the residual did not reach `tol`. The result is then the best finite iterate.
    AccuracyWarning
        If the budget of ``"auto"`` ruled out the method that this matrix calls for, or if
        learning took for noise a mean of y that no column explains.

    Examples
    --------
    >>> import numpy as np
    >>> import fastgamp as fg
    >>> rng = np.random.default_rng(0)
    >>> prior, channel = fg.priors.BernoulliGaussian(rho=0.1), fg.channels.Probit(var=0.01)
    >>> A, x = rng.standard_normal((1000, 200)) / 200**0.5, prior.sample(200, rng)
    >>> result = fg.solve(A, channel.sample(A @ x, rng), prior, channel)
    >>> result.converged, bool(np.corrcoef(result.x, x)[0, 1] > 0.95)
    (True, True)
    """
    validation.check_models(prior, channel)
    check_choice("mode", mode, (SUM_PRODUCT, MAX_SUM))
    method, options = methods.resolve(method)
    if tol is not None:
        check_range("tol", tol, 0, math.inf)
    check_count("max_iter", max_iter)
    if damping is not None:
        check_range("damping", damping, 0, 1)
    if n_threads is not None:
        check_count("n_threads", n_threads)
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be callable, not {callback!r}")
    check_flag("progress", progress)
    if checkpoint is not None and not isinstance(checkpoint, Checkpoint):
        checkpoint = Checkpoint(checkpoint)
    is_plain = mode == SUM_PRODUCT and learn is False and not progress
    if is_plain and init is callback is checkpoint is options is None:
        own_tol = _TOLERANCE if tol is None else tol
        settings = small.Settings(method, own_tol, max_iter, damping, n_threads)
        if small.suits(A, prior, channel, settings):
            y = validation.observations(y, A.shape)
            if y.ndim == 1 and (result := small.solve(A, y, prior, channel, settings)):
                _warn_unless_converged([result], own_tol, method == "auto")
                return result
    operator = as_operator(A)
    tol = max(_TOLERANCE, _ABOVE_ROUNDING * operator.rounding) if tol is None else tol
    y = validation.observations(y, operator.shape)

    columns = np.ascontiguousarray(y.reshape(len(y), -1).T)
    budget = options if isinstance(options, Auto) else Auto()
    if budget.memory > (spare := 0.5 * headroom()):
        budget = Auto(budget.seconds, spare)
    is_shared = len(columns) >= batch.FEWEST and operator.shares_passes and not (
        np.iscomplexobj(y) or prior.is_complex
    )  # fmt: skip
    drivers, seats = [], []
    for column, start in zip(columns, _columns.starts(init, len(columns)), strict=True):
        seat: Any = batch.Seat(operator) if is_shared else operator
        problem = Problem(seat, column, prior, channel, mode, tol, damping, None, budget, learn)
        if start is not None:
            start = validation.starting_point(start, operator.shape, problem.is_complex)
            problem = problem.replaced(init=start)
        told = partial(seat.in_callers_thread, callback) if is_shared and callback else callback
        drivers.append(Driver(problem, max_iter, told))
        seats.append(seat)

    def attempts(problem: Problem, ended: int = 0) -> Iterator[Attempt]:
        if method == "auto":
            return auto.attempts(problem, ended)
        return iter([methods.asked(method, problem, options)])

    def run(driver: Driver) -> Result:
        # Overflow in a diverging iteration is detected, and reported once.
        with np.errstate(all="ignore"):
            result = driver.run(attempts(driver.problem, driver.turn))
            is_learned = any(driver.problem.knobs) and driver.problem.tol > 0
            return reconsidered(driver, whole(result), attempts) if is_learned else result

    with limited_to(n_threads), bar(drivers) if progress else nullcontext():
        operator.check_finite()
        with keeping(checkpoint, drivers, method, y.ndim == 1) if checkpoint else nullcontext():
            if is_shared:
                results = batch.in_turns(seats, [partial(run, d) for d in drivers], damping is None)
            else:
                results = list(map(run, drivers))
    problems = [driver.problem for driver in drivers]
    for text in {f"{r.method} may be inaccurate on this matrix: {d.caveat}."
                 for r, d in zip(results, drivers, strict=True) if d.caveat}:  # fmt: skip
        warnings.warn(text, AccuracyWarning, stacklevel=2)
    for text in set(map(unexplained_mean, problems, map(whole, results))) - {""}:
        warnings.warn(text, AccuracyWarning, stacklevel=2)
    _warn_unless_converged(results, tol, method == "auto")
    return results[0] if y.ndim == 1 else _columns.joined(results)


def _warn_unless_converged(results: list[Result], tol: float, chose_method: bool) -> None:
    failed = [k for k, result in enumerate(results) if not result.converged]
    if not failed or _quiet.get():
        return
    worst = max((results[k] for k in failed), key=lambda result: result.residual)
    advice = "a larger max_iter, or check that the model fits the data and has a finite solution"
    advice = advice if chose_method else f"method='auto' with damping=None, {advice}"
    which = f" for columns {failed} of y" if len(results) > 1 else ""
    warnings.warn(
        f"{worst.method} did not converge{which}: {worst.message}, with a residual of "
        f"{worst.residual:.2g} against tol={tol:g}. Try {advice}.",
        ConvergenceWarning,
        stacklevel=3,
    )
