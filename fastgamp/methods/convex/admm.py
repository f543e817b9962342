"""Algorithm 3: the alternating direction method of multipliers.

With a general f_x the paper's x-step is as hard as the whole problem. So x has a copy that carries
f_x, with a multiplier g and a step c of its own, and the x-step is a ridge regression.
"""

import math

import numpy as np

from fastgamp._runtime.norms import norm, relative_to_smaller
from fastgamp.engine.anderson import Anderson
from fastgamp.engine.certificates.optimality import solved_at_start
from fastgamp.engine.problem import Iterate, Iterates, Problem
from fastgamp.methods.convex.balance import Balance, first_step
from fastgamp.operators.factors.ridge import ConjugateGradients, Spectrum
from fastgamp.options import ADMM


def iterate(problem: Problem, options: ADMM | None = None) -> Iterates:
    options, A = options or ADMM(), problem.A
    small = A.is_explicit and min(A.shape) <= 3000
    exact = options.x_step == "exact" or (options.x_step == "auto" and small)
    ridge = A.shared(Spectrum) if exact else ConjugateGradients(A)
    alpha = Balance(options.alpha or first_step(problem), fixed=options.alpha is not None)
    c, unit = Balance(alpha.step), np.sqrt(problem.metric)
    x, _, s = problem.start()
    yield from solved_at_start(problem, x)
    # The whole state is the pair of points at which the two proximal operators are taken.
    r, p = x + A.adjoint_times(s) / (c.step * problem.metric), A.times(x) - s / alpha.step
    anderson, plain, last_violation = Anderson(10), (r, p), math.inf
    while True:
        x = problem.input(r, c.step * problem.metric).mean
        out = problem.output(p, np.full(p.size, 1 / alpha.step))
        z, s, g = out.mean, out.s, c.step * unit * (r - x)
        if c.update(unit * x, g) | alpha.update(z, s):
            r, p = x + g / (c.step * unit), z - s / alpha.step
            anderson, last_violation = Anderson(10), math.inf

        # The x-step: minimise c·‖x' - (2x - r)‖² + alpha·‖A x' - (z + s/alpha)‖².
        ax = A.times(2 * x - r)
        u, bu = ridge.solve(c.step / alpha.step, 2 * z - p - ax, 1e-2)
        x_move, z_move = x - r + u / unit, ax + bu - z

        # The move vanishes exactly when z = A x and Aᴴs is a subgradient of f_x.
        weights = math.sqrt(c.step), math.sqrt(alpha.step)
        defect = np.concatenate([weights[0] * unit * x_move, weights[1] * z_move])
        violation = norm(defect)
        primal = math.hypot(weights[0] * norm(unit * x), weights[1] * norm(z))
        dual = math.hypot(norm(g) / weights[0], norm(s) / weights[1])
        yield Iterate(relative_to_smaller(violation, primal, dual), x, z=z, s=s)

        if violation > 1.2 * last_violation:
            # ADMM never increases the violation, so the extrapolation did: take it back.
            (r, p), anderson, last_violation = plain, Anderson(10), math.inf
        else:
            plain, last_violation = (r + x_move, p + z_move), violation
            r, p = anderson.extrapolate(defect, plain) if exact else plain
