"""Relaxed belief propagation: a message on every non-zero of A, updated a column at a time.

GAMP is its limit for long rows and columns. Where they are short, GAMP's correction for a
coordinate's effect on itself is wrong, and can keep it oscillating at any damping.

Centring fills in the zeros. In a large matrix it then gets no messages: it shifts every row by
-cᵀx at the posterior means, which neglects a variance as small as the columns' density.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from fastgamp._runtime.arrays import Array
from fastgamp._runtime.calls import call
from fastgamp._runtime.compile import inner_loop
from fastgamp._runtime.norms import copy, total
from fastgamp.engine.model import Damping, Method, Model, apply_prior
from fastgamp.engine.problem import Problem
from fastgamp.kernels.block import Belief, call_kernel
from fastgamp.kernels.special import square
from fastgamp.methods import costs
from fastgamp.operators.base import Operator
from fastgamp.operators.factors.gram import check_fits


class State(NamedTuple):
    x: Array
    sent: Array
    """For each entry, its x's mean without the row that it is sent to."""
    z: Array
    x_var: Array
    sent_var: Array


class Graph(NamedTuple):
    """A by columns, less `common` in every row, and the kernels with a column for each entry."""

    a: Array
    rows: Array
    starts: Array
    order: Array
    common: Array
    prior: int
    prior_table: Array
    channel: int
    channel_table: Array
    scratch: tuple[Array, ...]
    stiffness: Array


def start(problem: Problem) -> Method:
    check_fits(problem.A, "method='bp'", costs.of("bp", problem.A).memory)
    (x, x_var, s), dtype, (matrix, common) = problem.start(), problem.dtype, _entries(problem.A)
    a, rows, starts = matrix.data, matrix.indices.astype(np.intp), matrix.indptr.astype(np.intp)
    columns = np.arange(x.size).repeat(np.diff(starts))
    order = np.random.default_rng(0).permutation(x.size)
    scratch = np.empty(a.size, dtype), np.empty(a.size), *Belief.empty(a.size, dtype)

    def tools(problem: Problem, _: Any) -> Graph:
        prior, channel = problem.input.take(columns), problem.output.take(rows)
        kernels = prior.address, prior.table, channel.address, channel.table
        return Graph(a, rows, starts, order, common, *kernels, scratch, np.zeros(s.size))

    state = State(x, x[columns], np.zeros_like(s), x_var, x_var[columns])
    return Method(state, step, (), Damping(variances=2), tools)


@inner_loop
def step(model: Model, graph: Graph, state: State, new: State) -> None:
    p, p_var, stiffness = model.channel.center, model.channel.spread, graph.stiffness
    copy(state.sent, new.sent)
    copy(state.sent_var, new.sent_var)
    shift = pull = p.dtype.type(0)
    is_centred = False
    for j in range(state.x.size):
        shift, is_centred = shift - graph.common[j] * state.x[j], is_centred or graph.common[j] != 0
    for i in range(p.size):
        p[i], p_var[i] = shift, 0.0
    for k in range(graph.a.size):
        p[graph.rows[k]] += graph.a[k] * state.sent[k]
        p_var[graph.rows[k]] += square(graph.a[k]) * state.sent_var[k]
    if is_centred:
        call(model.channel.step)
        for i in range(p.size):
            pull, stiffness[i] = pull + model.channel.means[1, i], max(model.channel.reals[2, i], 0)
    shift = _epoch(model, graph, state.x, pull, stiffness, new.sent, new.sent_var)
    for i in range(p.size):
        p[i] += shift
    call(model.channel.step)
    x, x_var = apply_prior(model)
    copy(x, new.x)
    copy(x_var, new.x_var)
    copy(model.channel.means[0], new.z)
    # The beliefs about x and z agree only to first order, so z is held to its own last value.
    copy(state.z, model.fit)


def _entries(A: Operator) -> tuple[Any, Array]:
    """A sparse matrix by columns, and the c that A has less in every row."""
    m, n = A.shape
    if costs.spares_zeros(A):
        block = A.column_block(np.arange(n))
        matrix = sparse.csc_array(block.store, shape=(m, block.center.size))[:, block.index]
        center = block.center[block.index]
        filled = center * (np.diff(matrix.indptr) > costs.FILLED * m)
        everywhere = sparse.csc_array(np.ones((m, 1))) @ sparse.csc_array(filled[None])
        matrix, common = sparse.csc_array(matrix - everywhere), center - filled
    else:
        matrix, common = sparse.csc_array(A.columns(slice(None)), copy=True), np.zeros(n)
    matrix.eliminate_zeros()
    return matrix, common


@inner_loop
def _epoch(
    model: Model, graph: Graph, x: Array, pull: Any, stiffness: Array, sent: Array, sent_var: Array
) -> Any:
    """Update the messages, and p, which sums them by rows. Returns the change in -commonᵀx.

    `pull` is Σ s, which follows p through `stiffness`, τs.
    """
    a, rows, starts, order, common, prior, prior_table, channel, channel_table, scratch, _ = graph
    (center, spread, means, reals), widest = scratch, model.prior_var
    (r, precision), (p, p_var) = model.prior[:2], model.channel[:2]
    all_stiffness, shift = total(stiffness), p.dtype.type(0)
    for j in order:
        first, last = starts[j], starts[j + 1]
        for k in range(first, last):
            # Each row is asked at this x's own mean, with the variance of the other terms.
            whole = p_var[rows[k]]
            center[k], spread[k] = (
                p[rows[k]] + shift,
                max(whole - square(a[k]) * sent_var[k], 1e-13 * whole),
            )
        call_kernel(channel, first, last, channel_table, center, spread, means, reals)
        r[j], precision[j] = -common[j] * pull, 0.0
        for k in range(first, last):
            spread[k] = square(a[k]) * max(reals[2, k], 0.0)
            center[k] = a[k].conjugate() * means[1, k] + spread[k] * sent[k]
            r[j] += center[k]
            precision[j] += spread[k]
        for k in range(first, last):
            spread[k] = max(precision[j] - spread[k], 0.0)
            center[k] = (r[j] - center[k]) / spread[k] if spread[k] > 0.0 else 0.0
        r[j] = r[j] / precision[j] if precision[j] > 0.0 else 0.0
        call_kernel(prior, first, last, prior_table, center, spread, means, reals)
        for k in range(first, last):
            var = reals[0, k] if reals[0, k] < np.inf else widest[j]
            change = a[k] * (means[0, k] - sent[k])
            p[rows[k]] += change
            pull -= stiffness[rows[k]] * change
            p_var[rows[k]] = max(
                p_var[rows[k]] + square(a[k]) * (var - sent_var[k]), square(a[k]) * var
            )
            sent[k], sent_var[k] = means[0, k], var
        if common[j] != 0.0 and first < last:
            center[first], spread[first] = r[j], precision[j]
            call_kernel(prior, first, first + 1, prior_table, center, spread, means, reals)
            change = -common[j] * (means[0, first] - x[j])
            shift += change
            pull -= all_stiffness * change
    return shift
