"""Python threads that share a list of long jobs, each of which runs on one thread."""

import contextvars
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from fastgamp._runtime.threads import on_one_thread


class Stopped(BaseException):
    """Unwinds a job, once another has failed or the caller has been interrupted."""


def share(
    work: Callable[[Iterator[Any], threading.Event], None], jobs: Sequence[Any], threads: int
) -> None:
    """Run ``work(queue, stop)`` on so many threads, the caller's among them. Errors pass on."""
    queue, stop = iter(list(jobs)), threading.Event()
    errors: list[BaseException] = []

    def until_stopped() -> Iterator[Any]:
        for job in queue:
            if stop.is_set():
                raise Stopped
            yield job

    def serve() -> None:
        try:
            with on_one_thread():
                work(until_stopped(), stop)
        except Stopped:
            pass
        except BaseException as error:
            errors.append(error)
            stop.set()

    if min(threads, len(jobs)) <= 1:
        return work(queue, stop)
    helpers = []
    try:
        for _ in range(min(threads, len(jobs)) - 1):
            helper = threading.Thread(
                target=contextvars.copy_context().run, args=[serve], daemon=True
            )
            helper.start()
            helpers.append(helper)
        serve()
        for helper in helpers:
            helper.join()
    finally:
        stop.set()
        for helper in helpers:
            helper.join()
    if errors:
        raise errors[0]
