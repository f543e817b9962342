"""The softmax channel."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastgamp._families.base import MAX_SUM, POSITIVE, Parameter
from fastgamp._runtime.arrays import Array, as_floats, as_numbers, require
from fastgamp._runtime.checks import check_count
from fastgamp.channels.base import Channel
from fastgamp.kernels.block import BoundKernel
from fastgamp.kernels.softmax import SoftmaxKernel


@dataclass(frozen=True, eq=False, repr=False)
class Multinomial(Channel):
    """P(y = c) = exp(z_c)/Σ exp(z), where y holds labels from 0, and x is (n, classes).

    The prior applies to every class, with its parameters per row of x; `Joint` selects the same
    features for all. `moments`, `prox` and `sample` take p or z with a last axis for the classes.

    Parameters
    ----------
    classes : int

    Examples
    --------
    >>> import numpy as np
    >>> import fastgamp as fg
    >>> prior, channel = fg.priors.Gaussian(), fg.channels.Multinomial(3)
    >>> fg.solve(np.eye(3), [2, 0, 1], prior, channel, mode="max-sum").x.argmax(axis=1)
    array([2, 0, 1])
    """

    classes: int

    def __post_init__(self) -> None:
        check_count("classes", self.classes, least=2)
        object.__setattr__(self, "classes", int(self.classes))
        super().__post_init__()

    def kernel(self, mode: str, is_complex: bool) -> Any:
        if is_complex:
            super().kernel(mode, is_complex)

    def in_columns(self, y: Array) -> Array:
        if y.shape[1:] not in ((), (1,)):
            raise ValueError(
                f"y must hold one label for each row, but has shape {y.shape}; for indicator "
                "columns, pass y.argmax(axis=1)"
            )
        self.kernel(MAX_SUM, np.iscomplexobj(y))
        is_class = y.reshape(-1, 1) == np.arange(self.classes)
        rule = f"must hold whole labels from 0 to {self.classes - 1}"
        require(is_class.any(axis=1), y.ravel(), "y", rule)
        return is_class.astype(float)

    def bind(self, y: Array, mode: str, is_complex: bool = False) -> BoundKernel:
        """`y` is flattened from `in_columns`."""
        self.kernel(mode, is_complex)
        table = np.broadcast_arrays(y, getattr(self, "counts", 1.0), self.classes)
        return SoftmaxKernel(np.array(table, float), mode == MAX_SUM)

    @property
    def noise_var(self) -> Parameter:
        return np.pi**2 / 6

    def z_scale(self, y: Array) -> float:
        return np.pi**2 / 3

    def draw(self, z: Array, rng: np.random.Generator) -> Array:
        self._check_last_axis("z", z)
        return np.argmax(z + rng.gumbel(size=z.shape), axis=-1)

    def log_probabilities(self, p: ArrayLike, p_var: ArrayLike) -> Array:
        """The log-probability of each class when the entries of z are independent N(p, p_var).

        Parameters
        ----------
        p, p_var : array_like, shape (..., classes)

        Returns
        -------
        ndarray

        Examples
        --------
        >>> import numpy as np
        >>> import fastgamp as fg
        >>> np.exp(fg.channels.Multinomial(2).log_probabilities([1.0, 0.0], 4.0)).round(3)
        array([0.618, 0.382])
        """
        labels = range(self.classes)
        return np.stack([self._belief(c, p, p_var, "sum-product")[2].sum(-1) for c in labels], -1)

    def _check_last_axis(self, name: str, values: Array) -> None:
        if values.shape[-1:] != (self.classes,):
            raise ValueError(
                f"{name} needs a last axis of {self.classes} classes, but has shape {values.shape}"
            )

    def _belief(self, y: Any, p: Any, p_var: Any, mode: str) -> list[Array]:
        p, p_var = as_floats(p, "p"), as_numbers(p_var, "p_var")
        require(p_var >= 0, p_var, "p_var", "must not be negative")
        self._check_last_axis("p", p)
        y, p, p_var = np.broadcast_arrays(as_floats(y, "y")[..., None], p, p_var)
        kernel = self.bind(self.in_columns(y[..., 0].ravel()).ravel(), mode, np.iscomplexobj(p))
        belief = kernel(p.ravel(), p_var.ravel())
        return [field.reshape(p.shape) for field in (belief.mean, belief.var, belief.log_z)]

    def _evaluate(self, y: Any, p: Any, p_var: Any, mode: str) -> tuple[Array, Array]:
        z, z_var, _ = self._belief(y, p, p_var, mode)
        return z, z_var


@dataclass(frozen=True, eq=False, repr=False)
class CountedMultinomial(Multinomial):
    """Each row counts as often as its weight says."""

    counts: Parameter = 1.0

    domains = {"counts": POSITIVE._replace(scale=None)}
