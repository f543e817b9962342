"""A copy of some real columns of A, for solvers that work on few coordinates at a time."""

from typing import Any

import numpy as np

from fastgamp._arrays import Array, read_only


class DenseBlock:
    """The columns are the rows of `store`."""

    def __init__(self, store: Array) -> None:
        self.store = read_only(np.ascontiguousarray(store))
        self.center = np.zeros(len(store))

    def times(self, x: Array) -> Array:
        return x @ self.store

    def squared_products(self, chosen: Array) -> tuple[Any, Any]:
        """Functions that multiply by S and by Sᵀ, for the chosen columns."""
        squares = self.store[chosen]
        squares *= squares
        return squares.T.dot, squares.dot


class SparseBlock:
    """The columns of a CSC matrix, each less its entry of `center`."""

    def __init__(self, matrix: Any, center: Array | None = None) -> None:
        self.matrix = matrix
        self.store = tuple(map(read_only, (matrix.data, matrix.indices, matrix.indptr)))
        self.center = np.zeros(matrix.shape[1]) if center is None else center

    def times(self, x: Array) -> Array:
        return self.matrix @ x - self.center @ x

    def squared_products(self, chosen: Array) -> tuple[Any, Any]:
        """Functions that multiply by S and by Sᵀ, for the chosen columns."""
        squares, center = self.matrix[:, chosen], self.center[chosen]
        # (a - c)² = a·(a - 2c) + c², and the first term is as sparse as a.
        squares.data = squares.data * (squares.data - 2 * center.repeat(np.diff(squares.indptr)))
        transposed, center = squares.T, center**2
        return lambda v: squares @ v + center @ v, lambda w: transposed @ w + center * w.sum()
