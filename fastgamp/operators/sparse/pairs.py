"""A mean and its variance side by side, so that an entry of A touches one cache line for both."""

from typing import Any

from llvmlite import ir
from numba import types, uint64
from numba.extending import intrinsic, overload

from fastgamp._runtime.arrays import Array
from fastgamp._runtime.compile import loop
from fastgamp._runtime.threads import share
from fastgamp.operators.simd import memories


def add_pair(target: Array, i: Any, a: Any, a_squared: float, mean: Any, var: float) -> None:
    """Pair i of target += (a·mean, a_squared·var)."""


@overload(add_pair, strict=False, jit_options={"forceinline": True, "fastmath": {"contract"}})
def _add_pair(target: Any, i: Any, a: Any, a_squared: Any, mean: Any, var: Any) -> Any:
    def one_by_one(target: Any, i: Any, a: Any, a_squared: Any, mean: Any, var: Any) -> None:
        target[uint64(2) * uint64(i)] += a * mean
        target[uint64(2) * uint64(i) + uint64(1)] += a_squared * var

    if isinstance(target.dtype, types.Complex):
        return one_by_one
    return lambda target, i, a, a_squared, mean, var: _in_lanes(target, i, a, a_squared, mean, var)


@intrinsic
def _in_lanes(_: Any, target: Any, i: Any, a: Any, a_squared: Any, mean: Any, var: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        target, i, *numbers = memories(context, builder, signature, args)
        pair = ir.VectorType(ir.DoubleType(), 2)
        factors = [
            builder.insert_element(
                builder.insert_element(pair(None), low, i.type(0)), high, i.type(1)
            )
            for low, high in (numbers[:2], numbers[2:])
        ]
        place = builder.gep(builder.bitcast(target.pointer, pair.as_pointer()), [i])
        product = builder.fmul(*factors, flags=["contract"])
        total = builder.fadd(builder.load(place, align=8), product, flags=["contract"])
        builder.store(total, place, align=8)
        return context.get_dummy_value()

    return types.void(target, types.int64, *[types.float64] * 4), generate


@loop
def interleave(part: int, parts: int, x: Array, x_var: Array, pairs: Array) -> None:
    start, stop = share(x.size, part, parts)
    x, x_var, pairs = x[start:stop], x_var[start:stop], pairs[2 * start :]
    for j in range(x.size):
        pairs[2 * j], pairs[2 * j + 1] = x[j], x_var[j]


@loop
def collect(part: int, parts: int, sums: Array, means: Array, variances: Array) -> None:
    """Add the threads' interleaved shares to two vectors."""
    start, stop = share(means.size, part, parts)
    means, variances = means[start:stop], variances[start:stop]
    for k in range(len(sums)):
        own = sums[k, 2 * start :]
        for j in range(means.size):
            means[j] += own[2 * j]
            variances[j] += own[2 * j + 1].real
