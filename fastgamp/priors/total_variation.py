"""The total variation of a signal, an image or a volume."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fastgamp._families.base import MAX_SUM, POSITIVE, Parameter
from fastgamp.kernels.variation import Variation
from fastgamp.priors.shaped import Shaped


@dataclass(frozen=True, eq=False, repr=False)
class TotalVariation(Shaped):
    """f(x) = rate·Σ ‖∇x‖, with forward differences that do not wrap around. It is for max-sum.

    `residual` is the duality gap over the objective, so it bounds how far that is above its least.
    The default `tol` is 1e-4. As with `Laplace`, a complex problem needs ``Gaussian(2)`` to
    minimise ‖y - A x‖²/2 + f(x).

    Parameters
    ----------
    rate : float
    shape : int or tuple of int
        That of x, in any number of dimensions.

    Examples
    --------
    >>> import fastgamp as fg
    >>> fg.priors.TotalVariation(rate=1, shape=4).prox([0.0, 0.2, 3.0, 3.2], 1.0)[0]
    array([0.6, 0.6, 2.6, 2.6])
    """

    rate: Parameter
    shape: Any

    domains = {"rate": POSITIVE}
    tolerance = 1e-4

    def __post_init__(self) -> None:
        super().__post_init__()
        if np.ndim(self.rate) == 1:
            raise ValueError("rate of TotalVariation must be one number, not one for each entry")

    @property
    def is_convex(self) -> bool:
        return True

    def kernel(self, mode: str, is_complex: bool) -> Any:
        if mode != MAX_SUM:
            raise ValueError(
                "TotalVariation is a penalty, and needs mode='max-sum'. For sum-product, give a "
                "total-variation denoiser to Denoiser"
            )

    def bind(self, n: int, mode: str, is_complex: bool = False) -> Variation:
        self.check_size(n)
        self.kernel(mode, is_complex)
        return Variation(self.rate, self.shape, complex if is_complex else float)
