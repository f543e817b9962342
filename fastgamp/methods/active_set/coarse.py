"""Minimises the active-set method's quadratic model by AMP on a 16-bit copy of A.

On a large matrix of nearly independent entries, max-sum AMP converges at the optimal rate of a
first-order method, and needs no Gram matrix. The model's slope is exact and only its Hessian is
rounded, so each call corrects the last, as in iterative refinement.
"""

import math
from typing import Any

import numpy as np
from numba import float32

from fastgamp._runtime.arrays import Array
from fastgamp._runtime.compile import loop
from fastgamp._runtime.norms import norm
from fastgamp._runtime.threads import parts_for, run
from fastgamp.methods.active_set.quadratic import Model
from fastgamp.methods.active_set.quadratic_loops import best_value, is_free
from fastgamp.operators.base import Operator
from fastgamp.operators.dense import half
from fastgamp.operators.dense.half import add, dot

# The share of an error that the rounded Hessian leaves, roughly.
_ROUNDING = 5e-4
# The most iterations between two exact gradients. Their momentum carries across.
_STRETCH = 50


def suits(A: Operator, urgency: Array, memory: float) -> bool:
    """Whether many coordinates want to move, and a sample of columns is uncorrelated."""
    m, n = A.shape
    if A.is_compact or A.dense_view() is None or m < 400 or not 1e6 <= A.entries <= memory / 2:
        return False
    if np.count_nonzero(urgency > 0) < max(300, n // 30):
        return False
    # Neighbours are the likeliest to be correlated; the most urgent are the likeliest to matter.
    sample = np.union1d(np.arange(n // 2, n // 2 + 24), np.argpartition(urgency, n - 16)[-16:])
    columns = A.columns(sample) * A.column_scale[sample]
    products = np.einsum("ij,ik->jk", columns, columns)
    np.fill_diagonal(products, 0)
    return bool(m * np.mean(products**2) < 1.5)


class Coarse:
    def __init__(self, A: Operator) -> None:
        self.A, self.words = A, A.shared(half.half_copy)
        self.unit = np.sqrt(A.column_energy)
        self._weights: Array | None = None
        self._s, self._p_var = np.zeros(A.shape[0]), 0.0

    def p_var(self, x: Array, model: Model) -> float:
        """The uniform τp of AMP's fixed point for the support of x."""
        free = ((x != 0) | (model.penalty[0] == 0)) & (self.unit > 0)
        h, l2 = model.curvature[free], model.penalty[1, free]
        gain, m = 1.0, model.s.size
        for _ in range(30):
            gain = 1 / max(1 - np.sum(h / (h + gain * l2)) / m, 0.5 / gain, 2e-3)
        return (gain - 1) / model.weights.mean()

    def minimise(self, model: Model, reduction: float) -> Array | None:
        """A better x, or None if the iteration diverges."""
        weights, penalty, (m, n) = model.weights, model.penalty, self.A.shape
        parts, x = parts_for(self.A.entries), model.x.copy()
        # s counts from `origin`, at which the gradient is `slope`.
        origin, slope, violation, s = model.s, model.gradient, np.zeros(n), np.zeros(m)
        if self._weights is weights:
            s, p_var = self._s - origin, self._p_var
        elif x.any():
            p_var, violation = self.p_var(x, model), _violation(model)
        else:
            # From x = 0, AMP itself: the threshold starts where it lets in few enough columns.
            ratios = np.abs(slope) / np.maximum(penalty[0], 1e-300)
            highest = np.partition(ratios, n - min(m, n) // 3)[n - min(m, n) // 3]
            p_var = min(max(highest - 1, 0.0), 1e6) / weights.mean()
            origin, slope = np.zeros(m), np.zeros(n)
        # Single precision needs numbers near 1, so A·dx is summed in this unit.
        reach = np.abs(model.s / weights).max() or 1.0
        misfit = np.zeros(2 * self.words.shape[1])
        misfit[:m] = (model.s - origin) / weights
        sums, totals = np.empty((parts, 2, misfit.size // 2), np.float32), np.empty((parts, 2))
        due, drift, largest = np.full(n, -1.0), 0.0, 0.0
        for count in range(_STRETCH):
            s_var = 1 / (p_var + 1 / weights)
            old, s, mean_s_var = s, (misfit[:m] + p_var * s) * s_var, s_var.mean()
            # A dot product with an independent unit column rarely moves by four deviations.
            drift += 4 * norm(s - old) / math.sqrt(m)
            # The violation enters as gradually as s would bring it, or x would overshoot.
            violation *= p_var * mean_s_var
            size = np.abs(s).max() or 1.0
            run(
                _input_step, parts, self.words, self.unit, half.split(s / size), size,
                slope - violation, mean_s_var, penalty, x, due, drift, reach, sums, totals,
            )  # fmt: skip
            misfit -= reach * sums.sum(axis=0).T.ravel().astype(float)
            moved, p_var = math.sqrt(totals[:, 0].sum()), totals[:, 1].sum() / m
            if not moved <= (10 * largest if count > 8 else math.inf):
                return None
            largest = max(largest, moved) if count <= 8 else largest
            if moved <= max(reduction, _ROUNDING) * largest and count > 0:
                break
        self._weights, self._s, self._p_var = weights, origin + s, p_var
        return x


def _violation(model: Model) -> Array:
    """The part of the slope that the penalty does not balance."""
    l1, l2, center, low, high = model.penalty
    pull = model.gradient - l2 * (model.x - center)
    pull -= np.where(model.x == 0, np.clip(pull, -l1, l1), l1 * np.sign(model.x))
    return np.where(np.where(pull > 0, model.x < high, model.x > low), pull, 0.0)


@loop
def _input_step(
    part: int, parts: int, words: Array, unit: Array, s: Array, size: float, slope: Array,
    s_var: float, penalty: Array, x: Array, due: Array, drift: float, reach: float,
    sums: Array, totals: Array,
) -> None:  # fmt: skip
    """Update x, and sum A·dx/reach. A column far below its threshold rests until s has drifted."""
    even, odd = sums[part, 0], sums[part, 1]
    for k in range(even.size):
        even[k] = odd[k] = 0.0
    moved = spread = 0.0
    for j in range(x.size * part // parts, x.size * (part + 1) // parts):
        if drift < due[j] or unit[j] == 0.0:
            continue
        pull = slope[j] + unit[j] * size * dot(words[j], s[0], s[1])
        precision = s_var * unit[j] * unit[j]
        best: Any = best_value(x[j], pull, precision, penalty, j)
        if best != x[j]:
            step = unit[j] * (best - x[j])
            add(words[j], float32(step / reach), even, odd)
            moved += step * step
            x[j] = best
        elif best == 0.0:
            due[j] = drift + (penalty[0, j] - abs(pull + penalty[1, j] * penalty[2, j])) / unit[j]
        if is_free(best, penalty, j):
            spread += unit[j] * unit[j] / (precision + penalty[1, j])
    totals[part, 0], totals[part, 1] = moved, spread
