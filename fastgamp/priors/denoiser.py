"""Any denoiser as the prior."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from fastgamp._families.base import SUM_PRODUCT
from fastgamp._runtime.arrays import Array, as_numbers
from fastgamp._runtime.checks import check_count
from fastgamp._runtime.norms import inner
from fastgamp.kernels.block import Belief
from fastgamp.kernels.coupled import CoupledKernel
from fastgamp.priors.shaped import Shaped

# The probe's size over the noise's. A smaller one would see jumps and single-precision rounding.
_STEP = 0.1
# Probes are taken until they cover this many entries, up to a limit.
_PROBED, _MOST_PROBES = 1024, 8


@dataclass(frozen=True, eq=False, repr=False)
class Denoiser(Shaped):
    """The prior that a function implies by how it removes white noise, for D-AMP and D-VAMP.

    `residual` is how far x still moves in an iteration, over its own estimated error, and the
    default `tol` is 0.03. `x_var` is that estimate, the same for every entry. Once x has settled,
    sigma is understated by 10% and then 20%, for as long as that lowers the error. If x does not
    settle, sigma is overstated instead.

    An `init` that is a result gives a warm start. An array sets only the size of x, where y holds
    nothing but signs; without one, that size is a root mean square of 0.5.

    Parameters
    ----------
    function : callable
        ``function(r, sigma)`` gets a new array of `shape`, which is x plus white noise of deviation
        sigma, and returns its estimate of x. In a complex problem r is complex, with E|noise|² =
        sigma². It is called up to twice an iteration, and should give one answer for one input.
    shape : int or tuple of int
    seed : int
        Of the random probe that measures the function's divergence.

    Examples
    --------
    >>> import numpy as np
    >>> import fastgamp as fg
    >>> from scipy.ndimage import gaussian_filter
    >>> x, A = np.outer(np.hanning(32), np.hanning(32)), fg.operators.dct((32, 32), keep=0.3)
    >>> prior = fg.priors.Denoiser(lambda r, sigma: gaussian_filter(r, 1.5), (32, 32))
    >>> result = fg.solve(A, A @ x, prior, fg.channels.Gaussian(0))
    >>> result.converged, bool(np.abs(result.x - x).max() < 0.05)
    (True, True)
    """

    function: Callable[[Array, float], Any]
    shape: Any
    seed: int = 0

    tolerance: ClassVar[float] = 0.03

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise TypeError(
                f"function must be callable as function(r, sigma), not {self.function!r}"
            )
        check_count("seed", self.seed, least=0)
        super().__post_init__()

    @property
    def name(self) -> str:
        return getattr(self.function, "__name__", type(self.function).__name__)

    def _shown(self) -> list[str]:
        return [self.name, f"shape={self.shape}"]

    def kernel(self, mode: str, is_complex: bool) -> Any:
        if mode != SUM_PRODUCT:
            raise ValueError("Denoiser has no objective to minimise; leave mode at 'sum-product'")

    def bind(self, n: int, mode: str, is_complex: bool = False) -> "Denoising":
        self.check_size(n)
        self.kernel(mode, is_complex)
        return Denoising(self, complex if is_complex else float)


class Denoising(CoupledKernel):
    """The function on flat vectors, with its answers checked."""

    def __init__(self, prior: Denoiser, dtype: type) -> None:
        super().__init__(dtype)
        self.prior, n, parts = prior, math.prod(prior.shape), self.dtype.itemsize // 8
        # The same probes each time, so that an iteration is one map, which can settle.
        count, rng = min(_MOST_PROBES, -(-_PROBED // n)), np.random.default_rng([prior.seed, 1])
        self.probes: Array = (rng.choice([-1.0, 1.0], (count, n * parts)) / math.sqrt(parts)).view(
            dtype
        )

    def denoised(self, r: Array, sigma: float) -> Array:
        shape, name = self.prior.shape, f"the denoiser {self.prior.name}"
        answer = self.prior.function(r.reshape(shape).copy(), sigma)
        if answer is None:
            raise TypeError(f"{name} returned None, but must return the denoised array")
        x = as_numbers(answer, f"what {name} returns")
        if x.shape != shape:
            raise ValueError(f"{name} returned shape {x.shape} for an input of shape {shape}")
        if x.dtype.kind == "c" and self.dtype.kind != "c":
            raise TypeError(f"{name} returned complex values, but A and y are real")
        if not (is_finite := np.isfinite(x)).all():
            where = list(map(int, np.unravel_index(is_finite.argmin(), shape)))
            raise ValueError(
                f"{name} returned NaN or infinity, first at {where}, for a finite input between "
                f"{r.real.min():.3g} and {r.real.max():.3g} with sigma={sigma:.3g}"
            )
        return np.array(x, self.dtype).ravel()

    def divergence(self, r: Array, sigma: float, x: Array) -> float:
        """The mean of ∂xⱼ/∂rⱼ, by random probes (Ramani, Blu and Unser, "Monte-Carlo SURE")."""
        step = _STEP * sigma
        slopes = [inner(b, self.denoised(r + step * b, sigma) - x) for b in self.probes]
        return float(np.mean(slopes)) / (step * r.size)

    def __call__(self, center: Array, spread: Array) -> Belief:
        belief, var = Belief.empty(center.size, self.dtype), float(np.mean(1 / spread))
        belief.mean[:] = x = self.denoised(center := center.astype(self.dtype), math.sqrt(var))
        belief.var[:], belief.log_z[:] = var * self.divergence(center, math.sqrt(var), x), np.nan
        return belief
