"""A channel from a user's own likelihood."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fastgamp._families.base import MAX_SUM, SUM_PRODUCT, Parameter
from fastgamp._families.user import UserModel
from fastgamp._runtime.arrays import Array, as_floats
from fastgamp.channels.base import Channel
from fastgamp.kernels import custom
from fastgamp.kernels.block import BoundKernel

# The grid on which kinks are sought, in units of `scale`. Its odd values miss round junctions.
_PROBED_ROWS, _PROBED_LENGTHS = 12, np.array([0.137, 1.013, 7.31])
_PROBED_OFFSETS = np.linspace(-3.07, 3.11, 9)
_UNDERFLOW = -30.0


@dataclass(frozen=True, eq=False, repr=False)
class Custom(UserModel, Channel):
    """A real channel from ``log_density(y, z, *parameters)``, which Numba compiles.

    Moments come from adaptive quadrature, and the prox from a bracketed search. Both assume that
    the likelihood is bounded, and that every peak of the posterior lies uphill of p, of z = y or
    of one of the `points`. Kinks, jumps and the edges of the support need not be declared.

    Parameters
    ----------
    log_density : callable or None
        log p(y|z), of scalars. For learning it must be normalised over y. None if `closed_form`
        is given.
    params : dict, optional
        Names and values, scalar or per row, in the order that the functions take them.
        `learn` scales one that starts positive, and shifts any other.
    support, points, scale : optional
        As for `fastgamp.priors.Custom`, in z.
    convex : bool, optional
        Declares that -log_density is convex in z, so that max-sum can certify its minimum, and
        take Newton steps unless it finds a kink.
    closed_form : callable, optional
        ``closed_form(y, p, p_var, *parameters)`` gives the posterior mean and variance in place of
        quadrature. Learning and state evolution need a third value, log p(y).
    sampler : callable, optional
        ``sampler(z, rng, *parameters)``, in plain Python, for `sample`.
    labels : array_like or "additive", optional
        For state evolution: the values that y can take, or that y - z is independent of z.
    even : bool, optional
        Declares that z and -z are equally likely, which calls for a spectral start.

    Examples
    --------
    >>> import math
    >>> import fastgamp as fg
    >>> def cauchy(y, z, width):
    ...     return -math.log(math.pi * width * (1 + ((y - z) / width) ** 2))
    >>> fg.channels.Custom(cauchy, {"width": 0.1}).moments([1.0, 50.0], 0.0, 1.0)[0].round(2)
    array([0.91, 0.04])
    """

    labels: Any = None
    even: bool = False

    kernels = {SUM_PRODUCT: custom.channel_moments, MAX_SUM: custom.channel_prox}
    observes = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.labels is not None and not (isinstance(self.labels, str) and self.is_additive):
            object.__setattr__(self, "labels", tuple(as_floats(self.labels, "labels").ravel()))

    def bind(self, y: Array, mode: str, is_complex: bool = False) -> BoundKernel:
        kernel = self.kernel(mode, is_complex)
        if mode == SUM_PRODUCT and self.closed_form:
            return self.closed_kernel(y.size, [y])
        return self.numeric_kernel(kernel, y.size, [y])

    def draw(self, z: Array, rng: np.random.Generator) -> Array:
        return self.sampled(z, rng)

    def outcomes(self, p: Array, p_var: float) -> tuple[Array, Array]:
        if isinstance(self.labels, tuple):
            return np.array(self.labels), np.ones(len(self.labels))
        if self.labels is None:
            raise ValueError(f"state evolution needs the labels of {self!r}")
        return super().outcomes(p, p_var)

    def blur(self, p_var: float) -> float:
        return float(np.sqrt(p_var)) or self.scale

    @property
    def noise_var(self) -> Parameter:
        return (1e3 * self.scale) ** 2

    @property
    def is_additive(self) -> bool:  # type: ignore[override]
        return self.labels == "additive"

    @property
    def is_even(self) -> bool:  # type: ignore[override]
        return self.even

    @property
    def is_smooth(self) -> bool:
        return self.support == (-np.inf, np.inf)

    def is_smooth_for(self, y: Array) -> bool:
        """A kink or an edge holds the prox still over a range of p, which a grid of them finds."""
        if not self.is_smooth or self.log_density is None:
            return self.is_smooth
        rows = np.argsort(y)[np.linspace(0, y.size - 1, min(y.size, _PROBED_ROWS)).astype(int)]
        kernel = self.bind(y, MAX_SUM).take(rows)
        for length in self.scale * _PROBED_LENGTHS:
            for origin in (0 * y[rows], y[rows]):
                for offset in _PROBED_OFFSETS:
                    belief = kernel(origin + offset * length, np.full(rows.size, length**2))
                    # Far out, a density's own arithmetic may underflow and so look like an edge.
                    if np.any((belief.var == 0) & (belief.log_z > _UNDERFLOW)):
                        return False
        return True

    def best_log_z(self, y: Array) -> Parameter:
        return self.bind(y, MAX_SUM)(y, np.full(y.size, 1e12 * self.scale**2)).log_z
