"""Ridge regression on B, which is A with unit-norm columns, for any penalty c.

Both solvers map a residual e to u = (BᴴB + c·I)⁻¹Bᴴe and B u.
"""

from typing import Any

import numpy as np
from scipy import linalg

from fastgamp._runtime.arrays import Array
from fastgamp._runtime.norms import inner, norm
from fastgamp.operators.base import Operator
from fastgamp.operators.dense.matrix import Dense
from fastgamp.operators.factors.gram import Panels, check_fits, square_bytes


class Spectrum:
    """One eigendecomposition of the smaller Gram matrix, without its null space."""

    def __init__(self, A: Operator) -> None:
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

    def solve(self, c: float, e: Array, tol: float = 0.0) -> tuple[Array, Array]:
        A, scale = self.A, self.A.column_scale
        if self.is_wide:
            weights = self.vectors.times(e) / (self.values + c)
            u = scale * A.adjoint_times(self.vectors.adjoint_times(weights))
            return u, self.vectors.adjoint_times(self.values * weights)
        weights = self.vectors.times(scale * A.adjoint_times(e)) / (self.values + c)
        u = self.vectors.adjoint_times(weights)
        return u, A.times(scale * u)

    @property
    def measure(self) -> tuple[Array, Array]:
        """The non-zero eigenvalues of BᴴB, and how many times each occurs."""
        return self.values, np.ones(self.values.size)


class ConjugateGradients:
    """The same without a factorisation, at one pass over A per inner iteration."""

    def __init__(self, A: Operator) -> None:
        self.A = A
        self._last: tuple[Array, ...] = ()

    @property
    def measure(self) -> tuple[Array, Array]:
        """Nodes and weights that stand in for the eigenvalues of BᴴB."""
        return self.A.shared(_estimated_spectrum)

    def _normal(self, u: Array) -> tuple[Array, Array]:
        bu, product = self.A.normal_times(self.A.column_scale * u)
        return bu, self.A.column_scale * product

    def solve(self, c: float, e: Array, tol: float = 1e-10) -> tuple[Array, Array]:
        """Start from the previous answer, and cut the error of that start by the factor `tol`."""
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
        enough = max(tol**2 * energy, 1e-30 * inner(target, target))
        for _ in range(500):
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
    vector, previous = start / norm(start), np.zeros_like(start)
    diagonal: list[float] = []
    beside = [0.0]
    for _ in range(min(steps, start.size)):
        product = scale * A.normal_times(scale * vector)[1]
        diagonal.append(inner(vector, product))
        product -= diagonal[-1] * vector + beside[-1] * previous
        beside.append(norm(product))
        if beside[-1] <= 1e-7 * max(diagonal):
            break
        vector, previous = product / beside[-1], vector
    values, vectors = linalg.eigh_tridiagonal(diagonal, beside[1:-1])
    return values.clip(min=0), vectors[0] ** 2 * inner(start, start)
