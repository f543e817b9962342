"""Measures the error of an x, as the variance around A x under which y is likeliest.

A denoiser is no posterior mean, so its divergence says nothing of its error.
"""

import math

import numpy as np
from scipy.optimize import brentq

from fastgamp._runtime.arrays import Array
from fastgamp._runtime.norms import inner
from fastgamp.channels.binary import Binary
from fastgamp.engine.problem import Problem

# The variance lies between these shares of one that would explain y.
LEAST, MOST = 1e-14, 1e6
# Nor is it below this share of the noise, beside which it could not be measured.
_OF_NOISE = 0.05
# Signs carry no scale, so x gets this mean square: that of a photograph with values from 0 to 1.
_POWER = 0.25


class Error:
    def __init__(self, problem: Problem, start: Array | None) -> None:
        self.problem, self.rows = problem, problem.A.row_energy
        channel, gain = problem.channel, self.rows.mean() or 1.0
        self.is_free = channel.ignores_scale or isinstance(channel, Binary)
        self.unit = problem.channel.z_scale(problem.y) / gain
        if self.is_free:
            noise = np.mean(problem.channel.noise_var) / gain
            given = 0.0 if start is None else inner(start, start) / start.size
            self.unit = given or max(_POWER, noise)
        self.least = LEAST * self.unit
        if channel.is_additive or problem.is_smooth:
            p = problem.y * channel.is_additive
            curvature = problem.output(p, np.full(problem.y.size, self.least * gain)).s_var
            self.least = max(self.least, _OF_NOISE / (gain * np.mean(np.abs(curvature))))
            self.least = min(self.least, 0.1 * self.unit)

    def __call__(self, p: Array) -> float:
        def slope(log_var: float) -> float:
            z = self.problem.output(p, self.rows * (self.unit * math.exp(log_var)))
            seen, expected = inner(z.s, self.rows * z.s), inner(z.s_var, self.rows)
            return (seen - expected) / (seen + abs(expected)) if seen + abs(expected) > 0 else -1.0

        low, high = math.log(self.least / self.unit), math.log(1.0 if self.is_free else MOST)
        if not p.any() and (self.is_free or slope(high) > -1e-3):
            return self.unit  # Signs say nothing of the size of z.
        if slope(high) >= 0:
            return self.unit * math.exp(high)
        return self.unit * math.exp(low if slope(low) <= 0 else brentq(slope, low, high, xtol=1e-8))

    def rescaling(self, x: Array, var: float) -> float:
        """The factor that holds x at its size, where y cannot."""
        return math.sqrt(self.unit / (inner(x, x) / x.size + var)) if self.is_free else 1.0
