"""Stacks of 2,000 problems: sparse recovery beside a NumPy loop, and MIMO beside batched EP."""

import time
import tracemalloc
import warnings
from functools import partial

import numpy as np

import fastgamp as fg
import problems
import small
from output import write_table
from timing import best_times

COUNT, SEED = 2000, 700
LINKS = (0.0, 20), (0.7, 28)
"""The correlation between neighbouring antennas, and the SNR in dB."""


def recovery():
    pairs = [small.problem(50, 100, SEED + k) for k in range(COUNT)]
    A, y = map(np.array, zip(*pairs, strict=True))
    counts = [small.fewest_iterations(*pair)[0] for pair in pairs]
    # Where the loop never settles, it is charged no more than a typical problem.
    typical = int(np.median([count for count in counts if count]))
    ours = partial(fg.solve, A, y, *small.MODEL)
    converged = ours().converged.sum()
    tracemalloc.start()
    ours()
    memory = tracemalloc.get_traced_memory()[1] / A.nbytes
    tracemalloc.stop()
    began = time.perf_counter()
    with np.errstate(all="ignore"):
        for pair, count in zip(pairs, counts, strict=True):
            small.numpy_loop(*pair, count or typical)
    theirs, (seconds,) = time.perf_counter() - began, best_times(ours, seconds=0.5)
    outcome = (
        f"{converged:,} converge, against {COUNT - counts.count(None):,}; "
        f"extra memory {memory:.0%} of A"
    )
    return row("sparse recovery, 50 x 100", seconds, theirs, outcome)


def detection(correlation, snr, **options):
    mimo = problems.shared_module("baselines/mimo.py")
    H, y, x, var = mimo.problem(COUNT, 16, 16, snr, correlation, SEED)
    model = fg.priors.Discrete(mimo.QAM16), fg.channels.Gaussian(var)
    ours, theirs = partial(fg.solve, H, y, *model, **options), partial(mimo.ep, H, y, var)
    errors = mimo.symbol_error_rate(ours().x, x), mimo.symbol_error_rate(theirs(), x)
    label = f"MIMO, correlation {correlation}, {snr} dB, "
    label += "10 iterations" if options else "defaults"
    outcome = "symbol errors {:.2%}, against {:.2%}".format(*errors)
    return row(label, *best_times(ours, theirs), outcome)


def row(label, ours, theirs, outcome):
    return label, f"{1e3 * ours:,.0f}", f"{1e3 * theirs:,.0f}", f"{theirs / ours:.1f}", outcome


def main():
    warnings.simplefilter("ignore", fg.ConvergenceWarning)
    rows = [recovery()]
    for options in ({"method": "ep", "max_iter": 10, "tol": 0}, {}):
        rows += [detection(*link, **options) for link in LINKS]
    write_table("stacks", ["2,000 problems", "`solve`, ms", "NumPy, ms", "speed-up", ""], rows)
