"""Swept GAMP: the input step takes one coordinate at a time, and s follows each of them.

It has GAMP's fixed points and reaches them on many matrices where GAMP diverges (Manoel, Krzakala,
Tramel and Zdeborová, "Sparse estimation with the swept approximated message-passing algorithm").
Here the channel is linearised once per sweep, so an entry of A costs two multiplications.
"""

import numpy as np

from fastgamp.engine.damping import GAVE_UP, Relaxation, State
from fastgamp.engine.problem import Iterate, Iterates, Problem
from fastgamp.kernels.block import Belief
from fastgamp.operators.columns.loops import epoch
from fastgamp.operators.factors.gram import check_fits


def iterate(problem: Problem) -> Iterates:
    check_fits(problem.A, "method='swept'", problem.A.column_store_bytes)
    store = problem.A.column_store()
    state: State = problem.start()
    # A fixed order makes an iteration one map; shuffling it separates correlated neighbours.
    order = np.random.default_rng(0).permutation(problem.A.shape[1])
    relaxation = Relaxation(problem, variances=(1,))
    while not relaxation.exhausted:
        x, x_var, s = state
        out = yield from problem.sweep(x, x_var, s)
        z, prior = out.belief, problem.input
        precision = problem.usable(out.gradient, out.precision, z.s_var)
        s, r, new = z.s.copy(), np.empty_like(x), Belief.empty(x.size, x.dtype)
        epoch(store, order, x, s, np.abs(z.s_var), precision, prior.address, prior.table, r, *new)
        new = problem.bounded(new)

        current = Iterate.of_beliefs(new, r, precision, z, out.p, out.p_var, 1 - relaxation.step)
        defect = problem.defect(x, x_var, out.ax, current)
        yield current
        state = relaxation.towards(state, (new.mean, new.var, s), defect)
    return GAVE_UP
