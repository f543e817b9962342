"""GAMP on UᴴA, whose rows are orthogonal (Guo and Xi's AMP with a unitary transformation).

A rotation keeps only white Gaussian noise separable. So the channel enters through Gaussian sites
of one variance, as in VAMP, while x keeps a variance for every coordinate.
"""

import numpy as np

from fastgamp.channels import Gaussian
from fastgamp.engine.damping import GAVE_UP, Relaxation, State
from fastgamp.engine.problem import Iterate, Iterates, Problem
from fastgamp.methods import costs
from fastgamp.methods.sites import channel_cavities, channel_sites
from fastgamp.operators.factors.gram import check_fits
from fastgamp.operators.factors.rotation import Rotation


def iterate(problem: Problem) -> Iterates:
    check_fits(problem.A, "method='rotated'", costs.of("rotated", problem.A).memory)
    rotation, m = problem.A.shared(Rotation), problem.y.size
    x, x_var, s = problem.start()
    ax, p_var = problem.A.forward(x, x_var)
    p_var = np.full(m, p_var.mean())
    state: State = x, x_var, rotation.rotate(s), ax - s * p_var, p_var
    relaxation = Relaxation(problem, variances=(1, 4), step=0.9, costly=True)
    while not relaxation.exhausted:
        x, x_var, s, p, p_var = state
        z_mean, z_var = channel_sites(problem.output(p, p_var), p_var, uniform=True)
        noise = Gaussian(z_var[0]) if np.isfinite(z_var[0]) else Gaussian()
        kernel = noise.bind(rotation.rotate(z_mean), problem.mode, problem.is_complex)
        out = rotation.matrix.sweep(x, x_var, s, kernel)
        r, new = problem.input_step(x, out.gradient, out.precision)

        # Rows beyond the rank of A are 0, so their sites keep all of their variance.
        share = (m - s.size + z_var[0] * out.belief.s_var.sum()) / m
        misfit = z_mean - rotation.restore(out.belief.mean)
        p, p_var = channel_cavities(z_mean, z_var, misfit, share)
        z = problem.output(p, p_var)
        current = Iterate.of_beliefs(new, r, out.precision, z, p, p_var, 1 - relaxation.step)
        defect = problem.defect(x, x_var, rotation.restore(out.ax), current)
        yield current
        state = relaxation.towards(state, (new.mean, new.var, out.belief.s, p, p_var), defect)
    return GAVE_UP
