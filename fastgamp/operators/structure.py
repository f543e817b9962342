"""Judges, in a few passes, whether A behaves like a matrix of independent zero-mean entries."""

import math

import numpy as np

from fastgamp._runtime.arrays import Array
from fastgamp._runtime.norms import inner
from fastgamp.operators.base import Operator

# GAMP takes each sum over a row or a column to be Gaussian, which needs this many terms.
_FEWEST_TERMS, _SHORTEST_SIDE = 8, 20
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
    scale, rng = A.column_scale, np.random.default_rng(0)
    m, n = A.shape[0], int(np.count_nonzero(scale))
    if A.entries < _FEWEST_TERMS * max(m, n) or min(m, n) < _SHORTEST_SIDE:
        return "A has few entries in a row or a column"
    if n == 0:
        return ""
    probes = min(8, math.ceil(2000 / min(m, n)))
    second = fourth = 0.0
    for _ in range(probes):
        vector: Array = (rng.choice([-1.0, 1.0], scale.size) * (scale > 0)).astype(A.wide_type)
        sizes = []
        for _ in range(2):
            out = A.normal_sweep(scale * vector, scale**2)
            vector = -scale * out.gradient - vector
            sizes.append(inner(vector, vector) / (n * probes))
        second, fourth = second + sizes[0], fourth + sizes[1]
    kappa_2, kappa_4 = np.sum(out.p_var**2) / n, np.sum(out.p_var**4) / n
    second, fourth = second / kappa_2, fourth / (kappa_4 + 2 * kappa_2**2)
    sampling_error = math.sqrt((4 / n + 2 / m) / probes)
    if second > 1.1 + 3 * sampling_error or fourth > 1.3 + 7 * sampling_error:
        return "the columns of A are correlated or have a common mean"
    # κ₂ also counts each column with itself, which is negligible only in a dense matrix.
    if second < 0.8 - 3 * sampling_error and not A.is_sparse:
        return "the rows or columns of A are nearly orthogonal"
    return ""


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
