"""Ridge regression on B, which is A with unit-norm columns, for any penalty c.

Both solvers map a residual e to u = (BᴴB + c·I)⁻¹Bᴴe and B u.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from fastgamp._runtime.arrays import Array
from fastgamp._runtime.calls import Calls, call
from fastgamp._runtime.compile import inner_loop, loop
from fastgamp._runtime.norms import copy, inner, norm
from fastgamp.operators.base import Operator
from fastgamp.operators.dense.matrix import Dense
from fastgamp.operators.factors.gram import Panels, check_fits, square_bytes
from fastgamp.operators.products import BOTH_WAYS, Products, adjoint_times, products, times
from fastgamp.operators.repeated import Repeated

# Conjugate gradients stop after this many steps, or at this share of the target's energy.
_MOST_STEPS, _ROUNDING = 500, 1e-30


class Ridge(NamedTuple):
    """A prepared call that reads c and e, and writes u and B u."""

    c: Array
    e: Array
    u: Array
    bu: Array
    solve: int


class Basis(NamedTuple):
    """B = U·diag(singular)·Vᴴ, where `vectors` is Uᴴ if A is wide and Vᴴ if it is tall."""

    A: Products
    vectors: Products
    singular: Array
    scale: Array
    is_wide: bool


def _arrays(A: Operator, dtype: Any) -> tuple[Array, Array, Array, Array]:
    m, n = A.shape
    return np.empty(1), np.empty(m, dtype), np.empty(n, dtype), np.empty(m, dtype)


@inner_loop
def regress(ridge: Ridge, c: float, e: Array) -> tuple[Array, Array]:
    ridge.c[0] = c
    copy(e, ridge.e)
    call(ridge.solve)
    return ridge.u, ridge.bu


@inner_loop
def _scale(values: Array, factors: Array) -> None:
    for k in range(values.size):
        values[k] *= factors[k]


@loop
def rotate(basis: Basis, z: Array, out: Array) -> None:
    """Uᴴz."""
    if basis.is_wide:
        times(basis.vectors, z)
    else:
        adjoint_times(basis.A, z)
        _scale(basis.A.gradient[0], basis.scale)
        times(basis.vectors, basis.A.gradient[0])
    for k in range(out.size):
        out[k] = basis.vectors.ax[k] * (1.0 if basis.is_wide else 1.0 / basis.singular[k])


@inner_loop
def restore(basis: Basis, rotated: Array, out: Array) -> None:
    """U·rotated."""
    weights, product = basis.vectors.s, basis.vectors.gradient[0]
    for k in range(weights.size):
        weights[k] = rotated[k] * (1.0 if basis.is_wide else 1.0 / basis.singular[k])
    adjoint_times(basis.vectors, weights)
    if not basis.is_wide:
        _scale(product, basis.scale)
        times(basis.A, product)
    copy(product if basis.is_wide else basis.A.ax, out)


@inner_loop
def _by_spectrum(basis: Basis, c: Array, e: Array, u: Array, bu: Array) -> None:
    weights, singular = basis.vectors.ax, basis.singular
    rotate(basis, e, weights)
    for k in range(weights.size):
        weights[k] *= (1.0 if basis.is_wide else singular[k]) / (singular[k] ** 2 + c[0])
    if basis.is_wide:
        restore(basis, weights, bu)
        adjoint_times(basis.A, bu)
        copy(basis.A.gradient[0], u)
        _scale(u, basis.scale)
        _scale(weights, singular)
        _scale(weights, singular)
        restore(basis, weights, bu)
    else:
        adjoint_times(basis.vectors, weights)
        x = basis.vectors.gradient[0]
        copy(x, u)
        _scale(x, basis.scale)
        times(basis.A, x)
        copy(basis.A.ax, bu)


class Spectrum:
    """One eigendecomposition of the smaller Gram matrix, without its null space."""

    def __init__(self, A: Operator) -> None:
        if A.copies > 1:
            own = A.of_one_column.shared(Spectrum)
            self.A, self.is_wide, self.values = A, own.is_wide, own.values.repeat(A.copies)
            self.vectors: Any = Repeated(own.vectors, A.copies)
            return
        check_fits(A, "an exact linear step", 4 * square_bytes(A))
        self.A, panels = A, Panels(A)
        self.is_wide = panels.is_wide
        scale = A.column_scale
        if self.is_wide:
            gram = panels.gram(scale**2)
        else:
            gram = panels.gram(np.ones(A.shape[0]))
            gram *= scale
            gram *= scale[:, None]
        # SciPy 1.13.0 gives "evd" too little workspace for a 1 x 1 matrix.
        driver = "evd" if len(gram) > 1 else "ev"
        values, vectors = linalg.eigh(gram, overwrite_a=True, check_finite=False, driver=driver)
        first = np.searchsorted(values, 1e-14 * values[-1], side="right")
        self.values = values[min(first, values.size - 1) :].clip(min=1e-300)
        self.vectors = Dense(vectors.T[-self.values.size :].conj())
        """Its rows are the conjugated eigenvectors."""

    def basis(self, calls: Calls, dtype: Any) -> Basis:
        A, vectors = (products(B, calls, dtype, BOTH_WAYS) for B in (self.A, self.vectors))
        return Basis(A, vectors, np.sqrt(self.values), self.A.column_scale, self.is_wide)

    def prepared(self, calls: Calls, dtype: Any) -> Ridge:
        arrays = _arrays(self.A, dtype)
        return Ridge(*arrays, calls.compiled(_by_spectrum, self.basis(calls, dtype), *arrays))

    @property
    def measure(self) -> tuple[Array, Array]:
        """The non-zero eigenvalues of BᴴB, and how many times each occurs."""
        return self.values, np.ones(self.values.size)


class FlatSpectrum:
    """The same at one product each way, where all the non-zero eigenvalues are equal."""

    def __init__(self, A: Operator) -> None:
        self.A, self.scale = A, float(A.column_scale.max())
        value, rank = A.gain * self.scale**2, A.column_energy.sum() / A.gain
        self.measure = np.array([value]), np.array([min(rank, *A.shape)], float)

    def prepared(self, calls: Calls, dtype: Any) -> Ridge:
        c, e, u, bu = _arrays(self.A, dtype)
        value, (rank,) = self.measure[0][0], self.measure[1]

        def solve() -> None:
            u[:] = self.A.adjoint_times(e) * (self.scale / (value + c[0]))
            is_onto = rank > e.size * (1 - 1e-12)
            bu[:] = e * (value / (value + c[0])) if is_onto else self.A.times(self.scale * u)

        return Ridge(c, e, u, bu, calls.python(solve))


def solver_for(A: Operator, asked: str, can_factorise: bool, reduction: float) -> Any:
    """`asked` is "exact", "cg" or "auto"."""
    if asked != "cg" and A.gain and not np.ptp(A.column_scale):
        return FlatSpectrum(A)
    is_exact = asked == "exact" or (asked == "auto" and can_factorise)
    return A.shared(Spectrum) if is_exact else ConjugateGradients(A, reduction)


class ConjugateGradients:
    """The same without a factorisation, at one pass over A per inner iteration."""

    def __init__(self, A: Operator, reduction: float) -> None:
        self.A, self.reduction = A, reduction
        self._last: tuple[Array, ...] = ()

    def prepared(self, calls: Calls, dtype: Any) -> Ridge:
        c, e, u, bu = _arrays(self.A, dtype)

        def solve() -> None:
            u[:], bu[:] = self._solve(c[0], e)

        return Ridge(c, e, u, bu, calls.python(solve))

    @property
    def measure(self) -> tuple[Array, Array]:
        """Nodes and weights that stand in for the eigenvalues of BᴴB."""
        return self.A.shared(_estimated_spectrum)

    def _normal(self, u: Array) -> tuple[Array, Array]:
        bu, product = self.A.normal_times(self.A.column_scale * u)
        return bu, self.A.column_scale * product

    def _solve(self, c: float, e: Array) -> tuple[Array, Array]:
        """Start from the previous answer, and cut the error of that start by `reduction`."""
        target = self.A.column_scale * self.A.adjoint_times(e)
        u, bu, normal = self._last or (
            np.zeros_like(target),
            np.zeros_like(e),
            np.zeros_like(target),
        )
        defect = target - normal - c * u
        if norm(defect) > norm(target):
            u, bu, normal, defect = 0 * u, 0 * bu, 0 * normal, target
        direction, energy = defect, inner(defect, defect)
        enough = max(self.reduction**2 * energy, _ROUNDING * inner(target, target))
        for _ in range(_MOST_STEPS):
            if not energy > enough:
                break
            b_direction, product = self._normal(direction)
            step = energy / (inner(b_direction, b_direction) + c * inner(direction, direction))
            u, bu, normal = u + step * direction, bu + step * b_direction, normal + step * product
            defect = defect - step * (product + c * direction)
            previous, energy = energy, inner(defect, defect)
            direction = defect + (energy / previous) * direction
        self._last = u, bu, normal
        return u, bu


def _estimated_spectrum(A: Operator) -> tuple[Array, Array]:
    """Stochastic Lanczos quadrature, with the rank held to what the shape allows."""
    rng, (m, n) = np.random.default_rng(0), A.shape
    probes = min(16, 1 + 20_000 // n)
    starts: Any = (rng.choice([-1.0, 1.0], n).astype(A.wide_type) for _ in range(probes))
    rules = [lanczos(A, A.column_scale, start, 80) for start in starts]
    values, counts = (np.concatenate(parts) for parts in zip(*rules, strict=True))
    order = np.argsort(-values)
    order = order[values[order] > 1e-13 * values.max()]
    values, counts = values[order], counts[order] / probes
    # A rank within sampling error of full is full. At low noise the difference would dominate.
    full = min(m, np.count_nonzero(A.column_scale))
    if abs(counts.sum() - full) < 3 * np.sqrt(n / probes):
        counts *= full / counts.sum()
    return values, np.diff(np.minimum(counts.cumsum(), m), prepend=0)


def lanczos(A: Operator, scale: Array, start: Array, steps: int) -> tuple[Array, Array]:
    """Gauss quadrature of the spectrum of diag(scale)·AᴴA·diag(scale), as `start` weights it."""
    return lanczos_rule(lambda vector: scale * A.normal_times(scale * vector)[1], start, steps)


def lanczos_rule(times: Callable[[Array], Array], start: Array, steps: int) -> tuple[Array, Array]:
    """The same for any positive semidefinite product."""
    vector, previous = start / norm(start), np.zeros_like(start)
    diagonal: list[float] = []
    beside = [0.0]
    for _ in range(min(steps, start.size)):
        product = times(vector)
        diagonal.append(inner(vector, product))
        product -= diagonal[-1] * vector + beside[-1] * previous
        beside.append(norm(product))
        if beside[-1] <= 1e-7 * max(diagonal):
            break
        vector, previous = product / beside[-1], vector
    values, vectors = linalg.eigh_tridiagonal(diagonal, beside[1:-1])
    return values.clip(min=0), vectors[0] ** 2 * inner(start, start)
