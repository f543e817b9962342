"""Several signals with one support."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

from fastgamp._runtime.arrays import Array
from fastgamp.kernels.groups import Groups
from fastgamp.priors.structured import Structured

# Learning binds a prior many times to the same shape.
runs = lru_cache(maxsize=2)(Groups.runs)


@dataclass(frozen=True, eq=False, repr=False)
class Joint(Structured):
    """For y of shape (m, k): the k entries of a row of x are zero together.

    The columns are then one problem, with one `converged`, `residual` and `n_iter`. With `Laplace`
    in max-sum, f = Σ rate·‖row‖, which is the multi-task lasso.

    Parameters
    ----------
    prior : Prior
        As for `Grouped`, with parameters per row. It may also be `Grouped` or `Markov`, whose
        structure then applies to the rows.

    Examples
    --------
    >>> import numpy as np
    >>> import fastgamp as fg
    >>> rng = np.random.default_rng(0)
    >>> prior = fg.priors.Joint(fg.priors.BernoulliGaussian(rho=0.1))
    >>> A, x = rng.standard_normal((100, 400)), prior.sample((400, 8), rng)
    >>> result = fg.solve(A, A @ x, prior, fg.channels.Gaussian(1e-6))
    >>> result.converged, bool(np.allclose(result.x, x, atol=1e-2))
    (True, True)
    """

    prior: Any
    is_joint = True

    def check_size(self, size: int) -> None:
        self.prior.check_size(size)

    def partition(self, n: int) -> Groups:
        return self.prior.partition(n) if isinstance(self.prior, Structured) else runs(n, 1)

    def repeated(self, count: int) -> Any:
        inner = self.prior.repeated(count)
        return inner if isinstance(inner, Structured) else Rows(inner, count)

    def draw(self, n: int, rng: Any, is_complex: bool) -> Array:
        return self.repeated(1).draw(n, rng, is_complex)


@dataclass(frozen=True, eq=False, repr=False)
class Rows(Structured):
    """`Joint` on a flattened x, whose rows are runs of `width` coordinates."""

    prior: Any
    width: int

    def partition(self, n: int) -> Groups:
        return runs(n, self.width)
