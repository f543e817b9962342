"""What the prior and the channel make of Gaussian messages, on average, by quadrature."""

import math
from typing import Any

import numpy as np

from fastgamp._families.base import SUM_PRODUCT
from fastgamp._runtime.checks import check_count
from fastgamp.channels import Channel, Multinomial
from fastgamp.engine.validation import check_models
from fastgamp.evolution.supports import SupportHalf
from fastgamp.kernels.grids import graded_rule
from fastgamp.priors import Blocks, Prior
from fastgamp.priors.structured import Structured


class PriorHalf:
    """`var` and `power` are the variance and the mean square of an entry of x."""

    def __init__(self, prior: Prior) -> None:
        self.priors: list[Any] = [
            (share, one, *one.mean_and_var(1)) for share, one in prior.variants()
        ]
        self.var = float(sum(share * var[0] for share, _, _, var in self.priors))
        self.power = self.var + float(
            sum(share * mean[0] ** 2 for share, _, mean, _ in self.priors)
        )

    def mse(self, r_var: float) -> float:
        """E τx, where r = x + N(0, r_var)."""
        if r_var == math.inf:
            return self.var
        total, sd = 0.0, math.sqrt(r_var)
        for share, prior, _, var in self.priors:
            reach = 10 * sd + 40 * math.sqrt(prior.widest_var(var)[0])
            r, weights = graded_rule(prior.landmarks(), sd, reach)
            belief = prior.bind(r.size, SUM_PRODUCT)(r, np.full(r.size, 1 / r_var))
            density = weights * np.exp(belief.log_z - belief.log_z.max())
            total += share * np.sum(density * belief.var) / density.sum()
        return total


class ChannelHalf:
    def __init__(self, channel: Channel) -> None:
        self.channels, self.is_even = channel.variants(), channel.is_even

    def averages(self, p_var: float, power: float) -> tuple[float, float]:
        """E τs and E τz, where p ~ N(0, power - p_var) and z ~ N(p, p_var)."""
        s_var, z_var, sd = 0.0, 0.0, math.sqrt(max(power - p_var, 0.0))
        for share, channel in self.channels:
            p, chance = np.zeros(1), np.ones(1)
            if not channel.is_additive and sd > 1e-6 * math.sqrt(p_var):
                marks = channel.landmarks()
                marks = np.append(marks[np.abs(marks) < 9 * sd], 0.0)
                p, chance = graded_rule(marks, min(sd, channel.blur(p_var)), 9 * sd)
                p, chance = p[np.abs(p) < 9 * sd], chance[np.abs(p) < 9 * sd]
                chance *= np.exp(-0.5 * (p / sd) ** 2)
            grid = np.broadcast_arrays(p[:, None], chance[:, None], *channel.outcomes(p, p_var))
            p, chance, y, weights = (np.array(values, float).ravel() for values in grid)
            belief = channel.bind(y, SUM_PRODUCT)(p, np.full(p.size, p_var))
            density = chance * weights * np.exp(belief.log_z)
            # E τs = E s², whose terms are all positive.
            s_var += share * np.sum(density * belief.s**2) / density.sum()
            z_var += share * np.sum(density * belief.var) / density.sum()
        return s_var, z_var


class _BlocksHalf:
    def __init__(self, halves: list[Any], sizes: Any) -> None:
        self.halves, self.shares = halves, np.divide(sizes, sum(sizes))
        self.var, self.power = self.shares @ [(half.var, half.power) for half in halves]

    def mse(self, r_var: float) -> float:
        return float(self.shares @ [half.mse(r_var) for half in self.halves])


def _half(prior: Any, size: int) -> Any:
    if prior.is_separable:
        return PriorHalf(prior)
    if isinstance(prior, Blocks):
        return _BlocksHalf(list(map(_half, prior.parts, prior.sizes)), prior.sizes)
    if not isinstance(prior, Structured):
        raise ValueError(f"state evolution needs a prior that can be sampled, unlike {prior!r}")
    return SupportHalf(prior, size)


def both_halves(prior: Prior, channel: Channel, columns: int | None) -> tuple[Any, ChannelHalf]:
    """Both, or an error that says why state evolution does not cover the model."""
    check_models(prior, channel)
    if prior.is_complex:
        raise TypeError("state evolution covers real models, but the prior is complex")
    if isinstance(channel, Multinomial):
        raise ValueError(f"state evolution does not cover {channel!r}")
    if prior.is_joint == (columns is None):
        raise ValueError(
            "columns, the number of columns of y, is for a Joint prior, which needs it"
        )
    inner = getattr(prior, "prior", prior) if prior.is_joint else prior
    size = max(
        [np.size(getattr(inner, "groups", 0)), *map(np.size, prior.per_coordinate().values())]
    )
    if columns is not None:
        check_count("columns", columns)
        prior, size = prior.repeated(columns), size * columns
    of_x = _half(prior, size)
    for model in (*prior.parts, *channel.parts):
        if not getattr(model, "has_evidence", True):
            raise ValueError(f"state evolution needs log p from the closed_form of {model!r}")
    if not math.isfinite(of_x.power):
        raise ValueError(f"state evolution needs a prior of finite variance, unlike {prior!r}")
    return of_x, ChannelHalf(channel)
