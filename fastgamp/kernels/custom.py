"""Kernels for a user's log-density, which they call through its address.

So they are compiled once, for every density. The table holds the address, the bounds of the
support, the scale, the log of the normaliser and the number of points; then the points, in order;
then the density's parameters, of which a channel's first is y.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from fastgamp._runtime.arrays import Array
from fastgamp._runtime.compile import inlined, scalar
from fastgamp.kernels import numeric
from fastgamp.kernels.mixing import Input, Output
from fastgamp.kernels.peaks import Posterior, log_density
from fastgamp.kernels.special import INF, LOG_2PI, log

HEADER = 6
SIGNATURE = types.float64(types.float64, types.CPointer(types.float64), types.int64)
"""That of a compiled density: x, the first parameter's address, and the parameters' spacing."""


@intrinsic
def _locate(_: Any, values: Any) -> Any:
    """A vector's address and spacing, which unlike the vector need no counting of references."""
    result = types.Tuple([types.CPointer(types.float64), types.int64])

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        array = context.make_array(values)(context, builder, args[0])
        spacing = builder.sdiv(cgutils.unpack_tuple(builder, array.strides)[0], array.itemsize)
        return context.make_tuple(builder, result, [array.data, spacing])

    return result(values), generate


@intrinsic
def _call(_: Any, address: Any, x: Any, first: Any, spacing: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = ir.FunctionType(ir.DoubleType(), [value.type for value in args[1:]])
        return builder.call(builder.inttoptr(args[0], kind.as_pointer()), args[1:])

    return types.float64(types.int64, *SIGNATURE.args), generate


@inlined
def _density(x: float, arguments: Any) -> float:
    return _call(arguments[0], x, arguments[1], arguments[2])


@scalar
def _unpacked(r: float, precision: float, table: Array) -> tuple[Posterior, Array]:
    stop = HEADER + int(table[5])
    first, spacing = _locate(table[stop:])
    at = Posterior((int(table[0]), first, spacing), r, precision, table[1], table[2], table[3])
    return at, table[HEADER:stop]


@scalar
def prior_moments(r: float, precision: float, table: Array) -> Input:
    origin, (offset, x_var, log_z) = numeric.moments(_density, *_unpacked(r, precision, table))
    return origin + offset, x_var, log_z - table[4]


@scalar
def prior_prox(r: float, precision: float, table: Array) -> Input:
    x, value, _, curvature = numeric.mode(_density, *_unpacked(r, precision, table))
    return x, 1.0 / max(precision + curvature, 1e-9 * precision), value


@inlined
def is_resolved(z_var: float, p_var: float, scale: float) -> bool:
    """Whether 1 - z_var/p_var stands clear of rounding, or is small for want of curvature."""
    return abs(p_var - z_var) > 1e-6 * p_var or p_var >= 1e-6 * scale * scale


@inlined
def narrowed(
    p: float, p_var: float, wide: float, move: float, z_var: float, log_z: float
) -> Output:
    """The result at p_var, from that at a variance `wide`, where the likelihood is Gaussian."""
    s, s_var = move / wide, (1.0 - z_var / wide) / wide
    gain = 1.0 / (1.0 - (wide - p_var) * s_var)
    z_var = p_var * (1.0 - p_var * s_var * gain) if wide > p_var else z_var
    log_z += 0.5 * (log(gain) - (wide - p_var) * s * s * gain)
    return p + p_var * s * gain, z_var, log_z, s * gain, s_var * gain


@scalar
def channel_moments(p: float, p_var: float, table: Array) -> Output:
    wide = max(p_var, 1e-20 * (table[3] ** 2 + p * p))
    while True:
        origin, (offset, z_var, log_z) = numeric.moments(_density, *_unpacked(p, 1 / wide, table))
        if is_resolved(z_var, wide, table[3]):
            log_z -= 0.5 * (LOG_2PI + log(wide))
            result = narrowed(p, p_var, wide, (origin - p) + offset, z_var, log_z)
            return result if wide > p_var else (origin + offset, *result[1:])
        wide *= 30.0


@scalar
def channel_prox(p: float, p_var: float, table: Array) -> Output:
    at, points = _unpacked(p, 1.0 / p_var, table)
    if p_var > 1e-24 * (at.scale**2 + p * p):
        z, value, s, curvature = numeric.mode(_density, at, points)
    else:
        z, value = p, log_density(_density, at, p)
        s, curvature = numeric.derivatives(_density, at, p, at.scale)
        curvature = curvature if curvature < INF else 0.0
    if curvature == INF:
        return z, 0.0, value, (z - p) / p_var, 1.0 / p_var
    gain = max(1.0 + p_var * curvature, 1e-9)
    s = (z - p) / p_var if gain > 2.0 else s
    return z, p_var / gain, value, s, curvature / gain
