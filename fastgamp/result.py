"""What a solve returns."""

from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

from fastgamp._families.described import Described
from fastgamp._runtime.arrays import Array
from fastgamp.channels import Channel, Multinomial
from fastgamp.priors import Discrete, Prior

VECTORS = ("x", "x_var", "z", "z_var", "p", "p_var", "r", "r_var", "s", "s_var")
ARRAYS = (*VECTORS, "r_pseudo_var")
NUMBERS = ("converged", "residual", "n_iter")
LABELS = ("method", "prior", "channel", "reason", "message", "samples")
HISTORY = np.dtype([("residual", float), ("damping", float), ("seconds", float)])


class ConvergenceWarning(UserWarning):
    """A solve stopped before its residual reached `tol`.

    Examples
    --------
    >>> import warnings
    >>> import fastgamp as fg
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", fg.ConvergenceWarning)
    """


class AccuracyWarning(UserWarning):
    """The answer may be inaccurate: the method does not suit the matrix, or the model the data.

    Examples
    --------
    >>> import warnings
    >>> import fastgamp as fg
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("ignore", fg.AccuracyWarning)
    """


@dataclass(frozen=True, eq=False)
class Samples:
    """What the sampler knows of the posterior, beyond means and variances.

    Attributes
    ----------
    draws : scipy.sparse.csr_array
        A row for each of up to about 1,000 draws of x, evenly spaced along the chains. There are
        fewer where x is not sparse. Averages over them are rougher than the result's own.
    inclusion : ndarray
        The average conditional probability of x ≠ 0.

    Examples
    --------
    >>> import fastgamp as fg
    >>> prior, channel = fg.priors.BernoulliGaussian(0.01), fg.channels.Gaussian(0.1)
    >>> draws = fg.solve([[1.0, 1.0]], [3.0], prior, channel, method="gibbs").samples.draws
    >>> bool(((draws != 0).sum(axis=1) == 1).mean() > 0.8)
    True
    """

    draws: Any
    inclusion: Array


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """The outcome of `solve`.

    For y of shape (m, k), vectors and `history` have k columns, and `converged`, `residual` and
    `n_iter` have k entries. The remaining fields become tuples where the columns differ.

    A `Joint` prior or a `Multinomial` channel makes the columns one problem, with one of each.
    Where A states the shapes of its arrays, the vectors have those shapes.

    For a stack they have k rows instead, and `history` keeps only the first iterations if all would
    take over a thirtieth of the stack's memory.

    Attributes
    ----------
    x, x_var : ndarray
        The estimate and its variances, the paper's x and τx.
    z, z_var, p, p_var, r, r_var, s, s_var : ndarray or None
        The paper's z, τz, p, τp, r, τr, s and τs, or None where the method has none.
    converged : bool
        Whether ``residual <= tol``.
    residual : float
        The relative distance from solving the method's undamped fixed-point equations, or for
        a convex max-sum problem its optimality conditions, in no units of a row or a column.
        For the sampler, it is the Monte Carlo error that the spread between chains shows.
    n_iter : int
        The number of iterations that ran.
    method : str
        The method that produced the result.
    prior, channel
        The model, as learned.
    history : numpy.recarray
        ``residual``, ``damping`` and elapsed ``seconds`` for each iteration.
    mode : str
        ``"sum-product"`` or ``"max-sum"``.
    reason : str
        Why that method ran.
    message : str
        Why it stopped.
    r_pseudo_var : ndarray or None
        Where I and Q have a variance each, that of r's real part less that of its imaginary part.
        `r_var` is their sum.
    stacked : bool
        Whether A was a stack.
    samples : Samples or None
        Draws from the posterior, if the method was ``"gibbs"``.

    Examples
    --------
    >>> import fastgamp as fg
    >>> result = fg.solve([[1.0], [1.0]], [1.0, 2.0], fg.priors.Gaussian(), fg.channels.Gaussian())
    >>> result.x.round(3), result.converged, len(result.history) == result.n_iter
    (array([1.]), True, True)
    """

    x: Array
    x_var: Array | None
    z: Array | None
    z_var: Array | None
    p: Array | None
    p_var: Array | None
    r: Array | None
    r_var: Array | None
    s: Array | None
    s_var: Array | None
    converged: bool | NDArray[np.bool_]
    residual: float | NDArray[np.float64]
    n_iter: int | NDArray[np.int64]
    method: str | tuple[str, ...]
    prior: Prior | Described | tuple[Prior | Described, ...]
    channel: Channel | Described | tuple[Channel | Described, ...]
    history: np.recarray
    mode: str = "sum-product"
    reason: str | tuple[str, ...] = ""
    message: str | tuple[str, ...] = ""
    r_pseudo_var: Array | None = None
    stacked: bool = False
    samples: Samples | tuple[Samples | None, ...] | None = None

    @property
    def is_of_several(self) -> bool:
        """Whether it is of a stack, or of right-hand sides that are separate problems.

        Examples
        --------
        >>> import fastgamp as fg
        >>> fg.solve([[1.0]], [[1, 2]], fg.priors.Gaussian(), fg.channels.Gaussian()).is_of_several
        True
        """
        return np.ndim(self.n_iter) > 0

    def select(self, index: int) -> "Result":
        """The result of one problem of a stack, or of one column of y.

        Parameters
        ----------
        index : int

        Returns
        -------
        Result

        Examples
        --------
        >>> import fastgamp as fg
        >>> A, y = [[[1.0]], [[2.0]]], [[2.0], [5.0]]
        >>> fg.solve(A, y, fg.priors.Gaussian(), fg.channels.Gaussian()).select(1).x.round(3)
        array([2.])
        """
        if not self.is_of_several:
            raise ValueError("this result is of one problem, so there is none to select")
        place = index if self.stacked else np.s_[:, index]
        fields: dict[str, Any] = {name: getattr(self, name)[index].item() for name in NUMBERS}
        for name in ARRAYS:
            fields[name] = None if (rows := getattr(self, name)) is None else rows[place].copy()
        for name in LABELS:
            label = getattr(self, name)
            label = label[index] if type(label) is tuple else label
            fields[name] = label.of_problem(index) if isinstance(label, Prior | Channel) else label
        fields["history"] = self.history[place][: fields["n_iter"]]
        return replace(self, **fields, stacked=False)

    @property
    def inclusion_probability(self) -> Array | None:
        """The posterior probability that each coordinate is not 0, in the shape of x.

        It is None if the prior has no mass at 0, and in max-sum.

        Examples
        --------
        >>> import fastgamp as fg
        >>> prior, channel = fg.priors.BernoulliGaussian(0.1), fg.channels.Gaussian(0.01)
        >>> fg.solve([[1.0, 0], [0, 1]], [0.0, 1], prior, channel).inclusion_probability.round(2)
        array([0.01, 1.  ])
        """
        if self.is_of_several:
            each: Any = [self.select(k).inclusion_probability for k in range(np.size(self.n_iter))]
            is_whole = all(own is not None for own in each)
            return np.stack(each, axis=int(not self.stacked)) if is_whole else None
        if self.mode != "sum-product" or not getattr(self.prior, "has_mass_at_zero", False):
            return None
        if isinstance(self.samples, Samples):
            return self.samples.inclusion.reshape(self.x.shape).copy()
        if self.r is None or self.r_var is None:
            return None
        if self.r_pseudo_var is not None and isinstance(self.prior, Discrete):
            return self.symbol_probabilities @ (self.prior.values != 0)
        prior = cast(Prior, self.prior)
        if self.x.ndim == 2 and (prior.is_joint or isinstance(self.channel, Multinomial)):
            prior = prior.repeated(self.x.shape[1])
        return prior.inclusion(self.r.ravel(), self.r_var.ravel()).reshape(self.x.shape)

    @property
    def symbol_probabilities(self) -> Array | None:
        """The posterior probability of each value of a `Discrete` prior, along a new last axis.

        It is None for any other prior, and in max-sum.

        Examples
        --------
        >>> import fastgamp as fg
        >>> result = fg.solve([[1.0]], [0.5], fg.priors.Discrete([-1, 1]), fg.channels.Gaussian())
        >>> result.symbol_probabilities.round(3)
        array([[0.269, 0.731]])
        """
        if isinstance(self.prior, tuple):
            each: Any = [self.select(k).symbol_probabilities for k in range(len(self.prior))]
            return None if each[0] is None else np.stack(each, axis=int(not self.stacked))
        if not isinstance(self.prior, Discrete) or self.mode != "sum-product":
            return None
        if self.r is None or self.r_var is None:
            return None
        return self.prior.probabilities(self.r, self.r_var, self.r_pseudo_var)

    def __repr__(self) -> str:
        count = np.size(self.converged)
        converged = f"{np.sum(self.converged)}/{count}" if self.is_of_several else self.converged
        method = "several" if isinstance(self.method, tuple) else repr(self.method)
        return (
            f"Result(method={method}, converged={converged}, n_iter={np.max(self.n_iter)}, "
            f"residual={np.max(self.residual):.2g}, x.shape={self.x.shape})"
        )


class Whole(Result):
    """For type checkers: a fresh result of one problem, from a method that passes messages."""

    x_var: Array
    z: Array
    z_var: Array
    p: Array
    p_var: Array
    r: Array
    r_var: Array
    s: Array
    s_var: Array
    converged: bool
    residual: float
    n_iter: int
    prior: Prior
    channel: Channel


def whole(result: Result) -> Whole:
    return cast(Whole, result)
