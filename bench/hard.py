"""The 15 hard matrices, with Gaussian noise, one bit and three bits."""

import warnings

import numpy as np

import fastgamp as fg
from output import write_table
from problems import hard_matrices

PRIOR, SEEDS = fg.priors.BernoulliGaussian(0.2), range(100, 105)


def coarse(hard, problem, channel):
    """The default's error, and the least error of a method that converged."""
    y = channel.sample(problem.A @ problem.x, 0)
    results = [
        fg.solve(problem.A, y, PRIOR, channel, method=method, max_iter=limit)
        for method, limit in (("auto", 5000), ("rotated", 200), ("vamp", 200), ("swept", 200))
    ]
    errors = [hard.nmse_db(r.x, problem.x) if r.converged else np.inf for r in results]
    return errors[0], min(errors)


def main():
    warnings.simplefilter("ignore", fg.ConvergenceWarning)
    hard, rows = hard_matrices(), []
    for family, level in hard.CASES:
        gaps, results, errors = [], [], []
        for seed in SEEDS:
            problem = hard.problem(family, level, seed)
            noise = problem.noise_var
            results.append(fg.solve(problem.A, problem.y, PRIOR, fg.channels.Gaussian(noise)))
            gaps.append(hard.nmse_db(results[-1].x, problem.x) - problem.oracle_db)
            if seed in SEEDS[:3]:
                z = problem.A @ problem.x
                edges = z.mean() + z.std() * np.linspace(-1.75, 1.75, 7)
                channels = fg.channels.Probit(noise), fg.channels.Quantized(edges, noise)
                errors.append([coarse(hard, problem, channel) for channel in channels])
        rows.append([
            f"{family} {level}", ", ".join(sorted({r.method for r in results})),
            f"{sum(r.converged for r in results)}/5", f"{np.median(gaps):.1f}",
            *(f"{own:.1f} ({best:.1f})" for own, best in np.median(errors, axis=0)),
        ])  # fmt: skip
    header = ["matrix", "method", "converged", "dB over the oracle"]
    write_table("hard", [*header, "1 bit, dB (best method)", "3 bits, dB (best method)"], rows)
