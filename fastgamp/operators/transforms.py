"""Some of the rows of an orthonormal fast transform."""

import math
from collections.abc import Callable
from numbers import Integral, Real
from typing import Any

import numpy as np
from scipy import fft
from scipy.sparse.linalg import LinearOperator

from fastgamp._runtime.arrays import Array, as_numbers, require
from fastgamp._runtime.checks import check_count, check_flag, checked_shape
from fastgamp._runtime.compile import loop


class Subsampled(LinearOperator):
    """A SciPy operator whose rows are orthonormal, which VAMP then needs no solver for.

    Attributes
    ----------
    ishape : tuple
        The shape of x. ``A @ x`` takes that shape, or a vector.
    kept : ndarray
        The flat index in the transform of each row.
    signs : ndarray or None
    """

    has_orthonormal_rows = True

    def __init__(
        self, transform: Callable[[Array, bool], Array], dtype: type, shape: Any, keep: Any,
        signs: bool | None, seed: Any,
    ) -> None:  # fmt: skip
        self.transform_of, self.ishape, rng = (
            transform,
            checked_shape(shape),
            np.random.default_rng(seed),
        )
        check_flag("signs", signs := np.ndim(keep) == 0 if signs is None else signs)
        self.kept = _kept(keep, self.ishape, rng)
        self.signs = rng.choice([-1.0, 1.0], self.ishape) if signs else None
        super().__init__(dtype, (self.kept.size, math.prod(self.ishape)))

    def _matvec(self, x: Array) -> Array:
        x = np.asarray(x).reshape(self.ishape)
        x = x.astype(np.result_type(x, float)) if self.signs is None else x * self.signs
        return self.transform_of(x, False).ravel()[self.kept]

    def _rmatvec(self, y: Array) -> Array:
        whole = np.zeros(self.shape[1], np.result_type(y, self.dtype))
        whole[self.kept] = np.ravel(y)
        x = self.transform_of(whole.reshape(self.ishape), True)
        return (x if self.signs is None else x * self.signs).ravel()

    def __matmul__(self, x: Any) -> Any:
        is_image = isinstance(x, np.ndarray) and x.shape == self.ishape and len(x) != self.shape[1]
        return self._matvec(x) if is_image else super().__matmul__(x)


def _kept(keep: Any, shape: tuple[int, ...], rng: np.random.Generator) -> Array:
    n = math.prod(shape)
    if isinstance(keep, Real) and not isinstance(keep, bool):
        if not isinstance(keep, Integral) and not 0 < float(keep) <= 1:
            raise ValueError(f"keep as a share must lie in (0, 1], but is {keep}")
        count = int(keep) if isinstance(keep, Integral) else max(1, round(float(keep) * n))
        check_count("keep", count)
        if count > n:
            raise ValueError(f"keep asks for {count} rows, but the transform has {n}")
        return np.sort(rng.permutation(n)[:count])
    given = as_numbers(keep, "keep")
    is_mask = (
        given.shape == shape and np.isin(given, (0, 1)).all() and (n > 2 or given.dtype == bool)
    )
    kept = np.flatnonzero(given) if is_mask else given
    if kept.ndim != 1 or kept.dtype.kind not in "iu" or not kept.size:
        raise ValueError(
            f"keep must be a share, a count, flat indices or a mask of shape {shape} that keeps "
            f"something, not an array of shape {given.shape} and type {given.dtype}"
        )
    require((kept >= 0) & (kept < n), kept, "keep", f"must hold indices from 0 to {n - 1}")
    if np.unique(kept).size < kept.size:
        raise ValueError("keep has an index twice; average the repeated measurements instead")
    return kept.astype(np.intp)


def _fourier(x: Array, inverse: bool) -> Array:
    return (fft.ifftn if inverse else fft.fftn)(x, norm="ortho", overwrite_x=True)


def _centered_fourier(x: Array, inverse: bool) -> Array:
    return fft.fftshift(_fourier(fft.ifftshift(x), inverse))


def _cosine(x: Array, inverse: bool) -> Array:
    return (fft.idctn if inverse else fft.dctn)(x, norm="ortho", overwrite_x=True)


def _hadamard(x: Array, inverse: bool) -> Array:
    _butterflies(flat := x.ravel() / math.sqrt(x.size))
    return flat.reshape(x.shape)


@loop
def _butterflies(x: Array) -> None:
    """The bits of an index are taken from the top, so the long runs come first."""
    gap = x.size // 2
    while gap >= 4 or (gap and x.size < 4):
        for start in range(0, x.size, 2 * gap):
            low, high = x[start : start + gap], x[start + gap : start + 2 * gap]
            for j in range(gap):
                low[j], high[j] = low[j] + high[j], low[j] - high[j]
        gap //= 2
    for j in range(0, x.size - 3, 4):
        a, b, c, d = x[j] + x[j + 2], x[j + 1] + x[j + 3], x[j] - x[j + 2], x[j + 1] - x[j + 3]
        x[j], x[j + 1], x[j + 2], x[j + 3] = a + b, a - b, c + d, c - d


def dct(shape: Any, keep: Any, *, signs: bool | None = None, seed: Any = 0) -> Subsampled:
    """Some coefficients of the orthonormal cosine transform (type II) over all axes.

    Parameters
    ----------
    shape : int or tuple of int
        That of x, in which `solve` returns it.
    keep : float, int or array_like
        The share or the number of coefficients to draw at random; or their flat indices, or a mask
        of `shape`, which keeps them in C order.
    signs : bool, optional
        Flip the entries of x at random first, which spreads any signal over all coefficients. By
        default this is done if the coefficients are drawn at random too.
    seed : int or numpy.random.Generator

    Returns
    -------
    scipy.sparse.linalg.LinearOperator
        Its rows are orthonormal. ``kept`` and ``signs`` record what was drawn.

    Examples
    --------
    >>> import numpy as np
    >>> import fastgamp as fg
    >>> A = fg.operators.dct((16, 16), keep=0.25)
    >>> (A @ np.ones((16, 16))).shape
    (64,)
    """
    return Subsampled(_cosine, float, shape, keep, signs, seed)


def fourier(
    shape: Any, keep: Any, *, signs: bool | None = None, seed: Any = 0, centered: bool = False
) -> Subsampled:
    """Some coefficients of the unitary Fourier transform over all axes. x is complex.

    Parameters
    ----------
    shape, keep, signs, seed
        As for `dct`.
    centered : bool
        Put the origin of x and of the frequencies in the middle, as MRI does.

    Returns
    -------
    scipy.sparse.linalg.LinearOperator

    Examples
    --------
    >>> import numpy as np
    >>> import fastgamp as fg
    >>> abs(fg.operators.fourier(4, keep=[0, 1, 2]) @ np.array([1.0, 0, 1, 0]))
    array([1., 0., 1.])
    """
    check_flag("centered", centered)
    transform = _centered_fourier if centered else _fourier
    return Subsampled(transform, complex, shape, keep, signs, seed)


def hadamard(shape: Any, keep: Any, *, signs: bool | None = None, seed: Any = 0) -> Subsampled:
    """Some rows of the orthonormal Hadamard matrix, in Sylvester's order.

    Parameters
    ----------
    shape, keep, signs, seed
        As for `dct`. Each side must be a power of 2.

    Returns
    -------
    scipy.sparse.linalg.LinearOperator

    Examples
    --------
    >>> import numpy as np
    >>> import fastgamp as fg
    >>> fg.operators.hadamard(4, keep=[0, 1]) @ np.array([1.0, 0, 1, 0])
    array([1., 1.])
    """
    if math.prod(checked_shape(shape)).bit_count() != 1:
        raise ValueError(f"each side of a Hadamard transform must be a power of 2, unlike {shape}")
    return Subsampled(_hadamard, float, shape, keep, signs, seed)
