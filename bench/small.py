"""Whole default solves at the sizes of papers and courses, beside the loop that one would write."""

from functools import partial

import numpy as np

import fastgamp as fg
from output import write_table
from timing import best_times

RHO, NOISE, SEEDS = 0.1, 1e-4, range(100, 105)
MODEL = fg.priors.BernoulliGaussian(RHO), fg.channels.Gaussian(NOISE)


def problem(m, n, seed):
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((m, n)) / m**0.5
    return A, MODEL[1].sample(A @ MODEL[0].sample(n, rng), rng)


def numpy_loop(A, y, iterations, noise=NOISE, seen=None):
    """Algorithm 1, with the posterior of this model written out. y may have columns."""
    x = np.zeros((A.shape[1], *y.shape[1:]))
    S, x_var, s = A * A, x + RHO, np.zeros(y.shape)
    for _ in range(iterations):
        p_var = S @ x_var
        s_var = 1 / (p_var + noise)
        s = (y - A @ x + s * p_var) * s_var
        r_var = 1 / (S.T @ s_var)
        r, gain = x + r_var * (A.T @ s), 1 / (1 + r_var)
        odds = (1 - RHO) / RHO * np.exp(-0.5 * r * r * gain / r_var) / np.sqrt(r_var * gain)
        slab, mean = 1 / (1 + odds), r * gain
        x = slab * mean
        x_var = slab * (r_var * gain + mean * mean) - x * x
        if seen is not None:
            seen.append(x)
    return x


def fewest_iterations(A, y, noise=NOISE, most=300):
    """Those that bring the loop within 1e-6 of its limit, and that limit. None if it has none."""
    with np.errstate(all="ignore"):
        limit = numpy_loop(A, y, most, noise, seen := [])
        errors = np.linalg.norm(np.array(seen) - limit, axis=1) / np.linalg.norm(limit, axis=0)
    is_near = errors.reshape(most, -1).max(axis=1) <= 1e-6
    return (1 + int(is_near.argmax()) if is_near[-20:].all() else None), limit


def main():
    rows = []
    for m in (50, 250, 500, 1000):
        times = []
        for seed in SEEDS:
            A, y = problem(m, 2 * m, seed)
            count, limit = fewest_iterations(A, y)
            if count:
                ours = partial(fg.solve, A, y, *MODEL)
                assert np.linalg.norm(ours().x - limit) < 3e-6 * np.linalg.norm(limit)
                times.append(best_times(ours, partial(numpy_loop, A, y, count)))
        ours, theirs = 1e3 * np.array(times).T
        cells = f"{np.median(ours):.2f}", f"{np.median(theirs):.2f}"
        rows.append([f"{m:,} x {2 * m:,}", *cells, f"{np.median(theirs / ours):.1f}"])
    write_table("small", ["size", "`solve`, ms", "NumPy loop, ms", "speed-up"], rows)
