"""State evolution: the error of sum-product GAMP or VAMP on a large matrix, without running it."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from fastgamp._runtime.arrays import Array, as_floats, require
from fastgamp._runtime.checks import check_count, check_positive, check_range
from fastgamp.channels import Channel
from fastgamp.evolution.halves import both_halves
from fastgamp.evolution.recursions import gamp, vamp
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


def state_evolution(
    prior: Prior,
    channel: Channel,
    ratio: float,
    *,
    spectrum: ArrayLike | None = None,
    columns: int | None = None,
    tol: float = 1e-8,
    max_iter: int = 10_000,
) -> StateEvolution:
    """Predict the error of sum-product GAMP, or of VAMP, when the data follow the model.

    Parameters
    ----------
    prior, channel
        The real-valued model that generates the data, and that the solver uses.
    ratio : float
        m/n. Without `spectrum`, the prediction is for GAMP on a matrix of independent entries
        with mean 0 and variance 1/n.
    spectrum : array_like, optional
        The singular values of A, as they are. Any number of them, zeros too, may stand for its
        min(m, n). The prediction is then for VAMP, on a matrix with random singular vectors.
    columns : int, optional
        For `Joint`, the number of columns of y. Under a structured prior the averages come from a
        seeded draw, and are good to about 1%.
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

    The same energy, with a condition number of 1,000:

    >>> import numpy as np
    >>> values = np.geomspace(1, 1e-3, 200)
    >>> values /= np.sqrt(np.mean(values**2))
    >>> print(f"{fg.state_evolution(*model, ratio=0.5, spectrum=values).mse[-1]:.1e}")
    3.4e-04
    """
    check_positive(ratio=ratio)
    check_range("tol", tol, 0, math.inf)
    check_count("max_iter", max_iter)
    of_x, of_z = both_halves(prior, channel, columns)
    if spectrum is None:
        steps = gamp(of_x, of_z, ratio)
    else:
        steps = vamp(of_x, of_z, ratio, _singular_values(spectrum))
    mse, r_var = [of_x.var], [math.inf]
    converged = of_x.var == 0
    while len(mse) <= max_iter and of_x.var > 0 and not (converged and tol > 0):
        cavity, error = next(steps)
        r_var.append(cavity)
        mse.append(error)
        converged = abs(mse[-1] - mse[-2]) <= tol * mse[-1] or mse[-1] < 1e-16 * mse[0]
    return StateEvolution(np.array(mse), np.array(r_var), bool(converged))


def _singular_values(spectrum: ArrayLike) -> Array:
    values = as_floats(spectrum, "spectrum")
    if np.iscomplexobj(values):
        raise TypeError("spectrum must hold singular values, which are real, not complex")
    if values.ndim > 1 or not values.size:
        raise ValueError(
            f"spectrum must be a vector of singular values, but has shape {values.shape}"
        )
    require(values >= 0, values, "spectrum", "must hold singular values, which are not negative")
    return values


def required_ratio(
    prior: Prior, channel: Channel, mse: float, *, columns: int | None = None
) -> float:
    """The least m/n at which state evolution brings the error down to `mse`.

    Parameters
    ----------
    prior, channel, columns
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
    of_x, of_z = both_halves(prior, channel, columns)
    if mse >= of_x.var:
        return 0.0

    def stalling_ratio(log_r_var: float) -> float:
        """The ratio for which this τr is a fixed point. The recursion must pass all above it."""
        information, _ = of_z.averages(of_x.mse(math.exp(log_r_var)), of_x.power)
        return math.exp(-log_r_var) / information if information > 0 else math.inf

    # The error never exceeds τr, so the target's τr is at least the target.
    highest = math.log(1e4 * of_x.var**2 / (of_x.var - mse))
    lowest = brentq(lambda t: of_x.mse(math.exp(t)) - mse, math.log(mse / 2), highest)
    grid = np.linspace(lowest, highest, 80)
    ratios = [stalling_ratio(t) for t in grid]
    peak = int(np.argmax(ratios))
    if ratios[peak] == math.inf:
        return math.inf
    bounds = grid[max(peak - 1, 0)], grid[min(peak + 1, grid.size - 1)]
    return float(
        max(ratios[peak], -minimize_scalar(lambda t: -stalling_ratio(t), bounds=bounds).fun)
    )
