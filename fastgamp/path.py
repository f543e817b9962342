"""The regularisation path of the lasso and the elastic net."""

from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any

import numpy as np

from fastgamp import channels, priors
from fastgamp._families.base import MAX_SUM
from fastgamp._runtime.arrays import Array, as_floats, require
from fastgamp._runtime.checks import check_count, check_positive
from fastgamp._solve import solve
from fastgamp.engine import validation
from fastgamp.methods.active_set import working_set
from fastgamp.operators import prepare
from fastgamp.result import Result


@dataclass(frozen=True, eq=False)
class Path:
    """What `lasso_path` returns.

    Attributes
    ----------
    rates : ndarray, shape (k,)
    results : tuple of Result
        One for each rate.

    Examples
    --------
    >>> import fastgamp as fg
    >>> fg.lasso_path([[1.0]], [2.0], rates=[2, 0.5]).x
    array([[0. , 1.5]])
    """

    rates: Array
    results: tuple[Result, ...]

    @property
    def x(self) -> Array:
        """The estimates, one column for each rate."""
        return np.stack([result.x for result in self.results], axis=-1)


def lasso_path(
    A: Any, y: Any, rates: Any = None, *, l2: Any = 0.0, channel: channels.Channel | None = None,
    n_rates: int = 50, ratio: float = 0.01, **options: Any,
) -> Path:  # fmt: skip
    """Minimise f_z(A x) + rate·‖x‖₁ + l2·‖x‖²/2 for many rates, each from the one above it.

    Parameters
    ----------
    A, y
        As for `solve`.
    rates : array_like, optional
        In any order. By default, a geometric grid down from the least rate at which x = 0.
    l2 : float or array_like
    channel : fastgamp.channels.Channel, optional
        By default ``Gaussian(1)``, so that f_z = ‖y - A x‖²/2.
    n_rates, ratio
        The length of the default grid, and its last rate over its first.
    **options
        Passed to `solve`.

    Returns
    -------
    Path

    Examples
    --------
    >>> import numpy as np
    >>> import fastgamp as fg
    >>> rng = np.random.default_rng(0)
    >>> path = fg.lasso_path(rng.standard_normal((30, 60)), rng.standard_normal(30), n_rates=5)
    >>> path.x.shape, bool(path.x[:, 0].any()), bool(path.x[:, 1].any())
    ((60, 5), False, True)
    """
    operator, channel = prepare(A), channels.Gaussian() if channel is None else channel
    validation.check_models(priors.Laplace(), channel)
    if rates is None:
        check_count("n_rates", n_rates)
        check_positive(ratio=ratio)
        if not channel.is_smooth:
            raise ValueError(f"{channel!r} has no gradient from which to find rates; pass them")
        y = validation.observations(y, operator.shape)
        is_complex, zero = operator.is_complex or np.iscomplexobj(y), np.zeros(len(y))
        kernels = (channel.bind(one, MAX_SUM, is_complex) for one in y.reshape(len(y), -1).T)
        top = max(np.abs(operator.adjoint_times(kernel(zero, zero).s)).max() for kernel in kernels)
        rates = (top * (1 + is_complex) or 1.0) * np.geomspace(1, ratio, n_rates)
    rates = np.atleast_1d(as_floats(rates, "rates"))
    if rates.ndim != 1 or rates.size == 0:
        raise ValueError(f"rates must be a vector, not of shape {rates.shape}")
    require(rates >= 0, rates, "rates", "must not be negative")
    results, start = {}, options.pop("init", None)
    # A callback might start a solve of its own on this operator.
    with nullcontext() if options.get("callback") else working_set.carrying():
        for k in np.argsort(-rates):
            prior = priors.ElasticNet(rates[k], l2) if np.any(l2) else priors.Laplace(rates[k])
            results[k] = solve(operator, y, prior, channel, mode=MAX_SUM, init=start, **options)
            start = results[k]
    return Path(rates, tuple(results[k] for k in range(rates.size)))
