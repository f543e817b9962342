"""A stand-in for A, on which a run is prepared once for many matrices."""

from typing import Any

import numpy as np

from fastgamp._runtime.arrays import Array
from fastgamp._runtime.calls import Calls
from fastgamp._runtime.compile import inner_loop
from fastgamp._runtime.norms import fill
from fastgamp.kernels.special import square
from fastgamp.operators.base import Operator
from fastgamp.operators.dense.matrix import Dense
from fastgamp.operators.dense.single import Copy


class Slot(Dense):
    """Its own entries are never read, so they take no memory."""

    def __init__(self, like: Operator, has_copy: bool, bank: Any, lane: int) -> None:
        super().__init__(np.zeros(like.shape, like.wide_type))
        self.copy = Copy.empty(like.shape) if has_copy else None
        self.bank, self.lane = bank, lane
        """Where its systems are factorised, if they are."""
        self.on_load = 0
        """A call that a method needs made for each new matrix."""
        self.energies = np.ones((len(self.copy.gradient) if self.copy else 1, like.shape[1]))
        vars(self)["column_energy"] = self.energies[0]

    def single_copy(self) -> Copy | None:
        return self.copy

    def reading(self, calls: Calls) -> int:
        """The call that takes in a new matrix, and leaves shares of its columns' `energies`."""
        if self.copy:
            return self.copy.filling(calls, self.matrix, self.energies)
        return calls.compiled(_measure, self.matrix, self.energies[0])


@inner_loop
def _measure(A: Array, energy: Array) -> None:
    fill(energy, 0.0)
    for i in range(len(A)):
        for j in range(energy.size):
            energy[j] += square(A[i, j])
