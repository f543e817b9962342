"""A vector register as a number in compiled code: arithmetic on a pack acts on each of its lanes.

Arrays are contiguous, and a place counts their entries from the first, whatever their shape.
"""

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from fastgamp.operators.simd import WIDTH


class Pack(types.Type):
    """WIDTH doubles, or twice as many singles."""

    def __init__(self, dtype: Any) -> None:
        self.dtype, self.count = dtype, 64 * WIDTH // dtype.bitwidth
        super().__init__(f"Pack({dtype})")


@register_model(Pack)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Pack) -> None:
        element = manager.lookup(kind.dtype).get_value_type()
        super().__init__(manager, kind, ir.VectorType(element, kind.count))


def _define(symbol: Any, instruction: str) -> None:
    @type_callable(symbol)
    def typing(_: Any) -> Any:
        return lambda a, b: a if isinstance(a, Pack) and a == b else None

    @lower_builtin(symbol, Pack, Pack)
    def lowering(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return getattr(builder, instruction)(*args, flags=["contract"])


for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _define(getattr(operator, _name), _instruction)
    _define(getattr(operator, f"i{_name}"), _instruction)


def _address(context: Any, builder: Any, kind: Any, array: Any, place: Any) -> Any:
    data = context.make_array(kind)(context, builder, array).data
    vector = context.get_value_type(Pack(kind.dtype))
    return builder.bitcast(builder.gep(data, [place]), vector.as_pointer())


@intrinsic
def load(_: Any, array: Any, place: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, array, *args), align=1)

    return Pack(array.dtype)(array, types.intp), generate


@intrinsic
def store(_: Any, array: Any, place: Any, pack: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(args[2], _address(context, builder, array, *args[:2]), align=1)
        return context.get_dummy_value()

    return types.void(array, types.intp, Pack(array.dtype)), generate


@intrinsic
def splat(_: Any, value: Any) -> Any:
    """One number in every lane."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = context.get_value_type(signature.return_type)
        first = builder.insert_element(kind(None), args[0], ir.IntType(32)(0))
        return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), kind.count)(None))

    return Pack(value)(value), generate


@intrinsic
def sqrt(_: Any, pack: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind, name = args[0].type, f"llvm.sqrt.v{pack.count}f{pack.dtype.bitwidth}"
        function = cgutils.get_or_insert_function(
            builder.module, ir.FunctionType(kind, [kind]), name
        )
        return builder.call(function, args)

    return pack(pack), generate


@intrinsic
def larger(_: Any, a: Any, b: Any) -> Any:
    """In each lane, and `a` where either is NaN."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.select(builder.fcmp_ordered(">", args[1], args[0]), args[1], args[0])

    return a(a, a), generate
