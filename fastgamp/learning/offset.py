"""Notices a mean of y that no x explains, which learning can only take for noise."""

import math

import numpy as np

from fastgamp._families.knobs import spans
from fastgamp._runtime.arrays import Array
from fastgamp.channels import Channel
from fastgamp.engine.problem import Problem
from fastgamp.result import Whole

# The chance of a false alarm under Gaussian noise is below this.
_CHANCE = 1e-8
# The least share of the misfit's energy that its mean must have, to matter.
_OF_MISFIT = 0.1
# The least share of y's own mean that must be left over. Less may be the prior's shrinkage.
_OF_MEAN = 0.6


def unexplained_mean(problem: Problem, result: Whole) -> str:
    """A warning if the noise was learned from a misfit with a clear mean, or else ""."""
    if not (problem.knobs[1] and result.converged):
        return ""
    channel, rows = problem.channel, spans(problem.channel, problem.y.size)
    for k in sorted({knob.part for knob in problem.knobs[1]}):
        vectors = (vector[rows[k]] for vector in (problem.y, result.z, result.s))
        if warning := _in_block(channel.parts[k], *vectors):
            return warning
    return ""


def _in_block(channel: Channel, y: Array, z: Array, s: Array) -> str:
    if (y == y[0]).all():
        return ""
    energy = np.mean(np.abs(s) ** 2)
    share = abs(s.mean()) ** 2 / energy if energy else 0.0
    # For noise without a mean, the share has a beta distribution with a tail below this bound.
    chance = (max(1 - share, 0.0) + 1e-6) ** ((y.size - 1) / 2)
    if share < _OF_MISFIT or chance > _CHANCE or not math.isfinite(share):
        return ""
    if channel.is_additive and abs(np.mean(y - z)) < _OF_MEAN * abs(y.mean()):
        return ""
    advice = "Centre y, or add" if channel.is_additive else "Add"
    return (
        "y has a mean that the columns of A do not explain, as when they are centred and y is not, "
        f"so learning took it for noise. {advice} a column of ones with a Flat prior."
    )
