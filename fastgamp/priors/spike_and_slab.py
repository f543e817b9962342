"""What the priors with a point mass at 0 share."""

from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from fastgamp._families.base import Parameter
from fastgamp._runtime.arrays import Array, as_numbers
from fastgamp.priors.base import Prior

INCLUSION = "inclusion"
"""The mode of the kernel whose mean is P(x ≠ 0)."""


def by_coordinate(prior: Prior, function: Callable[..., Array], r: Any, r_var: Any) -> Array:
    """Apply a function whose last axis runs over coordinates to a result, whose first does."""
    r, r_var = np.broadcast_arrays(as_numbers(r, "r"), as_numbers(r_var, "r_var"))
    if r.ndim == 2 and any(value.shape == r.shape[:1] for value in prior.per_coordinate().values()):
        return function(r.T, r_var.T).T
    return function(r, r_var)


class SpikeAndSlab(Prior):
    mean: Parameter
    var: Parameter
    why_no_prox: ClassVar[str] = "a prior with a point mass has its mode there whatever the data"

    @property
    def has_mass_at_zero(self) -> bool:
        return True

    def landmarks(self) -> Array:
        return np.array([0.0, self.mean])

    def inclusion_probability(self, r: ArrayLike, r_var: ArrayLike) -> Array:
        """P(x ≠ 0) given r = x + N(0, r_var).

        Parameters
        ----------
        r, r_var : array_like
            Usually ``result.r`` and ``result.r_var``, of shape (n,) or (n, k). Parameters per
            coordinate then apply to the rows.

        Returns
        -------
        ndarray

        Examples
        --------
        >>> import fastgamp as fg
        >>> fg.priors.BernoulliGaussian(0.1).inclusion_probability([0.0, 1.0], 0.01).round(2)
        array([0.01, 1.  ])
        """
        return by_coordinate(self, self.inclusion, r, r_var)

    def inclusion(self, r: Array, r_var: Array) -> Array:
        return self._evaluate(r, r_var, INCLUSION)[0].real * (
            np.not_equal(self.var, 0) | (self.mean != 0)
        )
