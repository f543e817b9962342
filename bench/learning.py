"""Learning under other units and first guesses, and on pure noise."""

import warnings

import numpy as np

import fastgamp as fg
from fastgamp.sklearn import GAMPClassifier, GAMPRegressor
from output import write_table
from problems import complex_iid, correlated, decibels, iid, misguessed, observed

P, C = fg.priors, fg.channels
SEEDS, FACTORS = range(700, 703), (1e-6, 1e6)
SPARSE, NOISE = P.BernoulliGaussian(0.1, 0.3), C.Gaussian(1e-3)
MODELS = {
    "spike and slab": (SPARSE, NOISE),
    "the same, correlation 0.7": (SPARSE, NOISE, lambda *size: correlated(*size[:2], 0.7, size[2])),
    "the same, complex": (SPARSE, NOISE, complex_iid),
    "Gaussian": (P.Gaussian(0.5), NOISE),
    "Laplace": (P.Laplace(2), NOISE),
    "non-negative": (P.NonNegativeSparse(0.2, 0.5), NOISE),
    "mixture": (P.GaussianMixture([0.8, 0.1, 0.1], [0, -2, 2], [0, 0.1, 0.1]), NOISE),
    "blocks": (P.Blocks([SPARSE, P.Laplace(3)], [150, 50]), NOISE),
    "Laplace noise": (SPARSE, C.Laplace(0.03)),
    "outliers": (SPARSE, C.GaussianMixture([0.9, 0.1], [1e-3, 10])),
    "quantized": (SPARSE, C.Quantized([-0.4, 0, 0.4], 0.01)),
    "probit": (SPARSE, C.Probit(0.01)),
}


def losses(prior, channel, matrix, seed):
    """In dB: from other units, from other guesses, and against the known parameters."""
    x, y = observed(A := matrix(300, 200, seed), prior, channel, seed)

    def error(A=A, y=y, models=(prior, channel), unit=1.0, learn=True):
        result = fg.solve(A, y, *models, learn=learn)
        if channel.ignores_scale:
            unit = np.linalg.norm(result.x) / np.linalg.norm(x)
        return decibels(result.x / unit, x) if result.converged else np.inf

    units = [error(A=factor * A, unit=1 / factor) for factor in FACTORS]
    if channel.is_additive:
        units += [error(y=factor * y, unit=factor) for factor in FACTORS]
    guesses = [error(models=m) for factor in FACTORS for m in misguessed(prior, channel, factor)]
    well_started = error()
    changes = (np.abs(np.subtract(errors, well_started)).max() for errors in (units, guesses))
    return *changes, well_started - error(learn=False)


def invariance():
    for name, (prior, channel, *matrix) in MODELS.items():
        make = matrix[0] if matrix else lambda *size: iid(*size)[0]
        worst = np.max([losses(prior, channel, make, seed) for seed in SEEDS], axis=0)
        yield [name, *(f"{loss:.2f}" for loss in worst)]


def highest_inclusions(m, n, seed):
    rng = np.random.default_rng(seed)
    X, y = rng.standard_normal((m, n)), rng.standard_normal(m)
    result = fg.solve(X, y, SPARSE, NOISE, learn=True)
    fits = [GAMPClassifier().fit(X, y > np.quantile(y, share)) for share in (0.5, 0.97)]
    return [
        result.prior.inclusion_probability(result.r, result.r_var).max(),
        *(fit.inclusion_probability_.max() for fit in (GAMPRegressor().fit(X, y), *fits)),
    ]


def noise():
    for m, n in (300, 20), (100, 200):
        highest = np.array([highest_inclusions(m, n, seed) for seed in range(700, 750)])
        yield [f"{m} x {n}", *np.sum(highest > 0.9, axis=0)]


def main():
    warnings.simplefilter("ignore", fg.ConvergenceWarning)
    header = ["model, at 300 x 200", "units, dB", "guess, dB", "dB lost against known"]
    write_table("invariance", header, invariance())
    header = ["of 50 fits, those with an inclusion above 0.9", "`solve`", "regressor", "classifier"]
    write_table("noise", [*header, "classifier, 3% positive"], noise())
