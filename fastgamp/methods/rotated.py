"""GAMP on UᴴA, whose rows are orthogonal (Guo and Xi's AMP with a unitary transformation).

A rotation keeps only white Gaussian noise separable. So the channel enters through Gaussian sites
of one variance, as in VAMP, while x keeps a variance for every coordinate.
"""

from typing import NamedTuple

import numpy as np

from fastgamp._runtime.arrays import Array
from fastgamp._runtime.calls import Calls, call
from fastgamp._runtime.compile import inner_loop
from fastgamp._runtime.norms import copy, total
from fastgamp.channels import Gaussian
from fastgamp.engine.model import Damping, Method, Model, input_step
from fastgamp.engine.problem import Problem
from fastgamp.methods import costs
from fastgamp.methods.sites import channel_cavity, channel_sites
from fastgamp.operators.factors.gram import check_fits
from fastgamp.operators.factors.ridge import Basis, Spectrum, restore, rotate
from fastgamp.operators.factors.rotation import rotated_matrix
from fastgamp.operators.products import SWEEP, Products, products, sweep

_FIRST_STEP = 0.9


class State(NamedTuple):
    x: Array
    s: Array
    """In the rotated rows."""
    p: Array
    x_var: Array
    p_var: Array


class Rotation(NamedTuple):
    basis: Basis
    matrix: Products
    noise: Array
    """The table of the rotated rows' Gaussian channel: y, in two rows if complex, then its var."""
    z_mean: Array
    z_var: Array
    y: Array
    """z_mean, rotated."""


def start(problem: Problem) -> Method:
    A, dtype, calls, m = problem.A, problem.dtype, Calls(), problem.y.size
    check_fits(A, "method='rotated'", costs.of("rotated", A.of_one_column).memory)
    basis, matrix = A.shared(Spectrum).basis(calls, dtype), A.shared(rotated_matrix)
    noise = Gaussian().bind(np.zeros(matrix.shape[0], dtype), problem.mode, problem.is_complex)
    rotated = products(matrix, calls, dtype, SWEEP, kernel=noise)
    y, rotated_s = np.empty((2, matrix.shape[0]), dtype)
    rotation = Rotation(basis, rotated, noise.table, np.empty(m, dtype), np.empty(m), y)
    x, x_var, s = problem.start()
    rotate(basis, s, rotated_s)
    ax, p_var = A.forward(x, x_var)
    p_var = np.full(m, p_var.mean())
    state = State(x, rotated_s, ax - s * p_var, x_var, p_var)

    def tools(_: Problem, own: Calls) -> Rotation:
        own.keep(calls)
        return rotation

    return Method(state, step, (), Damping(2, _FIRST_STEP, costly=True), tools)


@inner_loop
def step(model: Model, rotation: Rotation, state: State, new: State) -> None:
    (basis, matrix, noise, z_mean, z_var, y), channel, m = rotation, model.channel, state.p.size
    copy(state.p, channel.center)
    copy(state.p_var, channel.spread)
    call(channel.step)
    channel_sites(channel.means, channel.reals, state.p_var, True, z_mean, z_var)
    rotate(basis, z_mean, y)
    for k in range(y.size):
        noise[-2, k] = y[k].imag
        noise[0, k], noise[-1, k] = y[k].real, z_var[0] if z_var[0] < np.inf else 1.0
    ax, gradient, precision = sweep(matrix, state.x, state.x_var, state.s, 0.0)
    x, x_var = input_step(model, state.x, gradient, precision)
    copy(x, new.x)
    copy(x_var, new.x_var)
    copy(matrix.channel.means[1], new.s)
    restore(basis, ax, model.fit)
    # Rows beyond the rank of A are 0, so their sites keep all of their variance.
    share = (m - y.size + z_var[0] * total(matrix.channel.reals[2])) / m
    z = new.p
    restore(basis, matrix.channel.means[0], z)
    for i in range(m):
        new.p[i], new.p_var[i] = channel_cavity(z_mean[i], z_var[i], z_mean[i] - z[i], share)
    copy(new.p, channel.center)
    copy(new.p_var, channel.spread)
    call(channel.step)
