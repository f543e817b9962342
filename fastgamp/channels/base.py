"""The interface of a channel."""

from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from fastgamp._families.base import MAX_SUM, SUM_PRODUCT, Model, Parameter
from fastgamp._runtime.arrays import Array, as_floats
from fastgamp._runtime.norms import inner
from fastgamp.kernels.block import BoundKernel
from fastgamp.kernels.grids import graded_rule


class Channel(Model):
    """A separable likelihood p(y|z): an immutable value whose parameters are scalars or vectors.

    Examples
    --------
    >>> import fastgamp as fg
    >>> isinstance(fg.channels.Probit(0.1), fg.channels.Channel)
    True
    """

    # Whether y - z is independent of z.
    is_additive: ClassVar[bool] = False
    # Whether scaling z and the channel's parameters together leaves y unchanged.
    ignores_scale: ClassVar[bool] = False
    # Whether z and -z give the same y.
    is_even: ClassVar[bool] = False

    def moments(self, y: ArrayLike, p: ArrayLike, p_var: ArrayLike) -> tuple[Array, Array]:
        """Posterior mean and variance of z ~ N(p, p_var) given y.

        Parameters
        ----------
        y, p, p_var : array_like
            They broadcast with each other and with the parameters.

        Returns
        -------
        z, z_var : ndarray

        Examples
        --------
        >>> import fastgamp as fg
        >>> fg.channels.Gaussian(1.0).moments([2.0], 0.0, 1.0)
        (array([1.]), array([0.5]))
        """
        return self._evaluate(y, p, p_var, SUM_PRODUCT)

    def prox(self, y: ArrayLike, p: ArrayLike, p_var: ArrayLike) -> tuple[Array, Array]:
        """The minimiser of -log p(y|z) + (z - p)²/(2·p_var), and p_var times its derivative in p.

        Parameters
        ----------
        y, p, p_var : array_like
            They broadcast with each other and with the parameters.

        Returns
        -------
        z, z_var : ndarray

        Examples
        --------
        >>> import fastgamp as fg
        >>> fg.channels.Probit(0.0).prox(1, [-1.0, 2.0], 1.0)
        (array([0., 2.]), array([0., 1.]))
        """
        return self._evaluate(y, p, p_var, MAX_SUM)

    def sample(self, z: ArrayLike, rng: Any = None) -> Array:
        """Draw y given z.

        Parameters
        ----------
        z : array_like
        rng : numpy.random.Generator or int, optional
            A generator or a seed.

        Returns
        -------
        ndarray

        Examples
        --------
        >>> import fastgamp as fg
        >>> fg.channels.Quantized([-1, 0, 1]).sample([-2.0, 0.5], rng=0)
        array([0, 2])
        """
        values = as_floats(z, "z")
        self.kernel(SUM_PRODUCT, np.iscomplexobj(values))
        return self.draw(values, np.random.default_rng(rng))

    def draw(self, z: Array, rng: np.random.Generator) -> Array:
        raise ValueError(f"{type(self).__name__} has no sampler")

    def observed(self, y: Array, is_complex: bool) -> list[Parameter]:
        """Validate y, and encode it as the kernel's first parameters."""
        return [y.real, y.imag] if is_complex else [y]

    def in_columns(self, y: Array) -> Array:
        """The observations with a column for each column of z."""
        return y

    def bind(self, y: Array, mode: str, is_complex: bool = False) -> BoundKernel:
        self.kernel(mode, is_complex)
        return self._bound(y.size, mode, is_complex, self.observed(y, is_complex))

    def bind_stack(self, y: Array, mode: str, is_complex: bool) -> BoundKernel:
        """One kernel for the rows of all problems of a stack, in the order of ``y.ravel()``."""
        return self.tiled(y.shape).bind(y.ravel(), mode, is_complex)

    def outcomes(self, p: Array, p_var: float) -> tuple[Array, Array]:
        """A rule for summing or integrating over y when z ~ N(p, p_var).

        Returns nodes y and weights, with one row for each p or one row for all.
        """
        if not self.is_additive:
            raise ValueError(f"{type(self).__name__} does not say which values y can take")
        reach = 10 * np.sqrt(p_var) + 30 * np.sqrt(self.noise_var)
        nodes, weights = graded_rule(np.zeros(1), self.blur(p_var), reach)
        return p[:, None] + nodes, weights

    @property
    def noise_var(self) -> Parameter:
        """The variance of the noise, or of its widest component, in the units of z."""
        return getattr(self, "var", 0.0)

    def blur(self, p_var: float) -> float:
        """The scale in p on which the probability of y changes near a landmark."""
        return float(np.sqrt(p_var + self.noise_var))

    def z_scale(self, y: Array) -> float:
        """A typical |z|², which sets the starting variance under an improper prior."""
        return inner(y, y) / y.size or 1.0

    def z_scales(self, y: Array) -> Array:
        """The same for each problem of a stack."""
        if type(self).z_scale is Channel.z_scale:
            scales = np.einsum("ki,ki->k", y, y.conj()).real / y.shape[1]
            return np.where(scales > 0, scales, 1.0)
        return np.array([self.of_problem(k).z_scale(row) for k, row in enumerate(y)])

    def with_half_the_noise(self) -> Any:
        """The real form of a circular channel whose only parameter by row is `var`."""
        var = np.asarray(self.noise_var)
        is_by_row = var.ndim == 1 or (var.ndim == 2 and var.shape[1] > 1)
        return self.replaced(var=0.5 * (var.repeat(2, axis=-1) if is_by_row else var))

    @property
    def is_convex(self) -> bool:
        """Whether -log p(y|z) is convex in z."""
        return True

    @property
    def is_smooth(self) -> bool:
        """Whether -log p(y|z) is finite and differentiable for every z."""
        return True

    def is_smooth_for(self, y: Array) -> bool:
        """The same, where only the observations can tell."""
        return self.is_smooth

    def smooth_rows(self, y: Array) -> Parameter:
        """The same for each row, or one answer for all."""
        return self.is_smooth_for(y)

    @property
    def is_mostly_even(self) -> bool:
        """Whether so few rows tell z from -z that x = 0 is a poor start."""
        return self.is_even

    def best_log_z(self, y: Array) -> Parameter:
        """A close upper bound on each row's max-sum log_z."""
        return 0.0

    @property
    def is_quadratic(self) -> bool:
        """Whether -log p(y|z) is a weighted |y - z|²."""
        return False

    def _evaluate(self, y: Any, p: Any, p_var: Any, mode: str) -> tuple[Array, Array]:
        shape, (y, p, p_var) = self._broadcast(y=as_floats(y, "y"), p=p, p_var=p_var)
        kernel = self.tiled(shape).bind(y, mode, np.iscomplexobj(y) or np.iscomplexobj(p))
        belief = kernel(p, p_var)
        return belief.mean.reshape(shape), belief.var.reshape(shape)
