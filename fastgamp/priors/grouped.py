"""Groups of coordinates that are zero together."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from fastgamp._runtime.arrays import refuse_missing, require
from fastgamp.kernels.groups import Groups
from fastgamp.priors.structured import Structured


@dataclass(frozen=True, eq=False, repr=False)
class Grouped(Structured):
    """The coordinates of a group are zero together.

    With a prior that has mass at 0, a group is active with that prior's probability, and its
    members then follow the rest of the prior independently. With `Laplace` in max-sum,
    f = Σ rate·‖x_g‖, which is the group lasso; `ElasticNet` adds l2·‖x‖²/2.

    Parameters
    ----------
    prior : Prior
        A probability or a rate that is given per coordinate must be the same within each group.
    groups : array_like, shape (n,)
        A label for each coordinate. A group need not be contiguous.

    Examples
    --------
    >>> import fastgamp as fg
    >>> prior = fg.priors.Grouped(fg.priors.Laplace(1.0), groups=[0, 0, 1])
    >>> prior.prox([3.0, 4.0, 0.5], 1.0)[0]
    array([2.4, 3.2, 0. ])
    """

    prior: Any
    groups: Any

    def __post_init__(self) -> None:
        super().__post_init__()
        refuse_missing(self.groups, "groups")
        try:
            labels = np.array(self.groups)
        except ValueError:
            labels = np.zeros(0)
        if labels.ndim != 1 or not labels.size:
            raise ValueError("groups must be a vector with one label for each coordinate of x")
        if labels.dtype.kind in "fc":
            require(np.isfinite(labels), labels, "groups", "must be finite")
        labels = labels.astype(str) if labels.dtype == object else labels
        labels.flags.writeable = False
        object.__setattr__(self, "groups", labels)
        self.prior.of_problem(0).check_size(labels.size)

    def check_size(self, size: int) -> None:
        if self.groups.size != size:
            raise ValueError(f"groups has {self.groups.size} labels, but x has {size} coordinates")
        super().check_size(size)

    def partition(self, n: int) -> Groups:
        return self._partition

    @cached_property
    def _partition(self) -> Groups:
        return Groups.of(np.unique(self.groups, return_inverse=True)[1])

    def replaced(self, **values: Any) -> Any:
        other = super().replaced(**values)
        if "groups" not in values:
            vars(other)["_partition"] = self._partition
        return other

    def repeated(self, count: int) -> "Grouped":
        return Grouped(self.prior.repeated(count), self.groups.repeat(count))
