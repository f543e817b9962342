"""What priors and channels share when they are made of blocks."""

import math
from collections.abc import Iterator
from typing import Any, ClassVar

import numpy as np

from fastgamp._families.base import Model
from fastgamp._runtime.arrays import Array
from fastgamp._runtime.checks import check_count
from fastgamp._runtime.compile import Function


class BlockModel(Model):
    """Consecutive blocks of a vector. A subclass has two fields: its models, then `sizes`."""

    # The name of the field that lists the models, and that of the vector which they divide.
    listed: ClassVar[str]
    divided: ClassVar[str]
    sizes: Any

    def _flatten(self, kind: type) -> None:
        """Check that the models are of this kind and fit their sizes, and undo any nesting."""
        name, models = self.listed, self.parts
        if np.ndim(self.sizes) != 1 or not isinstance(models, list | tuple):
            raise TypeError(f"Blocks takes a list of {name} and a list of their sizes")
        if not 0 < len(models) == len(self.sizes):
            raise ValueError(f"Blocks has {len(models)} {name} but {len(self.sizes)} sizes")
        flat: list[tuple[Any, int]] = []
        for model, size in zip(models, self.sizes, strict=True):
            if not (isinstance(model, Model) and isinstance(model, kind)):
                raise TypeError(f"{name} must be from fastgamp.{name}, not {model!r}")
            check_count("each of sizes", size)
            self._check_block(model, size)
            flat += model._blocks() if isinstance(model, BlockModel) else [(model, int(size))]
        for field, values in zip((name, "sizes"), zip(*flat, strict=True), strict=True):
            object.__setattr__(self, field, values)

    def _check_block(self, model: Any, size: int) -> None:
        model.of_problem(0).check_size(size)

    def _blocks(self) -> Iterator[tuple[Any, int]]:
        return zip(self.parts, self.sizes, strict=True)

    def _of(self, parts: Any, sizes: Any) -> Any:
        kind: Any = type(self)
        return kind(parts, sizes)

    @property
    def parts(self) -> tuple[Any, ...]:
        return getattr(self, self.listed)

    def with_parts(self, parts: list[Any]) -> Any:
        return self._of(parts, self.sizes)

    @property
    def is_complex(self) -> bool:
        return any(part.is_complex for part in self.parts)

    @property
    def is_convex(self) -> bool:
        return all(part.is_convex for part in self.parts)

    def per_coordinate(self) -> dict[str, Array]:
        return {"block": np.arange(len(self.sizes)).repeat(self.sizes)}

    def check_size(self, size: int) -> None:
        if (total := sum(self.sizes)) != size:
            raise ValueError(
                f"sizes of Blocks sum to {total}, but {self.divided} has {size} entries"
            )

    def kernel(self, mode: str, is_complex: bool) -> Function:
        """The first block's, once all blocks are known to have one."""
        first, *_ = (part.kernel(mode, is_complex) for part in self.parts)
        return first

    def variants(self) -> list[tuple[float, Any]]:
        return [
            (share * size / sum(self.sizes), one)
            for part, size in self._blocks()
            for share, one in part.variants()
        ]

    def tiled(self, shape: tuple[int, ...]) -> Any:
        if self._lies_in_rows(shape):
            return self.repeated(shape[1])
        copies = math.prod(shape[:-1])
        if self.is_per_problem and len(shape) == 2:
            self.check_stack(*shape)
            return self._of([self.of_problem(k) for k in range(copies)], shape[1:] * copies)
        return self._of(self.parts * copies, self.sizes * copies)

    def repeated(self, count: int) -> Any:
        return self._of([p.repeated(count) for p in self.parts], [k * count for k in self.sizes])
