import math

import matplotlib.pyplot as plt
import numpy as np

import fastgamp as fg


def saturating(y, z, var):
    """A sensor that reads tanh(z) plus noise."""
    return -0.5 * ((y - math.tanh(z)) ** 2 / var + math.log(2 * math.pi * var))


rng, prior = np.random.default_rng(0), fg.priors.BernoulliGaussian(0.1)
A, x = 0.4 * rng.standard_normal((200, 300)), prior.sample(300, rng)
y = np.tanh(A @ x) + 0.03 * rng.standard_normal(200)

figure, axes = plt.subplots(1, 2, figsize=(10, 3.6), sharey=True, layout="constrained")
models = fg.channels.Gaussian(0.1), fg.channels.Custom(saturating, {"var": 0.1})
for ax, channel in zip(axes, models, strict=True):
    result = fg.solve(A, y, prior, channel, learn="channel.var", tol=1e-4)
    fg.plot.estimate(result, ax, truth=x, index=slice(80)).set_title(repr(result.channel))
figure.savefig("clipping.png", dpi=85)
