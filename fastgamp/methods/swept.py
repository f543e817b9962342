"""Swept GAMP: the input step takes one coordinate at a time, and s follows each of them.

It has GAMP's fixed points and reaches them on many matrices where GAMP diverges (Manoel, Krzakala,
Tramel and Zdeborová, "Sparse estimation with the swept approximated message-passing algorithm").
Here the channel is linearised once per sweep, so an entry of A costs two multiplications.
"""

from typing import Any, NamedTuple

import numpy as np

from fastgamp._runtime.arrays import Array
from fastgamp._runtime.compile import inner_loop
from fastgamp._runtime.norms import copy
from fastgamp.engine.model import Damping, Method, Model, bound, usable
from fastgamp.engine.problem import Problem
from fastgamp.kernels.block import call_kernel
from fastgamp.operators.columns.loops import column_dot, column_subtract
from fastgamp.operators.factors.gram import check_fits
from fastgamp.operators.products import SWEEP, sweep


class State(NamedTuple):
    x: Array
    s: Array
    x_var: Array


class Columns(NamedTuple):
    store: Any
    order: Array
    weights: Array
    prior: int
    table: Array


def start(problem: Problem) -> Method:
    check_fits(problem.A, "method='swept'", problem.A.column_store_bytes)
    store, (x, x_var, s) = problem.A.column_store(), problem.start()
    # A fixed order makes an iteration one map; shuffling it separates correlated neighbours.
    order = np.random.default_rng(0).permutation(x.size)

    def tools(problem: Problem, _: Any) -> Columns:
        return Columns(store, order, np.empty(s.size), problem.input.address, problem.input.table)

    return Method(State(x, s, x_var), step, SWEEP, Damping(variances=1), tools)


@inner_loop
def step(model: Model, columns: Columns, state: State, new: State) -> None:
    ax, gradient, precision = sweep(model.A, state.x, state.x_var, state.s, 0.0)
    usable(model, gradient, precision)
    (r, kept, means, reals, _), (store, order, weights, prior, table) = model.prior, columns
    copy(ax, model.fit)
    copy(precision, kept)
    copy(model.channel.means[1], new.s)
    for i in range(weights.size):
        weights[i] = abs(model.channel.reals[2, i])
    x, s = state.x, new.s
    for j in order:
        r[j] = x[j] + (column_dot(store, j, s) / precision[j] if precision[j] > 0.0 else 0.0)
        call_kernel(prior, j, j + 1, table, r, precision, means, reals)
        if means[0, j] != x[j]:
            # ds = -τs·A dx.
            column_subtract(store, j, means[0, j] - x[j], weights, s)
    bound(reals[0], model.prior_var)
    copy(means[0], new.x)
    copy(reals[0], new.x_var)
