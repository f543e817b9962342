"""What the priors with a point mass at 0 share."""

from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike

from fastgamp._arrays import Array
from fastgamp._model import Parameter
from fastgamp.priors.base import Prior

INCLUSION = "inclusion"
"""The mode of the kernel whose mean is P(x ≠ 0)."""


class SpikeAndSlab(Prior):
    mean: Parameter
    why_no_prox: ClassVar[str] = "a prior with a point mass has its mode there whatever the data"

    def landmarks(self) -> Array:
        return np.array([0.0, self.mean])

    def inclusion_probability(self, r: ArrayLike, r_var: ArrayLike) -> Array:
        """P(x ≠ 0) given r = x + N(0, r_var).

        Parameters
        ----------
        r, r_var : array_like
            Usually ``result.r`` and ``result.r_var``.

        Returns
        -------
        ndarray

        Examples
        --------
        >>> import fastgamp as fg
        >>> fg.priors.BernoulliGaussian(0.1).inclusion_probability([0.0, 1.0], 0.01).round(2)
        array([0.01, 1.  ])
        """
        return self._evaluate(r, r_var, INCLUSION)[0].real
