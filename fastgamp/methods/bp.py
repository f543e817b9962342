"""Relaxed belief propagation: a message on every non-zero of A, updated a column at a time.

GAMP is its limit for long rows and columns. Where they are short, GAMP's correction for a
coordinate's effect on itself is wrong, and can keep it oscillating at any damping.

Centring fills in the zeros. In a large matrix it then gets no messages: it shifts every row by
-cᵀx at the posterior means, which neglects a variance as small as the columns' density.
"""

from typing import Any

import numpy as np
from scipy import sparse

from fastgamp._runtime.arrays import Array
from fastgamp._runtime.compile import loop
from fastgamp.engine.damping import GAVE_UP, Relaxation, State
from fastgamp.engine.problem import Iterate, Iterates, Problem
from fastgamp.kernels.block import Belief, call_kernel
from fastgamp.kernels.special import square
from fastgamp.methods import costs
from fastgamp.operators.base import Operator
from fastgamp.operators.factors.gram import check_fits


def iterate(problem: Problem) -> Iterates:
    check_fits(problem.A, "method='bp'", costs.of("bp", problem.A).memory)
    (m, n), dtype = problem.A.shape, problem.dtype
    matrix, common = _entries(problem.A)
    a, rows, starts = matrix.data, matrix.indices.astype(np.intp), matrix.indptr.astype(np.intp)
    columns = np.arange(n).repeat(np.diff(starts))
    order = np.random.default_rng(0).permutation(n)
    x, x_var, _ = problem.start()
    state: State = x, x_var, x[columns], x_var[columns], np.zeros(m, dtype)
    scratch = np.empty(a.size, dtype), np.empty(a.size), *Belief.empty(a.size, dtype)
    relaxation, bound = Relaxation(problem, variances=(1, 3)), None
    while not relaxation.exhausted:
        if bound is not problem.input:
            bound = problem.input
            prior, channel = bound.take(columns), problem.output.take(rows)
        x, x_var, sent, sent_var = state[0], state[1], state[2].copy(), state[3].copy()
        p, p_var, r, precision = np.zeros(m, dtype), np.zeros(m), np.zeros(n, dtype), np.zeros(n)
        _sum_by_rows(a, rows, sent, sent_var, p, p_var)
        shift, pull, stiffness = -np.sum(common * x), dtype.type(0), np.zeros(m)
        if common.any():
            z = problem.output(p + shift, p_var)
            pull, stiffness = z.s.sum(), np.maximum(z.s_var, 0)
        p += _epoch(
            a, rows, starts, order, prior.address, prior.table, channel.address, channel.table,
            problem.prior_moments[1], common, x, shift, pull, stiffness,
            sent, sent_var, p, p_var, r, precision, *scratch,
        )  # fmt: skip
        new, z = problem.bounded(problem.input(r, precision)), problem.output(p, p_var)
        current = Iterate.of_beliefs(new, r, precision, z, p, p_var, 1 - relaxation.step)
        # The beliefs about x and z agree only to first order, so z is held to its own last value.
        defect = problem.defect(x, x_var, state[4], current)
        yield current
        update = new.mean, new.var, sent, sent_var, z.mean
        state = relaxation.towards(state, update, defect)
    return GAVE_UP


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


@loop
def _sum_by_rows(
    a: Array, rows: Array, sent: Array, sent_var: Array, p: Array, p_var: Array
) -> None:
    for k in range(a.size):
        p[rows[k]] += a[k] * sent[k]
        p_var[rows[k]] += square(a[k]) * sent_var[k]


@loop
def _epoch(
    a: Array, rows: Array, starts: Array, order: Array, prior: int, prior_table: Array,
    channel: int, channel_table: Array, widest: Array, common: Array, x: Array, shift: Any,
    pull: Any, stiffness: Array, sent: Array, sent_var: Array, p: Array, p_var: Array, r: Array,
    precision: Array, center: Array, spread: Array, means: Array, reals: Array,
) -> Any:  # fmt: skip
    """`sent` holds each x's mean without the row that it is sent to; p sums them by rows.

    `shift` is -commonᵀx, and is returned. `pull` is Σ s, which follows p through `stiffness`, τs.
    """
    all_stiffness = stiffness.sum()
    for j in order:
        first, last = starts[j], starts[j + 1]
        for k in range(first, last):
            # Each row is asked at this x's own mean, with the variance of the other terms.
            total = p_var[rows[k]]
            center[k], spread[k] = (
                p[rows[k]] + shift,
                max(total - square(a[k]) * sent_var[k], 1e-13 * total),
            )
        call_kernel(channel, first, last, channel_table, center, spread, means, reals)
        r[j] = -common[j] * pull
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
