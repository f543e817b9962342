"""The interface between solvers and the storage of A."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from fastgamp._runtime.arrays import Array, densely, read_only
from fastgamp._runtime.calls import Calls
from fastgamp.kernels.block import Belief, BoundKernel
from fastgamp.operators.columns.block import SparseBlock
from fastgamp.operators.columns.panel import Panel, dense_panel, sparse_panel
from fastgamp.operators.derived import Derived
from fastgamp.operators.products import Products, through_python


class Sweep(NamedTuple):
    """One output step of Algorithm 1, with the products that the input step needs."""

    ax: Array
    p: Array
    p_var: Array
    belief: Belief
    gradient: Array
    """Aᴴs."""
    precision: Array
    """Sᵀτs, which is 1/τr."""

    @classmethod
    def stacked(cls, bands: Iterable["Sweep"]) -> "Sweep":
        """A whole matrix's sweep, from those of its bands of rows in order."""
        pieces = []
        gradient: Any = 0.0
        precision: Any = 0.0
        for band in bands:
            pieces.append((band.ax, band.p, band.p_var, *band.belief))
            gradient, precision = gradient + band.gradient, precision + band.precision
        ax, p, p_var, *belief = (np.concatenate(each, -1) for each in zip(*pieces, strict=True))
        return cls(ax, p, p_var, Belief(*belief), gradient, precision)


def of_rows(rows: slice, *values: Any) -> list[Any]:
    """Each value is a number, or has an entry for each row."""
    return [value[rows] if np.ndim(value) else value for value in values]


class DenseView(NamedTuple):
    """A = (M - center)·scale, by columns, where `matrix` is the real C-ordered M or Mᵀ."""

    matrix: Array
    transposed: bool
    center: Array
    scale: Array


class Operator(Derived, ABC):
    """A matrix A together with S = |A|², which is never stored.

    A storage format supplies the four abstract methods. The others have defaults, which it may
    replace to be faster. Vectors are contiguous, writable and float64, or complex128 in a
    complex problem.

    Examples
    --------
    >>> import numpy as np
    >>> import fastgamp as fg
    >>> A = fg.operators.prepare([[1, 2], [3, 4]])
    >>> A.forward(np.ones(2), np.ones(2))
    (array([3., 7.]), array([ 5., 25.]))
    """

    shape: tuple[int, int]
    is_complex: bool
    entries: int
    """How many entries a pass reads."""
    is_explicit = True
    """Whether rows and columns can be read, and so factorised."""
    is_sparse = False
    is_compact = False
    """Whether it is stored so as to spare memory, which copies for speed alone must respect."""
    is_out_of_core = False
    """Whether it is stored so that no copy of a byte for each entry need fit in memory."""
    rounding = float(np.finfo(float).eps)
    """The relative error of a product. Stored entries of any type are multiplied as doubles."""
    shares_passes = False
    """Whether it has a `multiply`, and is large enough to gain by it."""
    x_shape: tuple[int, ...] = ()
    z_shape: tuple[int, ...] = ()
    """The shapes of the arrays that it takes and gives, if it states them."""
    takes_vectors = True
    """Whether its callers expect a flat x for a flat y."""
    is_orthonormal = False
    """Whether it states that its rows are."""
    gain = 0.0
    """The one non-zero eigenvalue of AᴴA, where it is known to have only one."""
    copies = 1
    """On how many columns of x it acts at once."""

    @abstractmethod
    def forward(self, x: Array, x_var: Array) -> tuple[Array, Array]:
        """A x and S τx."""

    @abstractmethod
    def adjoint(self, s: Array, s_var: Array) -> tuple[Array, Array]:
        """Aᴴs and Sᵀτs."""

    def sweep(
        self, x: Array, x_var: Array, s: Array, channel: BoundKernel,
        shift: Any = 0.0, extra_var: Any = 0.0,
    ) -> Sweep:  # fmt: skip
        """Apply the channel at p = A x - s·τp with τp = S τx, and multiply its answer by Aᴴ.

        `shift` is added to A x and `extra_var` to τp. Storage that can do so reads A once.
        """
        ax, p_var = self.forward(x, x_var)
        ax, p_var = ax + shift, p_var + extra_var
        p = ax - s * p_var
        belief = channel(p, p_var)
        return Sweep(ax, p, p_var, belief, *self.adjoint(belief.s, belief.s_var))

    def prepared(self, calls: Calls, name: str, on: Products, channel: Any) -> int:
        """The method `name` as a call on the arrays `on`. Storage may give a compiled one."""
        return calls.python(partial(through_python, self, name, on, channel))

    def sweeping_ahead(self, calls: Calls, on: Products, channel: Any, prior: Any) -> int:
        """A prepared sweep that saves a pass by applying the prior too, or 0 if none does."""
        return 0

    @property
    def parts(self) -> int:
        """How many shares of Aᴴs a prepared call may write."""
        return 1

    @property
    def of_one_column(self) -> "Operator":
        return self

    def times(self, x: Array) -> Array:
        return self.forward(x, np.zeros(x.size))[0]

    def adjoint_times(self, s: Array) -> Array:
        return self.adjoint(s, np.zeros(s.size))[0]

    def multiply(self, means: Array, variances: Array | None, adjoint: bool) -> Any:
        """`forward` or `adjoint` for each row of the two arrays, in one pass if `shares_passes`."""
        raise NotImplementedError

    def single_copy(self) -> Any:
        """A new copy in single precision, if A is so small that one pays."""
        return None

    def dense_view(self) -> DenseView | None:
        """The entries, if they are real and lie in memory as one array."""
        return None

    @abstractmethod
    def columns(self, index: Array | slice) -> Any:
        """Some columns in double precision, as an array or a SciPy sparse array."""

    @abstractmethod
    def rows(self, index: slice) -> Any:
        """Some rows in double precision, as an array or a SciPy sparse array."""

    def column_block(self, index: Array) -> Any:
        """Some columns of a sparse matrix, as a SparseBlock."""
        return SparseBlock.of(self.columns(index), np.zeros(index.size))

    def panel(self, index: Array) -> Panel:
        """Some real columns, in rising order, as the sampler reads them."""
        if (view := self.dense_view()) is not None:
            own = dense_panel(view.matrix, view.transposed, index)
            return own.transformed(view.center[index], view.scale[index])
        columns = self.columns(index)
        if not isinstance(columns, np.ndarray):
            return sparse_panel(columns, np.zeros(index.size))
        matrix = columns.T if columns.flags.f_contiguous else np.ascontiguousarray(columns)
        return dense_panel(matrix, columns.flags.f_contiguous, np.arange(index.size))

    @property
    def edges(self) -> list[int]:
        """The columns at which the storage changes, with both ends."""
        return [0, self.shape[1]]

    @property
    def column_store_bytes(self) -> float:
        """The size of the copy that `column_store` makes."""
        size = self.shape[0] * self.shape[1] * np.dtype(self.wide_type).itemsize
        return size if self.is_explicit else math.inf

    def column_store(self) -> Any:
        """All of A in the form that `column_loops` reads."""
        store: Array = np.empty(self.shape[::-1], self.wide_type)
        for start in range(0, len(store), 256):
            store[start : start + 256] = densely(self.columns(slice(start, start + 256))).T
        return read_only(store)

    @property
    def nonzeros(self) -> float:
        """How many entries `columns` can give. Centring fills in a sparse matrix."""
        return self.entries

    def centered(self, center: Array) -> "Operator":
        """A with `center` taken from each row, and S to match, without a copy."""
        raise TypeError("only a matrix with explicit entries can be centred")
