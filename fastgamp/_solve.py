"""The entry point."""

import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np

from fastgamp._families.base import MAX_SUM, SUM_PRODUCT
from fastgamp._runtime.arrays import as_numbers
from fastgamp._runtime.checks import check_choice, check_count, check_flag, check_range
from fastgamp.channels import Channel
from fastgamp.engine import stopping, validation
from fastgamp.engine.checkpoint import Checkpoint
from fastgamp.methods import registry
from fastgamp.operators.convert import as_operator
from fastgamp.priors import Prior
from fastgamp.result import AccuracyWarning, ConvergenceWarning, Result
from fastgamp.routes import general, pool, shapes, small
from fastgamp.routes.request import SAMPLING_TOLERANCE, TOLERANCE, Outcome, Request

# The factor by which the default tolerance must clear the rounding of a product.
_ABOVE_ROUNDING = 100
# A warning lists so many of the problems that failed.
_MOST_LISTED = 32
_quiet: ContextVar[bool] = ContextVar("quiet", default=False)
_default_tol: ContextVar[float] = ContextVar("default_tol", default=TOLERANCE)


@contextmanager
def quietly(default_tol: float = TOLERANCE) -> Iterator[None]:
    """For a caller that reports failure itself. Unlike a warnings filter, this is thread-safe.

    `default_tol` is for the fixed-point methods, and leaves the sampler its own.
    """
    quiet, tol = _quiet.set(True), _default_tol.set(default_tol)
    try:
        yield
    finally:
        _quiet.reset(quiet)
        _default_tol.reset(tol)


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
        circular models, if A, y or a parameter of the prior is. An array of shape (k, m, n) is a
        stack of k separate problems, in which a parameter of shape (k, 1) has a value for each.
    y : array_like, shape (m,) or (m, k)
        The observations, or those of k problems that share A. For a stack, shape (k, m).
    prior : fastgamp.priors.Prior
    channel : fastgamp.channels.Channel
    mode : {"sum-product", "max-sum"}
        Posterior means and variances, or the MAP estimate.
    method : str or options
        ``"auto"``, ``"gamp"``, ``"swept"``, ``"vamp"``, ``"ep"``, ``"rotated"``, ``"bp"``, the
        sampler ``"gibbs"`` or, for max-sum only, ``"active-set"``, ``"multipliers"``,
        ``"newton"``, ``"primal-dual"``, ``"ista"``, ``"fista"``, ``"admm"`` or
        ``"linearized-admm"``; or an object from `fastgamp.options`.
        A named method is never replaced by another.
    tol : float, optional
        The bound on ``result.residual``: by default 1e-6, or about 1e-5 for a linear operator that
        computes in single precision, or a Monte Carlo error of 0.025 for the sampler, which
        ``"auto"`` does not choose below 0.005. `TotalVariation` has 1e-4, and `Denoiser` 0.03.
        With 0, exactly `max_iter` iterations run, and the last finite one
        is returned without a warning.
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
        Called with a `Result` after each iteration (of each problem). Returning True stops.
    progress : bool
        Show a bar with the residual. It needs the extra ``progress``.
    n_threads : int, optional
        By default, as many as Numba and BLAS have. Small problems run on one.
    checkpoint : path-like or Checkpoint, optional
        A file in which to store the state each minute. If it exists, the solve resumes from it,
        and `max_iter` counts the earlier iterations too. Not for a stack.

    Returns
    -------
    Result

    Warns
    -----
    ConvergenceWarning
        If the residual did not reach `tol`. The result is then the best finite iterate. Several
        problems get one warning in all.
    AccuracyWarning
        If the budget of ``"auto"`` ruled out the method that this matrix calls for, if
        near-duplicate columns compete for an effect and it could not sample, or if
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
    method, options = registry.resolve(method)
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
    tols = (
        (prior.tolerance or _default_tol.get(), SAMPLING_TOLERANCE) if tol is None else (tol, tol)
    )
    request = Request(
        method, tols[0], max_iter, damping, n_threads, mode, options, init, learn, callback,
        progress, checkpoint, tols[1],
    )  # fmt: skip
    A = as_numbers(A, "A") if isinstance(A, list | tuple) else A
    if getattr(A, "ndim", 2) == 3 and not (hasattr(A, "dask") or hasattr(A, "nnz")):
        from fastgamp.routes import stack

        outcome = stack.solve(as_numbers(A, "A"), y, prior, channel, request)
    elif not (outcome := _in_a_workspace(A, y, prior, channel, request)):
        operator = as_operator(A)
        if tol is None:
            request = request._replace(tol=max(request.tol, _ABOVE_ROUNDING * operator.rounding))
        operator, y, prior, channel, layout = shapes.flattened(operator, y, prior, channel)
        outcome = general.solve(operator, y, prior, channel, request, layout=layout)
    for doubt in outcome.doubts:
        warnings.warn(doubt, AccuracyWarning, stacklevel=2)
    if outcome.result.converged is not True and not _quiet.get():
        _warn_of_failures(outcome.result, request)
    return outcome.result


def _in_a_workspace(A: Any, y: Any, prior: Prior, channel: Channel, request: Request) -> Any:
    """The outcome of a small dense problem, or None."""
    is_dense = type(A) is np.ndarray and A.ndim == 2 and A.size and A.dtype.char in "fdFD"
    if request.progress or not (is_dense and pool.serves(A, prior, channel, request)):
        return None
    if (y := validation.observations(y, A.shape)).ndim != 1:
        return None
    return (result := small.solve(A, y, prior, channel, request)) and Outcome(result)


def _warn_of_failures(result: Result, request: Request) -> None:
    residuals, is_failed = np.atleast_1d(result.residual), ~np.atleast_1d(result.converged)
    if request.tol == 0:
        # A number of iterations was asked for, so only a failure to take them is news.
        is_failed &= np.isin(result.message, stopping.BREAKDOWNS) | (residuals == math.inf)
    if not (failed := np.flatnonzero(is_failed)).size:
        return
    worst = result.select(failed[residuals[failed].argmax()]) if result.is_of_several else result
    advice = "a larger max_iter, or check that the model fits the data and has a finite solution"
    advice = advice if request.method == "auto" else f"method='auto' with damping=None, {advice}"
    listed = f"{failed[:_MOST_LISTED].tolist()}{' and others' * (failed.size > _MOST_LISTED)}"
    which = f" for columns {listed} of y" if residuals.size > 1 else ""
    if result.stacked:
        which = f" for {failed.size} of {residuals.size} problems, {listed}; for the worst"
    tol = request.sampling_tol if worst.method == "gibbs" else request.tol
    warnings.warn(
        f"{worst.method} did not converge{which}: {worst.message}, with a residual of "
        f"{worst.residual:.2g} against tol={tol:g}. Try {advice}.",
        ConvergenceWarning,
        stacklevel=3,
    )
