"""What `solve` was asked for, once its options have been checked."""

from collections.abc import Callable
from typing import Any, NamedTuple

from fastgamp._families.base import SUM_PRODUCT
from fastgamp.engine.checkpoint import Checkpoint
from fastgamp.options import Options
from fastgamp.result import Result

TOLERANCE = 1e-6
"""The default, unless the products with A are too rough for it."""
SAMPLING_TOLERANCE = 0.025
"""The default for the sampler, whose time grows as the inverse square of it."""


class Request(NamedTuple):
    method: str
    tol: float
    max_iter: int
    damping: float | None
    n_threads: int | None
    mode: str
    options: Options | None
    init: Any
    learn: Any
    callback: Callable[[Result], Any] | None
    progress: bool
    checkpoint: Checkpoint | None
    sampling_tol: float

    @property
    def is_plain(self) -> bool:
        """Whether it is for posteriors, from the default start, and Python has nothing to add."""
        unwatched = self.init is self.callback is self.checkpoint is self.options is None
        return unwatched and self.mode == SUM_PRODUCT and self.learn is False


class Outcome(NamedTuple):
    result: Result
    doubts: frozenset[str] = frozenset()
    """Why it may be inaccurate."""
