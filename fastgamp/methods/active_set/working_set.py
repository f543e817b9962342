"""The coordinates that an active-set method is working on, with their columns and Hessian."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple

import numpy as np

from fastgamp._runtime.arrays import Array
from fastgamp._runtime.calls import Calls, call, invoke
from fastgamp._runtime.compile import inner_loop, loop
from fastgamp._runtime.norms import add_multiple, copy, fill
from fastgamp._runtime.threads import in_parts, parts_for
from fastgamp.methods.active_set import gram_loops, members, quadratic
from fastgamp.methods.active_set.members import FACTORED, KEPT, SIZE, Members
from fastgamp.methods.active_set.quadratic import Model
from fastgamp.operators.base import Operator
from fastgamp.operators.columns.block import DenseBlock, gather
from fastgamp.operators.dense import inner_products as products

# The share of the free coordinates by which a set may grow. Sparse columns cost little.
_DENSE_GROWTH, _SPARSE_GROWTH = 0.7, 4.0
# A Gram matrix serves up to so many columns, or so many for each row, but never more than the most.
_FEW, _PER_ROW, _MOST = 300, 3, 5000
_FIRST_CAPACITY = 160
# The multiplications of a Gram matrix that take as long as one entry of a sweep.
_PRODUCTS_PER_ENTRY = 30
ROUGH, CLOSE = 0.05, 1e-3
"""How far a step shrinks the violations: while coordinates are left out, and after that."""
REDUCTION, CAPACITY, WEIGHED = range(3)
"""The places in `Handles.numbers`. WEIGHED is 0 while the Gram matrix is of other weights."""


class Handles(NamedTuple):
    """A working set as compiled code uses it: renew, check the capacity, refresh, minimise."""

    members: Members
    whole: Model
    """Which the caller fills, with `urgency`."""
    urgency: Array
    local: Model
    """The members' part of it, whose x `minimise` moves."""
    z_move: Array
    numbers: Array
    renew: int
    refresh: int = 0
    minimise: int = 0


class WorkingSet:
    """Columns that stay in the set keep their part of the Hessian while the weights do."""

    def __init__(self, A: Operator, memory: float, penalty: Array) -> None:
        (m, n), self._calls = A.shape, Calls()
        self.A, self.memory, self.members = A, memory, Members.empty(n)
        vectors, rows = np.empty((12, n)), np.zeros((4, products.padded(m)))
        s, weights, local_s, z_move = rows[:, :m]
        self._weights = rows[1]
        whole = Model(vectors[0], vectors[1], vectors[2], penalty, s, weights)
        local = Model(vectors[3], vectors[4], vectors[5], vectors[7:], local_s, weights)
        growth = _SPARSE_GROWTH if A.is_sparse else _DENSE_GROWTH
        renew = self._calls.compiled(_renew, self.members, whole, vectors[6], growth, local)
        numbers = np.array([0.0, -1.0, 0.0])
        self.handles = Handles(self.members, whole, vectors[6], local, z_move, numbers, renew)
        self._store = self._gram = self._upper = np.zeros((0, 0))
        self._source: Any = None

    @property
    def index(self) -> Array:
        return self.members.coordinate[: self.members.counts[SIZE]]

    @property
    def block(self) -> Any:
        if self.A.is_sparse:
            return self.A.column_block(self.index)
        return DenseBlock(self._store[: self.index.size], self.A.shape[0])

    def load(self, model: Model) -> Model:
        """Copy the model of all coordinates in, and return the copy. Its gradient may be None."""
        own = self.handles
        if model.weights is not self._source:
            self._source = model.weights
            own.numbers[WEIGHED] *= np.array_equal(model.weights, own.whole.weights)
        for target, values in zip(own.whole, model, strict=True):
            if values is not None and values is not target:
                target[:] = values
        return own.whole

    def renew(self, model: Model, urgency: Array) -> bool:
        """Take in the most urgent coordinates. Says whether that left out none that must move."""
        own = self.handles
        self.load(model)
        own.urgency[:] = urgency
        invoke(own.renew)
        self.make_room()
        if self.handles.refresh:
            invoke(self.handles.refresh)
        return bool(self.members.counts[members.IS_COMPLETE])

    def minimise(self, reduction: float) -> tuple[Array, Array]:
        """The members' new x, and the change of A x."""
        own = self.handles
        own.numbers[REDUCTION] = reduction
        invoke(own.minimise)
        return own.local.x[: self.index.size].copy(), own.z_move.copy()

    def forget_factor(self) -> None:
        """The Cholesky factor holds the ridge penalty, and so does not outlast a change of it."""
        self.members.counts[FACTORED] = 0

    def make_room(self) -> None:
        """Prepare `minimise` for as many members as there are."""
        own, size = self.handles, self.index.size
        if size <= own.numbers[CAPACITY]:
            return
        self._minimising = calls = Calls()
        made = (0, self._sparse(calls)) if self.A.is_sparse else self._dense(calls, size)
        self.handles = Handles._make((*own[:-2], *made))

    def _sparse(self, calls: Calls) -> int:
        own, n = self.handles, self.A.shape[1]
        # Columns that lie elsewhere are fetched at each renewal, and no more than are needed.
        index = self.index if self.A.is_compact else np.arange(n)
        block, lookup = self.A.column_block(index), np.empty(n, np.intp)
        lookup[index], own.numbers[CAPACITY] = block.index, -1 if self.A.is_compact else n
        return self._by_columns(calls, block.store, block.center, lookup)

    def _by_columns(self, calls: Calls, store: Any, center: Array, lookup: Array) -> int:
        own, work = self.handles, quadratic.Work.empty(*self.A.shape)
        columns = store, center, lookup
        return calls.compiled(
            _on_columns, *own[:2], own.local, own.z_move, own.numbers, *columns, work
        )

    def _dense(self, calls: Calls, size: int) -> tuple[int, int]:
        own, (m, n), width = self.handles, self.A.shape, self._weights.size
        if 16 * size * m > self.memory:
            raise MemoryError(f"its {size} columns outgrew the memory budget")
        most = min(max(_FEW, _PER_ROW * m), _MOST, (self.memory / 32) ** 0.5)
        capacity = min(max(2 * size, _FIRST_CAPACITY), n, self.memory / (16 * m))
        own.numbers[CAPACITY] = capacity = int(min(capacity, most) if size <= most else capacity)
        # An odd number of columns keeps those of the square matrices apart in the cache.
        square = (capacity, capacity | 1) if size <= most else (0, 0)
        self._store = _grown(self._store, (capacity, width))
        self._store[:, m:] = 0
        self._gram, self._upper = _grown(self._gram, square), _grown(self._upper, square)
        counts, index = self.members[:2]
        parts = parts_for(2 * capacity * m)
        if view := self.A.dense_view():
            read = in_parts(calls, _read, parts, *view, counts, index, self._store)
        else:
            read = calls.python(self._read)
        multiply = 0
        if size > most:
            block = DenseBlock(self._store, m)
            minimise = self._by_columns(calls, block.store, block.center, self.members.place)
        else:
            parts = parts_for(capacity**2 * m / _PRODUCTS_PER_ENTRY)
            arguments = counts, self._store, self._weights, self._gram, products.scratch(parts)
            multiply = in_parts(calls, _multiply, parts, *arguments)
            factors = self._gram, self._upper, np.zeros((gram_loops.BATCH, capacity))
            newton = calls.lazy(gram_loops.newton_step, self.members, own.local, *factors)
            model = self.members, own.whole.x, own.local, own.z_move, own.numbers
            minimise = calls.compiled(_on_gram, *model, self._store, self._gram, newton)
        stored = self._store, self._gram, read, multiply
        return calls.compiled(_refresh, self.members, own.numbers, *stored), minimise

    def _read(self) -> None:
        new = slice(self.members.counts[KEPT], self.index.size)
        self._store[new, : self.A.shape[0]] = self.A.columns(self.index[new]).T


_carried: ContextVar[list[WorkingSet] | None] = ContextVar("carried", default=None)


@contextmanager
def carrying() -> Iterator[None]:
    """Let each solve take over the columns and factors of the last, if it has the same operator."""
    token = _carried.set([])
    try:
        yield
    finally:
        _carried.reset(token)


def of(A: Operator, memory: float, penalty: Array) -> WorkingSet:
    kept = _carried.get()
    if kept and kept[0].A is A and np.array_equal(kept[0].handles.whole.penalty[1], penalty[1]):
        return kept[0]
    working = WorkingSet(A, memory, penalty)
    if kept is not None:
        kept[:] = [working]
    return working


def _grown(old: Array, shape: tuple[int, int]) -> Array:
    new = np.empty(shape)
    if new.size:
        new[: old.shape[0], : old.shape[1]] = old
    return new


@inner_loop
def _renew(own: Members, whole: Model, urgency: Array, growth: float, local: Model) -> None:
    members.renew(own, urgency, growth)
    for k in range(own.counts[SIZE]):
        j = own.coordinate[k]
        local.x[k], local.gradient[k] = whole.x[j], whole.gradient[j]
        local.curvature[k] = whole.curvature[j]
        for row in range(len(whole.penalty)):
            local.penalty[row, k] = whole.penalty[row, j]


@loop
def _read(
    part: int, parts: int, matrix: Array, transposed: bool, center: Array, scale: Array,
    counts: Array, index: Array, store: Array,
) -> None:  # fmt: skip
    first, stop = counts[KEPT], counts[SIZE]
    gather(part, parts, matrix, transposed, center, scale, index[first:stop], store[first:stop])


@loop
def _multiply(
    part: int, parts: int, counts: Array, store: Array, weights: Array, gram: Array, work: Array
) -> None:
    products.inner_products(part, parts, store, weights, counts[KEPT], counts[SIZE], gram, work)


@inner_loop
def _refresh(
    own: Members, numbers: Array, store: Array, gram: Array, read: int, multiply: int
) -> None:
    """Bring the store up to date with the last renewal, and the Gram matrix if there is one."""
    counts, size, source = own.counts, own.counts[SIZE], own.source
    for k in range(counts[KEPT]):
        if source[k] != k:
            copy(store[source[k]], store[k])
            for i in range(counts[KEPT] if multiply else 0):
                gram[k, i] = gram[i, k] = gram[source[k], source[i]]
    if counts[KEPT] < size:
        call(read)
    if not (multiply and numbers[WEIGHED]):
        counts[KEPT] = counts[FACTORED] = 0
    if multiply and counts[KEPT] < size:
        call(multiply)
        for i in range(counts[KEPT], size):
            for k in range(i):
                gram[k, i] = gram[i, k]
    counts[KEPT], numbers[WEIGHED] = size, 1.0
    for k in range(size):
        source[k] = k


@inner_loop
def _on_gram(
    own: Members, x: Array, local: Model, z_move: Array, numbers: Array, store: Array, gram: Array,
    newton: int,
) -> None:  # fmt: skip
    gram_loops.minimise(own, local, gram, numbers[REDUCTION], newton)
    fill(z_move, 0.0)
    for k in range(own.counts[SIZE]):
        move = local.x[k] - x[own.coordinate[k]]
        if move != 0.0:
            add_multiple(move, store[k, : z_move.size], z_move)


@inner_loop
def _on_columns(
    own: Members, whole: Model, local: Model, z_move: Array, numbers: Array, store: Any,
    center: Array, lookup: Array, work: quadratic.Work,
) -> None:  # fmt: skip
    size, index, move = own.counts[SIZE], work.columns, work.vectors[0]
    for k in range(size):
        index[k] = lookup[own.coordinate[k]]
    copy(whole.s, local.s)
    quadratic.by_columns(store, center, index[:size], local, numbers[REDUCTION], work)
    for k in range(size):
        move[k] = whole.x[own.coordinate[k]] - local.x[k]
    quadratic.effect_of(store, center, index[:size], move, work.ones, z_move)
