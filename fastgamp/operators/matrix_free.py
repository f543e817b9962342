"""A matrix that is known only through its products, such as a fast transform."""

import math
from functools import cached_property
from numbers import Integral
from typing import Any

import numpy as np

from fastgamp._runtime.arrays import Array, as_numbers
from fastgamp._runtime.norms import inner, norm, relative
from fastgamp.operators.base import Operator


class Unflattened:
    """An operator on arrays, such as SigPy's Linop, as one on vectors."""

    def __init__(self, operator: Any) -> None:
        self.operator, self.adjoint = operator, operator.H
        self.ishape, self.oshape = tuple(operator.ishape), tuple(operator.oshape)
        self.shape = math.prod(self.oshape), math.prod(self.ishape)

    def matvec(self, x: Array) -> Array:
        return self.operator(x.reshape(self.ishape))

    def rmatvec(self, y: Array) -> Array:
        return self.adjoint(y.reshape(self.oshape))


class _Products:
    """A linear operator's two products, checked, and safe from one that overwrites its input."""

    def __init__(self, operator: Any, name: str) -> None:
        self.operator, self.name = operator, name
        self.shape = int(operator.shape[0]), int(operator.shape[1])
        self.is_complex = np.dtype(getattr(operator, "dtype", None) or float).kind == "c"
        if not self.is_complex:
            # A product of operators can misstate its type.
            probe = self._apply(np.ones(self.shape[1]), False)
            self.is_complex = np.iscomplexobj(probe)

    def __call__(self, vector: Array, adjoint: bool) -> Array:
        if np.iscomplexobj(vector) and not self.is_complex:
            return self(vector.real, adjoint) + 1j * self(vector.imag, adjoint)
        dtype = complex if self.is_complex else float
        product = self._apply(np.array(vector, dtype), adjoint)
        if np.iscomplexobj(product) and not self.is_complex:
            raise TypeError(f"{self.name}.matvec gives real values, but its adjoint complex ones")
        return np.array(product, dtype)

    def _apply(self, vector: Array, adjoint: bool) -> Array:
        method = "rmatvec" if adjoint else "matvec"
        if not hasattr(self.operator, method):
            raise TypeError(f"{self.name} needs rmatvec, the product with its adjoint")
        try:
            product = as_numbers(getattr(self.operator, method)(vector), f"{self.name}.{method}")
        except NotImplementedError:
            raise TypeError(f"{self.name} needs {method}, which it does not define") from None
        if product.size != self.shape[adjoint]:
            raise ValueError(
                f"{self.name} has shape {self.shape}, but its {method} gave {product.size} values"
            )
        return product.ravel()

    def check_adjoint(self) -> None:
        """The dot test: ⟨v, A u⟩ = ⟨Aᴴv, u⟩ for random u and v."""
        rng = np.random.default_rng(0)
        for _ in range(3):
            v, u = (_probe(size, rng, self.is_complex) for size in self.shape)
            forward, backward = self(u, False), self(v, True)
            if not (np.isfinite(forward).all() and np.isfinite(backward).all()):
                raise ValueError(f"{self.name} must be finite, but gave NaN or infinity")
            left, right = (v.conj() * forward).sum(), (backward.conj() * u).sum()
            # Single precision and interpolated transforms stay well inside this.
            if abs(left - right) > 1e-3 * (norm(forward) + norm(backward)):
                hint = (
                    " If it maps real x to complex z, stack the real and imaginary parts as rows."
                    if self.is_complex
                    else ""
                )
                raise ValueError(
                    f"{self.name}.rmatvec is not the adjoint of its matvec: <v, A u> = {left:.6g} "
                    f"but <A^H v, u> = {right:.6g}. Check its scaling and conjugation; an inverse "
                    f"is the adjoint only of an orthonormal transform.{hint}"
                )

    def rounding(self) -> float:
        """The precision of the arithmetic, which the declared type need not tell."""
        rng, worst = np.random.default_rng(0), 0.0
        for adjoint in (False, True):
            u = _probe(self.shape[not adjoint], rng, self.is_complex)
            u *= rng.uniform(1, 2, u.size)
            product = self(u, adjoint)
            worst = max(
                worst, relative(norm(self(0.7 * u, adjoint) - 0.7 * product), norm(product))
            )
        if worst > 1e-2:
            raise ValueError(f"{self.name} is not linear: A(0.7 u) is {worst:.0%} from 0.7 A u")
        return max(worst, float(np.finfo(np.float32).eps)) if worst > 1e-10 else Operator.rounding


def _probe(size: int, rng: np.random.Generator, is_complex: bool) -> Array:
    return np.exp(2j * np.pi * rng.random(size)) if is_complex else rng.choice([-1.0, 1.0], size)


def _stated_shape(operator: Any, names: tuple[str, ...], size: int) -> tuple[int, ...]:
    for name in names:
        sides = getattr(operator, name, None)
        if isinstance(sides, tuple) and all(isinstance(side, Integral) for side in sides):
            return tuple(map(int, sides)) if math.prod(sides) == size else ()
    return ()


class MatrixFree(Operator):
    """Without its squared operator, S is taken to be constant down each column."""

    is_explicit = False

    def __init__(self, operator: Any, squared: Any = None) -> None:
        self.products = _Products(operator, "A")
        self.shape, self.is_complex = self.products.shape, self.products.is_complex
        self.is_orthonormal = getattr(operator, "has_orthonormal_rows", False) and squared is None
        self.takes_vectors = not (self.is_orthonormal or isinstance(operator, Unflattened))
        # SigPy's names, and those of PyLops.
        self.x_shape = _stated_shape(operator, ("ishape", "dims"), self.shape[1])
        self.z_shape = _stated_shape(operator, ("oshape", "dimsd"), self.shape[0])
        if self.is_orthonormal:
            vars(self).update(gain=1.0, mean_squares=np.full(self.shape[1], 1 / self.shape[1]))
        else:
            self.products.check_adjoint()
            self.rounding = self.products.rounding()
        self.entries = self.shape[0] * self.shape[1]
        self.squared = None if squared is None else self._checked(_Products(squared, "squared"))

    @cached_property
    def mean_squares(self) -> Array:
        return self._profile() * self._mean_square()

    @cached_property
    def gain(self) -> float:  # type: ignore[override]
        """A random vector of the row space is an eigenvector of AᴴA only if all of them are."""
        u = self.products(_probe(self.shape[0], np.random.default_rng(2), self.is_complex), True)
        image = self.products(self.products(u, False), True)
        gain = relative(inner(u, image), inner(u, u))
        return gain if norm(image - gain * u) <= 50 * self.rounding * norm(image) else 0.0

    def _checked(self, squared: _Products) -> _Products:
        if squared.shape != self.shape or squared.is_complex:
            raise ValueError(f"squared must be real and of shape {self.shape}, like |A|²")
        squared.check_adjoint()
        energy = squared(np.ones(self.shape[0]), True)
        if energy.min() < -1e-9 * energy.max():
            raise ValueError("squared must be |A|², but has columns with a negative sum")
        return squared

    def _profile(self) -> Array:
        """The columns' relative energies: all 1, unless random probes show that they differ."""
        rng, total = np.random.default_rng(1), np.zeros(self.shape[1])
        for count in range(1, 129):
            total += np.abs(self.products(_probe(self.shape[0], rng, self.is_complex), True)) ** 2
            # Equal columns give estimates of relative variance 2/count at most.
            if count == 16 and not total.var() > 1.5 * (2 / count) * total.mean() ** 2:
                return np.ones(total.size)
        return np.where(total > 1e-24 * total.max(), total / total.mean(), 0.0)

    def _mean_square(self) -> float:
        """‖A‖²_F/(m·n) from the shorter side: exactly if it is very short, else by random probes.

        Those are exact too where the rows or the columns are orthogonal.
        """
        size, adjoint = min(self.shape), self.shape[0] < self.shape[1]
        rng, count = np.random.default_rng(0), min(32, 3 + 100_000 // size)
        probes: Any = (_probe(size, rng, self.is_complex) for _ in range(count))
        probes, count = (np.eye(size), 1) if size <= count else (probes, count)
        energies = []
        for probe in probes:
            energies.append(inner(product := self.products(probe, adjoint), product))
            if count > 1 and len(energies) == 3 and np.ptp(energies) <= 1e-13 * energies[0]:
                return energies[0] / self.entries
        return sum(energies) / (count * self.entries)

    def _spread(self, var: Array, adjoint: bool) -> Array:
        if not var.any():
            return np.zeros(self.shape[adjoint])
        if self.squared is None:
            if adjoint:
                return self.mean_squares * var.sum()
            return np.full(self.shape[0], inner(self.mean_squares, var))
        spread = self.squared(var, adjoint)
        # A transform's rounding must not make a variance negative.
        return np.maximum(spread, 0) if var.min() >= 0 else spread

    def forward(self, x: Array, x_var: Array) -> tuple[Array, Array]:
        return self.products(x, False), self._spread(x_var, False)

    def adjoint(self, s: Array, s_var: Array) -> tuple[Array, Array]:
        return self.products(s, True), self._spread(s_var, True)

    def check_finite(self) -> None:
        if not np.isfinite(self.column_energy).all():
            raise ValueError("A must be finite, and small enough to square")

    def columns(self, index: Array | slice) -> Any:
        raise ValueError("this method needs the entries of A, but A is matrix-free")

    def rows(self, index: slice) -> Any:
        return self.columns(index)
