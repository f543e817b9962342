"""The duality gap under total variation.

Any s and v with Aᴴs = rate·Dᵀv and no |v| above 1 bound the least objective from below. A method's
own are made so: s is balanced against constants, which D ignores; a Poisson equation, solved by
cosine transforms, mends v; and both then shrink until v fits.
"""

import math
from functools import cached_property
from typing import Any, cast

import numpy as np
from scipy import fft

from fastgamp._runtime.arrays import Array
from fastgamp._runtime.norms import inner, norm, relative
from fastgamp.engine.model import Iterate
from fastgamp.engine.problem import Problem
from fastgamp.kernels.block import Belief
from fastgamp.kernels.variation import Variation, differences, divergence, lengths

_MOST_STEPS, _BALANCED = 100, 1e-9
# Where only v's defect keeps the gap open, it first takes steps that stay within the ball.
_MENDING_STEPS, _ROOM = 80, 0.4
# A misfit, or a variation, below this share of the size of z, or of x, is rounding.
_NEGLIGIBLE = 1e-13


class Gap:
    def __init__(self, problem: Problem) -> None:
        kernel = cast(Variation, problem.input)
        self.problem, self.shape, self.rate = problem, kernel.shape, kernel.rate
        self.level = problem.A.times(np.ones(problem.A.shape[1], problem.dtype))
        """What A makes of a constant."""
        if norm(self.level) ** 2 <= (100 * problem.A.rounding) ** 2 * problem.A.column_energy.sum():
            self.level[:] = 0
        self.unit = problem.channel.z_scale(problem.y)
        self.negligible = _NEGLIGIBLE**2 * self._loss(0 * self.level)[0]

    @cached_property
    def _inverse_laplacian(self) -> Array:
        sides = np.ix_(*(2 - 2 * np.cos(np.pi * np.arange(k) / k) for k in self.shape))
        values: Any = sum(sides)
        values.flat[0] = np.inf
        return 1 / values

    @cached_property
    def spare(self) -> Variation:
        kernel = Variation(1.0, self.shape, self.problem.dtype)
        kernel.begin(self.problem.tol)
        return kernel

    def _loss(self, z: Array) -> tuple[float, Array]:
        """f_z above its least, and the nearest z at which it is finite."""
        problem, half = self.problem, 0.5 if self.problem.is_complex else 1.0
        belief = problem.output(z, np.zeros(z.size))
        return max(half * float(np.sum(problem.best_log_z - belief.log_z)), 0.0), belief.mean

    def balanced(self, p: Array, p_var: float) -> tuple[Belief, Any]:
        """The channel's answer at p + shift·level whose s is orthogonal to the level; the shift."""
        level, spread = self.level, np.full(p.size, p_var)
        squares, shift, stride, previous = np.abs(level) ** 2, 0.0, 0.0, math.inf
        for _ in range(_MOST_STEPS):
            z = self.problem.output(p + shift * level, spread)
            excess = np.sum(level.conj() * z.s)
            rounding = _NEGLIGIBLE * inner(np.abs(level * z.s_var), np.abs(z.mean))
            if not abs(excess) > _BALANCED * norm(level) * norm(z.s) + rounding:
                return z, shift
            if abs(excess) > previous * (1 + 1e-9):
                stride *= 0.5
                shift -= stride
                continue
            curvature = max(inner(z.s_var, squares), 1e-2 * squares.sum() / (self.unit + p_var))
            stride, previous = excess / curvature, abs(excess)
            shift += stride
        return z, math.nan

    def __call__(self, x: Array, ax: Array, z: Array, s: Array, v: Array) -> float:
        """-s is a subgradient of f_z at a z near A x, and v one of the variation near x."""
        problem, rate = self.problem, self.rate
        # Sizes leave out the mean of x, which may be far larger than all that matters.
        common = x.mean() * self.level
        size = norm(z - common) + 1e-6 * math.sqrt(self.unit)
        p_var = 1e-3 * relative(size, norm(s)) if s.any() else self.unit
        answer, shift = self.balanced(z - s * p_var, p_var)
        (loss, nearest), own = self._loss(ax), self._loss(answer.mean)[0]
        objective = loss + rate * lengths(differences(x.reshape(self.shape))).sum()
        infeasibility = relative(norm(nearest - ax), size)
        if objective <= self.negligible + _NEGLIGIBLE * rate * np.abs(x).sum():
            return infeasibility
        if shift != shift:
            return 1.0
        work = inner(answer.s, answer.mean - common)
        pull = problem.A.adjoint_times(answer.s).reshape(self.shape) / rate

        def gap(share: float) -> float:
            # The conjugate is convex in the share, and exactly quadratic for Gaussian noise.
            bound = (
                share * work
                + (share * (2 - share) if problem.channel.is_quadratic else share) * own
            )
            return min(relative(abs(objective - max(bound, 0.0)), objective), 1.0)

        if (hope := gap(1.0)) < problem.tol:
            # A slightly smaller s leaves v room to move inside the ball.
            share = 1 - min(_ROOM * (problem.tol - hope), 1e-2)
            v = self.spare.nearest_field(pull := share * pull, v, _MENDING_STEPS)
        else:
            share = 1.0
        defect = fft.dctn(pull + divergence(v), norm="ortho", overwrite_x=True)
        v = v + differences(fft.idctn(defect * self._inverse_laplacian, norm="ortho"))
        return max(gap(share / max(lengths(v).max(), 1.0)), infeasibility)


def certificate(problem: Problem, current: Iterate) -> float:
    """That of any method's iterate, with the v that its last prox has left."""
    ax, kernel = problem.A.times(current.x), cast(Variation, problem.input)
    z, s = (ax, 0 * ax) if current.s is None else (current.z, current.s)
    return Gap(problem)(current.x, ax, z, s, kernel.dual)
