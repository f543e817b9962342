"""Special functions without table look-ups or library calls, so that loops over them vectorise."""

import math
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from fastgamp._runtime.compile import inlined

INF = math.inf
LOG_2PI = math.log(2 * math.pi)
INV_SQRT_2PI = 1 / math.sqrt(2 * math.pi)

# ln 2 in two parts; the first has trailing zeros, so that k·high is exact.
_LN2_HIGH = math.floor(math.log(2) * 2**32) / 2**32
_LN2_LOW = 1.9082149292705877e-10
# Adding this rounds to an integer and leaves that integer in the low bits.
_ROUND = 1.5 * 2.0**52
_EXPM1_SERIES = tuple(1 / math.factorial(k + 1) for k in range(13))
_EXP_SERIES = tuple(1 / math.factorial(k) for k in range(8))
_ATANH_SERIES = tuple(2 / (2 * k + 1) for k in range(11))
# Chebyshev interpolant (mpmath.chebyfit) of (a + 4)·remainder(a) in t = (a - 4)/(a + 4).
_REMAINDER_FIT = (
    3.459869934984946,
    -1.8535921784840332,
    0.14950199498867273,
    0.44574305574245027,
    -0.1586867644350673,
    -0.13000728139889003,
    0.0824571504262022,
    0.04192779973369757,
    -0.03849638930003674,
    -0.014672892915462468,
    0.017242811141380113,
    0.005569475029105471,
    -0.007509267947120042,
    -0.002277992710031705,
    0.003182677210136614,
    0.0009814891243403187,
    -0.0013093644421626979,
    -0.0004303802251536635,
    0.0005210865680941483,
    0.00018469880814295846,
    -0.00019941281176606875,
    -7.410334622575887e-05,
    7.20983813285102e-05,
    2.6093134710570334e-05,
    -2.3516743657438485e-05,
    -7.337361296946051e-06,
    6.31432131617678e-06,
    1.4171597019621936e-06,
    -1.1918236066656926e-06,
    -1.3692205595304018e-07,
    1.1411234066359109e-07,
)


@intrinsic
def _bits(_: Any, value: Any) -> Any:
    return types.int64(types.float64), lambda c, b, s, args: b.bitcast(args[0], ir.IntType(64))


@intrinsic
def from_bits(_: Any, value: Any) -> Any:
    return types.float64(types.int64), lambda c, b, s, args: b.bitcast(args[0], ir.DoubleType())


@intrinsic
def polynomial(_: Any, t: Any, coefficients: Any) -> Any:
    """Σ coefficients[k]·tᵏ, unrolled, as two independent Horner chains in t²."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        terms = [builder.extract_value(args[1], k) for k in range(len(coefficients))]

        def horner(terms: list[Any], at: Any) -> Any:
            total = terms[-1]
            for term in terms[-2::-1]:
                product = builder.fmul(total, at, flags=["contract"])
                total = builder.fadd(product, term, flags=["contract"])
            return total

        square = builder.fmul(args[0], args[0])
        return horner([horner(terms[::2], square), horner(terms[1::2], square)], args[0])

    return types.float64(types.float64, coefficients), generate


@inlined
def square(value: Any) -> Any:
    """|value|²."""
    return (value * value.conjugate()).real


@inlined
def exp(x: float) -> float:
    x = -746.0 if x < -746.0 else x
    x = 710.0 if x > 710.0 else x
    shifted = x * 1.4426950408889634 + _ROUND
    k = shifted - _ROUND
    rest = (x - k * _LN2_HIGH) - k * _LN2_LOW
    power = _bits(shifted) - _bits(_ROUND)
    # 2ᵏ as two factors, so that results near overflow and subnormal ones are right.
    half = power >> 1
    value = 1.0 + rest * polynomial(rest, _EXPM1_SERIES)
    return value * from_bits((half + 1023) << 52) * from_bits((power - half + 1023) << 52)


@inlined
def rough_exp(x: float) -> float:
    """To 1e-8, for x below 700. It stops at exp(-300), since subnormal numbers are slow."""
    x = -300.0 if x < -300.0 else x
    shifted = x * 1.4426950408889634 + _ROUND
    rest = x - (shifted - _ROUND) * 0.6931471805599453
    return polynomial(rest, _EXP_SERIES) * from_bits((_bits(shifted) + 1023) << 52)


@inlined
def expm1(x: float) -> float:
    return x * polynomial(x, _EXPM1_SERIES) if abs(x) < 0.34 else exp(x) - 1.0


@inlined
def log(x: float) -> float:
    subnormal = x < 2.3e-308
    bits = _bits(x * 2.0**54 if subnormal else x)
    # x = 2ᵏ·m with m in [√½, √2), and log m = 2·atanh((m - 1)/(m + 1)).
    power = (bits - 0x3FE6A09E667F3BCD) >> 52
    mantissa = from_bits(bits - (power << 52))
    k = from_bits(_bits(_ROUND) + power) - _ROUND - (54.0 if subnormal else 0.0)
    f = (mantissa - 1.0) / (mantissa + 1.0)
    value = k * _LN2_HIGH + (f * polynomial(f * f, _ATANH_SERIES) + k * _LN2_LOW)
    value = value if x < INF else x
    return value if x > 0.0 else (-INF if x == 0.0 else math.nan)


@inlined
def log1p(x: float) -> float:
    u = 1.0 + x
    return log(u) + ((x - (u - 1.0)) / max(u, 1e-300) if 0.0 < u < INF else 0.0)


@inlined
def remainder(a: float) -> float:
    """The continued fraction 2/(a + 3/(a + 4/(a + ...))) for a ≥ 0.

    The normal hazard is φ(a)/Q(a) = a + 1/(a + remainder), and the moments of a normal tail
    follow from the remainder without cancellation.
    """
    inverse = 1.0 / (a + 4.0)
    return inverse * polynomial(1.0 - 8.0 * inverse, _REMAINDER_FIT)


@inlined
def erfcx(x: float) -> float:
    """exp(x²)·erfc(x)."""
    a = abs(x) * math.sqrt(2.0)
    value = 2.0 * INV_SQRT_2PI / (a + 1.0 / (a + remainder(a)))
    return value if x >= 0.0 else 2.0 * exp(x * x) - value
