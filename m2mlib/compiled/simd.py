"""Four float64 lanes as one value, for the table look-ups that LLVM will not vectorise itself.

These are LLVM's portable vectors, so they compile for any processor.
"""

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

LANES = 4
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_INDEX = ir.IntType(32)


class _Quad(types.Type):
    def __init__(self) -> None:
        super().__init__(name="m2mlib.quad")


_quad = _Quad()
register_model(_Quad)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


def _define(operation: Any, instruction: str) -> None:
    @type_callable(operation)
    def typing(context: Any) -> Any:
        return lambda a, b: _quad if a == _quad and b == _quad else None

    @lower_builtin(operation, _Quad, _Quad)
    def lowering(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return getattr(builder, instruction)(*arguments, flags=("contract",))


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")


def item_address(context: Any, builder: Any, kind: Any, array: Any, index: Any) -> Any:
    return builder.gep(context.make_array(kind)(context, builder, array).data, [index])


def _address(context: Any, builder: Any, *where: Any) -> Any:
    return builder.bitcast(item_address(context, builder, *where), _VECTOR.as_pointer())


@intrinsic
def peek(typing: Any, array: Any, index: Any) -> Any:
    """array.flat[index], without the test for a negative index, which slows these loops."""
    result = types.intp if isinstance(array.dtype, types.Integer) else array.dtype

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        value = builder.load(item_address(context, builder, array, *arguments))
        return context.cast(builder, value, array.dtype, result)

    return result(array, types.intp), emit


@intrinsic
def bits_of(typing: Any, x: Any) -> Any:
    """A float's bits, as an integer."""
    return types.int64(types.float64), lambda _, builder, __, x: builder.bitcast(*x, ir.IntType(64))


@intrinsic
def float_of(typing: Any, bits: Any) -> Any:
    """The inverse of `bits_of`."""
    return types.float64(types.int64), lambda _, builder, __, x: builder.bitcast(
        *x, ir.DoubleType()
    )


@intrinsic
def load(typing: Any, array: Any, index: Any) -> Any:
    """array.flat[index : index + 4], for a contiguous array."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, array, *arguments), align=8)

    return _quad(array, types.intp), emit


@intrinsic
def store(typing: Any, array: Any, index: Any, value: Any) -> Any:
    """array.flat[index : index + 4] = value, for a contiguous array."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _address(context, builder, array, *arguments[:2]), align=8)
        return context.get_dummy_value()

    return types.none(array, types.intp, _quad), emit


@intrinsic
def quad(typing: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    """Four numbers as one value."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector = ir.Constant(_VECTOR, ir.Undefined)
        for lane, value in enumerate(arguments):
            vector = builder.insert_element(vector, value, _INDEX(lane))
        return vector

    return _quad(*[types.float64] * LANES), emit


@intrinsic
def splat(typing: Any, x: Any) -> Any:
    """One number in all four lanes."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        first = builder.insert_element(ir.Constant(_VECTOR, ir.Undefined), arguments[0], _INDEX(0))
        return _shuffle(builder, first, first, [0] * LANES)

    return _quad(types.float64), emit


def _shuffle(builder: Any, a: Any, b: Any, lanes: list[int]) -> Any:
    return builder.shuffle_vector(a, b, ir.Constant(ir.VectorType(_INDEX, LANES), lanes))


@intrinsic
def transpose(typing: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    """The columns of the 4 × 4 matrix with these rows."""

    def emit(context: Any, builder: Any, signature: Any, rows: Any) -> Any:
        pairs = [
            [_shuffle(builder, rows[k], rows[k + 1], lanes) for k in (0, 2)]
            for lanes in ([0, 4, 2, 6], [1, 5, 3, 7])
        ]
        columns = [
            _shuffle(builder, top, bottom, lanes)
            for lanes in ([0, 1, 4, 5], [2, 3, 6, 7])
            for top, bottom in pairs
        ]
        return context.make_tuple(builder, signature.return_type, columns)

    return types.UniTuple(_quad, LANES)(*[_quad] * LANES), emit
