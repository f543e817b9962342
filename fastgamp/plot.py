"""Plots on Matplotlib, which need the extra ``plot``. Each takes an Axes and returns it."""

from collections.abc import Callable, Sequence
from statistics import NormalDist
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastgamp._families.base import SUM_PRODUCT
from fastgamp._runtime.arrays import as_floats
from fastgamp._runtime.checks import check_range
from fastgamp._runtime.extras import require_extra
from fastgamp.channels import Channel, Gaussian
from fastgamp.diagnostics._inputs import inclusion_of_one
from fastgamp.evolution import StateEvolution, required_ratio
from fastgamp.priors import BernoulliGaussian, Prior
from fastgamp.result import Result

__all__ = ["against_state_evolution", "convergence", "estimate", "inclusion", "phase_diagram"]
_MOST_LABELS = 10


def _axes(ax: Any) -> Any:
    return require_extra("matplotlib.pyplot", "plot").gca() if ax is None else ax


def convergence(result: Result, ax: Any = None, *, label: str | None = None) -> Any:
    """The residual at each iteration, with a line for each column of y or problem of a stack.

    Parameters
    ----------
    result : Result
    ax : matplotlib.axes.Axes, optional
        By default, the current one.
    label : str, optional
        For the legend. By default, the method.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import fastgamp as fg
    >>> from matplotlib.figure import Figure
    >>> result = fg.solve([[1.0, 0.5]], [1.0], fg.priors.Laplace(), fg.channels.Gaussian())
    >>> fg.plot.convergence(result, Figure().subplots()).get_yscale()
    'log'
    """
    ax, residuals = _axes(ax), result.history.residual
    residuals = residuals.T if result.stacked else residuals
    shown = np.where((residuals > 0) & (residuals < np.inf), residuals, np.nan)
    lines = ax.plot(np.arange(1, len(shown) + 1), shown, marker=".", markersize=3)
    lines[0].set_label(label or ", ".join(sorted(set(np.ravel(result.method)))))
    for line in lines[1:]:
        line.set(color=lines[0].get_color(), alpha=min(1.0, 4 / len(lines) ** 0.5))
    ax.set(xlabel="iteration", ylabel="residual")
    ax.set_yscale("log" if np.isfinite(shown).any() else "linear")
    ax.locator_params(axis="x", integer=True)
    ax.legend()
    return ax


def estimate(
    result: Result, ax: Any = None, *, truth: ArrayLike | None = None, level: float = 0.95,
    index: Any = slice(None), problem: int = 0,
) -> Any:  # fmt: skip
    """Each coordinate's estimate, with the interval of a Gaussian of the same variance.

    A max-sum result has no posterior variance, and so no intervals. Of complex values, the real
    part is shown.

    Parameters
    ----------
    result : Result
        For one column of y, or for a stack.
    ax : matplotlib.axes.Axes, optional
    truth : array_like, optional
    level : float
        The probability inside an interval.
    index : slice or array_like, optional
        The coordinates to show.
    problem : int
        The one to show of a stack. `truth` is for that one, or for all.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import fastgamp as fg
    >>> from matplotlib.figure import Figure
    >>> result = fg.solve([[1.0, 0.5]], [1.0], fg.priors.Laplace(), fg.channels.Gaussian())
    >>> fg.plot.estimate(result, Figure().subplots(), truth=[1, 0]).get_xlabel()
    'coordinate'
    """
    check_range("level", level, 0, 1)
    if result.stacked:
        is_for_all = truth is not None and np.shape(truth) == result.x.shape
        truth = np.asarray(truth)[problem] if is_for_all else truth
        ax = _axes(ax)
        ax.set_title(f"problem {problem} of {len(result.x)}")
        result = result.select(problem)
    if np.size(result.n_iter) > 1:
        raise ValueError(f"result has {result.x.shape[1]} columns, but one can be plotted")
    x, is_complex = result.x.ravel(), np.iscomplexobj(result.x)
    ax, places = _axes(ax), np.arange(x.size)[index]
    if result.mode == SUM_PRODUCT and result.x_var is not None:
        sd = np.sqrt(result.x_var.ravel()[index] / (1 + is_complex))
        reach = NormalDist().inv_cdf(0.5 + level / 2) * sd
        bounds = x.real[index] - reach, x.real[index] + reach
        ax.vlines(places, *bounds, alpha=0.4, linewidth=2.5, label=f"{100 * level:g}% interval")
    ax.plot(places, x.real[index], ".", label="estimate")
    if truth is not None:
        values = as_floats(truth, "truth").ravel()
        if values.size != x.size:
            raise ValueError(f"truth has {values.size} entries, but x has {x.size}")
        ax.plot(places, values.real[index], "x", color="black", markersize=4, label="truth")
    ax.set(xlabel="coordinate", ylabel="real part of x" if is_complex else "x")
    ax.locator_params(axis="x", integer=True)
    ax.legend()
    return ax


def inclusion(
    result: Result, sets: Sequence[ArrayLike] = (), ax: Any = None, *,
    positions: ArrayLike | None = None, truth: ArrayLike | None = None,
) -> Any:  # fmt: skip
    """Each column's inclusion probability, with a colour for each credible set.

    Parameters
    ----------
    result : Result
        Of one problem, whose prior has mass at 0.
    sets : sequence of array_like
        From `fastgamp.diagnostics.credible_sets`.
    ax : matplotlib.axes.Axes, optional
    positions : array_like, optional
        Of the columns, such as base pairs or wavelengths. By default, their indices.
    truth : array_like, optional
        The true x, whose non-zeros are marked.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import fastgamp as fg
    >>> from matplotlib.figure import Figure
    >>> prior, channel = fg.priors.BernoulliGaussian(0.1), fg.channels.Gaussian(0.01)
    >>> result = fg.solve([[1.0, 0], [0, 1]], [0.0, 1], prior, channel)
    >>> fg.plot.inclusion(result, [[1]], Figure().subplots()).get_ylabel()
    'inclusion probability'
    """
    chance = inclusion_of_one(result)
    columns = {"positions": np.arange(chance.size) if positions is None else positions}
    columns |= {} if truth is None else {"truth": truth}
    given = {name: as_floats(values, name).ravel() for name, values in columns.items()}
    for name, values in given.items():
        if values.size != chance.size:
            raise ValueError(f"{name} has {values.size} entries, but x has {chance.size}")
    ax, places = _axes(ax), given["positions"]
    ax.plot(places, chance, ".", color="0.6", markersize=3, rasterized=chance.size > 10_000)
    for k, members in enumerate(map(np.asarray, sets)):
        count = f"{members.size} column{'s' * (members.size != 1)}"
        label = f"set {k + 1}: {count}" if len(sets) <= _MOST_LABELS else None
        ax.plot(places[members], chance[members], "o", color=f"C{k}", markersize=5, label=label)
    if truth is not None:
        effects = given["truth"] != 0
        ax.plot(places[effects], chance[effects], "x", color="black", label="true effect")
    ax.set(xlabel="column" if positions is None else "position", ylabel="inclusion probability")
    ax.set_ylim(-0.03, 1.03)
    if ax.get_legend_handles_labels()[0]:
        ax.legend()
    return ax


def against_state_evolution(
    evolution: StateEvolution, runs: Sequence[ArrayLike] = (), ax: Any = None
) -> Any:
    """The predicted mean squared error at each iteration, beside that of real runs.

    Parameters
    ----------
    evolution : StateEvolution
    runs : sequence of array_like
        Each run's error after iterations 1, 2, ..., as a `callback` can collect it. The prediction
        is for ``method="gamp", damping=0``.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import fastgamp as fg
    >>> from matplotlib.figure import Figure
    >>> evolution = fg.state_evolution(fg.priors.Gaussian(), fg.channels.Gaussian(), 1.0)
    >>> len(fg.plot.against_state_evolution(evolution, [[0.7, 0.6]], Figure().subplots()).lines)
    2
    """
    ax = _axes(ax)
    for k, run in enumerate(runs):
        errors = as_floats(run, "each of runs")
        if errors.ndim != 1:
            raise ValueError("runs must be a list that holds a vector of errors for each run")
        steps = np.arange(1, errors.size + 1)
        ax.plot(steps, errors, color="C0", alpha=0.5, linewidth=1, label=None if k else "runs")
    ax.plot(evolution.mse, color="black", linestyle="--", label="state evolution")
    ax.set(xlabel="iteration", ylabel="mean squared error", yscale="log")
    ax.locator_params(axis="x", integer=True)
    ax.legend()
    return ax


def phase_diagram(
    channel: Channel | None = None, ax: Any = None, *,
    prior: Callable[[float], Prior] = BernoulliGaussian, rhos: ArrayLike | None = None,
    error: float = 1e-6,
) -> Any:  # fmt: skip
    """The m/n above which sum-product GAMP recovers x, by state evolution, against the sparsity.

    Parameters
    ----------
    channel : Channel, optional
        By default, noiseless.
    ax : matplotlib.axes.Axes, optional
    prior : callable
        Makes the prior for each rho.
    rhos : array_like, optional
    error : float
        The mean squared error that counts as recovery, over the prior's variance.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import fastgamp as fg
    >>> from matplotlib.figure import Figure
    >>> ax = fg.plot.phase_diagram(ax=Figure().subplots(), rhos=[0.1, 0.4])
    >>> ax.lines[0].get_ydata().round(2)
    array([0.21, 0.59])
    """
    check_range("error", error, 0, 1)
    ax, channel = _axes(ax), channel or Gaussian(0)
    shares = np.linspace(0.1, 0.99, 20) ** 2 if rhos is None else np.sort(as_floats(rhos, "rhos"))
    ratios = np.array(
        [
            required_ratio(one, channel, error * float(np.mean(one.mean_and_var(1)[1])))
            for one in map(prior, shares)
        ]
    )
    (line,) = ax.plot(shares, ratios, label=f"recovers above: {channel!r}")
    top = max(1.1 * ratios[np.isfinite(ratios)].max(initial=0), ax.get_ylim()[1])
    ax.fill_between(shares, np.minimum(ratios, top), top, color=line.get_color(), alpha=0.15)
    ax.plot(shares, shares, color="grey", linestyle=":", label="a measurement for each non-zero")
    ax.set(xlabel="share of non-zeros, rho", ylabel="measurements per unknown, m/n", ylim=(0, top))
    ax.legend(loc="upper left")
    return ax
