"""The Laplace prior, f = rate·|x|."""

import math
from typing import Any

from fastgamp._runtime.compile import inlined, scalar
from fastgamp.kernels.special import INF, LOG_2PI, log, log1p
from fastgamp.kernels.truncated import one_sided, tail


@inlined
def _shrunk(r: float, threshold: float) -> float:
    return 0.0 if abs(r) <= threshold else r - math.copysign(threshold, r)


@inlined
def soft_threshold(r: Any, threshold: float) -> Any:
    if isinstance(r, complex):
        return 0j if abs(r) <= threshold else r * (1.0 - threshold / abs(r))
    return _shrunk(r, threshold)


@inlined
def prox(r: float, precision: float, rate: float) -> tuple[float, float, float]:
    r_var = 1.0 / precision
    # Rounding must not lift a coordinate off 0 when its pull equals the rate, as at λmax.
    x = _shrunk(r, rate * r_var) if abs(r) * precision > rate * (1.0 + 1e-13) else 0.0
    x_var = r_var if x != 0.0 or rate == 0.0 else 0.0
    return x, x_var, -rate * abs(x) - 0.5 * precision * (x - r) ** 2


@scalar
def _halves(pull: float, precision: float, rate: float) -> tuple[float, float, float]:
    """Mean and variance of exp(pull·x - precision·x²/2 - rate·|x|), and the odds of x < 0."""
    right, right_var, right_inverse = one_sided(rate - pull, precision)
    left, left_var, left_inverse = one_sided(rate + pull, precision)
    odds = right_inverse / left_inverse
    weight = 1.0 / (1.0 + odds)
    var = weight * (right_var + odds * left_var + weight * odds * (right + left) ** 2)
    return weight * (right - odds * left), var, odds


@scalar
def log_half_mass(r: float, precision: float, rate: float) -> float:
    """log ∫ exp(-rate·x - precision·(x - r)²/2) dx over x > 0."""
    slope = rate - precision * r
    if slope >= 0.0:
        return -0.5 * precision * r * r - log(one_sided(slope, precision)[2])
    log_tail = tail(slope / math.sqrt(precision))[3]
    return rate * (0.5 * rate / precision - r) + log_tail + 0.5 * (LOG_2PI - log(precision))


@scalar
def unnormalised_moments(r: float, precision: float, rate: float) -> tuple[float, float, float]:
    """Mean, variance and log mass of exp(-rate·|x| - precision·(x - r)²/2)."""
    pull = precision * abs(r)
    mean, var, odds = _halves(pull, precision, rate)
    if mean * mean < 1e-6 * var:
        # The halves cancel. d mean/d pull = var, so integrate var by two-point Gauss-Legendre.
        first = _halves(0.21132486540518713 * pull, precision, rate)[1]
        second = _halves(0.7886751345948129 * pull, precision, rate)[1]
        mean = 0.5 * pull * (first + second)
    return math.copysign(mean, r), var, log_half_mass(abs(r), precision, rate) + log1p(odds)


@scalar
def moments(r: float, precision: float, rate: float) -> tuple[float, float, float]:
    if rate == 0.0 and precision == 0.0:
        return 0.0, INF, 0.0
    mean, var, log_mass = unnormalised_moments(r, precision, rate)
    return mean, var, log_mass + (log(0.5 * rate) if rate > 0.0 else 0.0)
