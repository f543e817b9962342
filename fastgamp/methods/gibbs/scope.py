"""The problems that the sampler takes."""

import numpy as np

from fastgamp import channels, priors
from fastgamp._families.base import SUM_PRODUCT
from fastgamp.engine.problem import Problem

_PRIORS = (
    priors.BernoulliGaussian, priors.NonNegativeSparse, priors.GaussianMixture, priors.Discrete,
    priors.Gaussian, priors.Flat,
)  # fmt: skip
_CHANNELS = channels.Gaussian, channels.Probit


def objection(problem: Problem) -> str:
    """Why it cannot take this one, or "" if it can."""
    if problem.mode != SUM_PRODUCT:
        return "samples the posterior, and has no mode='max-sum'"
    if problem.is_complex:
        return "needs real data, but A, y or the prior is complex"
    if not problem.A.is_explicit:
        return "needs the columns of A, but A is matrix-free"
    if problem.A.copies > 1:
        return "takes one column of x, but the model couples several"
    if problem.damping:
        return "takes no damping"
    for part in problem.prior.parts:
        if type(part) not in _PRIORS:
            names = ", ".join(kind.__name__ for kind in _PRIORS)
            return f"takes the priors {names} and Blocks of them, not {part!r}"
    if not isinstance(problem.channel, _CHANNELS):
        return f"takes the channels Gaussian and Probit, not {problem.channel!r}"
    if not np.all(problem.channel.noise_var):
        return "needs noise of a positive variance, without which no coefficient can move alone"
    return ""
