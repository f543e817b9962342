"""The results of a stack, entered one problem or many at a time."""

import threading
from typing import Any

import numpy as np

from fastgamp._runtime.arrays import Array
from fastgamp.channels import Channel
from fastgamp.priors import Prior
from fastgamp.result import ARRAYS, HISTORY, LABELS, NUMBERS, Result

# The history may take this share of the stack's bytes, or so many bytes if that is more.
_SHARE, _LEAST_BYTES = 1 / 32, 2.5e6


class Book:
    def __init__(self, A: Array, max_iter: int) -> None:
        self.count = count = len(A)
        rows = max(_SHARE * A.nbytes, _LEAST_BYTES) / (HISTORY.itemsize * count)
        self.history: Array = np.empty((count, max(1, min(max_iter, int(rows))), 3))
        self.fields: dict[str, Any] = {name: np.empty(count, object) for name in LABELS}
        kinds = zip(NUMBERS, (bool, float, int), strict=True)
        self.fields |= {name: np.zeros(count, kind) for name, kind in kinds}
        self.doubts: set[str] = set()
        self._lacking: set[str] = set()
        self._lock = threading.Lock()

    def enter(self, place: int, result: Result, doubts: frozenset[str]) -> None:
        with self._lock:
            self.doubts |= doubts
            for name in (*ARRAYS, *NUMBERS, *LABELS):
                if (value := getattr(result, name)) is None:
                    # Without a pseudo-variance, the noise is circular.
                    if name != "r_pseudo_var":
                        self._lacking.add(name)
                    elif name in self.fields:
                        self.fields[name][place] = 0.0
                    continue
                if name not in self.fields:
                    self.fields[name] = np.zeros((self.count, value.size), value.dtype)
                self.fields[name][place] = value
        rows = np.asarray(result.history)[: self.history.shape[1]]
        self.history[place, : len(rows)] = rows.view(float).reshape(-1, 3)

    def result(self, mode: str, prior: Prior | None, channel: Channel | None) -> Result:
        """The models are those of every problem, or None where each has learned its own."""
        fields: Any = dict.fromkeys(ARRAYS) | self.fields | dict.fromkeys(self._lacking)
        for name in LABELS:
            given = {"prior": prior, "channel": channel}.get(name)
            labels = [given] if given else self.fields[name].tolist()
            fields[name] = labels[0] if labels.count(labels[0]) == len(labels) else tuple(labels)
        history = self.history[:, : fields["n_iter"].max()]
        history = history.copy() if history.size < self.history.size else self.history
        history[np.arange(history.shape[1]) >= fields["n_iter"][:, None]] = np.nan
        records = history.view(HISTORY)[..., 0].view(np.recarray)
        return Result(**fields, history=records, mode=mode, stacked=True)
