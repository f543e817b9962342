"""The magnitude channel of phase retrieval."""

from dataclasses import dataclass

import numpy as np

from fastgamp._families.base import MAX_SUM, NON_NEGATIVE, SUM_PRODUCT, Parameter, standard_noise
from fastgamp._runtime.arrays import Array, require
from fastgamp.channels.base import Channel
from fastgamp.kernels import magnitude
from fastgamp.kernels.grids import spanning_rule


@dataclass(frozen=True, eq=False, repr=False)
class Magnitude(Channel):
    """y = |z + N(0, var)|. x can be known only up to a sign, or a phase.

    `solve` breaks that symmetry with a seeded spectral start. The problem is complex if A or a
    parameter of the prior is, such as ``mean=0j``.

    Parameters
    ----------
    var : float or array_like
        The noise variance. A y that noise could have left just below 0 counts as its size.

    Examples
    --------
    >>> import fastgamp as fg
    >>> fg.channels.Magnitude(var=0).prox(2.0, [-0.5, 3.0], 1.0)[0]
    array([-2.,  2.])
    """

    var: Parameter = 1.0

    domains = {"var": NON_NEGATIVE}
    kernels = {SUM_PRODUCT: magnitude.moments, MAX_SUM: magnitude.prox}
    complex_kernels = {SUM_PRODUCT: magnitude.complex_moments, MAX_SUM: magnitude.complex_prox}
    is_even = True

    @property
    def is_convex(self) -> bool:
        return False

    def observed(self, y: Array, is_complex: bool) -> list[Parameter]:
        if y.ndim == 1:
            self.check_size(y.size)
        valid = (y.imag == 0) & (y.real >= -6 * np.sqrt(self.var))
        require(valid, y, "y", "must hold magnitudes, which are real and not negative")
        return [np.abs(y)]

    def outcomes(self, p: Array, p_var: float) -> tuple[Array, Array]:
        reach = 8 * self.blur(p_var)
        return spanning_rule(np.maximum(np.abs(p) - reach, 0), np.abs(p) + reach)

    def draw(self, z: Array, rng: np.random.Generator) -> Array:
        return np.abs(z + np.sqrt(self.var) * standard_noise(z.shape, rng, np.iscomplexobj(z)))

    @property
    def is_smooth(self) -> bool:
        return bool(np.all(self.var > 0))
