"""Workspaces that earlier solves have left, by the form of problem that they serve."""

import logging
import os
from contextlib import suppress
from typing import Any

from fastgamp._runtime.arrays import Array
from fastgamp._runtime.threads import available
from fastgamp.channels import Channel, Multinomial
from fastgamp.engine.workspace import Workspace
from fastgamp.kernels.block import BoundKernel
from fastgamp.operators.dense import single
from fastgamp.priors import Prior
from fastgamp.routes.request import Request

# A workspace holds A in single precision and its whole history, so these bound it to 12 MB.
_MOST_ENTRIES, _MOST_ITERATIONS = single.MOST_ENTRIES, 100_000
# A matrix that must first be converted is copied once more. So many entries are kept for a form.
_MOST_CONVERTED = 2**18
_MOST_FORMS = 4
_logger = logging.getLogger("fastgamp")
_idle: dict[tuple[Any, ...], list[Workspace]] = {}


def serves(A: Array, prior: Prior, channel: Channel, request: Request) -> bool:
    is_read_in_place = A.dtype == float and A.flags.c_contiguous and A.flags.aligned
    return (
        A.size <= (_MOST_ENTRIES if is_read_in_place else _MOST_CONVERTED)
        and request.max_iter <= _MOST_ITERATIONS and request.is_plain
        and request.method in ("auto", "gamp", "ep")
        and prior.is_separable and not isinstance(channel, Multinomial)
        and not (channel.is_mostly_even or _logger.isEnabledFor(logging.INFO))
    )  # fmt: skip


def form(request: Request, prior: BoundKernel, channel: BoundKernel, *others: Any) -> Any:
    kernels = prior.address, prior.table.shape, channel.address, channel.table.shape
    return request[:5], available(), kernels, others


def take(form: Any) -> Workspace | None:
    """It leaves the pool, so threads never share one."""
    with suppress(KeyError, IndexError):
        return _idle[form].pop()
    return None


def give(form: Any, workspace: Workspace) -> None:
    kept = _idle[form] = _idle.pop(form, [])
    if len(kept) * workspace.entries <= _MOST_CONVERTED:
        kept.append(workspace)
    if len(_idle) > _MOST_FORMS:
        with suppress(KeyError, RuntimeError, StopIteration):  # Another thread came between.
            del _idle[next(iter(_idle))]


if hasattr(os, "register_at_fork"):
    # A workspace refers to helper threads, which a child does not have.
    os.register_at_fork(after_in_child=_idle.clear)
