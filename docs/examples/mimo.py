import matplotlib.pyplot as plt
import numpy as np

import fastgamp as fg

# 16 users send 16-QAM to 96 antennas, whose converters have 2 bits.
rng, users, antennas, uses = np.random.default_rng(0), 16, 96, 40
levels = np.array([-3, -1, 1, 3]) / np.sqrt(10)
prior = fg.priors.Discrete(np.add.outer(levels, 1j * levels).ravel())
H = fg.priors.Gaussian(0j, 1 / users).sample(antennas * users, rng).reshape(antennas, users)
x = prior.sample(users * uses, rng).reshape(users, uses)
step = 0.7
channel = fg.channels.Quantized(step * np.arange(-1, 2), var=0.02)
y = channel.sample(H @ x, rng)

result = fg.solve(H, y, prior, channel, tol=1e-3)  # one column for each use of the channel
linear = np.linalg.lstsq(H, step * (y - (1.5 + 1.5j)), rcond=None)[0]

figure, axes = plt.subplots(1, 2, figsize=(8, 4.5), sharex=True, sharey=True, layout="constrained")
for ax, name, soft in zip(axes, ("least squares", "fastgamp's r"), (linear, result.r), strict=True):
    wrong = np.count_nonzero(prior.prox(soft, 1.0)[0] != x)
    ax.plot(soft.real, soft.imag, ".", color="C0", markersize=2)
    ax.set(title=f"{name}: {wrong} of {x.size} symbols wrong", aspect=1, xlabel="in phase")
axes[0].set_ylabel("quadrature")
figure.savefig("mimo.png", dpi=90)
