"""Writes a solve's state from time to time, and resumes from it."""

import hashlib
import math
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from fastgamp import storage
from fastgamp._runtime.checks import check_count, check_range
from fastgamp._runtime.files import check_writable, remove_partials
from fastgamp.engine import columns as _columns
from fastgamp.engine.driver import Driver, Resumption
from fastgamp.engine.layout import Layout


@dataclass(frozen=True)
class Checkpoint:
    """Where and how often `solve` stores its state. If the file exists, the solve resumes from it.

    It is also written when the solve ends or is interrupted. `fastgamp.load` reads it as a result.

    Parameters
    ----------
    path : path-like
    seconds : float
        The least time between two writes.
    iterations : int, optional
        Write after this many iterations too.

    Examples
    --------
    >>> import fastgamp as fg
    >>> fg.Checkpoint("state.npz", seconds=600).iterations is None
    True
    """

    path: str | os.PathLike[str]
    seconds: float = 60.0
    iterations: int | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.path, str | os.PathLike):
            raise TypeError(f"checkpoint must be a path or a Checkpoint, not {self.path!r}")
        check_range("seconds", self.seconds, 0, math.inf)
        if self.iterations is not None:
            check_count("iterations", self.iterations)


class _Keeper:
    def __init__(
        self, checkpoint: Checkpoint, drivers: list[Driver], method: str, flat: bool,
        layout: Layout | None,
    ) -> None:  # fmt: skip
        self.checkpoint, self.path, self.layout = checkpoint, Path(checkpoint.path), layout
        self.drivers, self.method, self.flat = drivers, method, flat
        self.written = time.monotonic()
        problem = drivers[0].problem
        A, digest = problem.A, hashlib.sha256()
        for driver in drivers:
            digest.update(driver.problem.y.astype("<c16") + 0.0)
        # Random weights from a hash, which no release of NumPy and no machine can change.
        draws = np.frombuffer(hashlib.shake_128(b"fastgamp").digest(A.shape[0]), np.uint8)
        self.identity = {
            "shape": (*map(int, A.shape), len(drivers)),
            "y": digest.hexdigest(),
            "mode": problem.mode,
            "prior": (layout or problem).prior,
            "channel": (layout or problem).channel,
            "learn": tuple(tuple(f"{k.part}.{k.name}" for k in knobs) for knobs in problem.knobs),
            "A": A.adjoint_times(((draws - 127.5) / 128).astype(A.wide_type)),
        }

    def resume(self) -> None:
        result, stored = storage.read(self.path)
        if stored is None:
            raise ValueError(f"{self.path} is a saved result and no checkpoint; load it as init")
        for name, value in self.identity.items():
            if not self._matches(name, value, stored["problem"][name]):
                raise ValueError(
                    f"{self.path} is a checkpoint of another problem: its {name} differs. "
                    "Remove it, or give another path"
                )
        result = self.layout.flat(result) if self.layout else result
        results = _columns.starts(result, len(stored["columns"]))
        for one, column in zip(results, stored["columns"], strict=True):
            attempt = column["attempt"] if stored["method"] == self.method else 0
            driver = self.drivers[column["index"]]
            driver.resumption, driver.turn = Resumption(one, attempt, column.get("state")), attempt

    def _matches(self, name: str, value: Any, stored: Any) -> bool:
        if name == "A":
            # Another storage or number of threads sums in another order.
            norms = np.sqrt(self.drivers[0].problem.A.column_energy)
            return bool(np.all(np.abs(value - stored) <= 1e-8 * norms))
        ours: dict[str, Any] = {}
        theirs: dict[str, Any] = {}
        again = storage.decoded(storage.encoded(value, name, ours), ours)
        same = storage.encoded(again, name, {}) == storage.encoded(stored, name, theirs)
        return same and all(np.array_equal(ours[key], theirs[key]) for key in ours)

    def watch(self, driver: Driver, *_: Any) -> None:
        is_late = time.monotonic() - self.written >= self.checkpoint.seconds
        if is_late or driver.n_iter % (self.checkpoint.iterations or math.inf) == 0:
            self.write()

    def write(self) -> None:
        states = {k: state for k, driver in enumerate(self.drivers) if (state := driver.resumption)}
        if states:
            results = [state.result for state in states.values()]
            # Version 1 of the format has offsets, but the result holds what was learned.
            offsets = [np.zeros(len(knobs)) for knobs in self.drivers[0].problem.knobs]
            columns = [
                {"index": k, "attempt": state.attempt, "offsets": offsets}
                | ({} if state.state is None else {"state": state.state})
                for k, state in states.items()
            ]
            extra = {"problem": self.identity, "method": self.method, "columns": columns}
            result = results[0] if self.flat else _columns.joined(results)
            storage.write(self.path, self.layout.shaped(result) if self.layout else result, extra)
        self.written = time.monotonic()


@contextmanager
def keeping(
    checkpoint: Checkpoint, drivers: list[Driver], method: str, flat: bool, layout: Layout | None
) -> Iterator[None]:
    """Resume the drivers if there is a checkpoint, and write one as they run."""
    check_writable(Path(checkpoint.path))
    keeper = _Keeper(checkpoint, drivers, method, flat, layout)
    if keeper.path.exists():
        keeper.resume()
    remove_partials(keeper.path)
    for driver in drivers:
        driver.watchers.append(keeper.watch)
        driver.keeps_state, driver.every = True, math.gcd(driver.every, checkpoint.iterations or 0)
    try:
        yield
    except KeyboardInterrupt:
        keeper.write()
        raise
    keeper.write()
