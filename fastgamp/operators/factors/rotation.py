"""A = U·R, where U has orthonormal columns and the rows of R are orthogonal."""

import numpy as np

from fastgamp._runtime.arrays import Array
from fastgamp.operators.base import Operator
from fastgamp.operators.dense.matrix import Dense
from fastgamp.operators.factors.gram import Panels
from fastgamp.operators.factors.ridge import Spectrum
from fastgamp.operators.repeated import Repeated


def rotated_matrix(A: Operator) -> Operator:
    """R. The rotation is that of A with unit-norm columns, so it ignores the units of x."""
    if A.copies > 1:
        return Repeated(A.of_one_column.shared(rotated_matrix), A.copies)
    spectrum = A.shared(Spectrum)
    vectors = spectrum.vectors.matrix
    if not spectrum.is_wide:
        rotated: Array = vectors * np.sqrt(spectrum.values)[:, None]
        rotated *= np.sqrt(A.column_energy)
        return Dense(rotated)
    rotated = np.empty((len(vectors), A.shape[1]), A.wide_type)
    for span, panel in Panels(A):
        rotated[:, span] = vectors @ panel
    return Dense(rotated)
