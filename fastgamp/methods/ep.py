"""Expectation propagation: a variance for every coordinate, at one factorisation an iteration."""

from functools import partial
from typing import Any

import numpy as np

from fastgamp._runtime.arrays import densely, read_only
from fastgamp._runtime.calls import Calls, call, invoke
from fastgamp._runtime.compile import inner_loop
from fastgamp.engine.model import Method
from fastgamp.engine.problem import Problem
from fastgamp.methods import costs, sites, symbols
from fastgamp.operators.base import Operator
from fastgamp.operators.dense.slot import Slot
from fastgamp.operators.factors import bank
from fastgamp.operators.factors.gram import check_fits
from fastgamp.operators.factors.systems import ByPanels, System
from fastgamp.operators.products import Products, products, times


def start(problem: Problem) -> Method:
    check_fits(problem.A, "method='ep'", costs.of("ep", problem.A.of_one_column).memory)
    if problem.A.copies > 1:
        width = problem.A.copies if problem.shares_variances else 1
        return sites.start(problem, partial(_by_columns, problem), uniform=False, width=width)
    if symbols.suits(problem):
        return symbols.start(problem, partial(_prepared, problem.A, problem.dtype))
    return sites.start(problem, partial(_prepared, problem.A, problem.dtype), uniform=False)


def _by_columns(problem: Problem, calls: Calls, own: sites.Sites) -> int:
    """Each column of x has a Gaussian model of its own. Equal variances share a factorisation."""
    A, k = problem.A.of_one_column, problem.A.copies
    one = sites.Sites(*(np.empty(vector.size // k, vector.dtype) for vector in own))
    solve = _prepared(A, problem.dtype, calls, one)

    def each() -> None:
        for column in range(k):
            for whole, part in zip(own[:4], one[:4], strict=True):
                part[:] = whole[column::k]
            invoke(solve)
            for whole, part in zip(own[4:], one[4:], strict=True):
                whole[column::k] = part

    return calls.python(each)


def _prepared(A: Operator, dtype: np.dtype[Any], calls: Calls, own: sites.Sites) -> int:
    system, is_complex = System.empty(A.shape, dtype), dtype.kind == "c"
    if isinstance(A, Slot):
        A.on_load, solve = A.bank.prepared(calls, A.lane, A.matrix, system)
    elif bank.suits(A.shape, is_complex):
        matrix = read_only(np.ascontiguousarray(densely(A.rows(slice(None)))))
        alone = bank.Bank.empty(A.shape, is_complex)
        read, solve = alone.prepared(calls, 0, matrix, system)
        invoke(read)
    else:
        solve = calls.python(ByPanels(A, system))
    forward = products(A, calls, dtype, ["times"])
    return calls.compiled(_linear_step, own, forward, system, solve)


@inner_loop
def _linear_step(own: sites.Sites, A: Products, system: System, solve: int) -> None:
    x_mean, x_var, z_mean, z_var, move, x_share, misfit, z_share = own
    weights, diagonal, right, solution, image, inverse, energies = system
    times(A, x_mean)
    if z_var.size < x_var.size:
        # The covariance of z_mean is A·diag(x_var)·Aᴴ + diag(z_var).
        for j in range(x_var.size):
            weights[j] = x_var[j]
        for i in range(z_var.size):
            diagonal[i], right[i] = z_var[i], z_mean[i] - A.ax[i]
        call(solve)
        for j in range(x_var.size):
            move[j], x_share[j] = x_var[j] * image[j], x_var[j] * energies[j]
        for i in range(z_var.size):
            misfit[i], z_share[i] = z_var[i] * solution[i], z_var[i] * inverse[i]
        return
    # The precision of x is Aᴴ·diag(1/z_var)·A + diag(1/x_var).
    for j in range(x_var.size):
        diagonal[j] = 1.0 / x_var[j] if x_var[j] > 0.0 else 1.0
    for i in range(z_var.size):
        weights[i], misfit[i] = 1.0 / z_var[i], z_mean[i] - A.ax[i]
        right[i] = misfit[i] * weights[i]
    call(solve)
    for j in range(x_var.size):
        move[j], x_share[j] = solution[j], 1.0 - diagonal[j] * inverse[j]
    for i in range(z_var.size):
        misfit[i], z_share[i] = misfit[i] - image[i], 1.0 - energies[i] * weights[i]
