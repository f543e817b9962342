"""Posterior moments in mpmath, from textbook formulas at a precision that absorbs cancellation."""

import mpmath as mp

mp.mp.dps = 120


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
    return total, mean, sum(mass * (v + (m - mean) ** 2) for mass, m, v in parts) / total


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


def evaluate(function, *arguments):
    """log mass, mean and variance as floats."""
    mass, mean, var = function(*(mp.mpf(float(value)) for value in arguments))
    return float(mp.log(mass)), float(mean), float(var)
