import matplotlib.pyplot as plt
import numpy as np

import fastgamp as fg

m, n, rng = 2000, 1000, np.random.default_rng(0)
prior, channel = fg.priors.BernoulliGaussian(0.1), fg.channels.Probit(1e-3)
runs = []
for _ in range(5):
    A, x, errors = rng.standard_normal((m, n)) / n**0.5, prior.sample(n, rng), []
    x *= np.sqrt(0.1 * n) / np.linalg.norm(x)  # signs say next to nothing about the norm

    def record(step, x=x, errors=errors):
        errors.append(np.mean((step.x - x) ** 2))

    y = channel.sample(A @ x, rng)
    result = fg.solve(A, y, prior, channel, method="gamp", damping=0, tol=1e-3, callback=record)
    runs.append(errors[:15])

figure, axes = plt.subplots(2, 2, figsize=(10, 7), layout="constrained")
fg.plot.estimate(result, axes[0, 0], truth=x, index=slice(80))
fg.plot.convergence(result, axes[0, 1])
evolution = fg.state_evolution(prior, channel, m / n, tol=0, max_iter=15)
fg.plot.against_state_evolution(evolution, runs, axes[1, 0])
fg.plot.phase_diagram(channel, axes[1, 1], rhos=np.linspace(0.02, 0.5, 9), error=0.1)
figure.savefig("one_bit.png", dpi=80)
