"""What the channels with two labels share."""

import numpy as np

from fastgamp._families.base import Parameter
from fastgamp._runtime.arrays import Array, require
from fastgamp.channels.base import Channel


class Binary(Channel):
    def observed(self, y: Array, is_complex: bool) -> list[Parameter]:
        negative = -1 if np.any(y == -1) else 0
        require((y == 1) | (y == negative), y, "y", "must hold the labels 0 and 1, or -1 and 1")
        return [np.where(y == 1, 1.0, -1.0)]

    def outcomes(self, p: Array, p_var: float) -> tuple[Array, Array]:
        return np.array([0.0, 1.0]), np.ones(2)

    def z_scale(self, y: Array) -> float:
        return float(np.mean(self.noise_var)) or 1.0
