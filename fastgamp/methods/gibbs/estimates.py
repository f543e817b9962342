"""Turns the chains' sums into averages, their Monte Carlo error, and an iterate."""

import math
from typing import Any

import numpy as np

from fastgamp._runtime.arrays import Array
from fastgamp._runtime.norms import relative
from fastgamp.engine.model import Iterate
from fastgamp.engine.problem import Problem
from fastgamp.methods.gibbs import messages, mixtures, response
from fastgamp.methods.gibbs.chains import Sums
from fastgamp.methods.gibbs.target import Target

# x and the inclusion probabilities may err this many times more than A x, since similar columns
# trade places slowly and A x hardly notices.
_LOOSER = 5.0
# Among more effects than these, a few are always slow to move. So late in a run the largest error
# of a probability may grow with their number, and any above the second figure gets a warning.
_MANY_EFFECTS, _DISPUTED, _MOST_NAMED = 50, 0.15, 8
# x may err by this many times more of its posterior deviation.
_OF_DEVIATION = 10.0
# The shares of the variances of A x and x that count towards their squared norms, which may be 0.
_OF_VARIANCE, _OF_X_VARIANCE = 0.2, 0.03
# The share of a squared mean below which a variance is lost in rounding.
_ROUNDING = 1e-13


def disagreement(moments: Array, is_late: bool) -> float:
    """The part of the residual that needs no product: on x, and on where the effects are.

    Chains that are stuck differ by about as much as the posterior is wide, however narrow that is.
    """
    count, (inclusion, first, second) = len(moments), moments[:, :3].transpose(1, 0, 2)
    error, size = first.var(0, ddof=1).sum() / count, np.sum(first.mean(0) ** 2)
    spread = max(second.mean(0).sum() - size, 0.0) + _ROUNDING * size
    allowance = math.sqrt(max(1.0, is_late * np.sum(inclusion.mean(0)) / _MANY_EFFECTS))
    return max(
        _relative(error, size + _OF_X_VARIANCE * spread) / _LOOSER,
        _relative(error, spread) / _OF_DEVIATION,
        _inclusion_errors(moments).max(initial=0.0) / (_LOOSER * allowance),
    )


def caveat(moments: Array) -> str:
    """Names the columns on which the chains differ, if there are any."""
    if not (columns := np.flatnonzero(_inclusion_errors(moments) > _DISPUTED)).size:
        return ""
    return (
        f"its chains differ on whether {columns.size} columns hold an effect, such as "
        f"{columns[:_MOST_NAMED].tolist()}. More chains, or a smaller tol, would tell more"
    )


def _inclusion_errors(moments: Array) -> Array:
    return moments[:, 0].std(0, ddof=1) / math.sqrt(len(moments))


def _relative(squared_error: float, square: float) -> float:
    return math.sqrt(relative(squared_error, square))


class Estimate:
    """`means` has each chain's averages."""

    def __init__(self, target: Target, means: Sums) -> None:
        self.target, self.means, design = target, means, target.design
        noise = target.rows.first_noise * math.exp(means.log_noise.mean())
        xs = response.corrected(design, means.x, noise)
        xs = np.where(target.table.is_cut, np.maximum(xs, 0.0), xs)
        self.outside, inside = design.times(xs)
        flat = design.basis[: design.rank]
        # The flat coefficients' conditional mean is linear in the others, and in the target.
        self.flat = means.rows[:, 2] @ flat.T - inside
        self.z = self.outside + (self.flat + inside) @ flat
        first, second = means.rows[:, :2].mean(0)
        self.z_var = np.maximum(second - first**2, 0.0)
        self.inclusion, first, second = means.x[:, :3].mean(0)
        self.x, self.x_var = xs.mean(0), np.maximum(second - first**2, 0.0)

    @property
    def error(self) -> float:
        """The standard error of A x, over its norm."""
        # What flat columns explain of y is known exactly, and could hide the error of the rest.
        z = self.z if self.target.has_labels else self.outside
        size = np.sum(z.mean(0) ** 2) + _OF_VARIANCE * self.z_var.sum()
        return _relative(z.var(0, ddof=1).sum() / len(z), size)

    def iterate(self, problem: Problem) -> tuple[Iterate, Array]:
        """The iterate, and the inclusion probabilities."""
        target, means, design = self.target, self.means, self.target.design
        prior, channel = target.models(means.shifts.mean(0), means.log_noise.mean())
        x, x_var = self.x / target.length, self.x_var / target.length**2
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
