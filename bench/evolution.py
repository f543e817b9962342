"""State evolution against the median of real runs at n = 10,000."""

import numpy as np

import fastgamp as fg
from output import write_table
from problems import iid

PRIOR, N = fg.priors.BernoulliGaussian(0.1), 10_000
CASES = [
    (fg.channels.Gaussian(1e-3), 0.5),
    (fg.channels.Probit(1e-3), 1.0),
    (fg.channels.Quantized(np.linspace(-0.55, 0.55, 7)), 0.5),
]


def main():
    rows, rng = [], np.random.default_rng(11)
    for channel, ratio in CASES:
        A = iid(int(ratio * N), N, seed=12)[0]
        X = np.column_stack([PRIOR.sample(N, rng) for _ in range(11)])
        result = fg.solve(A, channel.sample(A @ X, rng), PRIOR, channel, method="gamp", tol=1e-4)
        errors = np.median(np.mean((result.x - X) ** 2, axis=0))
        predicted = fg.state_evolution(PRIOR, channel, ratio).mse[-1]
        rows.append(
            [
                type(channel).__name__,
                ratio,
                *(f"{10 * np.log10(v):.2f}" for v in (predicted, errors)),
            ]
        )
    write_table("evolution", ["channel", "m/n", "predicted MSE, dB", "median of 11 runs, dB"], rows)
