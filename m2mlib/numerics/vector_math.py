"""Functions of the vectors in `simd.py`, beyond arithmetic."""

import math
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from .jit import jit
from .simd import lowered, spread_over

_FRACTION_BITS, _EXPONENT_BIAS = 52, 1023
_LN2 = math.log(2)


def _from_llvm(name: str) -> Any:
    @intrinsic
    def function(typing: Any, x: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            kind, full = ir.FunctionType(lowered(x), [lowered(x)]), f"llvm.{name}.v{x.lanes}f64"
            return builder.call(
                cgutils.get_or_insert_function(builder.module, kind, full), arguments
            )

        return x(x), emit

    return function


absolute, root, ceiling = map(_from_llvm, ("fabs", "sqrt", "ceil"))


@intrinsic
def if_above(typing: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    """`then` where the vector `a` is above `b`, and else `otherwise`. The others may be floats."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        left, right, yes, no = (spread_over(a, builder, x) for x in arguments)
        return builder.select(builder.fcmp_ordered(">", left, right), yes, no)

    return a(a, b, then, otherwise), emit


@jit
def at_least(a: Any, b: Any) -> Any:
    """The larger in each lane, and `b` for NaN."""
    return if_above(a, b, a, b)


@intrinsic
def lane_bits(typing: Any, vector: Any, lane: Any) -> Any:
    """The bits of the float in one lane, as an integer."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.bitcast(builder.extract_element(*arguments), ir.IntType(64))

    return types.int64(vector, types.intp), emit


@intrinsic
def _exponent(typing: Any, x: Any) -> Any:
    """The whole part of log₂ of positive floats."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        bits = builder.lshr(
            builder.bitcast(*arguments, _whole(x, 0).type), _whole(x, _FRACTION_BITS)
        )
        return builder.sitofp(builder.sub(bits, _whole(x, _EXPONENT_BIAS)), lowered(x))

    return x(x), emit


@intrinsic
def _two_to(typing: Any, x: Any) -> Any:
    """2 to whole powers from -1022 to 1023."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        biased = builder.add(
            builder.fptosi(*arguments, _whole(x, 0).type), _whole(x, _EXPONENT_BIAS)
        )
        return builder.bitcast(builder.shl(biased, _whole(x, _FRACTION_BITS)), lowered(x))

    return x(x), emit


def _whole(kind: Any, value: int) -> Any:
    return ir.Constant(ir.VectorType(ir.IntType(64), kind.lanes), [value] * kind.lanes)


@jit
def exp(x: Any) -> Any:
    """To 1e-13, by a Padé form. It levels off beyond ±700."""
    x = if_above(x, 700.0, 700.0, at_least(x, -700.0))
    twos = ceiling(x * (1 / _LN2) - 0.5)
    rest = x - twos * _LN2
    s = rest * rest
    even, odd = 30240.0 + s * (3360.0 + s * 30.0), rest * (15120.0 + s * (420.0 + s))
    return _two_to(twos) * (even + odd) / (even - odd)


@jit
def log(x: Any) -> Any:
    """To 1e-13, by the series of artanh, for x from 1e-300 to 1e300."""
    twos = _exponent(x * 2**0.5)
    near_one = x * _two_to(-1.0 * twos)
    t = (near_one - 1.0) / (near_one + 1.0)
    s = t * t
    tail = 1 / 9 + s * (1 / 11 + s * (1 / 13 + s * (1 / 15)))
    return twos * _LN2 + 2.0 * t * (1.0 + s * (1 / 3 + s * (1 / 5 + s * (1 / 7 + s * tail))))
