"""Solves a stack of problems: in compiled stages where it can, and the rest one by one."""

import threading
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from typing import Any

from fastgamp._runtime import crew
from fastgamp._runtime.arrays import Array, as_floats
from fastgamp._runtime.threads import available, limited_to, serial_blas
from fastgamp.channels import Channel, Multinomial
from fastgamp.engine.progress import counter
from fastgamp.operators.stored import stored_operator
from fastgamp.priors import Prior
from fastgamp.result import Result
from fastgamp.routes import general, pool, stages
from fastgamp.routes.book import Book
from fastgamp.routes.request import Outcome, Request

# A smaller problem spends its time in Python, where threads would only wait for each other.
_ENTRIES_FOR_THREADS = 100_000


def solve(A: Array, y: Any, prior: Prior, channel: Channel, request: Request) -> Outcome:
    y = _validated(A, y, prior, channel, request)
    book, starts = Book(A, request.max_iter), _starts(request.init, A.shape)
    left: Any = range(len(A))
    with limited_to(request.n_threads), counter(len(A), request.progress, "problems") as count:
        if pool.serves(A[0], prior, channel, request):
            left = stages.solve(A, y, prior, channel, request, book, count)
        for place in left:
            stored_operator(A[place]).check_entries(f"A[{place}]")
        own = request._replace(progress=False, n_threads=None)

        def work(places: Iterator[int], stop: threading.Event) -> None:
            def watch(*_: Any) -> None:
                if stop.is_set():
                    raise crew.Stopped

            for k in places:
                problem = stored_operator(A[k]), y[k], prior.of_problem(k), channel.of_problem(k)
                book.enter(k, *general.solve(*problem, own._replace(init=starts(k)), [watch]))
                count(1)

        threads = min(available())
        # A callback runs in the caller's thread, and a few problems each use all threads.
        if request.callback or A[0].size < _ENTRIES_FOR_THREADS or len(left) < 2 * threads:
            threads = 1
        with serial_blas if threads > 1 else nullcontext():
            crew.share(work, left, threads)
    models = (None, None) if request.learn else (prior, channel)
    return Outcome(book.result(request.mode, *models), frozenset(book.doubts))


def _validated(A: Array, y: Any, prior: Prior, channel: Channel, request: Request) -> Array:
    if 0 in A.shape:
        raise ValueError(f"A is empty: it has shape {A.shape}")
    if (y := as_floats(y, "y")).shape != A.shape[:2]:
        hint = "; did you mean y.T?" if y.shape == A.shape[1::-1] else ""
        raise ValueError(
            f"A has three dimensions, so it is a stack of {len(A)} matrices of shape {A.shape[1:]} "
            f"and y needs shape {A.shape[:2]}, but y has shape {y.shape}{hint}"
        )
    if isinstance(channel, Multinomial):
        raise ValueError(f"a stack cannot take {channel!r}; solve its problems one at a time")
    if request.checkpoint:
        raise ValueError("a stack takes no checkpoint; solve it in slices, and save each result")
    prior.check_stack(len(A), A.shape[2])
    channel.check_stack(len(A), A.shape[1])
    is_complex = "c" in (A.dtype.kind, y.dtype.kind) or prior.is_complex
    for model in (prior, channel):
        model.kernel(request.mode, is_complex)
    channel.observed(y, is_complex)
    return y


def _starts(init: Any, shape: tuple[int, ...]) -> Callable[[int], Any]:
    """Each problem's `init`. A single start serves them all."""
    if init is None:
        return lambda _: None
    x = init.x if isinstance(init, Result) else as_floats(init, "init")
    if x.shape not in (shape[2:], shape[::2]) or (
        x.ndim == 2 and not getattr(init, "stacked", True)
    ):
        raise ValueError(
            f"init has shape {x.shape}, but this stack needs {shape[::2]} or {shape[2:]}"
        )
    if x.ndim == 1:
        return lambda _: init
    return init.select if isinstance(init, Result) else x.__getitem__
