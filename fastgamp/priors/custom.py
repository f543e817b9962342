"""A prior from a user's own density."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fastgamp._families.base import MAX_SUM, SUM_PRODUCT
from fastgamp._families.user import UserModel
from fastgamp._runtime.arrays import Array
from fastgamp.kernels import custom
from fastgamp.kernels.block import BoundKernel
from fastgamp.priors.base import Prior


@dataclass(frozen=True, eq=False, repr=False)
class Custom(UserModel, Prior):
    """A real prior from ``log_density(x, *parameters)``, which Numba compiles.

    Moments come from adaptive quadrature, and the prox from a bracketed search. Both assume that
    the density is bounded, and that every peak of the posterior lies uphill of r, of 0 or of one
    of the `points`. Kinks, jumps and the edges of the support need not be declared.

    Parameters
    ----------
    log_density : callable or None
        Of scalars, up to a constant, and -inf outside the support. None if `closed_form` is given.
    params : dict, optional
        Names and values, scalar or per coordinate, in the order that the functions take them.
        `learn` scales one that starts positive, and shifts any other.
    support : (float, float), optional
    points : sequence of float, optional
        Peaks and kinks. Listing a kink saves time, and lets max-sum land on it exactly.
    scale : float, optional
        Roughly the length on which the density changes. A factor of 100 does not matter.
    convex : bool, optional
        Declares that -log_density is convex, so that max-sum can certify its minimum.
    closed_form : callable, optional
        ``closed_form(r, r_var, *parameters)`` gives the posterior mean and variance in place of
        quadrature. Learning and state evolution need a third value, log p(r).
    sampler : callable, optional
        ``sampler(n, rng, *parameters)``, in plain Python, for `sample`.

    Examples
    --------
    >>> import math
    >>> import fastgamp as fg
    >>> def student(x, dof):
    ...     return -0.5 * (dof + 1) * math.log1p(x * x / dof)
    >>> fg.priors.Custom(student, {"dof": 3.0}).moments([0.5, 20.0], 1.0)[0].round(2)
    array([ 0.26, 19.8 ])
    """

    kernels = {SUM_PRODUCT: custom.prior_moments, MAX_SUM: custom.prior_prox}

    @cached_property
    def _own(self) -> tuple[Array, Array, Array]:
        """The prior's mean, variance and log mass, once for all coordinates if they are alike."""
        size = max((value.size for value in self.per_coordinate().values()), default=1)
        self.check_size(size)
        if self.log_density is None:
            kernel, precision = self.closed_kernel(size, []), 1e-12 / self.scale**2
        else:
            kernel, precision = self.numeric_kernel(custom.prior_moments, size, []), 0.0
        belief = kernel(np.zeros(size), np.full(size, precision))
        if np.isnan(belief.mean).any():
            raise ValueError(
                f"{self!r} has no finite value near 0 or its points: check the function, or give "
                "its support, points or scale"
            )
        return belief.mean, belief.var, belief.log_z

    def mean_and_var(self, n: int, is_complex: bool = False) -> tuple[Array, Array]:
        return np.full(n, self._own[0]), np.full(n, self._own[1])

    def bind(self, n: int, mode: str, is_complex: bool = False) -> BoundKernel:
        kernel = self.kernel(mode, is_complex)
        if mode == SUM_PRODUCT and self.closed_form:
            return self.closed_kernel(n, [])
        log_mass = self._own[2]
        return self.numeric_kernel(kernel, n, [], log_mass if log_mass.size > 1 else log_mass[0])

    def draw(self, n: int, rng: np.random.Generator, is_complex: bool) -> Array:
        return self.sampled(n, rng)
