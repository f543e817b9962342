"""The circular Laplace prior, f = rate·|x| for complex x."""

import math

from fastgamp._runtime.compile import inlined, scalar
from fastgamp.kernels import laplace
from fastgamp.kernels.adaptive import peak_moments
from fastgamp.kernels.bessel import von_mises
from fastgamp.kernels.mixing import Input
from fastgamp.kernels.special import exp, log
from fastgamp.kernels.uniform import complex_flat_moments


@inlined
def prox(r: complex, precision: float, rate: float) -> Input:
    """Minimises rate·|x| + precision·|x - r|², so the threshold is rate·r_var/2."""
    size, _, value = laplace.prox(abs(r), 2.0 * precision, rate)
    kept = size / abs(r) if size > 0.0 else 1.0 * (rate == 0.0)
    return r * kept, 0.5 * (1.0 + kept) / precision if kept > 0.0 else 0.0, value


@scalar
def _log_weight(t: float, arguments: tuple[float, float, float, float, float, bool]) -> float:
    """Of the radius center + t, and with `lacking`, of that times radius·(1 - E cos)."""
    center, shift, size, precision, rate, lacking = arguments
    radius = max(center + t, 0.0)
    scaled, _, lack = von_mises(2.0 * precision * size * radius)
    factor = radius * scaled * (radius * lack if lacking else 1.0)
    return log(factor) - t * (rate + precision * (t + 2.0 * shift))


@scalar
def moments(r: complex, precision: float, rate: float) -> Input:
    if rate == 0.0:
        return complex_flat_moments(r, precision, 0.0, 0.0)
    size = abs(r)
    # The peak of radius·exp(-rate·radius - precision·(radius - size)²).
    pull = 2.0 * precision * size - rate
    root = math.sqrt(pull * pull + 8.0 * precision)
    center = (pull + root) / (4.0 * precision) if pull > 0.0 else 2.0 / (root - pull)
    shift = 2.0 / (root + pull) - 0.5 * rate / precision if pull > 0.0 else center - size
    width = 1.0 / math.sqrt(2.0 * precision + center**-2)
    model = center, shift, size, precision, rate
    offset, spread, log_mass = peak_moments(_log_weight, (*model, False), width, -center)
    lack = exp(peak_moments(_log_weight, (*model, True), width, -center)[2] - log_mass)
    radius = center + offset
    x_var = spread + lack * (2.0 * radius - lack)
    # For a small r the difference cancels, and the mean is linear in r.
    x = r * precision * x_var if radius - lack < 1e-5 * radius else r / size * (radius - lack)
    return x, x_var, log_mass + 2.0 * log(rate) - rate * center - precision * shift**2
