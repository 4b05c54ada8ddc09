"""A bare view of a C-contiguous array, for kernels that pass many small matrices around.

A block is a pointer and a shape. It can be indexed by whole numbers, which must be in range and not negative.
Numba's own arrays would do the same job, but every view of one compiles to ten times as much code.

The entries of a block are float64 or int64 numbers, or vectors with a number for each of several sequences.
"""

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import lower_builtin, make_attribute_wrapper, models, register_model

from ldmtorch._backend.numba.jit import intrinsic
from ldmtorch._backend.numba.private import AbstractTemplate, cgutils, infer_global
from ldmtorch._backend.numba.simd import Vector

WIDE = 4  # numbers in the vectors that go along a row. Eight were no faster on AVX-512.

_DOUBLES = ir.DoubleType().as_pointer()


class Block(types.Type):
    """The Numba type. Values have the attributes `data`, a pointer to numbers, and `shape`."""

    def __init__(self, ndim: int, entry: types.Type) -> None:
        self.ndim, self.entry = ndim, entry
        super().__init__(name=f"block{ndim}d_{entry}")


@register_model(Block)
class _BlockModel(models.StructModel):
    def __init__(self, manager: Any, kind: Block) -> None:
        members = [("data", types.CPointer(types.float64)), ("shape", types.UniTuple(types.int64, kind.ndim))]
        super().__init__(manager, kind, members)


make_attribute_wrapper(Block, "data", "data")
make_attribute_wrapper(Block, "shape", "shape")


def pack(context: Any, builder: Any, kind: Block, data: Any, shape: list[Any]) -> Any:
    value = builder.insert_value(context.get_constant_undef(kind), builder.bitcast(data, _DOUBLES), 0)
    return builder.insert_value(value, cgutils.pack_array(builder, shape), 1)


@intrinsic
def as_block(typing: Any, array: Any) -> Any:
    """`as_block(array)`. The block does not keep the array alive, so the array must be an argument."""
    if array.dtype != types.float64 or array.layout != "C":
        return None
    kind = Block(array.ndim, types.float64)

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        source = context.make_array(array)(context, builder, values[0])
        return pack(context, builder, kind, source.data, cgutils.unpack_tuple(builder, source.shape))

    return kind(array), lower


def _index_type(index: Any) -> Any:
    return types.UniTuple(types.int64, len(index)) if isinstance(index, types.BaseTuple) else types.int64


@infer_global(operator.getitem)
class _GetItem(AbstractTemplate):
    def generic(self, arguments: Any, keywords: Any) -> Any:
        block, index = arguments
        if not isinstance(block, Block):
            return None
        left = block.ndim - (len(index) if isinstance(index, types.BaseTuple) else 1)
        return (Block(left, block.entry) if left else block.entry)(block, _index_type(index))


@infer_global(operator.setitem)
class _SetItem(AbstractTemplate):
    def generic(self, arguments: Any, keywords: Any) -> Any:
        block, index, value = arguments
        axes = len(index) if isinstance(index, types.BaseTuple) else 1
        if not isinstance(block, Block) or block.ndim != axes:
            return None
        fills = isinstance(block.entry, Vector) and isinstance(value, types.Number)
        return types.none(block, _index_type(index), types.float64 if fills else block.entry)


def _locate(context: Any, builder: Any, signature: Any, values: Any) -> tuple[Any, list[Any]]:
    """The address of `block[index]`, and the block's shape."""
    is_tuple = isinstance(signature.args[1], types.BaseTuple)
    indices = cgutils.unpack_tuple(builder, values[1]) if is_tuple else [values[1]]
    shape = cgutils.unpack_tuple(builder, builder.extract_value(values[0], 1))
    offset = indices[0]
    for axis in range(1, len(shape)):
        offset = builder.mul(offset, shape[axis])
        if axis < len(indices):
            offset = builder.add(offset, indices[axis])
    entries = context.get_value_type(signature.args[0].entry).as_pointer()
    return builder.gep(builder.bitcast(builder.extract_value(values[0], 0), entries), [offset]), shape


@lower_builtin(operator.getitem, Block, types.Any)
def _get_item(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    address, shape = _locate(context, builder, signature, values)
    if isinstance(kind := signature.return_type, Block):
        return pack(context, builder, kind, address, shape[-kind.ndim :])
    return builder.load(address, align=8)


@lower_builtin(operator.setitem, Block, types.Any, types.Any)
def _set_item(context: Any, builder: Any, signature: Any, values: Any) -> None:
    entry, value = signature.args[0].entry, values[2]
    if entry != signature.args[2]:
        value = _repeated(builder, value, entry.lanes)
    builder.store(value, _locate(context, builder, signature, values)[0], align=8)


def _repeated(builder: Any, number: Any, lanes: int) -> Any:
    vector = ir.Constant(ir.VectorType(number.type, lanes), ir.Undefined)
    for lane in range(lanes):
        vector = builder.insert_element(vector, number, ir.IntType(32)(lane))
    return vector


@intrinsic
def corner(typing: Any, matrix: Any, index: Any) -> Any:
    """`corner(matrix, (i, j))`: the matrix from that entry on. Its `shape` stays that of the whole."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return pack(context, builder, matrix, *_locate(context, builder, signature, values))

    return matrix(matrix, _index_type(index)), lower


@intrinsic
def lanes_of(typing: Any, block: Any) -> Any:
    """`lanes_of(block)`: the numbers in each of its entries."""
    return types.int64(block), lambda *_: ir.IntType(64)(block.entry.lanes)


@intrinsic
def zero(typing: Any, block: Any) -> Any:
    """`zero(block)`: an entry of zeros."""
    return block.entry(block), lambda context, *_: ir.Constant(context.get_value_type(block.entry), None)


@intrinsic
def widened(typing: Any, value: Any) -> Any:
    """`widened(row)` is the row as vectors of `WIDE` numbers, and `widened(entry)` a factor for those.

    Entries of `WIDE` lanes stay as they are. Where they have one lane, each vector holds `WIDE` entries.
    """
    if isinstance(value, Block):
        return Block(1, Vector(WIDE))(value), lambda context, builder, signature, values: values[0]

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        if value.lanes == WIDE:
            return values[0]
        return _repeated(builder, builder.extract_element(values[0], ir.IntType(32)(0)), WIDE)

    return Vector(WIDE)(value), lower


@intrinsic
def narrowed(typing: Any, row: Any, sums: Any) -> Any:
    """`narrowed(row, sums)`: a sum over the vectors of `widened(row)`, as an entry of the row."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        if row.entry.lanes == WIDE:
            return values[1]
        a, b, c, d = (builder.extract_element(values[1], ir.IntType(32)(lane)) for lane in range(WIDE))
        return _repeated(builder, builder.fadd(builder.fadd(a, c), builder.fadd(b, d)), 1)

    return row.entry(row, sums), lower


@intrinsic
def joined(typing: Any, block: Any, numbers: Any) -> Any:
    """`joined(block, numbers)`: an entry for the block, from as many of a tuple's numbers as it has lanes."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector = ir.Constant(context.get_value_type(block.entry), ir.Undefined)
        for lane in range(block.entry.lanes):
            vector = builder.insert_element(
                vector, builder.extract_value(values[1], lane), ir.IntType(32)(lane)
            )
        return vector

    return block.entry(block, numbers), lower


@intrinsic
def between(typing: Any, block: Any, low: Any, high: Any) -> Any:
    """`between(block, low, high)`: an entry for the block that is 1 in the lanes `low:high`, and else 0."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        lanes = block.entry.lanes
        places = ir.Constant(ir.VectorType(values[1].type, lanes), list(range(lanes)))
        after, before = (
            builder.icmp_signed(sign, places, _repeated(builder, bound, lanes))
            for sign, bound in zip((">=", "<"), values[1:], strict=True)
        )
        return builder.uitofp(builder.and_(after, before), context.get_value_type(block.entry))

    return block.entry(block, types.int64, types.int64), lower


@intrinsic
def prefetch(typing: Any, block: Any, index: Any) -> Any:
    """`prefetch(block, index)`: start to fetch the number at a flat index. One out of range does no harm."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> None:
        address = builder.gep(builder.extract_value(values[0], 0), [values[1]])
        emit_prefetch(builder, address)

    return types.none(block, types.int64), lower


def emit_prefetch(builder: Any, pointer: Any) -> None:
    address = builder.bitcast(pointer, cgutils.voidptr_t)
    reading, near, of_data = map(ir.IntType(32), (0, 3, 1))
    kind = ir.FunctionType(ir.VoidType(), [address.type, *[reading.type] * 3])
    function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
    builder.call(function, [address, reading, near, of_data])


@intrinsic
def is_set(typing: Any, vector: Any) -> Any:
    """`is_set(vector)`: whether any lane is not zero. NaN is not zero."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        lanes, bits = builder.fcmp_unordered("!=", values[0], values[0].type(None)), ir.IntType(vector.lanes)
        return builder.icmp_unsigned("!=", builder.bitcast(lanes, bits), bits(0))

    return types.boolean(vector), lower
