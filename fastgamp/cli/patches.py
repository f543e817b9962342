"""The demo's denoiser: shrinkage of cosine coefficients in overlapping blocks (Yu and Sapiro)."""

import numpy as np
from scipy import fft

from fastgamp._runtime.arrays import Array

_SIDES, _SHIFTS = (8, 16), 16
# A coefficient of this many deviations is halved in the first pass.
_THRESHOLD = 2.7


def denoise(r: Array, sigma: float) -> Array:
    """A first pass suppresses small coefficients, and guides the Wiener filter of a second."""
    margin = max(_SIDES)
    padded = np.pad(r / sigma, (margin, 2 * margin), "symmetric").astype(np.float32)
    clean = _filtered(padded, _filtered(padded, None))
    return sigma * clean[margin : -2 * margin, margin : -2 * margin].astype(float)


def _filtered(image: Array, guide: Array | None) -> Array:
    total, weights = np.zeros_like(image), np.full_like(image, 1e-20)
    for side in _SIDES:
        basis = fft.dct(np.eye(side, dtype=np.float32), axis=0, norm="ortho")
        count = len(image) // side - 1
        for k in range(_SHIFTS):
            # A lattice of offsets that covers the block evenly.
            top, left = k * side // _SHIFTS, 7 * k % _SHIFTS * side // _SHIFTS
            window = np.s_[top : top + count * side, left : left + count * side]
            own = _transformed(image[window], basis)
            if guide is None:
                power = np.square(np.square(own / _THRESHOLD))
            else:
                power = np.square(_transformed(guide[window], basis))
            gain = power / (1 + power)
            gain[::side, ::side] = 1
            # A block that keeps few coefficients keeps little noise, and is trusted more.
            kept = (
                np.square(gain).reshape(count, side, -1).sum(1).reshape(count, count, side).sum(2)
            )
            trust = (side**2 / kept).repeat(side, 0).repeat(side, 1)
            total[window] += trust * _transformed(gain * own, basis.T)
            weights[window] += trust
    return np.where(weights > 1e-10, total / weights, image)


def _transformed(image: Array, basis: Array) -> Array:
    rows = basis @ image.reshape(-1, len(basis), len(image))
    return (rows.reshape(-1, len(basis)) @ basis.T).reshape(image.shape)
