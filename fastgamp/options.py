"""A method's own options. `solve` accepts one of these objects as `method`."""

import math
from dataclasses import dataclass
from typing import ClassVar

from fastgamp._runtime.checks import check_choice, check_count, check_positive, check_range

__all__ = ["ADMM", "FISTA", "ISTA", "VAMP", "Auto", "Gibbs", "LinearizedADMM"]


@dataclass(frozen=True)
class Options:
    method: ClassVar[str]


@dataclass(frozen=True)
class Auto(Options):
    """The budget within which ``method="auto"`` takes the most accurate method.

    Parameters
    ----------
    seconds : float
        The time that a factorising method may be expected to take. It is estimated from counts of
        operations at 40 GFlop/s, so the choice is the same on every machine. It is no time limit.
    memory : float
        The bytes that a method may use beyond A and some vectors.

    Examples
    --------
    >>> import fastgamp as fg
    >>> fg.options.Auto(seconds=600, memory=8e9).method
    'auto'
    """

    method = "auto"
    seconds: float = 60.0
    memory: float = 1e9

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if value != math.inf:
                check_range(name, value, 0, math.inf)


@dataclass(frozen=True)
class Gibbs(Options):
    """Options of the sampler.

    Parameters
    ----------
    seed : int
        One seed gives one result, on any number of threads.
    chains : int
        At least 2, since their spread is the measure of error. Each pair can have a thread.

    Examples
    --------
    >>> import fastgamp as fg
    >>> fg.options.Gibbs(seed=7, chains=8).method
    'gibbs'
    """

    method = "gibbs"
    seed: int = 0
    chains: int = 4

    def __post_init__(self) -> None:
        check_count("seed", self.seed, least=0)
        check_count("chains", self.chains, least=2)


@dataclass(frozen=True)
class VAMP(Options):
    """Options of vector AMP.

    Parameters
    ----------
    linear_step : {"auto", "exact", "cg"}
        One eigendecomposition, or conjugate gradients with a Lanczos estimate of the spectrum.
        ``"auto"`` is exact unless A is matrix-free. Orthonormal rows or columns need neither.

    Examples
    --------
    >>> import fastgamp as fg
    >>> fg.options.VAMP(linear_step="cg")
    VAMP(linear_step='cg')
    """

    method = "vamp"
    linear_step: str = "auto"

    def __post_init__(self) -> None:
        check_choice("linear_step", self.linear_step, ("auto", "exact", "cg"))


@dataclass(frozen=True)
class ISTA(Options):
    """Options of Algorithm 2.

    Parameters
    ----------
    c : float, optional
        A fixed inverse step. By default each column has its own, found by backtracking.

    Examples
    --------
    >>> import fastgamp as fg
    >>> fg.options.ISTA(c=4.0).method
    'ista'
    """

    method = "ista"
    c: float | None = None

    def __post_init__(self) -> None:
        check_positive(c=self.c)


@dataclass(frozen=True)
class FISTA(ISTA):
    """Options of ISTA with momentum.

    Parameters
    ----------
    c : float, optional
        As for `ISTA`.

    Examples
    --------
    >>> import fastgamp as fg
    >>> fg.options.FISTA().c is None
    True
    """

    method = "fista"


@dataclass(frozen=True)
class ADMM(Options):
    """Options of Algorithm 3.

    Parameters
    ----------
    alpha : float, optional
        A fixed step for the constraint z = A x. By default it adapts.
    x_step : {"auto", "exact", "cg"}
        Solve the x-step from one factorisation, or by conjugate gradients. ``"auto"``
        factorises when the smaller side of A is at most 3,000.

    Examples
    --------
    >>> import fastgamp as fg
    >>> fg.options.ADMM(x_step="cg")
    ADMM(alpha=None, x_step='cg')
    """

    method = "admm"
    alpha: float | None = None
    x_step: str = "auto"

    def __post_init__(self) -> None:
        check_positive(alpha=self.alpha)
        check_choice("x_step", self.x_step, ("auto", "exact", "cg"))


@dataclass(frozen=True)
class LinearizedADMM(Options):
    """Options of the inexact ADMM.

    Parameters
    ----------
    theta : float
        The extrapolation of s, in [0, 1]. 1 is linearized ADMM, and 0 is GAMP's x-update.
    alpha, c : float, optional
        Fixed steps; convergence needs c ≥ alpha·‖A‖². One that is missing follows from that
        bound. If both are, they adapt and each column has its own c.

    Examples
    --------
    >>> import fastgamp as fg
    >>> fg.options.LinearizedADMM(theta=0.5).theta
    0.5
    """

    method = "linearized-admm"
    theta: float = 1.0
    alpha: float | None = None
    c: float | None = None

    def __post_init__(self) -> None:
        check_range("theta", self.theta, 0, math.inf)
        if self.theta > 1:
            raise ValueError(f"theta must lie in [0, 1], but is {self.theta}")
        check_positive(alpha=self.alpha, c=self.c)
