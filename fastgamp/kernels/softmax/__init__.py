"""The softmax likelihood, to the power of a row's weight w, on runs of k entries of z.

The table's rows are 1 for the observed class and 0 for the others, then w, then k. A row's log_z
is divided evenly among its entries.
"""

from functools import cache
from typing import Any

from fastgamp._runtime.arrays import Array
from fastgamp._runtime.compile import c_function
from fastgamp.kernels.block import BoundKernel, block_signature
from fastgamp.kernels.softmax.integrals import moments
from fastgamp.kernels.softmax.modes import proxes


class SoftmaxKernel(BoundKernel):
    """It does the runs that begin in the range that it is given."""

    def __init__(self, table: Array, is_max_sum: bool) -> None:
        super().__init__(proxes if is_max_sum else moments, table)

    @property
    def address(self) -> int:
        return int(_compiled(self.kernel).address)


@cache
def _compiled(function: Any) -> Any:
    return c_function(function, block_signature(False))
