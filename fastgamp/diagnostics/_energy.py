"""The large-system-limit Bethe free energy."""

from typing import Any

import numpy as np

from fastgamp._families.base import SUM_PRODUCT
from fastgamp.diagnostics._inputs import solved_problems
from fastgamp.engine.problem import Problem
from fastgamp.result import Result, Whole


def free_energy(A: Any, y: Any, result: Result) -> Any:
    """The LSL-BFE, J_SP, with normalised densities, so that it approximates -log p(y).

    It is evaluated at the result's belief about x, with the belief about z that meets the
    constraints E z = A x and τp = S τx. The approximation holds where GAMP's does: on large
    matrices of independent entries. The lower value marks the better model.

    Parameters
    ----------
    A, y
        As given to `solve`.
    result : Result
        Of a sum-product solve.

    Returns
    -------
    float or ndarray
        In nats; one value for each column of y.

    Examples
    --------
    >>> import numpy as np
    >>> import fastgamp as fg
    >>> rng = np.random.default_rng(0)
    >>> sparse, noise = fg.priors.BernoulliGaussian(0.1), fg.channels.Gaussian(0.01)
    >>> A = rng.standard_normal((100, 200))
    >>> y = noise.sample(A @ sparse.sample(200, rng), rng)
    >>> def energy(prior):
    ...     return fg.diagnostics.free_energy(A, y, fg.solve(A, y, prior, noise))
    >>> energy(sparse) < energy(fg.priors.Gaussian(0, 0.1))
    True
    """
    energies = [_energy(*pair) for pair in solved_problems(A, y, result)]
    return np.array(energies) if result.is_of_several else energies[0]


def _energy(problem: Problem, result: Whole) -> float:
    if result.mode != SUM_PRODUCT or result.r is None:
        raise ValueError("the free energy is that of sum-product beliefs, which this result lacks")
    # A complex coordinate is two real ones, each with half the variance.
    half = 1.0 if problem.is_complex else 0.5
    precision = 1 / result.r_var
    x = problem.bounded(problem.input(result.r, precision))
    # D(b_x ‖ prior), from b_x = prior·exp(-|x - r|²/2τr)/Z.
    energy = -np.sum(x.log_z + half * precision * (x.var + np.abs(x.mean - result.r) ** 2))
    ax, p_var = problem.A.forward(x.mean, x.var)
    p = ax - result.s * p_var
    for _ in range(100):
        z = problem.output(p, p_var)
        slope = np.divide(z.var, p_var, out=np.ones_like(p_var), where=p_var > 0)
        step = np.where(slope > 1e-8, ax - z.mean, 0) / np.maximum(slope, 1e-8)
        if np.all(np.abs(step) <= 1e-6 * np.sqrt(p_var)):
            break
        p = p + step * np.minimum(1, 3 * np.sqrt(p_var) / np.maximum(np.abs(step), 1e-300))
    # D(b_z ‖ likelihood) + H_gauss, in which the entropies cancel.
    return float(energy - np.sum(z.log_z + half * p_var * np.abs(z.s) ** 2))
