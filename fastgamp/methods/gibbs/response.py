"""Corrects each average of conditional means for the sampling error of the other coefficients.

A conditional mean answers a change d in the others by -D·(G - I)·d, where D is its conditional
variance over the noise, and G the Gram matrix. Among many similar columns the answers add up, and
overshoot. But the gap between the averages of conditional means and of draws has mean 0, and shows
the error e of the latter: gap = -(I + D·(G - I))·e. So it serves as a control variate.
"""

from collections.abc import Callable

import numpy as np

from fastgamp._runtime.arrays import Array, quotient
from fastgamp.methods.gibbs.chains import GAP, RESPONSE
from fastgamp.methods.gibbs.design import Design

# D is held below this, so that the system is positive definite, and D this small changes nothing.
_MOST_RESPONSE, _LEAST_RESPONSE = 0.9, 1e-12
# Steps of conjugate gradients: on the blocks' own Gram matrices, and then on all of A.
_BLOCK_STEPS, _WHOLE_STEPS = 8, 3
# The share of the rows that ΣD must reach, for blocks to disturb each other.
_CROWDED = 0.12


def corrected(design: Design, moments: Array, noise: float) -> Array:
    """Each chain's estimate of x."""
    response = np.clip(moments[:, RESPONSE].mean(0) / noise, _LEAST_RESPONSE, _MOST_RESPONSE)
    response *= design.is_seen
    root, gap = np.sqrt(response), moments[:, GAP]

    def within_blocks(rows: Array) -> Array:
        out, scale = np.zeros(rows.shape), np.abs(rows).max() or 1.0
        singles = (rows / scale).astype(np.float32)
        for index, gram, *_ in (block.geometry for block in design.blocks):
            out[:, index] = singles[:, index] @ gram
        return scale * out

    def system(gram_times: Callable[[Array], Array]) -> Callable[[Array], Array]:
        """In the unknown -e/√D, in which it is symmetric."""
        return lambda u: (1 - response) * u + root * gram_times(root * u)

    right = quotient(gap, root)
    u = _conjugate_gradients(system(within_blocks), right, right, _BLOCK_STEPS)
    if len(design.blocks) > 1 and response.sum() > _CROWDED * design.root.size:
        u = _conjugate_gradients(system(design.normal_times), right, u, _WHOLE_STEPS)
    return moments[:, 1] + design.is_seen * (root * u - gap)


def _conjugate_gradients(
    times: Callable[[Array], Array], right: Array, u: Array, steps: int
) -> Array:
    """For each row."""
    direction = left = right - times(u)
    size = (left * left).sum(1, keepdims=True)
    for _ in range(steps):
        image = times(direction)
        step = quotient(size, (direction * image).sum(1, keepdims=True))
        u, left, earlier = u + step * direction, left - step * image, size
        size = (left * left).sum(1, keepdims=True)
        direction = left + quotient(size, earlier) * direction
    return u
