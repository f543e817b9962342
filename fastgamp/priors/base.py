"""The interface of a prior."""

from typing import Any, ClassVar, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fastgamp._families.base import MAX_SUM, SUM_PRODUCT, Model, Parameter
from fastgamp._runtime.arrays import Array, as_numbers, require
from fastgamp.kernels.block import Belief, BoundKernel
from fastgamp.kernels.groups import Groups


class Penalty(NamedTuple):
    """f(x) = l1·|x| + l2·(x - center)²/2 on [low, high], which active-set methods can exploit."""

    l1: Parameter = 0.0
    l2: Parameter = 0.0
    center: Parameter = 0.0
    low: Parameter = -np.inf
    high: Parameter = np.inf


class Prior(Model):
    """A prior on x: an immutable value whose parameters are scalars or vectors.

    Examples
    --------
    >>> import fastgamp as fg
    >>> isinstance(fg.priors.Laplace(2.0), fg.priors.Prior)
    True
    """

    # Whether x has finitely many values.
    is_discrete: ClassVar[bool] = False
    # Whether the coordinates are independent, and whether the columns of x are not.
    is_separable = True
    is_joint = False
    # The default `tol`, where that of the fixed-point methods does not suit.
    tolerance: ClassVar[float | None] = None

    def moments(self, r: ArrayLike, r_var: ArrayLike) -> tuple[Array, Array]:
        """Posterior mean and variance of x given r = x + N(0, r_var).

        Parameters
        ----------
        r, r_var : array_like
            They broadcast with each other and with the parameters; failing that, in shape (n, k)
            each row is a coordinate, as in a result. r_var may be infinite.

        Returns
        -------
        x, x_var : ndarray

        Examples
        --------
        >>> import fastgamp as fg
        >>> fg.priors.Gaussian(0, 1).moments([2.0], 1.0)
        (array([1.]), array([0.5]))
        """
        return self._evaluate(r, r_var, SUM_PRODUCT)

    def prox(self, r: ArrayLike, r_var: ArrayLike) -> tuple[Array, Array]:
        """The minimiser of f(x) + (x - r)²/(2·r_var), and r_var times its derivative in r.

        Parameters
        ----------
        r, r_var : array_like
            They broadcast with each other and with the parameters; failing that, in shape (n, k)
            each row is a coordinate, as in a result. r_var may be infinite.

        Returns
        -------
        x, x_var : ndarray

        Examples
        --------
        >>> import fastgamp as fg
        >>> fg.priors.Laplace(1.0).prox([0.25, 2.0], 0.5)
        (array([0. , 1.5]), array([0. , 0.5]))
        """
        return self._evaluate(r, r_var, MAX_SUM)

    def sample(self, n: int | tuple[int, int], rng: Any = None, dtype: Any = None) -> Array:
        """Draw x from the prior.

        Parameters
        ----------
        n : int or (int, int)
            The number of coordinates, or the shape (k, n) of a stack's x; for `Joint`, (n, k).
        rng : numpy.random.Generator or int, optional
            A generator or a seed.
        dtype : {float, complex}, optional
            ``complex`` draws from the circular form, as does a complex parameter.

        Returns
        -------
        ndarray

        Examples
        --------
        >>> import fastgamp as fg
        >>> fg.priors.BernoulliGaussian(0.1).sample(5, rng=0).shape
        (5,)
        """
        if isinstance(n, tuple) and len(n) == 2 and self.is_joint:
            self.check_size(n[0])
            return self.repeated(n[1]).sample(n[0] * n[1], rng, dtype).reshape(n)
        if isinstance(n, tuple) and len(n) == 2:
            rng = np.random.default_rng(rng)
            self.check_stack(*n)
            return np.array([self.of_problem(k).sample(n[1], rng, dtype) for k in range(n[0])])
        self.check_size(n)
        is_complex = self.is_complex or np.dtype(dtype).kind == "c"
        if is_complex:
            self.kernel(MAX_SUM if self.is_convex else SUM_PRODUCT, True)
        return self.draw(n, np.random.default_rng(rng), is_complex)

    def draw(self, n: int, rng: np.random.Generator, is_complex: bool) -> Array:
        raise ValueError(f"{self!r} cannot be sampled: it is not a normalised distribution")

    def bind(self, n: int, mode: str, is_complex: bool = False) -> BoundKernel:
        return self._bound(n, mode, is_complex, [])

    def mean_and_var(self, n: int, is_complex: bool = False) -> tuple[Array, Array]:
        """The prior's own moments. An improper prior has infinite variance."""
        belief = self.bind(n, SUM_PRODUCT, is_complex)(np.zeros(n), np.zeros(n))
        return belief.mean, belief.var

    def rough_mean_and_var(self, n: int, is_complex: bool) -> tuple[Array, Array]:
        """The same up to a factor, for a minimiser, without compiling a sum-product kernel."""
        return self.mean_and_var(n, is_complex)

    def widest_var(self, var: Array) -> Array:
        """The variance of each coordinate's widest component, given that of its whole prior."""
        return np.maximum(var, getattr(self, "var", 0.0))

    @property
    def has_mass_at_zero(self) -> bool:
        """Whether some coordinate can be exactly 0."""
        return False

    def inclusion(self, r: Array, r_var: Array) -> Array:
        """P(x ≠ 0) given r = x + N(0, r_var)."""
        return np.ones(np.shape(r))

    def split_at_zero(self) -> tuple[Parameter, "Prior"] | None:
        """P(x ≠ 0) and the prior of such an x, if this is a mixture of 0 and something else."""
        return None

    def penalty(self, n: int) -> Penalty | None:
        """-log prior as a Penalty, where it has that form."""
        return None

    def penalised_groups(self, n: int) -> Groups | None:
        """The groups whose norms the Penalty's l1 applies to, unless each coordinate is one."""
        return None

    @property
    def is_convex(self) -> bool:
        """Whether -log prior is convex."""
        return self.penalty(1) is not None

    def _evaluate(self, r: Any, r_var: Any, mode: str) -> tuple[Array, Array]:
        if not self.is_separable:
            x, x_var = self._whole_belief(r, r_var, mode, Belief.mean, Belief.var)
            return x, np.where(np.equal(r_var, 0), 0, x_var)
        shape, (r, r_var) = self._broadcast(r=r, r_var=r_var)
        kernel = self.tiled(shape).bind(r.size, mode, self.is_complex or np.iscomplexobj(r))
        belief = kernel(r, 1 / np.maximum(r_var.astype(float), 1e-150))
        return belief.mean.reshape(shape), np.where(r_var == 0, 0, belief.var).reshape(shape)

    def _whole_belief(self, r: Any, r_var: Any, mode: str, *fields: Any) -> list[Array]:
        """Fields of the Belief about a whole x, or unless `is_joint` about each of its columns."""
        r, r_var = np.broadcast_arrays(as_numbers(r, "r"), as_numbers(r_var, "r_var"))
        require(r_var >= 0, r_var, "r_var", "must not be negative")
        shape, precision = r.shape, 1 / np.maximum(r_var.astype(float), 1e-150)
        if shape == getattr(self, "shape", None) or r.ndim == 1:
            prior, columns = self, 1
        elif r.ndim == 2:
            self.check_size(len(r))
            prior, columns = (self.repeated(shape[1]), 1) if self.is_joint else (self, shape[1])
        else:
            raise ValueError(f"r must have the shape of x for {self!r}, not {shape}")
        kernel = prior.bind(r.size // columns, mode, self.is_complex or np.iscomplexobj(r))
        beliefs = list(map(kernel, r.reshape(-1, columns).T, precision.reshape(-1, columns).T))
        return [np.stack(list(map(each.fget, beliefs)), -1).reshape(shape) for each in fields]
