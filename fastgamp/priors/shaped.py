"""What the priors on a whole array share."""

import math
from typing import Any

import numpy as np

from fastgamp._runtime.arrays import Array
from fastgamp._runtime.checks import checked_shape
from fastgamp.priors.base import Prior


class Shaped(Prior):
    shape: Any
    is_separable = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "shape", checked_shape(self.shape))
        super().__post_init__()

    def check_size(self, size: int) -> None:
        if math.prod(self.shape) != size:
            raise ValueError(
                f"{type(self).__name__} has shape {self.shape}, which is {math.prod(self.shape)} "
                f"entries, but x has {size}"
            )
        super().check_size(size)

    def mean_and_var(self, n: int, is_complex: bool = False) -> tuple[Array, Array]:
        return np.zeros(n), np.full(n, np.inf)

    def repeated(self, count: int) -> Any:
        raise TypeError(
            f"{type(self).__name__} is a prior on one array, and not on several columns"
        )
