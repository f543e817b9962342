"""One instance of every prior and channel, and some densities of a user's."""

import math

import numpy as np

from fastgamp import channels, priors

QAM16 = np.add.outer([-3, -1, 1, 3], [-3j, -1j, 1j, 3j]).ravel()


def laplace_density(x, rate):
    return -rate * abs(x)


def shifted_laplace_density(x):
    return -2 * abs(x - 0.3)


def student_density(x, dof):
    return -0.5 * (dof + 1) * math.log1p(x * x / dof)


def probit_density(y, z, var):
    tail = 0.5 * math.erfc(-(2 * y - 1) * z / math.sqrt(2 * var))
    return math.log(tail)


def cauchy_density(y, z, width):
    return -math.log(math.pi * width * (1 + ((y - z) / width) ** 2))


def ridge_moments(r, r_var, var):
    total = r_var + var
    log_p = -0.5 * (r * r / total + math.log(2 * math.pi * total))
    return r * var / total, r_var * var / total, log_p


def noise_moments(y, p, p_var, var):
    total = p_var + var
    log_p = -0.5 * ((y - p) ** 2 / total + math.log(2 * math.pi * total))
    return (p * var + y * p_var) / total, p_var * var / total, log_p


def student_draw(n, rng, dof):
    return rng.standard_t(dof, n)


def probit_draw(z, rng, var):
    return z + math.sqrt(var) * rng.standard_normal(z.shape) > 0


PRIORS = [
    priors.Gaussian(0.3, 2),
    priors.Laplace(1.5),
    priors.ElasticNet(1, 0.5),
    priors.ElasticNet(1, 0.5, positive=True),
    priors.BernoulliGaussian(0.2, 0.5, 2),
    priors.NonNegativeSparse(0.2, 0.5, 2),
    priors.GaussianMixture([0.6, 0.3, 0.1], [0, 1, -2], [0.05, 0.3, 1]),
    priors.GaussianMixture([0.8, 0.2], [0, 1], [0, 1]),
    priors.Uniform(-1, 2),
    priors.Discrete([-1, 0, 2], [0.2, 0.7, 0.1]),
    priors.Custom(student_density, {"dof": 9.0}, sampler=student_draw),
]
IMPROPER_PRIORS = [priors.Flat(), priors.Uniform(0, np.inf)]
CHANNELS = [
    channels.Gaussian(0.1),
    channels.Probit(0.1),
    channels.Quantized([-1, 0, 0.5], 0.05),
    channels.Logistic(),
    channels.Poisson(),
    channels.Laplace(0.3),
    channels.GaussianMixture([0.9, 0.1], [0.05, 10]),
    channels.Magnitude(0.01),
    channels.Custom(probit_density, {"var": 0.5}, convex=True, sampler=probit_draw, labels=[0, 1]),
]


def label(model):
    return type(model).__name__
