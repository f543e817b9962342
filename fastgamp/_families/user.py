"""What a user's own priors and channels share."""

from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass, fields, replace
from types import MappingProxyType
from typing import Any, ClassVar

import numpy as np

from fastgamp._families.base import MAX_SUM, POSITIVE, REAL, Model, Parameter, hashable
from fastgamp._runtime.arrays import Array, as_floats, as_numbers
from fastgamp._runtime.checks import check_positive
from fastgamp._runtime.compile import Function
from fastgamp.kernels import user_code
from fastgamp.kernels.block import BoundKernel, parameter_table


@dataclass(frozen=True, eq=False, repr=False)
class UserModel(Model):
    log_density: Callable[..., float] | None
    params: Any = None
    _: KW_ONLY
    support: Any = (-np.inf, np.inf)
    points: Any = ()
    scale: float = 1.0
    convex: bool = False
    closed_form: Callable[..., Any] | None = None
    sampler: Callable[..., Any] | None = None

    # Whether the functions take y first.
    observes: ClassVar[bool] = False
    why_no_prox = "it was given no log_density"

    def __post_init__(self) -> None:
        if not isinstance(self.params, Mapping | None):
            raise TypeError(f"params must be a dict of names and values, not {self.params!r}")
        params = {k: self._validated(k, REAL, v) for k, v in (self.params or {}).items()}
        support = as_numbers(self.support, "support").astype(float)
        if support.shape != (2,) or not support[0] < support[1]:
            raise ValueError(f"support must be (low, high) with low < high, not {self.support}")
        check_positive(scale=self.scale)
        if self.log_density is None and self.closed_form is None:
            raise TypeError("a custom model needs a log_density, or closed_form moments")
        leading, learns = 1 + self.observes, True
        if self.log_density is not None:
            user_code.compiled(self.log_density, "log_density", leading + len(params))
        if self.closed_form is not None:
            code = user_code.compiled(self.closed_form, "closed_form", leading + 1 + len(params))
            learns = user_code.gives_evidence(code)
        domains = {name: POSITIVE if np.all(v > 0) else REAL for name, v in params.items()}
        vars(self).update(
            has_evidence=learns,
            params=MappingProxyType(params),
            support=tuple(support.tolist()),
            points=tuple(np.unique(as_floats(self.points, "points")).tolist()),
            domains={k: d if learns else d._replace(scale=None) for k, d in domains.items()},
        )

    def value(self, name: str) -> Parameter:
        return self.params[name]

    def replaced(self, **values: Parameter) -> Any:
        return replace(self, params={**self.params, **values})

    def _key(self) -> tuple[Any, ...]:
        values = tuple((k, hashable(v)) for k, v in self.params.items())
        return tuple(values if value is self.params else value for value in self._values())

    def __reduce__(self) -> tuple[Any, ...]:
        given = {field.name: getattr(self, field.name) for field in fields(self)}
        return _rebuilt, (type(self), {**given, "params": dict(self.params)})

    @property
    def name(self) -> str:
        return getattr(self.log_density or self.closed_form, "__name__", "a function")

    def _shown(self) -> list[str]:
        return [self.name, *(self._show(name, value) for name, value in self.params.items())]

    @property
    def is_convex(self) -> bool:
        return self.convex

    @property
    def location_unit(self) -> float:
        return self.scale

    def landmarks(self) -> Array:
        marks = np.array([0.0, *self.points, *self.support])
        return marks[np.isfinite(marks)]

    def kernel(self, mode: str, is_complex: bool) -> Function:
        if mode == MAX_SUM and self.log_density is None:
            raise self.no_prox()
        return super().kernel(mode, is_complex)

    def numeric_kernel(
        self, kernel: Function, size: int, observed: list[Array], log_mass: Parameter = 0.0
    ) -> BoundKernel:
        """One of `kernels.custom`, with the table that it describes."""
        self.check_size(size)
        points: list[Any] = [*self.points, *observed] if observed else [*self.points, 0.0]
        if observed:
            points = list(np.sort(np.broadcast_arrays(*points), axis=0))
        rows = [0.0, *self.support, self.scale, log_mass, len(points)]
        rows += [*(points if observed else sorted(points)), *observed, *self.params.values()]
        table = parameter_table(kernel, rows, size)
        return user_code.NumericKernel(
            kernel, table, self.log_density, self.observes, len(self.params)
        )

    def closed_kernel(self, size: int, observed: list[Array]) -> BoundKernel:
        self.check_size(size)
        table = np.array(
            np.broadcast_arrays(np.full(size, self.scale), *observed, *self.params.values())
        )
        return user_code.ClosedKernel(self.closed_form, table, self.observes)

    def sampled(self, first: Any, rng: np.random.Generator) -> Array:
        if self.sampler is None:
            raise ValueError(f"{self!r} cannot be sampled: it was given no sampler")
        return np.asarray(self.sampler(first, rng, *self.params.values()))


def _rebuilt(kind: Any, given: dict[str, Any]) -> Any:
    return kind(**given)
