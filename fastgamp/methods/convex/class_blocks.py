"""A preconditioner for the softmax: each class's own block of the Hessian, or its diagonal."""

import numpy as np
from scipy.linalg import lapack

from fastgamp._runtime.arrays import Array, quotient

# The most free coordinates of a class that are factorised.
_MOST_FACTORISED = 400
# Rows with less than this share of a class's mean curvature count only on the diagonal.
_FLAT = 0.3
# The blocks are made anew after so many uses, which cost about as much as making them.
_WORN = 14


class ClassBlocks:
    def __init__(self, skips_rows: bool) -> None:
        self.flat = _FLAT * skips_rows
        self.uses, self.inverses, self.is_free = 0, np.zeros(0), np.zeros(0, bool)
        self.index = np.zeros(0, np.intp)

    def renew(
        self, dense: Array | None, weights: Array, diagonal: Array, is_free: Array, is_level: Array
    ) -> None:
        """`is_level` marks the rows of x whose moves sum to 0 over the classes."""
        is_stale = self.inverses.size > 0 and not np.array_equal(is_free, self.is_free)
        self.is_free, self.means = is_free, is_level[:, None] / is_free.shape[1]
        self.diagonal, width = is_free * quotient(1.0, diagonal), is_free.sum(axis=0).max()
        if not (is_stale or self.uses >= _WORN):
            return
        self.uses, self.inverses = 0, np.zeros(0)
        if dense is None or not 0 < width <= _MOST_FACTORISED:
            return
        # A class with fewer free coordinates is padded with others, whose inverse is 0.
        self.index = np.argsort(~is_free.T, axis=1, kind="stable")[:, :width]
        self.inverses = np.zeros((len(self.index), width, width))
        for c, own in enumerate(weights.T):
            index, rows = (
                np.flatnonzero(is_free[:, c]),
                np.flatnonzero(own >= self.flat * own.mean()),
            )
            panel = dense.take(rows, 0)
            panel = panel if index.size == len(is_free) else panel.take(index, 1)
            panel *= np.sqrt(own[rows], dtype=panel.dtype)[:, None]
            self.inverses[c, : index.size, : index.size] = _inverse(
                panel.T @ panel, diagonal[index, c]
            )

    def __call__(self, defect: Array) -> Array:
        self.uses += 1
        defect = defect - self.means * defect.sum(axis=1, keepdims=True)
        if self.inverses.size:
            out, places = np.zeros_like(defect), (self.index, np.arange(len(self.index))[:, None])
            out[places] = (self.inverses @ defect[places][..., None])[..., 0]
        else:
            out = self.diagonal * defect
        return out - self.means * out.sum(axis=1, keepdims=True)


def _inverse(gram: Array, diagonal: Array) -> Array:
    rounding, gram = 100 * np.finfo(gram.dtype).eps, gram.astype(float)
    np.fill_diagonal(gram, diagonal * (1 + rounding))
    factor, failed = lapack.dpotrf(gram.T, overwrite_a=True) if gram.size else (gram, True)
    if failed:
        return np.diag(quotient(1.0, diagonal))
    root = lapack.dtrtri(factor, overwrite_c=True)[0]
    return root @ root.T
