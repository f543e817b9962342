"""The default solve on generated convex problems, against the optimiser of tests/convex.py."""

import warnings
from collections import defaultdict

import numpy as np

import convex
import fastgamp as fg
from output import write_table

SEEDS = range(50_000, 52_000)
KINKED_SEEDS = range(60_000, 60_100)
NAMES = {
    "squares": "least squares",
    "logistic": "logistic",
    "poisson": "Poisson",
    "probit": "probit",
    "absolute": "least absolute deviations",
}


def main():
    warnings.simplefilter("ignore", fg.ConvergenceWarning)
    cases = [
        *map(convex.generate, SEEDS),
        *(convex.generate(s, ("absolute",)) for s in KINKED_SEEDS),
    ]
    outcomes = defaultdict(list)
    for case in cases:
        result = case.solve()
        excess = convex.excess(case, result.x, convex.optimum(case))
        outcomes[case.loss].append((result.converged, excess * result.converged))
    rows = []
    for loss, name in NAMES.items():
        converged, excess = np.transpose(outcomes[loss])
        rows.append([name, converged.size, f"{converged.mean():.1%}", f"{excess.max():.0e}"])
    header = ["loss", "problems", "converged", "their worst excess over the least objective"]
    write_table("certificates", header, rows)
