"""Functions that act on every lane of the vectors in `simd.py`, which explains `@intrinsic`.

`exp`, `log` and `sin` are written out, because the C library's versions take one number at a time.
"""

import math
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from .jit import jit
from .simd import lowered, splat, spread_over

# A positive float64 is 2^n × (1 + fraction). Its bits are n + 1023, then 52 bits of the fraction.
_FRACTION_BITS, _EXPONENT_BIAS = 52, 1023
_LN2 = math.log(2)
_SINE_SERIES = tuple((-1) ** k / math.factorial(2 * k + 1) for k in range(10))


def _from_llvm(name: str) -> Any:
    """The function of one vector that LLVM has under this name."""

    @intrinsic
    def function(typing: Any, x: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            kind, full = ir.FunctionType(lowered(x), [lowered(x)]), f"llvm.{name}.v{x.lanes}f64"
            return builder.call(
                cgutils.get_or_insert_function(builder.module, kind, full), arguments
            )

        return x(x), emit

    return function


# |x|, √x and ⌈x⌉.
absolute, root, ceiling = map(_from_llvm, ("fabs", "sqrt", "ceil"))


@intrinsic
def if_above(typing: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    """np.where(a > b, then, otherwise). `a` is a vector, and any other argument may be a float."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        left, right, yes, no = (spread_over(a, builder, x) for x in arguments)
        return builder.select(builder.fcmp_ordered(">", left, right), yes, no)

    return a(a, b, then, otherwise), emit


@jit
def at_least(a: Any, b: Any) -> Any:
    """max(a, b) in each lane, or `b` where either is NaN."""
    return if_above(a, b, a, b)


@intrinsic
def lane_bits(typing: Any, vector: Any, lane: Any) -> Any:
    """The bits of the float in one lane, as an integer."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.bitcast(builder.extract_element(*arguments), ir.IntType(64))

    return types.int64(vector, types.intp), emit


@intrinsic
def _exponent(typing: Any, x: Any) -> Any:
    """⌊log₂ x⌋ for positive x, read from the bits of its exponent."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        bits = builder.lshr(
            builder.bitcast(*arguments, _whole(x, 0).type), _whole(x, _FRACTION_BITS)
        )
        return builder.sitofp(builder.sub(bits, _whole(x, _EXPONENT_BIAS)), lowered(x))

    return x(x), emit


@intrinsic
def _two_to(typing: Any, x: Any) -> Any:
    """2^x for whole x from -1022 to 1023, made by writing the bits of the exponent."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        biased = builder.add(
            builder.fptosi(*arguments, _whole(x, 0).type), _whole(x, _EXPONENT_BIAS)
        )
        return builder.bitcast(builder.shl(biased, _whole(x, _FRACTION_BITS)), lowered(x))

    return x(x), emit


def _whole(kind: Any, value: int) -> Any:
    """An LLVM vector as long as `kind`, with the integer `value` in every lane."""
    return ir.Constant(ir.VectorType(ir.IntType(64), kind.lanes), [value] * kind.lanes)


@jit
def exp(x: Any) -> Any:
    """eˣ = 2ⁿ eʳ, to a relative error of 1e-13, with x clipped to ±700.

    n is the whole number nearest to x / ln 2, and r = x - n ln 2 is the rest. Then eʳ = P(r)/P(-r),
    which is the Padé approximant of degree 5. `even` and `odd` are the two parts of P.
    """
    x = if_above(x, 700.0, 700.0, at_least(x, -700.0))
    twos = ceiling(x * (1 / _LN2) - 0.5)
    rest = x - twos * _LN2
    s = rest * rest
    even, odd = 30240.0 + s * (3360.0 + s * 30.0), rest * (15120.0 + s * (420.0 + s))
    return _two_to(twos) * (even + odd) / (even - odd)


@jit
def log(x: Any) -> Any:
    """ln x = n ln 2 + ln m, to 1e-13, for x from 1e-300 to 1e300.

    n is the whole number for which m = x / 2ⁿ is between 1/√2 and √2. With t = (m - 1)/(m + 1),
    ln m = 2 artanh t = 2 (t + t³/3 + ... + t¹⁵/15).
    """
    twos = _exponent(x * 2**0.5)
    near_one = x * _two_to(-1.0 * twos)
    t = (near_one - 1.0) / (near_one + 1.0)
    s = t * t
    tail = 1 / 9 + s * (1 / 11 + s * (1 / 13 + s * (1 / 15)))
    return twos * _LN2 + 2.0 * t * (1.0 + s * (1 / 3 + s * (1 / 5 + s * (1 / 7 + s * tail))))


@jit
def sin(x: Any) -> Any:
    """sin x = x - x³/3! + ... - x¹⁹/19!, to 1e-15, for a quad of x from -π/2 to π/2."""
    series = splat(0.0)
    for k in range(len(_SINE_SERIES) - 1, -1, -1):  # Horner's rule
        series = series * (x * x) + _SINE_SERIES[k]
    return x * series
