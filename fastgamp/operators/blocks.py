"""Blocks of columns side by side, each in its own storage."""

from collections.abc import Iterable, Iterator
from functools import cached_property
from itertools import accumulate, pairwise
from typing import Any

import numpy as np

from fastgamp._runtime.arrays import Array, as_numbers, densely
from fastgamp.kernels.block import BoundKernel
from fastgamp.operators.base import Operator, Sweep
from fastgamp.operators.columns.panel import Panel
from fastgamp.operators.convert import as_operator


class SideBySide(Operator):
    """A sweep reads the largest block once, and the others twice."""

    def __init__(self, blocks: list[Operator]) -> None:
        self.blocks, widths = blocks, [block.shape[1] for block in blocks]
        self.spans = [slice(*ends) for ends in pairwise(accumulate(widths, initial=0))]
        self.shape, self.entries = (blocks[0].shape[0], sum(widths)), sum(b.entries for b in blocks)
        self._main = main = max(range(len(blocks)), key=lambda k: blocks[k].entries)
        self.is_complex = any(block.is_complex for block in blocks)
        self.is_explicit = all(block.is_explicit for block in blocks)
        self.is_sparse = 2 * sum(b.shape[1] * b.is_sparse for b in blocks) > self.shape[1]
        self.is_compact = blocks[main].is_compact
        self.is_out_of_core = any(block.is_out_of_core for block in blocks)
        self.rounding = max(block.rounding for block in blocks)

    def _each(self) -> Iterator[tuple[Operator, slice]]:
        return zip(self.blocks, self.spans, strict=True)

    def forward(self, x: Array, x_var: Array) -> tuple[Array, Array]:
        ax, p_var = zip(*(b.forward(x[own], x_var[own]) for b, own in self._each()), strict=True)
        return np.sum(ax, axis=0), np.sum(p_var, axis=0)

    def adjoint(self, s: Array, s_var: Array) -> tuple[Array, Array]:
        return _joined(block.adjoint(s, s_var) for block in self.blocks)

    def sweep(
        self, x: Array, x_var: Array, s: Array, channel: BoundKernel,
        shift: Any = 0.0, extra_var: Any = 0.0,
    ) -> Sweep:  # fmt: skip
        main, own = self.blocks[self._main], self.spans[self._main]
        for k, (block, span) in enumerate(self._each()):
            if k != self._main:
                ax, p_var = block.forward(x[span], x_var[span])
                shift, extra_var = shift + ax, extra_var + p_var
        out = main.sweep(x[own], x_var[own], s, channel, shift, extra_var)
        products = (
            out[4:] if k == self._main else block.adjoint(out.belief.s, out.belief.s_var)
            for k, block in enumerate(self.blocks)
        )
        return Sweep(*out[:4], *_joined(products))

    @cached_property
    def column_energy(self) -> Array:
        return np.concatenate([block.column_energy for block in self.blocks])

    def check_finite(self) -> None:
        for k, block in enumerate(self.blocks):
            block.check_entries(f"blocks[{k}]") if block.is_explicit else block.check_finite()

    def centered(self, center: Array) -> Operator:
        return SideBySide([block.centered(center[own]) for block, own in self._each()])

    @property
    def nonzeros(self) -> float:
        return sum(block.nonzeros for block in self.blocks)

    def _stacked(self, pieces: list[Any]) -> Any:
        if self.is_sparse and self.nonzeros == self.entries:
            from scipy import sparse

            return sparse.hstack([sparse.csc_array(p, dtype=self.wide_type) for p in pieces], "csc")
        return np.hstack([densely(piece) for piece in pieces], dtype=self.wide_type)

    def columns(self, index: Array | slice) -> Any:
        wanted, order = np.unique(np.arange(self.shape[1])[index], return_inverse=True)
        pieces = [
            block.columns(wanted[(own.start <= wanted) & (wanted < own.stop)] - own.start)
            for block, own in self._each()
        ]
        return self._stacked(pieces)[:, order]

    def rows(self, index: slice) -> Any:
        rows = self._stacked([block.rows(index) for block in self.blocks])
        return rows if isinstance(rows, np.ndarray) else rows.tocsr()

    def panel(self, index: Array) -> Panel:
        for block, own in self._each():
            if own.start <= index[0] and index[-1] < own.stop:
                return block.panel(index - own.start)
        return super().panel(index)

    @property
    def edges(self) -> list[int]:
        return [0] + [own.start + edge for block, own in self._each() for edge in block.edges[1:]]


def _joined(pairs: Iterable[Any]) -> tuple[Array, Array]:
    first, second = map(np.concatenate, zip(*pairs, strict=True))
    return first, second


def hstack(blocks: Iterable[Any]) -> Operator:
    """Matrices side by side, without a copy.

    Parameters
    ----------
    blocks : sequence
        Each is anything that `fastgamp.solve` takes as one matrix, or a vector for one column.
        They stay as they are stored.

    Returns
    -------
    Operator
        Accepted wherever A is. `fastgamp.priors.Blocks` gives each block a prior.

    Examples
    --------
    An intercept beside standardized int8 genotypes:

    >>> import numpy as np
    >>> import fastgamp as fg
    >>> X = fg.operators.standardized(np.array([[0, 1], [2, 0]], np.int8))
    >>> fg.operators.hstack([np.ones(2), X]) @ [10.0, 1.0, 0.0]
    array([ 9., 11.])
    """
    if hasattr(blocks, "shape") or not isinstance(blocks, Iterable):
        raise TypeError(f"hstack takes a list of matrices, not one {type(blocks).__name__}")
    operators = []
    for k, block in enumerate(blocks):
        if isinstance(block, list | tuple) or getattr(block, "ndim", 2) == 1:
            block = as_numbers(block, f"blocks[{k}]")
            block = block[:, None] if block.ndim == 1 else block
        # No covariates at all are an ordinary case.
        if getattr(block, "shape", ())[1:] != (0,):
            operators.append(as_operator(block))
    if not operators:
        raise ValueError("hstack needs at least one column")
    if len({operator.shape[0] for operator in operators}) > 1:
        shapes = ", ".join(str(tuple(operator.shape)) for operator in operators)
        raise ValueError(f"the blocks of hstack need one number of rows, but have shapes {shapes}")
    return SideBySide(operators)
