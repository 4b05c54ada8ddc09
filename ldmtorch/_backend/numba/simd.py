"""A small vocabulary of float64 vectors for Numba kernels.

Numba does not vectorise recursions or short loops by itself. A `Vector` is an LLVM vector, which LLVM splits
into whatever registers the CPU has: one for AVX-512, two for AVX2, four for NEON. Vectors support `+ - * /`
with each other and with numbers.

Arrays must be C-contiguous. Loads convert to float64 and broadcast leading axes of size 1; stores convert
back. Nothing checks bounds: `count` says how many lanes exist.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import lower_builtin, models, register_model

from ldmtorch._backend.numba.jit import intrinsic
from ldmtorch._backend.numba.private import AbstractTemplate, array_view, cgutils, infer_global

LANES = 8

_DOUBLE, _INT32, _INT64 = ir.DoubleType(), ir.IntType(32), ir.IntType(64)


class Vector(types.Type):
    """The Numba type of `lanes` float64 values in registers."""

    def __init__(self, lanes: int) -> None:
        self.lanes = lanes
        super().__init__(name=f"float64x{lanes}")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        super().__init__(manager, vector, ir.VectorType(_DOUBLE, vector.lanes))


_VECTOR = Vector(LANES)


def _constant(element: ir.Type, values: Any) -> ir.Constant:
    values = list(values)
    return ir.Constant(ir.VectorType(element, len(values)), values)


def _repeat(builder: Any, scalar: Any, lanes: int) -> Any:
    undefined = ir.Constant(ir.VectorType(scalar.type, lanes), ir.Undefined)
    first = builder.insert_element(undefined, scalar, _INT32(0))
    return builder.shuffle_vector(first, undefined, _constant(_INT32, [0] * lanes))


def _to_vector(context: Any, builder: Any, value: Any, kind: Any, lanes: int = LANES) -> Any:
    if isinstance(kind, Vector):
        return value
    return _repeat(builder, context.cast(builder, value, kind, types.float64), lanes)


def _define_arithmetic(function: Callable[..., Any], instruction: str) -> None:
    class Typing(AbstractTemplate):
        def generic(self, arguments: Any, keywords: Any) -> Any:
            vectors = {kind for kind in arguments if isinstance(kind, Vector)}
            if len(vectors) == 1 and all(isinstance(kind, Vector | types.Number) for kind in arguments):
                return vectors.pop()(*arguments)
            return None

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        lanes = signature.return_type.lanes
        pairs = zip(values, signature.args, strict=True)
        operands = [_to_vector(context, builder, value, kind, lanes) for value, kind in pairs]
        return getattr(builder, instruction)(*operands, flags=["contract"])

    infer_global(function)(Typing)
    if function is operator.neg:
        lower_builtin(function, Vector)(lower)
    else:
        for kinds in ((Vector, Vector), (Vector, types.Number), (types.Number, Vector)):
            lower_builtin(function, *kinds)(lower)


_define_arithmetic(operator.neg, "fneg")
for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _define_arithmetic(getattr(operator, _name), _instruction)
    _define_arithmetic(getattr(operator, f"i{_name}"), _instruction)


def _call(builder: Any, name: str, result: ir.Type, *arguments: Any) -> Any:
    signature = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), arguments)


def _address(context: Any, builder: Any, signature: Any, values: Any) -> tuple[Any, list[Any]]:
    """The pointer to `array[index]`, for a call that starts with those two, and the array's shape."""
    array = context.make_array(signature.args[0])(context, builder, values[0])
    shape = cgutils.unpack_tuple(builder, array.shape)
    indices = zip(cgutils.unpack_tuple(builder, values[1]), signature.args[1], strict=True)
    offset, stride = _INT64(0), _INT64(1)
    for axis, (index, kind) in reversed(list(enumerate(indices))):
        step = stride
        if axis < min(2, len(shape) - 1):
            step = builder.select(builder.icmp_signed("==", shape[axis], _INT64(1)), _INT64(0), stride)
        offset = builder.add(offset, builder.mul(context.cast(builder, index, kind, types.int64), step))
        stride = builder.mul(stride, shape[axis])
    return builder.gep(array.data, [offset]), shape


def _first_lanes(builder: Any, count: Any, lanes: int = LANES) -> Any:
    return builder.icmp_signed("<", _constant(_INT64, range(lanes)), _repeat(builder, count, lanes))


def _widen(builder: Any, value: Any) -> Any:
    wide = ir.VectorType(_DOUBLE, LANES)
    if isinstance(value.type.element, ir.IntType):
        return builder.uitofp(value, wide)
    return value if value.type == wide else builder.fpext(value, wide)


def _narrow(builder: Any, value: Any, element: ir.Type) -> Any:
    return value if element == _DOUBLE else builder.fptrunc(value, ir.VectorType(element, LANES))


def _lane_pointers(builder: Any, pointer: Any, stride: Any, count: Any) -> list[Any]:
    """One pointer per lane. Lanes that do not exist repeat the first."""
    exists = [builder.icmp_signed("<", _INT64(lane), count) for lane in range(LANES)]
    offsets = [
        builder.select(exists[lane], builder.mul(stride, _INT64(lane)), _INT64(0)) for lane in range(LANES)
    ]
    return [builder.gep(pointer, [offset]) for offset in offsets]


@intrinsic
def splat(typing: Any, number: Any) -> Any:
    """`splat(number)`: the number in every lane."""
    return _VECTOR(number), lambda context, builder, _, values: _to_vector(
        context, builder, values[0], number
    )


@intrinsic
def load(typing: Any, array: Any, index: Any, count: Any) -> Any:
    """`load(array, index, count)`: `count` neighbours along the last axis. The other lanes hold 1."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointer, _ = _address(context, builder, signature, values)
        element = context.get_data_type(array.dtype)
        ones = _constant(element, [1] * LANES)
        pointer = builder.bitcast(pointer, ones.type.as_pointer())
        result = cgutils.alloca_once(builder, ones.type)
        with builder.if_else(builder.icmp_signed("==", values[2], _INT64(LANES)), likely=True) as (
            whole,
            part,
        ):
            with whole:
                builder.store(builder.load(pointer, align=1), result)
            with part:
                name = f"llvm.masked.load.v{LANES}{element.intrinsic_name}.p0"
                mask = _first_lanes(builder, values[2])
                builder.store(_call(builder, name, ones.type, pointer, _INT32(1), mask, ones), result)
        return _widen(builder, builder.load(result))

    return _VECTOR(array, index, types.int64), lower


@intrinsic
def store(typing: Any, array: Any, index: Any, count: Any, vector: Any) -> Any:
    """`store(array, index, count, vector)`: the reverse of `load`."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> None:
        pointer, _ = _address(context, builder, signature, values)
        element = context.get_data_type(array.dtype)
        value = _narrow(builder, values[3], element)
        pointer = builder.bitcast(pointer, value.type.as_pointer())
        with builder.if_else(builder.icmp_signed("==", values[2], _INT64(LANES)), likely=True) as (
            whole,
            part,
        ):
            with whole:
                builder.store(value, pointer, align=1)
            with part:
                name = f"llvm.masked.store.v{LANES}{element.intrinsic_name}.p0"
                _call(
                    builder, name, ir.VoidType(), value, pointer, _INT32(1), _first_lanes(builder, values[2])
                )

    return types.none(array, index, types.int64, vector), lower


@intrinsic
def gather(typing: Any, array: Any, index: Any, count: Any) -> Any:
    """`gather(array, index, count)`: like `load`, along the axis before the last."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointer, shape = _address(context, builder, signature, values)
        result = ir.Constant(ir.VectorType(context.get_data_type(array.dtype), LANES), ir.Undefined)
        for lane, source in enumerate(_lane_pointers(builder, pointer, shape[-1], values[2])):
            result = builder.insert_element(result, builder.load(source), _INT32(lane))
        return _widen(builder, result)

    return _VECTOR(array, index, types.int64), lower


@intrinsic
def scatter(typing: Any, array: Any, index: Any, count: Any, vector: Any) -> Any:
    """`scatter(array, index, count, vector)`: the reverse of `gather`."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> None:
        pointer, shape = _address(context, builder, signature, values)
        value = _narrow(builder, values[3], context.get_data_type(array.dtype))
        targets = _lane_pointers(builder, pointer, shape[-1], values[2])
        for lane in reversed(range(LANES)):  # The first lane goes last, over those that do not exist.
            builder.store(builder.extract_element(value, _INT32(lane)), targets[lane])

    return types.none(array, index, types.int64, vector), lower


@intrinsic
def load_pairs(typing: Any, array: Any, index: Any) -> Any:
    """`load_pairs(array, index)`: both columns of a whole vector of rows, if the last axis has size 2."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointer, _ = _address(context, builder, signature, values)
        both = ir.VectorType(context.get_data_type(array.dtype), 2 * LANES)
        pairs = builder.load(builder.bitcast(pointer, both.as_pointer()), align=1)
        columns = [
            builder.shuffle_vector(pairs, pairs, _constant(_INT32, range(k, 2 * LANES, 2))) for k in (0, 1)
        ]
        return context.make_tuple(builder, signature.return_type, [_widen(builder, part) for part in columns])

    return types.UniTuple(_VECTOR, 2)(array, index), lower


@intrinsic
def store_pairs(typing: Any, array: Any, index: Any, first: Any, second: Any) -> Any:
    """`store_pairs(array, index, first, second)`: the reverse of `load_pairs`."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> None:
        pointer, _ = _address(context, builder, signature, values)
        columns = [_narrow(builder, value, context.get_data_type(array.dtype)) for value in values[2:]]
        order = [lane + k * LANES for lane in range(LANES) for k in (0, 1)]
        pairs = builder.shuffle_vector(*columns, _constant(_INT32, order))
        builder.store(pairs, builder.bitcast(pointer, pairs.type.as_pointer()), align=1)

    return types.none(array, index, first, second), lower


@intrinsic
def as_vectors(typing: Any, array: Any) -> Any:
    """`as_vectors(array)`: a float64 array `[..., LANES]` seen as an array `[...]` of vectors."""
    kind = types.Array(_VECTOR, array.ndim - 1, "C", aligned=False)

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return array_view(context, builder, array, values[0], kind, _INT64(8 * LANES))

    return kind(array), lower


@intrinsic
def where(typing: Any, condition: Any, chosen: Any, otherwise: Any) -> Any:
    """`where(condition, chosen, otherwise)`: per lane, `chosen` if `condition` is not zero."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        lanes = condition.lanes
        is_set = builder.fcmp_unordered("!=", values[0], _constant(_DOUBLE, [0.0] * lanes))
        first, second = (_to_vector(context, builder, values[i], signature.args[i], lanes) for i in (1, 2))
        return builder.select(is_set, first, second)

    return condition(condition, chosen, otherwise), lower


@intrinsic
def exceeds(typing: Any, vector: Any, bound: Any) -> Any:
    """`exceeds(vector, bound)`: per lane, 1 if `vector > bound` or either is NaN, else 0."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        limit = _to_vector(context, builder, values[1], bound, vector.lanes)
        one, zero = (_constant(_DOUBLE, [value] * vector.lanes) for value in (1.0, 0.0))
        return builder.select(builder.fcmp_unordered(">", values[0], limit), one, zero)

    return vector(vector, bound), lower


def _define_function(name: str) -> Any:
    def typing(typing: Any, vector: Any) -> Any:
        def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            return _call(builder, f"llvm.{name}.v{vector.lanes}f64", values[0].type, values[0])

        return vector(vector), lower

    return intrinsic(typing)


sqrt = _define_function("sqrt")
log = _define_function("log")  # One library call per lane: keep it out of loops, with `split_exponent`.


@intrinsic
def split_exponent(typing: Any, vector: Any) -> Any:
    """`split_exponent(vector)`: `(m, e)` with `vector = m * 2**e` and `1 <= |m| < 2`.

    It keeps a running product in range, so that a sum of logarithms needs only one.
    """

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        def every(value: int) -> ir.Constant:
            return _constant(_INT64, [value] * vector.lanes)

        bits = builder.bitcast(values[0], every(0).type)
        mantissa = builder.or_(builder.and_(bits, every(~(0x7FF << 52))), every(1023 << 52))
        biased = builder.trunc(
            builder.lshr(builder.shl(bits, every(1)), every(53)), ir.VectorType(_INT32, vector.lanes)
        )
        exponent = builder.sitofp(
            builder.sub(biased, _constant(_INT32, [1023] * vector.lanes)), values[0].type
        )
        parts = [builder.bitcast(mantissa, values[0].type), exponent]
        return context.make_tuple(builder, signature.return_type, parts)

    return types.UniTuple(vector, 2)(vector), lower


@intrinsic
def total(typing: Any, vector: Any, count: Any) -> Any:
    """`total(vector, count)`: the sum of the first `count` lanes."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        lanes = vector.lanes
        kept = builder.select(
            _first_lanes(builder, values[1], lanes), values[0], _constant(_DOUBLE, [0.0] * lanes)
        )
        return _call(builder, f"llvm.vector.reduce.fadd.v{lanes}f64", _DOUBLE, _DOUBLE(0.0), kept)

    return types.float64(vector, types.int64), lower


@intrinsic
def product(typing: Any, vector: Any) -> Any:
    """`product(vector)`: the product of all lanes."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _call(builder, f"llvm.vector.reduce.fmul.v{LANES}f64", _DOUBLE, _DOUBLE(1.0), values[0])

    return types.float64(vector), lower


@intrinsic(prefer_literal=True)
def zeros(typing: Any, lanes: Any) -> Any:
    """`zeros(lanes)`: a vector with any constant number of lanes."""
    if not isinstance(lanes, types.IntegerLiteral):
        return None
    return Vector(lanes.literal_value)(lanes), lambda *_: _constant(_DOUBLE, [0.0] * lanes.literal_value)


@intrinsic
def join(typing: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    """`join(a, b, c, d)`: a vector of four lanes."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        result = ir.Constant(ir.VectorType(_DOUBLE, 4), ir.Undefined)
        for lane, value in enumerate(values):
            result = builder.insert_element(result, value, _INT32(lane))
        return result

    return Vector(4)(*[types.float64] * 4), lower
