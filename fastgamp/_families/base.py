"""What priors and channels share: they are immutable, validated, picklable values."""

import dataclasses
from collections.abc import Callable
from functools import cached_property
from typing import Any, ClassVar, Literal, NamedTuple

import numpy as np

from fastgamp._runtime.arrays import Array, as_numbers, require
from fastgamp._runtime.compile import Function
from fastgamp.kernels.block import BoundKernel, parameter_table

SUM_PRODUCT, MAX_SUM = "sum-product", "max-sum"
Parameter = Any
"""A scalar, or one value per coordinate. For a stack, also a row of either for each problem."""


class Domain(NamedTuple):
    """The values that a parameter may take, and the scale on which it is learned."""

    rule: str
    holds: Callable[[Any], Any]
    scale: Literal["linear", "log", "logit", "simplex", "length"] | None
    allows_complex: bool = False


LOCATION = Domain("must be finite", np.isfinite, "linear", allows_complex=True)
REAL = Domain("must be finite", np.isfinite, "linear")
EDGE = Domain("must not be NaN", lambda v: ~np.isnan(v), "linear")
NON_NEGATIVE = Domain("must be finite and not negative", lambda v: (v >= 0) & (v < np.inf), "log")
POSITIVE = Domain("must be finite and positive", lambda v: (v > 0) & (v < np.inf), "log")
PROBABILITY = Domain("must lie in [0, 1]", lambda v: (v >= 0) & (v <= 1), "logit")
LENGTH = Domain("must be finite and at least 1", lambda v: (v >= 1) & (v < np.inf), "length")
WEIGHTS = PROBABILITY._replace(scale="simplex")


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Model:
    """Base of priors and channels."""

    domains: ClassVar[dict[str, Domain]] = {}
    # Parameters that list components or thresholds, rather than a value for each coordinate.
    lists: ClassVar[tuple[str, ...]] = ()
    # The scalar kernel of each mode that has a meaning for this model, for real and complex data.
    kernels: ClassVar[dict[str, Function]] = {}
    complex_kernels: ClassVar[dict[str, Function]] = {}
    why_no_prox: ClassVar[str] = "it has no proximal operator"

    def __post_init__(self) -> None:
        for name, domain in self.domains.items():
            object.__setattr__(self, name, self._validated(name, domain, self.value(name)))
        lengths = {name: self.value(name).size for name in self.lists}
        if len(set(lengths.values())) > 1:
            raise ValueError(f"{type(self).__name__} needs lists of one length, not {lengths}")

    def _validated(self, name: str, domain: Domain, value: Any) -> Parameter:
        if type(value) is float and name not in self.lists and domain.holds(value):
            return value
        array = as_numbers(value, name)
        if array.dtype.kind == "c" and not domain.allows_complex:
            raise TypeError(f"{name} of {type(self).__name__} must be real, not complex")
        array = np.array(array, dtype=complex if array.dtype.kind == "c" else float)
        if name in self.lists:
            array = np.atleast_1d(array)
        if array.ndim > 1 + (name not in self.lists) or array.size == 0:
            kinds = "a scalar or a vector" + ", or (k, 1) for a stack" * (name not in self.lists)
            raise ValueError(f"{name} must be {kinds}, not of shape {array.shape}")
        require(domain.holds(array), array, name, domain.rule)
        if domain.scale == "simplex" and abs(array.sum() - 1) > 1e-6:
            raise ValueError(f"{name} must sum to 1, but sum to {array.sum()}")
        array.flags.writeable = False
        return array if array.ndim else array.item()

    def value(self, name: str) -> Parameter:
        return getattr(self, name)

    def replaced(self, **values: Parameter) -> Any:
        """The same model with other values of some parameters."""
        return dataclasses.replace(self, **values)

    @property
    def parts(self) -> tuple[Any, ...]:
        """The models that hold this one's parameters."""
        return (self,)

    def with_parts(self, parts: list[Any]) -> Any:
        return parts[0]

    def _values(self) -> tuple[Any, ...]:
        return tuple(getattr(self, field.name) for field in dataclasses.fields(self))

    def _key(self) -> tuple[Any, ...]:
        return tuple(hashable(v) if isinstance(v, np.ndarray) else v for v in self._values())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Model) and (type(self), self._key()) == (type(other), other._key())

    def __hash__(self) -> int:
        return hash((type(self), self._key()))

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), self._values()

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(self._shown())})"

    def _shown(self) -> list[str]:
        names = (field.name for field in dataclasses.fields(self))
        return [self._show(n, getattr(self, n)) for n in names if getattr(self, n) is not False]

    @staticmethod
    def _show(name: str, value: Any) -> str:
        if isinstance(value, np.ndarray):
            return f"{name}={np.array2string(value, precision=4, threshold=8, separator=', ')}"
        return f"{name}={value:.6g}" if isinstance(value, float) else f"{name}={value!r}"

    @property
    def is_complex(self) -> bool:
        """Whether a parameter is complex."""
        return self._is_complex

    @cached_property
    def _is_complex(self) -> bool:
        return any(np.iscomplexobj(self.value(name)) for name in self.domains)

    def per_coordinate(self) -> dict[str, Array]:
        """The parameters that were given one value per coordinate."""
        return self._per_coordinate

    @cached_property
    def _per_coordinate(self) -> dict[str, Array]:
        values = {name: self.value(name) for name in self.domains if name not in self.lists}
        return {name: value for name, value in values.items() if isinstance(value, np.ndarray)}

    def check_size(self, size: int) -> None:
        for name, value in self.per_coordinate().items():
            if value.ndim == 2:
                raise ValueError(
                    f"{name} of {type(self).__name__} has shape {value.shape}, which is for a "
                    f"stack of {len(value)} problems; for one, it must be a scalar or a vector"
                )
            if value.size != size:
                raise ValueError(
                    f"{name} of {type(self).__name__} has {value.size} values, "
                    f"but needs one, or one for each of {size} coordinates"
                )

    @property
    def is_per_problem(self) -> bool:
        """Whether a parameter has a row for each problem of a stack."""
        return any(v.ndim == 2 for part in self.parts for v in part.per_coordinate().values())

    def check_stack(self, count: int, size: int) -> None:
        for part in self.parts:
            for name, value in part.per_coordinate().items():
                if value.ndim == 2 and len(value) != count:
                    raise ValueError(
                        f"{name} of {type(part).__name__} has shape {value.shape}, but a stack of "
                        f"{count} problems needs {count} rows"
                    )
                if value.shape == (count,) and count != size and part is self:
                    raise ValueError(
                        f"{name} of {type(part).__name__} has {count} values, but there are {size} "
                        f"coordinates; for a value for each problem, give it shape ({count}, 1)"
                    )
        self.of_problem(0).check_size(size)

    def of_problem(self, index: Any) -> Any:
        """The model of one problem of a stack, or of those in an array of indices."""
        if not self.is_per_problem:
            return self
        parts = []
        for part in self.parts:
            rows = {k: v[index] for k, v in part.per_coordinate().items() if v.ndim == 2}
            own = {k: v.item() if v.shape == (1,) else v for k, v in rows.items()}
            parts.append(part.replaced(**own) if own else part)
        return self.with_parts(parts)

    @property
    def of_each_part(self) -> Any:
        """The real model that I and Q follow, if they are independent and alike; else None."""
        return None

    def kernel(self, mode: str, is_complex: bool) -> Function:
        """The scalar kernel, or an error that says why there is none."""
        name = type(self).__name__
        if is_complex and not self.complex_kernels:
            raise TypeError(f"{name} is a model of real values, but the data are complex")
        kernels = self.complex_kernels if is_complex else self.kernels
        if mode not in kernels:
            raise self.no_prox()
        return kernels[mode]

    def no_prox(self) -> ValueError:
        return ValueError(
            f"{type(self).__name__} does not support mode='max-sum': {self.why_no_prox}. "
            "Use mode='sum-product', or a model with a density, such as Laplace"
        )

    def parameters(self, is_complex: bool) -> list[Parameter]:
        """The kernel's parameters. A complex kernel gets a location as two real parts."""
        values = []
        for name, domain in self.domains.items():
            value = self.value(name)
            split = is_complex and domain.allows_complex
            for part in (np.real(value), np.imag(value)) if split else (value,):
                values += list(part) if name in self.lists else [part]
        return values

    def _bound(
        self, size: int, mode: str, is_complex: bool, observed: list[Parameter]
    ) -> BoundKernel:
        self.check_size(size)
        kernel = self.kernel(mode, is_complex)
        table = parameter_table(kernel, observed + self.parameters(is_complex), size)
        return BoundKernel(kernel, table, complex if is_complex else float)

    def _broadcast(self, **arrays: Any) -> tuple[tuple[int, ...], list[Array]]:
        """The common shape, and flat copies. The last array is a variance."""
        given = [as_numbers(value, name) for name, value in arrays.items()]
        require(given[-1] >= 0, given[-1], list(arrays)[-1], "must not be negative")
        shape = np.broadcast_shapes(*(value.shape for value in given))
        if not self._lies_in_rows(shape):
            sizes = [value.shape for value in self.per_coordinate().values()]
            shape = np.broadcast_shapes(shape, *sizes)
        return shape, [np.broadcast_to(value, shape).ravel() + 0.0 for value in given]

    def _lies_in_rows(self, shape: tuple[int, ...]) -> bool:
        """Whether the parameters cannot broadcast with `shape`, but fit a result's (n, k)."""
        shapes = {value.shape for value in self.per_coordinate().values()} - {(1,)}
        return len(shape) == 2 and shapes == {shape[:1]} and shape[1] not in (1, shape[0])

    def variants(self) -> list[tuple[float, Any]]:
        """The distinct scalar models among the coordinates, each with its share of them.

        More than 200 are represented by 200, evenly spaced in sorted order.
        """
        varying = self.per_coordinate()
        if not varying:
            return [(1.0, self)]
        rows = np.column_stack(np.broadcast_arrays(*varying.values()))
        distinct, counts = np.unique(rows, axis=0, return_counts=True)
        if len(distinct) > 200:
            picks = np.searchsorted(counts.cumsum(), (np.arange(200) + 0.5) * len(rows) / 200)
            distinct, counts = distinct[picks], np.ones(200, int)
        return [
            (count / counts.sum(), self.replaced(**dict(zip(varying, row, strict=True))))
            for row, count in zip(distinct, counts, strict=True)
        ]

    @property
    def location_unit(self) -> float:
        """The distance over which a change of a mean or a bound matters."""
        return float(np.sqrt(np.mean(getattr(self, "var", getattr(self, "vars", 0.0))))) or 1.0

    def landmarks(self) -> Array:
        """Where the density has its atoms, kinks, edges or peaks. Quadrature refines there."""
        return np.zeros(1)

    def tiled(self, shape: tuple[int, ...]) -> Any:
        """The model of a flattened array of a shape that `_broadcast` gave."""
        if self._lies_in_rows(shape):
            return self.repeated(shape[1])
        values = {k: np.broadcast_to(v, shape).ravel() for k, v in self.per_coordinate().items()}
        return self.replaced(**values) if values else self

    def repeated(self, count: int) -> Any:
        """The model in which each coordinate comes `count` times in a row."""
        values = {k: v.repeat(count) for k, v in self.per_coordinate().items()}
        return self.replaced(**values) if values else self


def hashable(values: Parameter) -> tuple[Any, ...]:
    return (*np.shape(values)[1:], *np.ravel(values).tolist())


def standard_noise(shape: Any, rng: np.random.Generator, is_complex: bool) -> Array:
    """Real or circular Gaussian noise with E|w|² = 1."""
    if is_complex:
        return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / np.sqrt(2)
    return rng.standard_normal(shape)
