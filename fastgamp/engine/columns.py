"""Results of several right-hand sides, joined and taken apart."""

from dataclasses import replace
from typing import Any

import numpy as np

from fastgamp._runtime.arrays import as_numbers
from fastgamp.result import ARRAYS, HISTORY, LABELS, NUMBERS, Result


def joined(results: list[Result]) -> Result:
    fields: dict[str, Any] = {}
    for name in ARRAYS:
        vectors = [getattr(result, name) for result in results]
        fields[name] = None if any(v is None for v in vectors) else np.stack(vectors, axis=1)
    for name in NUMBERS:
        fields[name] = np.array([getattr(result, name) for result in results])
    for name in LABELS:
        labels = tuple(getattr(result, name) for result in results)
        fields[name] = labels[0] if all(label == labels[0] for label in labels) else labels
    history = np.full((fields["n_iter"].max(), len(results)), np.nan, HISTORY)
    for k, result in enumerate(results):
        history[: result.n_iter, k] = result.history
    return replace(results[0], history=history.view(np.recarray), **fields)


def column(result: Result, k: int) -> Result:
    return result.select(k)


def starts(init: Any, count: int) -> list[Any]:
    """`init` for each of `count` right-hand sides. A single start serves them all."""
    if init is None:
        return [None] * count
    x = init.x if isinstance(init, Result) else as_numbers(init, "init")
    if getattr(init, "stacked", False):
        raise ValueError("init is the result of a stack, but A is one matrix; pass init.select(k)")
    if x.ndim != 2:
        return [init] * count
    init = x if isinstance(init, Result) and not init.is_of_several else init
    if x.shape[1] != count:
        raise ValueError(f"init has {x.shape[1]} columns, but y has {count}")
    return [column(init, k) if isinstance(init, Result) else x[:, k] for k in range(count)]
