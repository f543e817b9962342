"""Lets the solves of several right-hand sides share each pass over A, without their knowing.

Each solve has a thread, but only one runs at a time. Its operator posts the vectors that it needs
multiplied, and waits. When every solve has had its turn, the caller's thread multiplies for all.
"""

import contextvars
import threading
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from fastgamp._runtime.arrays import Array
from fastgamp._runtime.calls import Calls
from fastgamp.engine.increments import Increments
from fastgamp.kernels.block import BoundKernel
from fastgamp.operators.base import Operator, Sweep
from fastgamp.operators.products import Products, through_python

# Sharing pays from this many solves, and more than the most gain nothing.
FEWEST, _MOST = 4, 64


class _Cancelled(BaseException):
    """Unwinds a solve, once another has failed."""


class Seat:
    """One solve's view of A. All but its products are A's own."""

    parts = 1

    def __init__(self, A: Operator) -> None:
        self.A, self.is_sharing, self.is_cancelled = A, False, False
        self.request: Any = None
        self.answer: Any = None
        self._turn, self._pause = threading.Semaphore(0), threading.Semaphore(0)

    def __getattr__(self, name: str) -> Any:
        return getattr(self.A, name)

    def single_copy(self) -> None:
        return None

    def sweeping_ahead(self, *_: Any) -> int:
        return 0

    def times(self, x: Array) -> Array:
        return self._post(False, x, None)[0] if self.is_sharing else self.A.times(x)

    def adjoint_times(self, s: Array) -> Array:
        return self._post(True, s, None)[0] if self.is_sharing else self.A.adjoint_times(s)

    def prepared(self, calls: Calls, name: str, on: Products, channel: Any) -> int:
        return calls.python(partial(through_python, self, name, on, channel))

    def sweep(
        self, x: Array, x_var: Array, s: Array, channel: BoundKernel,
        shift: Any = 0.0, extra_var: Any = 0.0,
    ) -> Sweep:  # fmt: skip
        if not self.is_sharing:
            return self.A.sweep(x, x_var, s, channel, shift, extra_var)
        # Without variances this is a minimiser's sweep, whose products must be exact.
        is_exact = not x_var.any()
        ax, p_var = self._post(False, x, None if is_exact else x_var)
        ax, p_var = ax + shift, (0 * ax if is_exact else p_var) + extra_var
        z = channel(p := ax - s * p_var, p_var)
        if not is_exact:
            return Sweep(ax, p, p_var, z, *self._post(True, z.s, z.s_var))
        if z.s_var.min() < z.s_var.max():
            return Sweep(ax, p, p_var, z, *self.A.adjoint(z.s, z.s_var))
        return Sweep(ax, p, p_var, z, self.adjoint_times(z.s), z.s_var[0] * self.A.column_energy)

    def in_callers_thread(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """For the user's own code, which may be tied to that thread."""
        return self._post(partial(function, *arguments))

    def _post(self, *request: Any) -> Any:
        self.request = request
        self._pause.release()
        self._turn.acquire()
        if self.is_cancelled:
            raise _Cancelled
        return self.answer

    def begin(self, solve: Callable[[], Any]) -> None:
        def work() -> None:
            self._turn.acquire()
            try:
                self.outcome = None if self.is_cancelled else solve()
            except BaseException as error:
                self.outcome = error
            self.request = None
            self._pause.release()

        self.thread = threading.Thread(target=contextvars.copy_context().run, args=[work])
        self.thread.daemon = True
        self.thread.start()

    def resume(self) -> bool:
        """Run to the next product, and say whether there is one."""
        while True:
            self._turn.release()
            self._pause.acquire()
            if self.request is None or not callable(self.request[0]):
                return self.request is not None
            self.answer = self.request[0]()

    def cancel(self) -> None:
        self.is_cancelled = True
        self._turn.release()
        self.thread.join()


def in_turns(seats: list[Seat], solves: Sequence[Callable[[], Any]], incremental: bool) -> Any:
    """Run each solve to its next product, round and round, starting others as they finish."""
    products = Increments(seats[0].A, incremental)
    waiting = list(zip(seats, solves, strict=True))[::-1]
    running: list[Seat] = []
    try:
        while waiting or running:
            while waiting and len(running) < _MOST:
                seat, solve = waiting.pop()
                seat.begin(solve)
                running.append(seat)
            for seat in list(running):
                seat.is_sharing = len(running) >= FEWEST
                if not seat.resume():
                    running.remove(seat)
                    products.forget(seat)
                    if isinstance(seat.outcome, BaseException):
                        raise seat.outcome
            _multiply(products, running)
    finally:
        for seat in running:
            seat.cancel()
    return [seat.outcome for seat in seats]


def _multiply(products: Increments, seats: list[Seat]) -> None:
    groups: dict[tuple[bool, bool], list[Seat]] = {}
    for seat in seats:
        groups.setdefault((seat.request[0], seat.request[2] is None), []).append(seat)
    for (adjoint, _), group in groups.items():
        means, variances = zip(*(seat.request[1:] for seat in group), strict=True)
        answers = products.multiply(adjoint, group, means, variances)
        for seat, answer in zip(group, answers, strict=True):
            seat.answer = answer
