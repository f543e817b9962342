"""Minimises a quadratic model plus a Penalty without forming its Hessian.

A Gram matrix squares the condition number, and so loses columns with a large common mean, rows of
very different weight and penalties near the rounding error. This is a primal active-set method on
the Hessian's square root. Each step factorises afresh, so it is kept for when the others stall.
"""

import numpy as np

from fastgamp._runtime.arrays import Array, quotient
from fastgamp.engine.certificates.reweighting import singular_pairs
from fastgamp.methods.active_set.quadratic import Model

_ROUNDING = 1e-15
# Singular values below this, among columns of unit norm, count as 0.
_NULL = 1e-14
# The steps of one call are limited to about a second's operations.
_OPERATIONS = 1e9


def minimise(columns: Array, model: Model) -> Array:
    """A better x for the model, whose coordinates have these columns of A."""
    l1, l2, center, low, high = model.penalty
    root = columns * np.sqrt(model.weights)[:, None]
    if len(root) > root.shape[1]:
        root = np.linalg.qr(root[np.argsort(-np.abs(root).max(axis=1))], mode="r")
    scale = quotient(1.0, np.sqrt(np.sum(root**2, axis=0) + l2))
    x, terms = model.x.copy(), np.abs(model.s) @ np.abs(columns)
    side = np.sign(x)
    free = ((x != 0) | (l1 == 0)) & (low < x) & (x < high) & (scale > 0)
    refused, is_settled = scale == 0, not free.any()
    for _ in range(int(np.clip(_OPERATIONS / x.size**3, 10, 20 * x.size))):
        image = root @ (x - model.x)
        pull = model.gradient - image @ root - l2 * (x - center)
        noise = _ROUNDING * (terms + np.abs(image) @ np.abs(root) + l1 + l2 * np.abs(x - center))
        entering = None
        if is_settled:
            sign = np.where(x != 0, np.sign(x), np.sign(pull))
            excess = pull - l1 * sign
            excess *= np.where(excess > 0, x < high, x > low) & ((x != 0) | (np.abs(pull) > l1))
            urgency = (np.abs(excess) - noise) * scale * ~(free | refused)
            if not urgency.max() > 0:
                break
            entering = urgency.argmax()
            free[entering], side[entering] = True, sign[entering]
        index = np.flatnonzero(free)
        stacked = np.vstack([root[:, index], np.diag(np.sqrt(l2[index]))[l2[index] > 0]])
        move = scale[index] * _newton(
            stacked * scale[index], ((pull - l1 * side) * scale)[index], (noise * scale)[index]
        )
        # A coordinate with a kink stays on its side of it.
        kinked = side[index] * (l1[index] > 0)
        ends = np.where(move > 0, high[index], low[index])
        ends = np.where((kinked * move < 0) & (ends * kinked < 0), 0.0, ends)
        reach = np.where(move != 0, quotient(ends - x[index], move), np.inf)
        blocked = reach.argmin()
        x[index] += min(reach[blocked], 1.0) * move
        is_settled = reach[blocked] >= 1
        if not is_settled:
            j = index[blocked]
            x[j], free[j] = ends[blocked], False
            refused[j] = j == entering and reach[blocked] == 0
            is_settled = refused[j] or not free.any()
    return x.clip(low, high)


def _newton(root: Array, slope: Array, noise: Array) -> Array:
    """The Newton step. A null direction that has a slope is a long one, which ends at a kink."""
    values, vectors = singular_pairs(root)
    along = slope @ vectors
    is_real = np.abs(along) > noise @ np.abs(vectors) + _ROUNDING * np.linalg.norm(slope)
    return vectors @ (along * is_real / np.maximum(values, _NULL) ** 2)
