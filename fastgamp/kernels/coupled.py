"""Input steps that need the whole vector at once, and so have no address to call on a range."""

from typing import Any

import numpy as np

from fastgamp._runtime.arrays import Array
from fastgamp._runtime.calls import Calls, call, invoke
from fastgamp._runtime.compile import inner_loop
from fastgamp._runtime.norms import copy
from fastgamp.kernels.block import Belief, BoundKernel, Factor


class CoupledKernel(BoundKernel):
    """A subclass supplies `step`. Only the sum of its log_z has a meaning."""

    is_separable = False

    def __init__(self, dtype: Any) -> None:
        self.dtype = np.dtype(dtype)

    def step(self, calls: Calls, center: Array, spread: Array, belief: Belief) -> int:
        raise NotImplementedError

    def prepared(self, calls: Calls, center: Array, spread: Array, belief: Belief) -> Factor:
        return Factor(center, spread, *belief, self.step(calls, center, spread, belief))

    def __call__(self, center: Array, spread: Array) -> Belief:
        calls, belief = Calls(), Belief.empty(center.size, self.dtype)
        invoke(self.step(calls, np.array(center, self.dtype), np.array(spread, float), belief))
        return belief


class Concatenated(CoupledKernel):
    """Kernels of any kind on consecutive blocks."""

    def __init__(self, parts: list[tuple[BoundKernel, int]]) -> None:
        super().__init__(parts[0][0].dtype)
        self.parts = parts

    def step(self, calls: Calls, center: Array, spread: Array, belief: Belief) -> int:
        handles, start = [], 0
        for kernel, size in self.parts:
            span, start = slice(start, start + size), start + size
            own = kernel.prepared(calls, center[span], spread[span], Belief.empty(size, self.dtype))
            handles.append(calls.compiled(_in_place, own, *belief, span.start))
        return calls.in_order(*handles)


@inner_loop
def _in_place(own: Factor, means: Array, reals: Array, start: int) -> None:
    call(own.step)
    copy(own.means[0], means[0, start:])
    for row in range(len(reals)):
        copy(own.reals[row], reals[row, start:])
