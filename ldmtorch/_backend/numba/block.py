"""A bare view of a C-contiguous float64 array, for kernels that pass many small matrices around.

A block is a pointer and a shape. It can be indexed by whole numbers, which must be in range and not negative.
Numba's own arrays would do the same job, but every view of one compiles to ten times as much code.

The entries of a block are numbers, or else vectors that hold one number for each of `SEQUENCES` sequences.
"""

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import lower_builtin, make_attribute_wrapper, models, register_model

from ldmtorch._backend.numba.jit import intrinsic
from ldmtorch._backend.numba.private import AbstractTemplate, cgutils, infer_global
from ldmtorch._backend.numba.simd import Vector

# A short batch pays for every lane. Eight were no faster on AVX-512, and halved the speed of one sequence.
SEQUENCES = 4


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


def _pack(context: Any, builder: Any, kind: Block, data: Any, shape: list[Any]) -> Any:
    value = builder.insert_value(context.get_constant_undef(kind), data, 0)
    return builder.insert_value(value, cgutils.pack_array(builder, shape), 1)


def _view(array: Any, kind: Block) -> Any:
    if array.dtype != types.float64 or array.layout != "C":
        return None

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        source = context.make_array(array)(context, builder, values[0])
        shape = cgutils.unpack_tuple(builder, source.shape)[: kind.ndim]
        return _pack(context, builder, kind, source.data, shape)

    return kind(array), lower


@intrinsic
def as_block(typing: Any, array: Any) -> Any:
    """`as_block(array)`. The block does not keep the array alive, so the array must be an argument."""
    return _view(array, Block(array.ndim, types.float64))


@intrinsic
def as_lanes(typing: Any, array: Any) -> Any:
    """`as_lanes(array)`: like `as_block`, with the last axis, of size `SEQUENCES`, in the lanes."""
    return _view(array, Block(array.ndim - 1, Vector(SEQUENCES)))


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
        block, index, _ = arguments
        if isinstance(block, Block) and block.ndim == (
            len(index) if isinstance(index, types.BaseTuple) else 1
        ):
            return types.none(block, _index_type(index), block.entry)
        return None


def _locate(builder: Any, signature: Any, values: Any) -> tuple[Any, list[Any]]:
    """The address of `block[index]`, and the shape that is left."""
    is_tuple = isinstance(signature.args[1], types.BaseTuple)
    indices = cgutils.unpack_tuple(builder, values[1]) if is_tuple else [values[1]]
    shape = cgutils.unpack_tuple(builder, builder.extract_value(values[0], 1))
    offset = indices[0]
    for axis in range(1, len(shape)):
        offset = builder.mul(offset, shape[axis])
        if axis < len(indices):
            offset = builder.add(offset, indices[axis])
    data, entry = builder.extract_value(values[0], 0), signature.args[0].entry
    if isinstance(entry, Vector):
        data = builder.bitcast(data, ir.VectorType(ir.DoubleType(), entry.lanes).as_pointer())
    return builder.gep(data, [offset]), shape[len(indices) :]


@lower_builtin(operator.getitem, Block, types.Any)
def _get_item(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    address, shape = _locate(builder, signature, values)
    if not shape:
        return builder.load(address, align=8)
    data = builder.bitcast(address, ir.DoubleType().as_pointer())
    return _pack(context, builder, signature.return_type, data, shape)


@lower_builtin(operator.setitem, Block, types.Any, types.Any)
def _set_item(context: Any, builder: Any, signature: Any, values: Any) -> None:
    builder.store(values[2], _locate(builder, signature, values)[0], align=8)


@intrinsic
def merged(typing: Any, block: Any) -> Any:
    """`merged(block)`: the block with its last two axes as one."""
    kind = Block(block.ndim - 1, block.entry)

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        *shape, rows, columns = cgutils.unpack_tuple(builder, builder.extract_value(values[0], 1))
        return _pack(
            context, builder, kind, builder.extract_value(values[0], 0), [*shape, builder.mul(rows, columns)]
        )

    return kind(block), lower
