"""A support that comes in runs."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fastgamp._families.base import LENGTH
from fastgamp._runtime.arrays import Array
from fastgamp.kernels.groups import Groups
from fastgamp.priors.joint import runs
from fastgamp.priors.structured import Structured


@dataclass(frozen=True, eq=False, repr=False)
class Markov(Structured):
    """The support is a stationary Markov chain along x.

    An active run ends with probability 1/run_length at each step, and runs begin so often that
    each coordinate on its own follows `prior`.

    Parameters
    ----------
    prior : Prior
        One with mass at 0, such as `BernoulliGaussian`.
    run_length : float
        The mean length of an active run. It is learned like any parameter. At 1/(1 - rho) the
        coordinates are independent.

    Examples
    --------
    A small value counts as active between two large ones:

    >>> import fastgamp as fg
    >>> prior = fg.priors.Markov(fg.priors.BernoulliGaussian(0.1), run_length=20)
    >>> prior.inclusion_probability([1.0, 0.0, 1.0], 0.01).round(2)
    array([1., 1., 1.])
    """

    prior: Any
    run_length: Any

    own_domains = {"run_length": LENGTH}
    width = 1

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.has_mass_at_zero:
            raise TypeError(
                f"Markov needs a prior with mass at 0, like BernoulliGaussian, not {self.prior!r}"
            )
        if np.ndim(self.run_length) == 1:
            raise ValueError("run_length must be one number, and not one for each coordinate")
        rho = np.max(self.prior.split_at_zero()[0])
        if rho > (1 - rho) * np.min(self.run_length):
            raise ValueError(
                f"with a share of {rho:g} active, runs of {np.min(self.run_length):g} leave gaps "
                "shorter than 1; run_length must be at least rho/(1 - rho)"
            )

    def partition(self, n: int) -> Groups:
        return runs(n, self.width)

    def repeated(self, count: int) -> "Markov":
        return MarkovRows(self.prior.repeated(count), self.run_length, count)

    def draw_support(self, rho: Array, rng: np.random.Generator) -> Array:
        ends, draws = 1 / self.run_length, rng.random(rho.size)
        stays, begins = (draws >= ends).tolist(), (draws < ends * rho / (1 - rho)).tolist()
        states = [bool(draws[0] < rho[0])]
        for stay, begin in zip(stays[1:], begins[1:], strict=True):
            states.append(stay if states[-1] else begin)
        return np.array(states)


@dataclass(frozen=True, eq=False, repr=False)
class MarkovRows(Markov):
    """The same on a flattened x, along its rows of `width` coordinates."""

    width: int = 1
