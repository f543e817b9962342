"""Learning a Gaussian mixture for each wavelet subband of a photograph."""

import warnings

import numpy as np

import fastgamp as fg
from output import write_table
from problems import shared_module

CASES = [("astronaut", 2, 700), ("brick", 3, 701), ("immunohistochemistry", 4, 702)]
SIGMA, PLAIN_ITERATIONS = 0.005, 100


def seconds_each(result):
    """Those of an iteration after the first, which pays for the setup."""
    seconds = result.history.seconds
    return (seconds[-1] - seconds[0]) / (seconds.size - 1)


def rows():
    imaging = shared_module("baselines/imaging.py")
    W, sizes = imaging.synthesis((128, 128))
    for name, count, seed in CASES:
        image = imaging.photograph(name)
        A, y = imaging.problem(image, sigma=SIGMA, seed=seed)
        guess = fg.priors.GaussianMixture([1 / count] * count, [0] * count, 0.1 ** np.arange(count))
        models = fg.priors.Blocks([guess] * len(sizes), sizes), fg.channels.Gaussian(SIGMA**2)
        # Compiles what the timed solves need.
        fg.solve(A @ W, y, *models, learn=True, tol=0, max_iter=20)
        fit = fg.solve(A @ W, y, *models, learn=True)
        plain = fg.solve(A @ W, y, fit.prior, fit.channel, tol=0, max_iter=PLAIN_ITERATIONS)
        learning, without = seconds_each(fit), seconds_each(plain)
        yield [
            name, count, f"{learning:.4f}", f"{without:.4f}", f"{learning / without:.1f}",
            fit.n_iter, "yes" if fit.converged else "no", f"{imaging.psnr(W @ fit.x, image):.1f}",
        ]  # fmt: skip


def main():
    warnings.simplefilter("ignore", fg.ConvergenceWarning)
    header = ["photograph", "components", "s, learning", "s, not learning", "ratio", "iterations"]
    write_table("levels", [*header, "converged", "PSNR, dB"], rows())
