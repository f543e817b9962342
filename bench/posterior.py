"""Each method's means and variances against Gibbs sampling and enumeration, and learning."""

import warnings

import numpy as np

import fastgamp as fg
import problems
from output import write_table
from problems import correlated, decibels, error, observed
from reference import enumerated_posterior

SETS = ("riboflavin", "colon", "wheat")


def accuracy():
    gibbs = np.load(problems.shared("reference/gibbs.npz"))
    small = fg.priors.BernoulliGaussian(0.3), fg.channels.Gaussian(0.05)
    matrices = [correlated(16, 14, 0.8, seed) for seed in range(100, 111)]
    cases = [(A, observed(A, *small, seed)[1]) for seed, A in enumerate(matrices)]
    exact = [enumerated_posterior(A, y, 0.3, 1.0, 0.05) for A, y in cases]
    for method in ("gibbs", "ep", "rotated", "vamp", "swept", "gamp"):
        row = [method]
        for name in SETS:
            rho, var, noise = gibbs[f"{name}_rho_var_noise"]
            model = fg.priors.BernoulliGaussian(rho, 0, var), fg.channels.Gaussian(noise)
            result = fg.solve(*problems.real_set(name, True), *model, method=method, max_iter=1000)
            row.append(
                f"{error(result.x, gibbs[f'{name}_x']):.1%}" if result.converged else "fails"
            )
        results = [fg.solve(A, y, *small, method=method) for A, y in cases]
        errors = [
            (error(r.x, e[0]), error(r.x_var, e[1])) for r, e in zip(results, exact, strict=True)
        ]
        yield row + [f"{value:.0%}" for value in np.median(errors, axis=0)]


def learning():
    truth = fg.priors.BernoulliGaussian(0.1), fg.channels.Gaussian(1e-4)
    poor = fg.priors.BernoulliGaussian(0.3, 0, 5), fg.channels.Gaussian(3e-3)
    families = {
        "i.i.d.": lambda seed: problems.iid(500, 1000, seed)[0],
        "correlation 0.8": lambda seed: correlated(500, 1000, 0.8, seed),
        "condition 100": lambda seed: problems.ill_conditioned(500, 1000, 100, seed),
    }
    for name, make in families.items():
        figures = []
        for seed in range(100, 103):
            x, y = observed(A := make(seed), *truth, seed)
            known, learned = fg.solve(A, y, *truth), fg.solve(A, y, *poor, learn=True)
            loss = decibels(learned.x, x) - decibels(known.x, x) if learned.converged else np.inf
            figures.append((loss, learned.n_iter, known.n_iter))
        loss, *iterations = np.max(figures, axis=0)
        yield [name, f"{loss:.2f}", *map(int, iterations)]


def main():
    warnings.simplefilter("ignore", fg.ConvergenceWarning)
    write_table("posterior", ["method", *SETS, "enumerated x", "enumerated x_var"], accuracy())
    header = ["matrix", "dB lost", "iterations", "iterations when known"]
    write_table("learning", header, learning())
