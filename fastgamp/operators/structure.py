"""Judges, in a few passes, whether A behaves like a matrix of independent zero-mean entries."""

import math
from typing import Any, NamedTuple

import numpy as np
from numba import uint64

from fastgamp._runtime.arrays import Array
from fastgamp._runtime.calls import Calls
from fastgamp._runtime.compile import inlined, loop
from fastgamp._runtime.norms import fill, inner
from fastgamp.kernels.draws import scrambled
from fastgamp.operators.base import Operator
from fastgamp.operators.derived import echo
from fastgamp.operators.products import SWEEP, Products, products, sweep

# GAMP takes each sum over a row or a column to be Gaussian, which needs this many terms.
_FEWEST_TERMS, _SHORTEST_SIDE = 8, 20
# Probes are taken until they cover this many entries of the shorter side.
_PROBED, _MOST_PROBES = 2000, 8
# The bounds on the two means, over their values for independent entries.
_LEAST_SECOND, _SECOND, _FOURTH = 0.8, 1.1, 1.3
FAULTS = (
    "",
    "the columns of A are correlated or have a common mean",
    "the rows or columns of A are nearly orthogonal",
    "A has few entries in a row or a column",
)
CORRELATED, ORTHOGONAL = FAULTS[1:3]
_SAMPLED_COLUMNS = 12
# A correlation is local if it is this strong, and its square this many times the column's mean.
_STRONG_CORRELATION, _STANDS_OUT = 0.3, 25
# The ratio between two columns' interference at which one variance no longer serves both.
_UNEVEN = 2.5


def dependence(A: Operator) -> str:
    """What is wrong with A from GAMP's point of view, or "" if nothing is.

    Let C hold the correlations between distinct columns. Random probes estimate the mean of C's
    eigenvalues squared and to the fourth power. For independent entries those are κ₂ and
    κ₄ + 2κ₂², where κₖ sums the k-th powers of the normalised rows' energies, over n.
    """
    calls = Calls()
    return FAULTS[judge(probe(A, calls), A.column_energy)]


class Probe(NamedTuple):
    normal: Products
    """Its sweep multiplies by -AᴴA."""
    vector: Array
    scale: Array
    entries: int
    is_sparse: bool


def probe(A: Operator, calls: Calls, rough: Any = None) -> Probe:
    (m, n), dtype = A.shape, A.wide_type
    normal = products(A, calls, dtype, SWEEP, kernel=echo(m, dtype), rough=rough)
    return Probe(normal, np.empty(n, dtype), np.empty(n), int(A.entries), A.is_sparse)


@loop
def judge(tools: Probe, energy: Array) -> int:
    """The index of the fault."""
    A, vector, scale, entries, is_sparse = tools
    m, n, squares = A.s.size, 0, A.x_var
    for j in range(scale.size):
        n, squares[j] = n + (energy[j] > 0.0), 1.0 / energy[j] if energy[j] > 0.0 else 0.0
        scale[j] = math.sqrt(squares[j])
    if entries < _FEWEST_TERMS * max(m, n) or min(m, n) < _SHORTEST_SIDE:
        return 3
    probes = min(_MOST_PROBES, math.ceil(_PROBED / min(m, n)))
    once = twice = second = fourth = 0.0
    for k in range(probes):
        for j in range(scale.size):
            vector[j] = _random_sign(k * scale.size + j) * (scale[j] > 0.0)
        for power in range(2):
            for j in range(scale.size):
                A.x[j] = scale[j] * vector[j]
            fill(A.s, 0.0)
            gradient = sweep(A, A.x, squares, A.s, 0.0)[1]
            for j in range(scale.size):
                vector[j] = -scale[j] * gradient[j] - vector[j]
            size = inner(vector, vector) / n
            once, twice = (once, twice + size) if power else (once + size, twice)
        kappa_2 = kappa_4 = 0.0
        for row in A.channel.spread:
            kappa_2, kappa_4 = kappa_2 + row * row / n, kappa_4 + (row * row) ** 2 / n
        second = once / ((k + 1) * kappa_2)
        fourth = twice / ((k + 1) * (kappa_4 + 2 * kappa_2**2))
        # Most matrices that pass do so without the allowance for sampling, and need no more probes.
        if 4 * (k + 1) >= probes and _LEAST_SECOND < second < _SECOND and fourth < _FOURTH:
            return 0
    sampling_error = math.sqrt((4 / n + 2 / m) / probes)
    if second > _SECOND + 3 * sampling_error or fourth > _FOURTH + 7 * sampling_error:
        return 1
    # κ₂ also counts each column with itself, which is negligible only in a dense matrix.
    return 2 if second < _LEAST_SECOND - 3 * sampling_error and not is_sparse else 0


@inlined
def _random_sign(index: int) -> float:
    return 1.0 if scrambled(index + 1) >> uint64(63) else -1.0


def locality(A: Operator) -> str:
    """What is wrong with A from VAMP's point of view, or "" if nothing is.

    VAMP gives all coordinates one variance, and takes each one's interference to come from many
    others. A sample of the columns' correlations shows a blur, a mask or a low-pass filter.
    """
    scale, seen = A.column_scale, np.flatnonzero(A.column_scale)
    peaks, energies = [0.0], [1.0] * (not seen.size)
    for j in np.random.default_rng(0).permutation(seen)[:_SAMPLED_COLUMNS]:
        unit: Array = np.zeros(scale.size, A.wide_type)
        unit[j] = 1.0
        product = np.abs(scale * A.normal_times(unit)[1])
        product /= product[j] or 1.0
        energies.append(energy := inner(product, product))
        product[j] = 0.0
        stands_out = product.max() ** 2 > _STANDS_OUT * energy / seen.size
        peaks.append(product.max() * stands_out)
    if np.quantile(peaks, 0.75) > _STRONG_CORRELATION:
        return "each column of A is much like a few others, as under a blur or a mask"
    if max(energies) > _UNEVEN * min(energies):
        return "A measures some coordinates far better than others"
    return ""
