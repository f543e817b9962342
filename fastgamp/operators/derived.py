"""What follows from an operator's products, the same for every storage."""

import copy
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from fastgamp._runtime.arrays import Array, as_floats, densely, quotient
from fastgamp.kernels import gaussian
from fastgamp.kernels.block import Belief, BoundKernel
from fastgamp.operators.missing_calls import refuse_missing_calls


def echo(m: int, dtype: Any) -> BoundKernel:
    """The channel with which a sweep's gradient is -AᴴA x."""
    kernel = gaussian.complex_echo if np.dtype(dtype).kind == "c" else gaussian.echo
    return BoundKernel(kernel, np.zeros((1, m)), dtype)


class Derived:
    """A base of `Operator`, which supplies the attributes that are only declared here."""

    shape: tuple[int, int]
    is_complex: bool
    forward: Any
    adjoint: Any
    sweep: Any
    times: Any
    adjoint_times: Any
    columns: Any
    is_unchecked_int8 = False
    """Whether it may yet turn out to hold a code for missing genotypes."""

    @property
    def wide_type(self) -> type:
        return complex if self.is_complex else float

    def __matmul__(self, x: Any) -> Array:
        values = as_floats(x, "x")
        if values.shape != self.shape[1:]:
            raise ValueError(f"A has shape {self.shape}, but x has shape {values.shape}")
        return self.times(values + 0j if self.is_complex else values)

    def normal_times(self, x: Array) -> tuple[Array, Array]:
        """A x and AᴴA x, in one pass."""
        out = self.normal_sweep(x, np.zeros(x.size))
        return out.ax, -out.gradient

    def normal_sweep(self, x: Array, x_var: Array) -> Any:
        """A x, S τx and, as the gradient, -AᴴA x, in one pass."""
        m = self.shape[0]
        return self.sweep(x, x_var, np.zeros(m, x.dtype), echo(m, x.dtype))

    def blas_adjoint(self, s: Array) -> Array:
        return self.adjoint_times(s)

    def column_means(self, weights: Array | None = None) -> Array:
        weights = np.ones(self.shape[0]) if weights is None else weights
        return self.adjoint_times(weights.astype(self.wide_type)).conj() / weights.sum()

    def shared(self, make: Callable[[Any], Any]) -> Any:
        """``make(self)``, computed once for all the solves that use this operator."""
        made = vars(self).setdefault("_shared", {})
        if make not in made:
            made[make] = make(self)
        return made[make]

    @cached_property
    def column_scale(self) -> Array:
        """The factors that give the columns unit norm, and 0 for an empty column."""
        return quotient(1.0, np.sqrt(self.column_energy))

    @cached_property
    def with_even_columns(self) -> Any:
        """The same operator, but with one `column_scale`, for a prior that fixes the units of x."""
        other, energy = copy.copy(self), self.column_energy.mean() or 1.0
        vars(other).update(_shared={}, column_scale=np.full(self.shape[1], energy**-0.5))
        return other

    @cached_property
    def column_totals(self) -> tuple[Array, Array]:
        """Aᴴ1 and Sᵀ1."""
        ones = np.ones(self.shape[0])
        return self.adjoint(ones + 0j if self.is_complex else ones, ones)

    @cached_property
    def column_energy(self) -> Array:
        """The squared norm of each column."""
        return self.column_totals[1]

    @cached_property
    def row_energy(self) -> Array:
        """The squared norm of each row."""
        ones = np.ones(self.shape[1])
        return self.forward(ones + 0j if self.is_complex else ones, ones)[1]

    def check_finite(self) -> None:
        """Raise an error that locates a NaN, an infinity or a missing genotype in A."""
        self.check_entries("A")

    def check_entries(self, name: str) -> None:
        """The same, for an explicit matrix that the caller knows by `name`."""
        if self.is_unchecked_int8:
            refuse_missing_calls(name, self.shape[0], *self.column_totals, self.columns)
            self.is_unchecked_int8 = False
        bad = np.flatnonzero(~np.isfinite(self.column_energy))
        if bad.size:
            column = densely(self.columns(bad[:1]))[:, 0]
            row = np.argmax(np.where(np.isfinite(column), np.abs(column), np.inf))
            rule = "finite, without NaN or infinity"
            rule = "small enough to square" if np.isfinite(column[row]) else rule
            raise ValueError(f"{name} must be {rule}, but {name}[{row}, {bad[0]}] is {column[row]}")

    def _blank_sweep(self, dtype: Any, shift: Any, extra_var: Any) -> tuple[Array, ...]:
        """ax, p, p_var and a Belief's arrays, for a compiled sweep to fill."""
        m = self.shape[0]
        ax, p_var = np.full(m, shift, dtype), np.full(m, extra_var, float)
        return ax, np.empty(m, dtype), p_var, *Belief.empty(m, dtype)
