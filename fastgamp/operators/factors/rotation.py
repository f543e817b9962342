"""A = U·R, where U has orthonormal columns and the rows of R are orthogonal."""

import numpy as np

from fastgamp._runtime.arrays import Array, quotient
from fastgamp.operators.base import Operator
from fastgamp.operators.dense.matrix import Dense
from fastgamp.operators.factors.gram import Panels
from fastgamp.operators.factors.ridge import Spectrum


class Rotation:
    """The rotation is that of A with unit-norm columns, so it ignores the units of x."""

    def __init__(self, A: Operator) -> None:
        self.A, self.spectrum = A, A.shared(Spectrum)
        vectors, self.singular = self.spectrum.vectors.matrix, np.sqrt(self.spectrum.values)
        if self.spectrum.is_wide:
            rotated: Array = np.empty((len(vectors), A.shape[1]), A.wide_type)
            for span, panel in Panels(A):
                rotated[:, span] = vectors @ panel
        else:
            rotated = vectors * self.singular[:, None]
            rotated *= np.sqrt(A.column_energy)
        self.matrix = Dense(rotated)

    def rotate(self, z: Array) -> Array:
        """Uᴴz."""
        if self.spectrum.is_wide:
            return self.spectrum.vectors.times(z)
        gradient = self.A.column_scale * self.A.adjoint_times(z)
        return quotient(self.spectrum.vectors.times(gradient), self.singular)

    def restore(self, rotated: Array) -> Array:
        """U·rotated."""
        if self.spectrum.is_wide:
            return self.spectrum.vectors.adjoint_times(rotated)
        x = self.spectrum.vectors.adjoint_times(quotient(rotated, self.singular))
        return self.A.times(self.A.column_scale * x)
