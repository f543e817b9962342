"""One kernel that hands each run of coordinates to another."""

from functools import cache
from typing import Any

import numpy as np
from numba import carray

from fastgamp._runtime.arrays import Array
from fastgamp._runtime.compile import c_function
from fastgamp.kernels.block import BoundKernel, block_signature, call_kernel
from fastgamp.kernels.user_code import NumericKernel


class CompositeKernel(BoundKernel):
    """The table's first two rows give each coordinate's kernel, and its number of parameters."""

    def __init__(self, parts: list[tuple[BoundKernel, int]]) -> None:
        size, start = sum(count for _, count in parts), 0
        table = np.zeros((2 + max(len(part.table) for part, _ in parts), size))
        for part, count in parts:
            columns, start = table[:, start : start + count], start + count
            columns[0], columns[1] = part.address, len(part.table)
            columns[2 : 2 + len(part.table)] = part.table
        super().__init__(_dispatch, table, parts[0][0].dtype)
        self._kernels = [part for part, _ in parts]
        self._owners = np.arange(len(parts)).repeat([count for _, count in parts])

    @property
    def address(self) -> int:
        return int(_compiled(self.dtype.kind == "c").address)

    def take(self, index: Array | slice) -> BoundKernel:
        taken = super().take(index)
        vars(taken)["_owners"] = self._owners[index]
        return taken

    def __getstate__(self) -> dict[str, Any]:
        # One column of each kernel is enough to find its code again.
        return vars(self) | {"_kernels": [kernel.take(slice(1)) for kernel in self._kernels]}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """The table holds addresses, which are found anew in another process."""
        vars(self).update(state, table=state["table"].copy())
        for k in np.unique(self._owners):
            kernel, own = self._kernels[k], self._owners == k
            self.table[0, own] = kernel.address
            if isinstance(kernel, NumericKernel):
                self.table[2, own] = kernel.table[0, 0]


@cache
def _compiled(is_complex: bool) -> Any:
    return c_function(_dispatch, block_signature(is_complex))


def _dispatch(
    start: int, stop: int, size: int, rows: int, columns: int,
    table: Any, center: Any, spread: Any, means: Any, reals: Any,
) -> None:  # fmt: skip
    own = carray(table, (rows, columns))
    vectors = carray(center, size), carray(spread, size), carray(means, size), carray(reals, size)
    while start < stop:
        address, count, end = own[0, start], own[1, start], start + 1
        while end < stop and own[0, end] == address and own[1, end] == count:
            end += 1
        call_kernel(int(address), start, end, own[2 : 2 + int(count)], *vectors)
        start = end
