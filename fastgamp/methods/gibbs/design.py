"""A as the sampler sees it: weighted rows, columns of unit length, and blocks with Gram matrices.

Columns with a flat prior are integrated out, by projecting all others off their span. That span and
the constant vector have an orthonormal `basis`. A vector of rows is held as a `rest`, of which only
the part outside the basis counts, and `lows`: the rest's own coordinates in the basis, and then the
vector's. So neither centring nor projecting fills a sparse column in, or copies a dense one.
"""

from collections.abc import Iterator
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from fastgamp._runtime import crew
from fastgamp._runtime.arrays import Array, compressed_arrays, densely, quotient, read_only
from fastgamp._runtime.calls import Calls, invoke
from fastgamp._runtime.compile import loop
from fastgamp._runtime.threads import every_part, parts_for
from fastgamp.methods.gibbs import block_products
from fastgamp.operators.base import Operator

# The columns in a block. Up to the first number, all make one, so that any two can trade an effect.
_ONE_BLOCK, _WIDEST, _NARROWEST = 1200, 256, 32
# Gram matrices may take this share of A's entries in bytes, and in any case so many bytes.
_GRAM_SHARE, _GRAM_BYTES = 0.25, 1.2e7
# The most entries in a block, and in the piece of it that is converted at a time.
_BLOCK_ENTRIES, _PIECE_ENTRIES = 1.6e7, 2**18
_OUT_OF_CORE_COPY = 4e6
# What is left of a column, relative to its entries, once it counts as lying in the flat span.
_EXPLAINED = 1e-6
_RANK = 1e-10
_ALIKE = 0.7


class Geometry(NamedTuple):
    """What the moves need of a block."""

    columns: Array
    gram: Array
    lows: Array
    """A row for each coordinate of a vector's `lows`."""
    partner: Array
    """Pairs of similar columns, and -1 for one that has none."""


class Block(NamedTuple):
    geometry: Geometry
    factor: Array
    store: Any
    """None if it is read from A at each visit."""


class Work(NamedTuple):
    """Vectors of rows in pairs, and the scratch arrays of their products with a block."""

    rest: Array
    singles: Array
    fit: Array
    steps: Array


def block_width(A: Operator, memory: float) -> int:
    m, n = A.shape
    if n <= _ONE_BLOCK and m * n <= _BLOCK_ENTRIES and 8 * n * n <= memory:
        return n
    affordable = min(max(_GRAM_SHARE * A.entries, _GRAM_BYTES), 0.5 * memory) / (4 * n)
    return int(np.clip(min(affordable, _BLOCK_ENTRIES / m), _NARROWEST, _WIDEST)) // 16 * 16


class Design:
    def __init__(self, A: Operator, root: Array, flat: Array, memory: float) -> None:
        self.A, self.root, self.flat, self._ones = A, root, flat, np.ones(root.size)
        self.width = block_width(A, memory)
        self.widest = max(self.width, _WIDEST)
        self._span()
        self.length = np.ones(A.shape[1])
        """Of each weighted and projected column, or 1 where nothing is left of it."""
        self.is_seen = np.zeros(A.shape[1], bool)
        self._spare = min(memory / 2, _OUT_OF_CORE_COPY) if A.is_out_of_core else memory / 2
        indices = []
        for start, stop in pairwise(A.edges):
            if (own := np.setdiff1d(np.arange(start, stop), flat, True)).size:
                indices += np.split(own, np.arange(self.width, own.size, self.width))
        self.blocks = self.made(indices)

    def _span(self) -> None:
        """The basis, and `back`, which takes coordinates in it to the flat coefficients."""
        m, root = self.root.size, self.root[:, None]
        columns = root * densely(self.A.columns(self.flat)) if self.flat.size else np.zeros((m, 0))
        scale = quotient(1.0, np.linalg.norm(columns, axis=0))
        left, values, right = np.linalg.svd(columns * scale, full_matrices=False)
        self.rank = rank = int(np.count_nonzero(values > _RANK))
        self.back, basis = scale[:, None] * right[:rank].T / values[:rank], left[:, :rank]
        constant = root / np.linalg.norm(root)
        for _ in range(2):
            constant = constant - basis @ (basis.T @ constant)
        if (size := np.linalg.norm(constant)) > _RANK:
            basis = np.hstack([basis, constant / size])
        self.basis = np.ascontiguousarray(basis.T)
        self.signs = np.r_[-np.ones(len(self.basis)), np.arange(len(self.basis)) >= rank]
        """The weight of each of the `lows` in an inner product."""

    def misfits(self, targets: Array, x: Array) -> tuple[Array, Array]:
        """The `rest` and `lows` of each target, less the product with its scaled coefficients."""
        outside, inside = self.times(x)
        misfits = targets - outside - inside @ self.basis[: self.rank]
        coordinates = misfits @ self.basis.T
        return misfits - coordinates @ self.basis, np.hstack([0 * coordinates, coordinates])

    def made(self, indices: list[Array], measures: bool = True) -> list[Block]:
        """Blocks of these columns. Unless it `measures` them, they are in other blocks already."""
        blocks: list[Any] = [None] * len(indices)

        def work(places: Iterator[int], _: Any) -> None:
            for k in places:
                blocks[k] = self._block(indices[k], measures)

        entries = self.A.entries * sum(map(len, indices)) / self.A.shape[1]
        crew.share(work, range(len(indices)), parts_for(entries))
        return blocks

    def _block(self, index: Array, measures: bool) -> Block:
        values, scale, offset = self.A.panel(index)
        is_dense = isinstance(values, np.ndarray)
        gram, own = (self._dense_gram if is_dense else self._sparse_gram)(values)
        coordinates = scale * own + offset * (self.basis @ self.root)[:, None]
        free = coordinates[self.rank :]
        if measures:
            outside = scale**2 * np.maximum(gram.diagonal(), 0.0)
            stored = outside + scale**2 * (own**2).sum(0)
            energy = np.where(outside > _EXPLAINED**2 * stored, outside, 0.0) + (free**2).sum(0)
            self.is_seen[index] = energy > _EXPLAINED**2 * stored
            self.length[index] = np.where(self.is_seen[index], np.sqrt(energy), 1.0)
        unit = self.is_seen[index] / self.length[index]
        factor, singles = scale * unit, np.empty(gram.shape, np.float32)
        _normalise(gram, factor, free * unit, singles)
        coordinates[: self.rank] /= self.length[index]
        lows = np.vstack([own * factor, coordinates[: self.rank], free * unit])
        geometry = Geometry(index, singles, np.ascontiguousarray(lows), _partners(singles))
        size = values.nbytes if is_dense else 0
        self._spare -= size
        return Block(geometry, factor, self._store(values) if self._spare > 0 or not size else None)

    def _dense_gram(self, values: Array) -> tuple[Array, Array]:
        """The Gram matrix of the columns' parts outside the basis, and their coordinates in it."""
        height = max(_PIECE_ENTRIES // len(values), 1024)
        bands = [slice(top, top + height) for top in range(0, self.root.size, height)]
        root, basis = self.root.astype(np.float32), self.basis.astype(np.float32)
        own = np.zeros((len(values), len(basis)))
        for band in bands:
            own += values[:, band].astype(np.float32, copy=False) @ (basis[:, band] * root[band]).T
        gram: Any = 0.0
        left = np.zeros_like(own)
        for band in bands:
            piece = np.empty(values[:, band].shape, np.float32)
            _project(values, band.start, root, own.astype(np.float32), basis, piece)
            gram, left = gram + piece @ piece.T, left + piece @ basis[:, band].T
        # Rounding left a little in the basis, which would pass for a constant column's variation.
        return gram - (left @ left.T).astype(np.float32), (own.astype(np.float32) + left).T

    def _sparse_gram(self, values: Any) -> tuple[Array, Array]:
        weighted = values.multiply(self.root).tocsr()
        own = (weighted @ self.basis.T).T
        return (weighted @ weighted.T).toarray() - own.T @ own, own

    def _store(self, values: Any) -> Any:
        if isinstance(values, np.ndarray):
            return values
        data, indices, indptr = compressed_arrays(values)
        arrays = data * self.root[indices], indices.astype(np.int32), indptr.astype(np.int64)
        return tuple(map(read_only, arrays))

    def work(self, count: int) -> Work:
        rows, m, width = count + count % 2, self.root.size, self.widest
        singles = np.zeros((rows, m), np.float32)
        return Work(np.zeros((rows, m)), singles, np.zeros((rows, width)), np.zeros((rows, width)))

    def products(self, calls: Calls, block: Block, work: Work) -> tuple[int, int]:
        """Prepared workers: one fills `fit` for a pair of vectors, one takes `steps` from one."""
        store = block.store
        store = self._store(self.A.panel(block.geometry.columns).values) if store is None else store
        if isinstance(store, np.ndarray):
            dots, subtract, root = (
                block_products.dense_dots,
                block_products.dense_subtract,
                self.root,
            )
        else:
            dots, subtract = block_products.sparse_dots, block_products.sparse_subtract
            root = self._ones
        both = store, block.factor, root, work.rest, work.singles
        return calls.worker(dots, *both, work.fit), calls.worker(subtract, *both, work.steps)

    def _combined(self, x: Array) -> tuple[Work, Array]:
        """The products with rows of scaled coefficients, as a rest and lows."""
        work, lows = self.work(len(x)), np.zeros((len(x), self.signs.size))
        for block in self.blocks:
            own, calls = x[:, block.geometry.columns], Calls()
            if not own.any():
                continue
            work.steps[: len(x), : own.shape[1]] = -own
            subtract = self.products(calls, block, work)[1]
            invoke(every_part(calls, subtract, len(x)))
            lows += own @ block.geometry.lows.T
        return work, lows

    def times(self, x: Array) -> tuple[Array, Array]:
        """The same products: outside the flat span, and their coordinates within it."""
        work, lows = self._combined(x)
        rest, coordinates = work.rest[: len(x)], lows[:, len(self.basis) :]
        inside = coordinates * self.signs[len(self.basis) :] - rest @ self.basis.T
        return rest + inside @ self.basis, coordinates[:, : self.rank]

    def correlations(self, columns: Array) -> Iterator[tuple[Array, Array]]:
        """Those of some columns with each block's, beside its index."""
        work, lows = self.work(columns.size), np.zeros((columns.size, self.signs.size))
        for block in self.blocks:
            rows = np.flatnonzero(np.isin(columns, block.geometry.columns))
            if rows.size:
                places, calls = block.geometry.columns.searchsorted(columns[rows]), Calls()
                work.steps[:] = 0.0
                work.steps[rows, places], lows[rows] = -1.0, block.geometry.lows[:, places].T
                invoke(every_part(calls, self.products(calls, block, work)[1], columns.size))
        return self._dots(work, lows)

    def normal_times(self, x: Array) -> Array:
        """Rows of scaled coefficients, times the Gram matrix of all columns."""
        out = np.zeros(x.shape)
        for index, products in self._dots(*self._combined(x)):
            out[:, index] = products
        return out

    def _dots(self, work: Work, lows: Array) -> Iterator[tuple[Array, Array]]:
        for block in self.blocks:
            (index, _, own, _), calls = block.geometry, Calls()
            invoke(every_part(calls, self.products(calls, block, work)[0], len(work.fit) // 2))
            yield index, work.fit[: len(lows), : index.size] + (lows * self.signs) @ own


def _partners(gram: Array) -> Array:
    closest, partner = np.empty(len(gram), np.float32), np.full(len(gram), -1)
    _closest(gram, closest)
    # Rounded, so that the order does not depend on how A is stored.
    _pair_up(gram, np.argsort(-closest.round(3), kind="stable"), closest, partner)
    return partner


@loop
def _project(values: Array, top: int, root: Array, own: Array, basis: Array, out: Array) -> None:
    for k in range(len(out)):
        source, weights, target = values[k, top:], root[top:], out[k]
        for i in range(target.size):
            target[i] = weights[i] * source[i]
        for q in range(len(basis)):
            amount, direction = own[k, q], basis[q, top:]
            for i in range(target.size):
                target[i] -= amount * direction[i]


@loop
def _normalise(gram: Array, factor: Array, free: Array, out: Array) -> None:
    """At most one direction of the basis is free: the constant's."""
    for j in range(factor.size):
        constant = free[0, j] if len(free) else 0.0
        others = free[0] if len(free) else factor
        for k in range(factor.size):
            out[j, k] = factor[j] * factor[k] * gram[j, k] + constant * others[k]
        out[j, j] = factor[j] != 0.0


@loop
def _closest(gram: Array, out: Array) -> None:
    for k in range(out.size):
        out[k] = 0.0
    for j in range(out.size):
        own, row = out[j], gram[j]
        for k in range(out.size):
            out[k] = abs(row[k]) if abs(row[k]) > out[k] else out[k]
        out[j] = own


@loop
def _pair_up(gram: Array, order: Array, closest: Array, partner: Array) -> None:
    for j in order:
        if partner[j] < 0 and closest[j] > _ALIKE:
            best, found = _ALIKE, -1
            for k in range(order.size):
                if abs(gram[j, k]) > best + 1e-4 and k != j and partner[k] < 0:
                    best, found = abs(gram[j, k]), k
            if found >= 0:
                partner[j], partner[found] = found, j
