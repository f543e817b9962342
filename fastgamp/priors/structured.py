"""What the priors share that put a structure on the support of a scalar prior."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastgamp._families.base import MAX_SUM, SUM_PRODUCT, Domain, Parameter
from fastgamp._runtime.arrays import Array
from fastgamp._runtime.compile import Function
from fastgamp.kernels.block import Belief, BoundKernel
from fastgamp.kernels.groups import Groups, GroupShrinkage
from fastgamp.kernels.supports import SharedSupport
from fastgamp.priors.base import Penalty, Prior
from fastgamp.priors.elastic_net import ElasticNet
from fastgamp.priors.laplace import Laplace


class Structured(Prior):
    """The parameters of `prior` count as this model's own, so learning needs to know no more."""

    prior: Any
    is_separable = False
    own_domains: dict[str, Domain] = {}

    def __post_init__(self) -> None:
        name, prior = type(self).__name__, self.prior
        if not isinstance(prior, Prior):
            raise TypeError(f"{name} takes one of fastgamp.priors, not {prior!r}")
        if prior.parts[0] is not prior:
            raise TypeError(f"{name} cannot hold Blocks; put {name} inside Blocks instead")
        if isinstance(prior, Structured) and (prior.is_joint or not self.is_joint):
            raise TypeError(
                f"{name} cannot hold {type(prior).__name__}; only Joint can hold Grouped or Markov"
            )
        is_norm = self.is_convex
        if getattr(self.scalar, "positive", False) or not (is_norm or self.scalar.split_at_zero()):
            raise TypeError(
                f"{name} needs a prior with mass at 0, such as BernoulliGaussian, or for max-sum "
                f"Laplace or ElasticNet without positive=True; not {prior!r}"
            )
        for key, domain in self.own_domains.items():
            object.__setattr__(self, key, self._validated(key, domain, getattr(self, key)))

    @property
    def scalar(self) -> Any:
        """The innermost prior."""
        return self.prior.scalar if isinstance(self.prior, Structured) else self.prior

    @property
    def domains(self) -> dict[str, Domain]:  # type: ignore[override]
        return self.prior.domains | self.own_domains

    @property
    def lists(self) -> tuple[str, ...]:  # type: ignore[override]
        return self.prior.lists

    def __getattr__(self, name: str) -> Parameter:
        if "prior" in vars(self) and name in getattr(self.prior, "domains", ()):
            return self.prior.value(name)
        raise AttributeError(f"{type(self).__name__} has no attribute {name!r}")

    def replaced(self, **values: Parameter) -> Any:
        inner = {name: values.pop(name) for name in self.prior.domains if name in values}
        return super().replaced(**{"prior": self.prior.replaced(**inner)} | values)

    def partition(self, n: int) -> Groups:
        raise NotImplementedError

    @property
    def chain_length(self) -> float:
        """The mean length of a run of active groups, or 0 if the groups are independent."""
        return getattr(self, "run_length", 0.0)

    def kernel(self, mode: str, is_complex: bool) -> Function:
        if mode == SUM_PRODUCT and not self.has_mass_at_zero:
            raise ValueError(
                f"{self!r} is a penalty, and needs mode='max-sum'. For posterior means, give "
                f"{type(self).__name__} a prior with mass at 0, such as BernoulliGaussian"
            )
        if mode == MAX_SUM and self.has_mass_at_zero:
            raise self.scalar.no_prox()
        return self.scalar.kernel(mode, is_complex)

    def _of_groups(self, groups: Groups, values: Parameter, name: str) -> Array:
        if np.ndim(values) == 0:
            return np.full(groups.starts.size - 1, float(values))
        own = values[groups.firsts]
        if (odd := np.flatnonzero(own[groups.labels] != values)).size:
            raise ValueError(
                f"{name} must be the same within a group, but is {values[odd[0]]} at coordinate "
                f"{odd[0]} and {own[groups.labels[odd[0]]]} at the first of its group"
            )
        return own

    def _rates(self, groups: Groups) -> tuple[Array, Array]:
        l1, l2 = self.scalar.penalty(groups.labels.size)[:2]
        return self._of_groups(groups, l1, "the rate"), self._of_groups(groups, l2, "l2")

    def bind(self, n: int, mode: str, is_complex: bool = False) -> BoundKernel:
        self.check_size(n)
        self.kernel(mode, is_complex)
        groups = self.partition(n)
        if mode == MAX_SUM:
            return GroupShrinkage(groups, *self._rates(groups), complex if is_complex else float)
        rho, slab = self.scalar.split_at_zero()
        rho = self._of_groups(groups, rho, "rho")
        return SharedSupport(slab.bind(n, mode, is_complex), groups, rho, self.chain_length)

    def draw(self, n: int, rng: np.random.Generator, is_complex: bool) -> Array:
        groups = self.partition(n)
        if self.has_mass_at_zero:
            rho, slab = self.scalar.split_at_zero()
            is_active = self.draw_support(self._of_groups(groups, rho, "rho"), rng)
            return np.where(is_active[groups.labels], slab.draw(n, rng, is_complex), 0)
        l1, l2 = self._rates(groups)
        if l2.any() or not l1.all():
            raise ValueError(f"{self!r} cannot be sampled; a Laplace prior of positive rate can")
        # Under exp(-rate·‖x‖) the direction is uniform, and the norm has a gamma distribution.
        x = rng.standard_normal(n * (1 + is_complex)).view(complex if is_complex else float)
        return (
            x * (rng.gamma(groups.sizes * (1 + is_complex)) / l1 / groups.norms(x))[groups.labels]
        )

    def draw_support(self, rho: Array, rng: np.random.Generator) -> Array:
        return rng.random(rho.size) < rho

    def mean_and_var(self, n: int, is_complex: bool = False) -> tuple[Array, Array]:
        if self.has_mass_at_zero:
            return self.scalar.mean_and_var(n, is_complex)
        groups, parts = self.partition(n), 1 + is_complex
        l1, l2 = self._rates(groups)
        with np.errstate(divide="ignore"):
            var = 1 / (l2 + l1**2 / (parts * (parts * groups.sizes + 1)))
        return np.zeros(n), var[groups.labels]

    def widest_var(self, var: Array) -> Array:
        return self.scalar.widest_var(var)

    def landmarks(self) -> Array:
        return self.scalar.landmarks()

    @property
    def has_mass_at_zero(self) -> bool:
        return not isinstance(self.scalar, Laplace | ElasticNet)

    @property
    def is_convex(self) -> bool:
        return not self.has_mass_at_zero

    def penalty(self, n: int) -> Penalty | None:
        return self.scalar.penalty(n)

    def penalised_groups(self, n: int) -> Groups | None:
        return self.partition(n)

    def inclusion_probability(self, r: ArrayLike, r_var: ArrayLike) -> Array:
        """P(x ≠ 0) given all of r = x + N(0, r_var).

        Parameters
        ----------
        r, r_var : array_like, shape (n,) or (n, k)
            Usually ``result.r`` and ``result.r_var``.

        Returns
        -------
        ndarray

        Examples
        --------
        >>> import fastgamp as fg
        >>> prior = fg.priors.Grouped(fg.priors.BernoulliGaussian(0.1), [0, 0, 1])
        >>> prior.inclusion_probability([0.0, 1.0, 0.0], 0.01).round(2)
        array([1.  , 1.  , 0.01])
        """
        return self.inclusion(r, r_var)

    def inclusion(self, r: Any, r_var: Any) -> Array:
        return self._whole_belief(r, r_var, SUM_PRODUCT, Belief.s_var)[0]
