import warnings

import matplotlib.pyplot as plt
import numpy as np

import fastgamp as fg

n, trials, rng = 200, 12, np.random.default_rng(0)
rhos, ratios = np.linspace(0.04, 0.6, 15), np.linspace(0.1, 0.9, 17)
channel = fg.channels.Gaussian(1e-10)
rho = np.repeat(rhos, trials)[:, None]  # a value for each problem of a stack
prior, recovered = fg.priors.BernoulliGaussian(rho), []
for m in np.rint(ratios * n).astype(int):
    A = rng.standard_normal((len(rho), m, n)) / n**0.5
    x = rng.standard_normal((len(rho), n)) * (rng.random((len(rho), n)) < rho)
    y = channel.sample((A @ x[..., None])[..., 0], rng)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fg.ConvergenceWarning)  # failures are what we count
        result = fg.solve(A, y, prior, channel, method="gamp", max_iter=200)
    errors = np.mean((result.x - x) ** 2, axis=1) / rho[:, 0]
    recovered.append((errors < 1e-4).reshape(-1, trials).mean(axis=1))

figure, ax = plt.subplots(figsize=(7, 5), layout="constrained")
cells = ax.pcolormesh(rhos, ratios, recovered, cmap="Oranges", vmax=1.4)
figure.colorbar(cells, label="share recovered", boundaries=np.linspace(0, 1, 11))
fg.plot.phase_diagram(channel, ax, rhos=rhos[::2], error=1e-4)
ax.set(xlim=rhos[[0, -1]], ylim=ratios[[0, -1]])
figure.savefig("phase.png", dpi=90)
