"""Turns the chains' sums into averages, their Monte Carlo error, and an iterate."""

import math
from typing import Any, NamedTuple

import numpy as np

from fastgamp._runtime.arrays import Array
from fastgamp.engine.model import Iterate
from fastgamp.engine.problem import Problem
from fastgamp.methods.gibbs import messages, mixtures
from fastgamp.methods.gibbs.chains import Sums
from fastgamp.methods.gibbs.target import Target

# x and the inclusion probabilities may err this many times more than A x, which similar columns share.
_LOOSER = 4.0
# And x by this many times more of its posterior deviation.
_OF_DEVIATION = 10.0
# The share of the posterior's variance that counts towards a squared norm, so that 0 can be a mean.
_OF_VARIANCE = 0.01
# The share of a squared mean below which a variance is lost in rounding.
_ROUNDING = 1e-13


class Errors(NamedTuple):
    """Standard errors of the average over the chains."""

    z: float
    x: float
    """These two are relative to the norm."""
    inclusion: float
    """The largest."""
    spread: float
    """That of x, relative to its posterior deviation. Chains that are stuck make it near 1."""

    @property
    def residual(self) -> float:
        worst = max(self.z, self.x / _LOOSER, self.inclusion / _LOOSER, self.spread / _OF_DEVIATION)
        return worst if math.isfinite(sum(self)) else math.inf


class Estimate:
    """`means` has each chain's averages."""

    def __init__(self, target: Target, means: Sums) -> None:
        self.target, self.means, design = target, means, target.design
        self.outside, inside = design.times(means.x[:, 1])
        flat = design.basis[: design.rank]
        # The flat coefficients' conditional mean is linear in the others, and in the target.
        self.flat = means.rows[:, 2] @ flat.T - inside
        self.z = self.outside + (self.flat + inside) @ flat
        first = means.rows[:, 0].mean(0)
        self.z_var = np.maximum(means.rows[:, 1].mean(0) - first**2, 0.0)
        self.inclusion, self.x, self.second = means.x.mean(0)
        self.x_var = np.maximum(self.second - self.x**2, 0.0)

    def errors(self) -> Errors:
        # What flat columns explain of y is known exactly, and could hide the error of the rest.
        z = self.z if self.target.has_labels else self.outside
        is_seen, (inclusion, x, _) = self.target.design.is_seen, self.means.x.transpose(1, 0, 2)
        return Errors(
            _relative_error(z, self.z_var), _relative_error(x[:, is_seen], self.x_var[is_seen]),
            math.sqrt(inclusion.var(0, ddof=1).max() / len(x)),
            _relative_error(x[:, is_seen], self.x_var[is_seen], of_mean=0.0, of_variance=1.0),
        )  # fmt: skip

    def iterate(self, problem: Problem) -> tuple[Iterate, Array]:
        """The iterate, and the inclusion probabilities."""
        target, means, design = self.target, self.means, self.target.design
        prior, channel = target.models(means.shifts.mean(0), means.log_noise.mean())
        x, x_var = self.x / target.length, self.x_var / target.length**2
        x = np.where(target.table.is_cut, np.maximum(x, 0.0), x)
        first, second = means.flat.mean(0)
        x[design.flat] = target.rows.back @ self.flat.mean(0)
        x_var[design.flat] = np.maximum(second - first**2, 0.0)
        is_known = design.is_seen.copy()
        is_known[design.flat] = design.back.any(1)
        if not is_known.all():
            mean, var = prior.mean_and_var(x.size)
            x = np.where(is_known, x, mean)
            x_var = np.where(is_known, x_var, np.where(np.isinf(var), target.data_var, var))
        table = mixtures.table(prior, np.ones(x.size), is_known, target.data_var, design.flat)
        inclusion = np.where(table.has_spike, self.inclusion.clip(0, 1), 1.0)
        inclusion *= table.log_weight.max(0) > mixtures.NEVER
        r, precision = messages.to_prior(prior, table, x, x_var, inclusion)
        scale = target.unit / target.root
        z, z_var = self.z.mean(0) * scale, self.z_var * scale**2
        kernel: Any = channel.bind(problem.y, problem.mode)
        p, p_var, s, s_var = messages.to_channel(kernel, z, z_var)
        vectors = x, x_var, z, z_var, p, p_var, r, precision, s, s_var
        return Iterate(math.inf, *vectors, models=(prior, channel)), inclusion


def _relative_error(rows: Array, variances: Array, of_mean: float = 1.0, of_variance: float = _OF_VARIANCE) -> float:
    error = rows.var(0, ddof=1).sum() / len(rows)
    size = (of_mean + _ROUNDING) * np.sum(rows.mean(0) ** 2) + of_variance * variances.sum()
    return math.sqrt(error / size) if size else 0.0
