"""A start for channels that cannot tell z from -z, where x = 0 is a fixed point of every method."""

import numpy as np
from scipy.sparse.linalg import ArpackError, LinearOperator, eigsh

from fastgamp._families.base import standard_noise
from fastgamp._runtime.arrays import Array
from fastgamp._runtime.norms import inner
from fastgamp.kernels.block import BoundKernel
from fastgamp.operators.base import Operator


def spectral_start(A: Operator, channel: BoundKernel, mean: Array, var: Array, seed: int) -> Array:
    """An x that holds half of the prior's variance `var`, along the direction that y favours.

    That is the leading eigenvector of Aᴴ·diag(weights)·A, with the weights of Mondelli and
    Montanari, "Fundamental limits of weak recovery with applications to phase retrieval".
    Seeds after 0 add more and more chance, for restarts.
    """
    (m, n), dtype, scale = A.shape, channel.dtype, A.column_scale
    p_var = A.forward(np.zeros(n, dtype), var)[1]
    typical = np.full(m, p_var.mean())
    size = channel(np.zeros(m, dtype), typical).var / np.where(p_var > 0, p_var, np.inf)
    size /= size.mean() or 1.0
    margin = np.sqrt(m / n * (1 if dtype.kind == "c" else 2)) - 1
    weights = (size - 1) / (size + max(margin, 0.3)) * (p_var > 0)

    def weighted(v: Array) -> Array:
        return scale * A.adjoint_times(weights * A.times(scale * v.ravel()))

    chance = standard_noise(n, np.random.default_rng(seed), dtype.kind == "c") / np.sqrt(n)
    try:
        operator = LinearOperator((n, n), weighted, dtype=dtype)
        lead = eigsh(operator, 1, which="LA", v0=chance, tol=0.02)[1][:, 0] if n > 2 else chance
    except ArpackError:
        lead = chance
    x = scale * (lead + 0.5 * seed * chance)
    # Only the prior's mean can tell the sign, or the phase.
    x *= np.sign(np.sum(x.conj() * mean / scale.clip(1e-150) ** 2)) or 1
    ax = A.times(x)
    return x * np.sqrt(0.5 * p_var.sum() / (inner(ax, ax) or np.inf))


def facing_y(A: Operator, channel: BoundKernel, x: Array, var: Array) -> Array:
    """x with the sign, or the phase, that is favoured by the rows which can tell."""
    ax, p_var = A.forward(x, var)
    lean = np.sum(ax.conj() * channel(np.zeros_like(ax), p_var).s)
    return x * (lean / abs(lean)) if abs(lean) > 0 else x
