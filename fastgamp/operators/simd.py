"""Explicit SIMD for Numba intrinsics: vectors of real or complex doubles, as LLVM values.

LLVM will not vectorise a loop that prefetches, and the sweep needs prefetching to run at the
speed of memory. The methods here emit code; they do not compute.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.core.registry import cpu_target

# What Numba compiles for, which NUMBA_CPU_NAME and its like can make less than the host.
_TRIPLE, _PROCESSOR, _FEATURES = cpu_target.target_context.codegen().magic_tuple()
WIDTH = 8 if "+avx512f" in _FEATURES.split(",") else 4
_FLAGS = ["contract"]
_DOUBLE, SINGLE, _INT32 = ir.DoubleType(), ir.FloatType(), ir.IntType(32)


def shuffle(builder: Any, first: Any, second: Any, order: Any) -> Any:
    return builder.shuffle_vector(first, second, ir.VectorType(_INT32, len(order))(list(order)))


@cache
def _converts_float16() -> bool:
    """Whether the target has an instruction for it. If not, LLVM calls a routine that is absent."""
    target = binding.Target.from_triple(_TRIPLE)
    machine = target.create_target_machine(cpu=_PROCESSOR, features=_FEATURES)
    probe = "define float @f(half %h) {\n%f = fpext half %h to float\nret float %f\n}"
    assembly = machine.emit_assembly(binding.parse_assembly(probe))
    return "extendhfsf2" not in assembly and "h2f" not in assembly


def _decode_float16(builder: Any, bits: Any, single: Any) -> Any:
    """Float16 to float32 by integer arithmetic. `bits` are zero-extended to 32."""
    word = bits.type
    size = builder.and_(bits, word(0x7FFF))
    # The exponent's bias goes from 15 to 127, and that of infinity and NaN from 31 to 255.
    is_finite = builder.icmp_signed("<", size, word(0x7C00))
    bias = builder.select(is_finite, word((127 - 15) << 23), word((255 - 31) << 23))
    normal = builder.add(builder.shl(size, word(13)), bias)
    subnormal = builder.bitcast(builder.fmul(builder.sitofp(size, single), single(2.0**-24)), word)
    value = builder.select(builder.icmp_signed("<", size, word(0x400)), subnormal, normal)
    sign = builder.shl(builder.xor(bits, size), word(16))
    return builder.bitcast(builder.or_(value, sign), single)


def to_double(builder: Any, stored: Any, dtype: Any, wide: Any) -> Any:
    """A stored scalar or vector as `wide`. Numba has no float16, so uint16 carries its bits."""

    def shaped(element: Any) -> Any:
        return ir.VectorType(element, wide.count) if isinstance(wide, ir.VectorType) else element

    if dtype == types.uint16:
        single = shaped(ir.FloatType())
        if _converts_float16():
            value = builder.fpext(builder.bitcast(stored, shaped(ir.HalfType())), single)
        else:
            value = _decode_float16(builder, builder.zext(stored, shaped(_INT32)), single)
        return builder.fpext(value, wide)
    if isinstance(dtype, types.Integer):
        extend = builder.sext if dtype.signed else builder.zext
        return builder.sitofp(extend(stored, shaped(_INT32)), wide)
    return builder.fpext(stored, wide)


class Lanes:
    """A vector of doubles, or two of them for the real and imaginary parts."""

    def __init__(self, builder: Any, *parts: Any) -> None:
        self.builder, self.parts = builder, parts

    @classmethod
    def repeat(cls, builder: Any, value: Any, width: int) -> "Lanes":
        """A Numba float or complex128 in every lane."""
        is_real = value.type in (_DOUBLE, SINGLE)
        parts = [value] if is_real else cgutils.unpack_tuple(builder, value, 2)
        blank = ir.VectorType(parts[0].type, width)(None)
        firsts = [builder.insert_element(blank, part, _INT32(0)) for part in parts]
        return cls(builder, *(shuffle(builder, first, blank, [0] * width) for first in firsts))

    def __add__(self, other: "Lanes") -> "Lanes":
        pairs = zip(self.parts, other.parts, strict=False)
        sums = [self.builder.fadd(a, b, flags=_FLAGS) for a, b in pairs]
        return Lanes(self.builder, *sums, *self.parts[len(sums) :], *other.parts[len(sums) :])

    def __sub__(self, other: "Lanes") -> "Lanes":
        return self + -other

    def __neg__(self) -> "Lanes":
        return Lanes(self.builder, *map(self.builder.fneg, self.parts))

    def conjugate(self) -> "Lanes":
        return Lanes(self.builder, self.parts[0], *map(self.builder.fneg, self.parts[1:]))

    def plus(self, a: "Lanes", b: "Lanes") -> "Lanes":
        """self + a·b, in an order that fuses every product with a sum."""
        sums = list(self.parts)
        for i, first in enumerate(a.parts):
            for j, second in enumerate(b.parts):
                product = self.builder.fmul(first, second, flags=_FLAGS)
                combine = self.builder.fsub if i + j == 2 else self.builder.fadd
                sums[(i + j) % 2] = combine(sums[(i + j) % 2], product, flags=_FLAGS)
        return Lanes(self.builder, *sums)

    def square(self) -> "Lanes":
        """|self|²."""
        squares = [Lanes(self.builder, self.builder.fmul(p, p, flags=_FLAGS)) for p in self.parts]
        return sum(squares[1:], squares[0])

    def folded(self) -> "Lanes":
        """The sum of the lanes, in one lane."""
        width = self.parts[0].type.count
        if width == 1:
            return self
        low, high = (
            Lanes(self.builder, *(shuffle(self.builder, p, p, half) for p in self.parts))
            for half in (range(width // 2), range(width // 2, width))
        )
        return (low + high).folded()

    def number(self, lane: int = 0) -> Any:
        """One lane, as a Numba float64 or complex128."""
        parts = [self.builder.extract_element(part, _INT32(lane)) for part in self.parts]
        return parts[0] if len(parts) == 1 else cgutils.make_anonymous_struct(self.builder, parts)


class Total:
    """A running sum of products, which stays in a register."""

    def __init__(
        self, builder: Any, width: int, is_complex: bool = False, element: Any = _DOUBLE
    ) -> None:
        self.builder = builder
        zero = ir.VectorType(element, width)(None)
        self.slots = [cgutils.alloca_once_value(builder, zero) for _ in range(1 + is_complex)]

    def value(self) -> Lanes:
        return Lanes(self.builder, *map(self.builder.load, self.slots))

    def add(self, a: Lanes, b: Lanes) -> None:
        for slot, part in zip(self.slots, self.value().plus(a, b).parts, strict=True):
            self.builder.store(part, slot)


class Memory:
    """Contiguous numbers of any stored type, read as doubles."""

    def __init__(self, builder: Any, pointer: Any, dtype: Any) -> None:
        self.builder, self.pointer, self.dtype = builder, pointer, dtype
        self.is_complex = isinstance(dtype, types.Complex)

    def at(self, index: Any) -> "Memory":
        index = cgutils.intp_t(index) if isinstance(index, int) else index
        return Memory(self.builder, self.builder.gep(self.pointer, [index]), self.dtype)

    def _vector(self, width: int) -> Any:
        element = self.pointer.type.pointee
        element = element.elements[0] if self.is_complex else element
        kind = ir.VectorType(element, width * (1 + self.is_complex))
        return self.builder.bitcast(self.pointer, kind.as_pointer())

    def load(self, width: int, element: Any = _DOUBLE) -> Lanes:
        builder = self.builder
        stored = builder.load(self._vector(width), align=1)
        parts, wide = [stored], ir.VectorType(element, width)
        if self.is_complex:
            parts = [shuffle(builder, stored, stored, range(k, 2 * width, 2)) for k in (0, 1)]
        if stored.type.element != element:
            parts = [to_double(builder, part, self.dtype, wide) for part in parts]
        return Lanes(builder, *parts)

    def store(self, lanes: Lanes) -> None:
        values = lanes.parts[0]
        width = values.type.count
        if self.is_complex:
            order = [lane + part * width for lane in range(width) for part in (0, 1)]
            values = shuffle(self.builder, values, lanes.parts[1], order)
        self.builder.store(values, self._vector(width), align=1)

    def prefetch(self, bytes_ahead: Any) -> None:
        """Ask for a line in the second-level cache. Any address is safe."""
        place = self.builder.bitcast(self.pointer, cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [place.type, _INT32, _INT32, _INT32])
        function = cgutils.get_or_insert_function(self.builder.module, kind, "llvm.prefetch.p0")
        place = self.builder.gep(
            place, [cgutils.intp_t(bytes_ahead) if isinstance(bytes_ahead, int) else bytes_ahead]
        )
        self.builder.call(function, [place, _INT32(0), _INT32(2), _INT32(1)])


def memories(context: Any, builder: Any, signature: Any, args: Any) -> list[Any]:
    """An intrinsic's arguments, with each array as a Memory, each tuple a list and None None."""

    def converted(kind: Any, value: Any) -> Any:
        if isinstance(kind, types.Array):
            return Memory(
                builder, context.make_array(kind)(context, builder, value).data, kind.dtype
            )
        if isinstance(kind, types.BaseTuple):
            return cgutils.unpack_tuple(builder, value, len(kind))
        return None if kind == types.none else value

    return [converted(kind, value) for kind, value in zip(signature.args, args, strict=True)]


@contextmanager
def counting(builder: Any, start: Any, stop: Any, step: int) -> Iterator[Any]:
    """Emit a loop over range(start, stop, step)."""
    with cgutils.for_range_slice(builder, start, stop, start.type(step)) as (index, _):
        yield index
