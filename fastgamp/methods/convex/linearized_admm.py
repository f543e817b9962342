"""The inexact ADMM, at one pass over A per iteration. With θ = 0 it is GAMP at fixed variances."""

import numpy as np

from fastgamp._runtime.norms import norm, relative, relative_to_smaller
from fastgamp.engine.certificates.optimality import solved_at_start
from fastgamp.engine.problem import Iterate, Iterates, Problem
from fastgamp.methods.convex.balance import Balance, first_step
from fastgamp.operators.factors.ridge import lanczos
from fastgamp.options import LinearizedADMM


def iterate(problem: Problem, options: LinearizedADMM | None = None) -> Iterates:
    options, A = options or LinearizedADMM(), problem.A
    x, _, s = problem.start()
    yield from solved_at_start(problem, x)
    fixed = bool(options.alpha or options.c)
    metric = np.ones(x.size) if fixed else problem.metric
    unit = np.sqrt(metric)
    if options.alpha and options.c:
        bound = options.c / options.alpha
    else:
        probe = np.random.default_rng(0).standard_normal(x.size).astype(x.dtype)
        # Lanczos approaches ‖A‖² from below, hence the margin.
        bound = 1.1 * lanczos(A, 1 / unit, probe, 12)[0].max() or 1.0
    first = options.alpha or (options.c / bound if options.c else first_step(problem) / bound**0.5)
    alpha = Balance(first, fixed)
    no_var, previous, subgradient = np.zeros(x.size), None, None
    while True:
        # The z-step and the update of s are GAMP's output step with τp = 1/alpha.
        out = A.sweep(x, no_var, s, problem.output, extra_var=1 / alpha.step)
        z, s, gradient = out.belief.mean, out.belief.s, out.gradient
        if subgradient is not None:
            sizes = norm(s) * bound**0.5, alpha.step * bound * norm(unit * x)
            stationarity = relative_to_smaller(norm((gradient - subgradient) / unit), *sizes)
            residual = max(stationarity, relative(norm(z - out.ax), norm(z)))
            yield Iterate(residual, x, z=z, s=s)

        pull = gradient if previous is None else gradient + options.theta * (gradient - previous)
        alpha.update(unit * x * bound**0.5, s)
        precision = alpha.step * bound * metric
        r, new = problem.input_step(x, pull, precision)
        x, subgradient, previous = new.mean, precision * (r - new.mean), gradient
