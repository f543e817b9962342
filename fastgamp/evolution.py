"""State evolution: the error of sum-product GAMP on a large i.i.d. matrix, without running it."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from fastgamp._families.base import SUM_PRODUCT
from fastgamp._runtime.arrays import Array
from fastgamp._runtime.checks import check_count, check_positive, check_range
from fastgamp.channels import Channel
from fastgamp.engine.validation import check_models
from fastgamp.kernels.grids import graded_rule
from fastgamp.priors import Prior


@dataclass(frozen=True, eq=False)
class StateEvolution:
    """What `state_evolution` predicts.

    Attributes
    ----------
    mse : ndarray
        The mean squared error of x after t iterations. ``mse[0]`` is the prior's variance.
    r_var : ndarray
        The variance τr that led to each error; infinite at t = 0.
    converged : bool

    Examples
    --------
    >>> import fastgamp as fg
    >>> float(fg.state_evolution(fg.priors.Gaussian(), fg.channels.Gaussian(), 1.0).mse[0])
    1.0
    """

    mse: Array
    r_var: Array
    converged: bool


class _Recursion:
    """The two halves of the recursion 1/τr = ratio·E τs(mse), mse = E τx(τr)."""

    def __init__(self, prior: Prior, channel: Channel) -> None:
        check_models(prior, channel)
        if prior.is_complex:
            raise TypeError("state evolution covers real models, but the prior is complex")
        self.priors: list[Any] = [
            (share, one, *one.mean_and_var(1)) for share, one in prior.variants()
        ]
        self.channels = channel.variants()
        self.var = float(sum(share * var[0] for share, _, _, var in self.priors))
        self.power = self.var + float(
            sum(share * mean[0] ** 2 for share, _, mean, _ in self.priors)
        )
        for model in (*prior.parts, *channel.parts):
            if not getattr(model, "has_evidence", True):
                raise ValueError(f"state evolution needs log p from the closed_form of {model!r}")
        if not math.isfinite(self.power):
            raise ValueError(f"state evolution needs a prior of finite variance, unlike {prior!r}")

    def mse(self, r_var: float) -> float:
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

    def information(self, mse: float) -> float:
        """E τs, where p ~ N(0, E z² - mse) and z ~ N(p, mse)."""
        total, sd = 0.0, math.sqrt(max(self.power - mse, 0.0))
        for share, channel in self.channels:
            p, chance = np.zeros(1), np.ones(1)
            if not channel.is_additive and sd > 1e-6 * math.sqrt(mse):
                marks = channel.landmarks()
                marks = np.append(marks[np.abs(marks) < 9 * sd], 0.0)
                p, chance = graded_rule(marks, min(sd, channel.blur(mse)), 9 * sd)
                p, chance = p[np.abs(p) < 9 * sd], chance[np.abs(p) < 9 * sd]
                chance *= np.exp(-0.5 * (p / sd) ** 2)
            grid = np.broadcast_arrays(p[:, None], chance[:, None], *channel.outcomes(p, mse))
            p, chance, y, weights = (np.array(values, float).ravel() for values in grid)
            belief = channel.bind(y, SUM_PRODUCT)(p, np.full(p.size, mse))
            density = chance * weights * np.exp(belief.log_z)
            # E τs = E s², whose terms are all positive.
            total += share * np.sum(density * belief.s**2) / density.sum()
        return total


def state_evolution(
    prior: Prior, channel: Channel, ratio: float, *, tol: float = 1e-8, max_iter: int = 10_000
) -> StateEvolution:
    """Predict the error of sum-product GAMP when the data follow the model.

    Parameters
    ----------
    prior, channel
        The real-valued model that generates the data, and that the solver uses.
    ratio : float
        m/n, for a matrix of independent entries with mean 0 and variance 1/n.
    tol : float
        Stop when the error changes by less than this fraction, or falls below 1e-16 of its
        start. With 0, exactly `max_iter` iterations run.
    max_iter : int

    Returns
    -------
    StateEvolution

    Examples
    --------
    >>> import fastgamp as fg
    >>> model = fg.priors.BernoulliGaussian(0.1), fg.channels.Gaussian(1e-4)
    >>> print(f"{fg.state_evolution(*model, ratio=0.5).mse[-1]:.1e}")
    3.2e-05
    """
    check_positive(ratio=ratio)
    check_range("tol", tol, 0, math.inf)
    check_count("max_iter", max_iter)
    recursion = _Recursion(prior, channel)
    mse, r_var = [recursion.var], [math.inf]
    converged = recursion.var == 0
    while len(mse) <= max_iter and recursion.var > 0 and not (converged and tol > 0):
        # Knowing nothing is a fixed point of an even channel, which a spectral start leaves.
        most = 0.9 * mse[0] if channel.is_even and len(mse) == 1 else math.inf
        precision = ratio * recursion.information(min(max(mse[-1], 1e-24 * mse[0]), most))
        r_var.append(1 / precision if precision > 1e-14 / mse[0] else math.inf)
        mse.append(recursion.mse(r_var[-1]))
        converged = abs(mse[-1] - mse[-2]) <= tol * mse[-1] or mse[-1] < 1e-16 * mse[0]
    return StateEvolution(np.array(mse), np.array(r_var), bool(converged))


def required_ratio(prior: Prior, channel: Channel, mse: float) -> float:
    """The least m/n at which state evolution brings the error down to `mse`.

    Parameters
    ----------
    prior, channel
        As for `state_evolution`.
    mse : float
        The target mean squared error of an entry of x.

    Returns
    -------
    float
        Multiply by n for the number of measurements. Infinite if none suffices.

    Examples
    --------
    >>> import fastgamp as fg
    >>> noiseless = fg.channels.Gaussian(0)
    >>> round(fg.required_ratio(fg.priors.BernoulliGaussian(0.1), noiseless, 1e-10), 2)
    0.21
    """
    from scipy.optimize import brentq, minimize_scalar

    check_positive(mse=mse)
    recursion = _Recursion(prior, channel)
    if mse >= recursion.var:
        return 0.0

    def stalling_ratio(log_r_var: float) -> float:
        """The ratio for which this τr is a fixed point. The recursion must pass all above it."""
        information = recursion.information(recursion.mse(math.exp(log_r_var)))
        return math.exp(-log_r_var) / information if information > 0 else math.inf

    # The error never exceeds τr, so the target's τr is at least the target.
    highest = math.log(1e4 * recursion.var**2 / (recursion.var - mse))
    lowest = brentq(lambda t: recursion.mse(math.exp(t)) - mse, math.log(mse / 2), highest)
    grid = np.linspace(lowest, highest, 80)
    ratios = [stalling_ratio(t) for t in grid]
    peak = int(np.argmax(ratios))
    if ratios[peak] == math.inf:
        return math.inf
    bounds = grid[max(peak - 1, 0)], grid[min(peak + 1, grid.size - 1)]
    return float(
        max(ratios[peak], -minimize_scalar(lambda t: -stalling_ratio(t), bounds=bounds).fun)
    )
