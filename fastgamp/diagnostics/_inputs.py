"""Rebuilds the problem behind a result."""

from typing import Any

import numpy as np

from fastgamp._runtime.arrays import Array
from fastgamp.engine import columns as _columns
from fastgamp.engine import validation
from fastgamp.engine.problem import Problem
from fastgamp.operators import prepare
from fastgamp.priors import Denoiser
from fastgamp.result import Result, Whole, whole
from fastgamp.routes import shapes


def solved_problems(A: Any, y: Any, result: Result) -> list[tuple[Problem, Whole]]:
    """The problem and the result of each right-hand side, or of each problem of a stack."""
    if not isinstance(result, Result):
        raise TypeError(f"result must be a Result from solve, not {type(result).__name__}")
    if isinstance(result.prior, Denoiser):
        raise ValueError("result is of a Denoiser, which has no density to hold it against")
    if result.stacked:
        if np.ndim(A) != 3 or not len(A) == len(y) == len(result.x):
            raise ValueError(f"result is of a stack of {len(result.x)} problems, but A or y is not")
        return [solved_problems(A[k], y[k], result.select(k))[0] for k in range(len(A))]
    operator, result = prepare(A), whole(result)
    mismatch = ValueError(
        f"result has x of shape {result.x.shape} and z of shape {result.z.shape}, so it does "
        f"not belong to A of shape {operator.shape} and y of shape {np.shape(y)}"
    )
    if result.is_of_several:
        y = validation.observations(y, operator.shape)
    else:
        operator, y, _, _, layout = shapes.flattened(operator, y, result.prior, result.channel)
        result = layout.flat(result) if layout and layout.x_shape == result.x.shape else result
    if result.x.shape != (operator.shape[1], *y.shape[1:]) or len(result.z) != len(y):
        raise mismatch
    columns = np.ascontiguousarray(y.reshape(len(y), -1).T)
    return [
        (Problem(operator, column, one.prior, one.channel, one.mode, tol=0.0), one)
        for column, one in zip(columns, _columns.starts(result, len(columns)), strict=True)
    ]


def inclusion_of_one(result: Result) -> Array:
    """The inclusion probabilities of a result of one problem."""
    if not isinstance(result, Result):
        raise TypeError(f"result must be a Result from solve, not {type(result).__name__}")
    if np.size(result.n_iter) > 1:
        raise ValueError(f"result is of {np.size(result.n_iter)} problems; pass result.select(k)")
    if (chance := result.inclusion_probability) is None:
        raise ValueError(
            "result has no inclusion probabilities, which need mode='sum-product' and a prior "
            f"with mass at 0, such as BernoulliGaussian; it has {result.mode} and {result.prior!r}"
        )
    return chance.ravel()
