"""The real form of a problem with a square constellation, in which I and Q have a variance each.

Real and imaginary parts alternate, so that a complex vector and its real form share their memory.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from fastgamp._families.base import SUM_PRODUCT
from fastgamp._families.knobs import with_values
from fastgamp._runtime.arrays import Array, densely
from fastgamp.channels import Channel
from fastgamp.engine.problem import Problem
from fastgamp.operators.base import Operator
from fastgamp.operators.dense.matrix import Dense
from fastgamp.priors import Prior
from fastgamp.result import VECTORS, Result

# The real form of A may take this share of the memory budget.
_SHARE = 0.5


def models(prior: Prior, channel: Channel) -> tuple[Prior, Channel] | None:
    """Those of the real form, if I and Q are independent and alike in both."""
    levels, parts = prior.of_each_part, channel.of_each_part
    return None if levels is None or parts is None else (levels, parts)


def matrices(A: Array) -> Array:
    """The real form of a matrix, or of each in a stack."""
    real = np.empty((*A.shape[:-1], 2, A.shape[-1]), complex)
    np.conjugate(A, out=real[..., 0, :])
    np.multiply(real[..., 0, :], 1j, out=real[..., 1, :])
    return real.view(float).reshape(*A.shape[:-2], 2 * A.shape[-2], -1)


def _operator(A: Operator) -> Operator:
    return Dense(matrices(densely(A.rows(slice(None)))))


def split(problem: Problem) -> Problem:
    """The real form, or the problem itself if it has none."""
    A, real = problem.A, problem.is_complex and models(problem.prior, problem.channel)
    fits = (
        A.is_explicit
        and A.copies == 1
        and 32 * A.shape[0] * A.shape[1] <= _SHARE * problem.budget.memory
    )
    if not (real and fits and problem.mode == SUM_PRODUCT) or problem.knobs[0]:
        return problem
    init: Any = problem.init
    if isinstance(init, Result):
        init = replace(init, **_split_vectors(init), channel=_each_part(init.channel, real[1]))
    elif init is not None:
        init = _parts(init)
    learn = [f"channel.{knob.name}" for knob in problem.knobs[1]] or False
    settings: Any = problem.mode, problem.tol, problem.damping, init, problem.budget, learn
    own = Problem(A.shared(_operator), _parts(problem.y), real[0], real[1], *settings)
    return own.replaced(origin=problem, stride=problem.stride)


def _each_part(channel: Any, otherwise: Channel) -> Channel:
    return getattr(channel, "of_each_part", None) or otherwise


def _parts(vector: Any) -> Array:
    return np.array(vector, complex).view(float)


def _split_vectors(result: Result) -> dict[str, Any]:
    fields: dict[str, Any] = {"r_pseudo_var": None}
    for name in VECTORS:
        if (vector := getattr(result, name)) is not None:
            own = 0.5 * vector.repeat(2) if name.endswith("_var") else _parts(vector)
            fields[name] = own * {"s": 2, "s_var": 4}.get(name, 1)
    if result.r_pseudo_var is not None:
        fields["r_var"] += 0.5 * np.multiply.outer(result.r_pseudo_var, [1, -1]).ravel()
    return fields


def joined_vectors(real: dict[str, Any]) -> dict[str, Any]:
    """The vectors of the complex problem, or of a stack of them, from those of its real form."""
    fields: dict[str, Any] = {}
    for name in VECTORS:
        if (vector := real[name]) is not None:
            is_variance = name.endswith("_var")
            own = vector[..., ::2] + vector[..., 1::2] if is_variance else vector.view(complex)
            # s is (z - p)/τp, and τs the fall in variance over τp².
            fields[name] = own * {"s": 0.5, "s_var": 0.25}[name] if name[0] == "s" else own
    if (r_var := real["r_var"]) is not None:
        with np.errstate(invalid="ignore"):
            fields["r_pseudo_var"] = np.nan_to_num(r_var[..., ::2] - r_var[..., 1::2], copy=False)
    return fields


def joined(result: Result, origin: Problem) -> Result:
    channel: Any = origin.channel
    if origin.knobs[1]:
        learned: Any = result.channel
        halves = [part.var[::2] if np.ndim(part.var) else part.var for part in learned.parts]
        channel = with_values(channel, [{"var": 2 * var} for var in halves])
    return replace(result, **joined_vectors(vars(result)), prior=origin.prior, channel=channel)
