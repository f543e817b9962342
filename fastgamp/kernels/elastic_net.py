"""The elastic net, f = l1·|x| + l2·x²/2: a Laplace prior times a Gaussian."""

from fastgamp._runtime.compile import inlined, scalar
from fastgamp.kernels import laplace


@inlined
def prox(r: float, precision: float, l1: float, l2: float) -> tuple[float, float, float]:
    shrink = precision / (precision + l2) if l2 > 0.0 else 1.0
    x, x_var, value = laplace.prox(shrink * r, precision + l2, l1)
    return x, x_var, value - 0.5 * l2 * shrink * r * r


@scalar
def moments(r: float, precision: float, l1: float, l2: float) -> tuple[float, float, float]:
    if l2 == 0.0:
        return laplace.moments(r, precision, l1)
    shrink = precision / (precision + l2)
    x, x_var, log_mass = laplace.unnormalised_moments(shrink * r, precision + l2, l1)
    normaliser = laplace.unnormalised_moments(0.0, l2, l1)[2]
    return x, x_var, log_mass - 0.5 * l2 * shrink * r * r - normaliser
