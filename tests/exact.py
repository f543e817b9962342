"""Posterior moments in mpmath, from textbook formulas at a precision that absorbs cancellation."""

from functools import cache

import mpmath as mp
from mpmath.calculus.quadrature import GaussLegendre

mp.mp.dps = 120
SIGMAS = [-1000, -200, -40, -6.5, -1.1, -1e-6, 1e-9, 0.3, 2.2, 9, 38, 1000]
VARIANCES = [1e-10, 1e-4, 1, 1e6]


def truncated(center, var, low, high):
    """Mass, mean and variance of N(center, var) on (low, high)."""
    sd = mp.sqrt(var)
    a, b = (low - center) / sd, (high - center) / sd
    mass = mp.ncdf(-a) - mp.ncdf(-b) if a > 0 else mp.ncdf(b) - mp.ncdf(a)
    shift = (mp.npdf(a) - mp.npdf(b)) / mass
    edges = [t * mp.npdf(t) if mp.isfinite(t) else 0 for t in (a, b)]
    return mass, center + sd * shift, var * (1 + (edges[0] - edges[1]) / mass - shift**2)


def mixed(parts):
    total = sum(mass for mass, _, _ in parts)
    mean = sum(mass * m for mass, m, _ in parts) / total
    return total, mean, sum(mass * (v + abs(m - mean) ** 2) for mass, m, v in parts) / total


def gaussian(r, r_var, mean, var, weight=1):
    total = var + r_var
    mass = weight * mp.npdf(r, mean, mp.sqrt(total))
    return mass, (mean * r_var + r * var) / total, var * r_var / total


def bernoulli_gaussian(r, r_var, rho, mean, var):
    return mixed([gaussian(r, r_var, 0, 0, 1 - rho), gaussian(r, r_var, mean, var, rho)])


def laplace(r, r_var, rate):
    parts = []
    for sign, low, high in ((1, 0, mp.inf), (-1, -mp.inf, 0)):
        mass, mean, var = truncated(r - sign * rate * r_var, r_var, low, high)
        parts.append((mass * rate / 2 * mp.exp(rate * (rate * r_var / 2 - sign * r)), mean, var))
    return mixed(parts)


def elastic_net(r, r_var, l1, l2):
    height, center, var = gaussian(r, r_var, 0, 1 / l2)
    mass, mean, var = laplace(center, var, l1)
    return height * mass / laplace(0, 1 / l2, l1)[0], mean, var


def quantized(p, p_var, low, high, var):
    mass, mean, spread = truncated(p, p_var + var, low, high)
    gain = p_var / (p_var + var)
    return mass, p + gain * (mean - p), gain * var + gain**2 * spread


def by_quadrature(log_density, center, var, marks):
    """log mass, mean and variance of density·N(center, var), given {place: width} to refine at."""
    with mp.workdps(40):

        def exponent(x):
            return log_density(x) - (x - center) ** 2 / (2 * mp.mpf(var))

        ladder = [0, *(sign * 2.0**k for k in range(-1, 18) for sign in (1, -1))]
        cuts = sorted({mp.mpf(place) + k * width for place, width in marks.items() for k in ladder})
        heights = [exponent(x) for x in cuts]
        top, origin = max(zip(heights, cuts, strict=True))
        sums = [0, 0, 0]
        for k in range(len(cuts) - 1):
            if max(heights[k : k + 2]) > top - 80:
                half = (cuts[k + 1] - cuts[k]) / 2
                for node, weight in _gauss_legendre():
                    t = cuts[k] + half * (1 + node) - origin
                    term = half * weight * mp.exp(exponent(origin + t) - top)
                    sums = [total + term * t**power for power, total in enumerate(sums)]
        mean = sums[1] / sums[0]
        log_mass = top + mp.log(sums[0] / mp.sqrt(2 * mp.pi * var))
        return log_mass, origin + mean, sums[2] / sums[0] - mean**2


@cache
def _gauss_legendre():
    return GaussLegendre(mp.mp).calc_nodes(4, 140)


def evaluate(function, *arguments):
    """log mass, mean and variance as floats."""
    mass, mean, var = function(*(mp.mpf(float(value)) for value in arguments))
    return float(mp.log(mass)), float(mean), float(var)
