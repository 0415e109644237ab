"""SIMD vectors for numba, for the loops with table look-ups that LLVM will not vectorise itself.

A quad is four float64 numbers, its lanes, held as one value. A pair is two quads side by side. In
compiled code, `+`, `-`, `*` and `/` act on every lane, and a float operand stands for that number
in all lanes. For example, `store(y, i, 2.0 * load(x, i))` is `y[i : i + 4] = 2 * x[i : i + 4]`.
These are LLVM's portable vectors, so they compile for any processor. No index is checked.

To use a function marked `@intrinsic`, read its docstring and ignore its first argument, `typing`.
Its body runs while numba compiles a caller, and sees the arguments' types in place of their values.
The body returns the signature, as `result_type(*argument_types)`, and a function `emit`, which
writes the LLVM instructions. numba calls that step lowering.
"""

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from .jit import LANES

_INDEX = ir.IntType(32)


class Vector(types.Type):
    """The numba type of a quad or a pair."""

    def __init__(self, lanes: int) -> None:
        self.lanes = lanes
        super().__init__(name=f"m2mlib.vector{lanes}")


def lowered(kind: Vector) -> Any:
    """The LLVM type that represents this numba type."""
    return ir.VectorType(ir.DoubleType(), kind.lanes)


_quad, _pair = Vector(LANES), Vector(2 * LANES)
register_model(Vector)(lambda manager, kind: models.PrimitiveModel(manager, kind, lowered(kind)))


def spread_over(kind: Vector, builder: Any, value: Any) -> Any:
    """Emit a vector that has the LLVM number `value` in every lane. A vector is left as it is."""
    if isinstance(value.type, ir.VectorType):
        return value
    first = builder.insert_element(ir.Constant(lowered(kind), ir.Undefined), value, _INDEX(0))
    return _shuffle(builder, first, first, [0] * kind.lanes)


def _define(operation: Any, instruction: str) -> None:
    """Make a Python operator act on vectors, lane by lane, through this LLVM instruction."""

    def result(a: Any, b: Any) -> Any:
        """The vector type among the operands, or None if they cannot be combined."""
        kinds = {a, b} - {types.float64}
        return kinds.pop() if kinds in ({_quad}, {_pair}) else None

    def lowering(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vectors = [spread_over(signature.return_type, builder, x) for x in arguments]
        return getattr(builder, instruction)(*vectors, flags=("contract",))

    type_callable(operation)(lambda context: result)
    for operands in (Vector, Vector), (Vector, types.float64), (types.float64, Vector):
        lower_builtin(operation, *operands)(lowering)


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")


def item_address(context: Any, builder: Any, kind: Any, array: Any, index: Any) -> Any:
    """Emit a pointer to array.flat[index], for an array of the numba type `kind`."""
    return builder.gep(context.make_array(kind)(context, builder, array).data, [index])


def _address(kind: Vector, context: Any, builder: Any, *where: Any) -> Any:
    """Emit `item_address`, as a pointer to a whole vector."""
    return builder.bitcast(item_address(context, builder, *where), lowered(kind).as_pointer())


@intrinsic
def peek(typing: Any, array: Any, index: Any) -> Any:
    """array.flat[index], without the test for a negative index, which slows these loops."""
    result = types.intp if isinstance(array.dtype, types.Integer) else array.dtype

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        value = builder.load(item_address(context, builder, array, *arguments))
        return context.cast(builder, value, array.dtype, result)

    return result(array, types.intp), emit


def _loading(kind: Vector, array: Any) -> Any:
    """The signature and `emit` of an intrinsic that reads one vector from an array."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(kind, context, builder, array, *arguments), align=8)

    return kind(array, types.intp), emit


@intrinsic
def load(typing: Any, array: Any, index: Any) -> Any:
    """The quad array.flat[index : index + 4], for a contiguous array."""
    return _loading(_quad, array)


@intrinsic
def load_pair(typing: Any, array: Any, index: Any) -> Any:
    """The pair array.flat[index : index + 8], for a contiguous array."""
    return _loading(_pair, array)


@intrinsic
def store(typing: Any, array: Any, index: Any, value: Any) -> Any:
    """Write a quad or a pair to array.flat, from `index` on."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _address(value, context, builder, array, *arguments[:2])
        builder.store(arguments[2], address, align=8)
        return context.get_dummy_value()

    return types.none(array, types.intp, value), emit


@intrinsic
def quad(typing: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    """The quad whose lanes are a, b, c and d."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector = ir.Constant(lowered(_quad), ir.Undefined)
        for lane, value in enumerate(arguments):
            vector = builder.insert_element(vector, value, _INDEX(lane))
        return vector

    return _quad(*[types.float64] * LANES), emit


@intrinsic
def splat(typing: Any, x: Any) -> Any:
    """The quad that has x in all four lanes."""
    return _quad(types.float64), lambda _, builder, __, x: spread_over(_quad, builder, x[0])


def _shuffle(builder: Any, a: Any, b: Any, lanes: list[int]) -> Any:
    """Emit the vector np.concatenate([a, b])[lanes]."""
    return builder.shuffle_vector(a, b, ir.Constant(ir.VectorType(_INDEX, len(lanes)), lanes))


@intrinsic
def pair(typing: Any, low: Any, high: Any) -> Any:
    """The pair whose first four lanes are the quad `low`, and whose last four are `high`."""

    def emit(context: Any, builder: Any, signature: Any, quads: Any) -> Any:
        return _shuffle(builder, quads[0], quads[1], list(range(2 * LANES)))

    return _pair(_quad, _quad), emit


@intrinsic
def halves(typing: Any, both: Any) -> Any:
    """The two quads (low, high) of a pair."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        lanes = [list(range(first, first + LANES)) for first in (0, LANES)]
        quads = [_shuffle(builder, arguments[0], arguments[0], each) for each in lanes]
        return context.make_tuple(builder, signature.return_type, quads)

    return types.UniTuple(_quad, 2)(_pair), emit


@intrinsic
def transpose(typing: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    """The columns of the 4 × 4 matrix with these rows. Pairs are two matrices side by side.

    The first round of shuffles interleaves a with b and c with d, giving (a₀ b₀ a₂ b₂) and so on.
    The second round joins halves of those vectors, giving (a₀ b₀ c₀ d₀) and so on.
    """

    def mixed(builder: Any, top: Any, bottom: Any, lanes: list[int]) -> Any:
        """Shuffle each quad alike. `lanes` 0 to 3 pick from `top`, and 4 to 7 from `bottom`."""
        places = [k % LANES + k // LANES * a.lanes for k in lanes]
        quads = range(0, a.lanes, LANES)
        return _shuffle(builder, top, bottom, [first + k for first in quads for k in places])

    def emit(context: Any, builder: Any, signature: Any, rows: Any) -> Any:
        interleaved = [
            [mixed(builder, rows[k], rows[k + 1], lanes) for k in (0, 2)]
            for lanes in ([0, 4, 2, 6], [1, 5, 3, 7])
        ]
        columns = [
            mixed(builder, top, bottom, lanes)
            for lanes in ([0, 1, 4, 5], [2, 3, 6, 7])
            for top, bottom in interleaved
        ]
        return context.make_tuple(builder, signature.return_type, columns)

    return types.UniTuple(a, LANES)(*[a] * LANES), emit
