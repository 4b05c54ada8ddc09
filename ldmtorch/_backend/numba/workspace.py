"""Many named blocks behind one pointer, for kernels whose subroutines share dozens of arrays.

A subroutine takes `work` and reads `work.name`. Passing the arrays themselves would make each call copy
hundreds of words, and Numba compile as many. The pointer leads to a table with a row for each name: a whole
number, or else a block's address and shape.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import infer_getattr, lower_getattr_generic, models, register_model

from ldmtorch._backend.numba.block import Block, pack
from ldmtorch._backend.numba.jit import intrinsic
from ldmtorch._backend.numba.private import AttributeTemplate
from ldmtorch._backend.numba.simd import Vector

_ROW = 4  # an address and up to three sizes
_LINE = 8  # numbers in a cache line

Shapes = Mapping[str, tuple[int, ...]]


class _Pointer(types.Type):
    def __init__(self, title: str, fields: dict[str, types.Type]) -> None:
        self.fields = fields
        super().__init__(name=title)


@register_model(_Pointer)
class _PointerModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Pointer) -> None:
        super().__init__(manager, kind, ir.IntType(64).as_pointer())


@infer_getattr
class _Fields(AttributeTemplate):
    key = _Pointer

    def generic_resolve(self, pointer: _Pointer, name: str) -> Any:
        return pointer.fields.get(name)


@lower_getattr_generic(_Pointer)
def _read_field(context: Any, builder: Any, pointer: _Pointer, table: Any, name: str) -> Any:
    def read(place: int) -> Any:
        word = builder.load(builder.gep(table, [ir.IntType(64)(_ROW * row + place)]))
        word.set_metadata("invariant.load", builder.module.add_metadata([]))
        return word

    row, kind = list(pointer.fields).index(name), pointer.fields[name]
    if not isinstance(kind, Block):
        return read(0)
    data = builder.inttoptr(read(0), ir.DoubleType().as_pointer())
    return pack(context, builder, kind, data, [read(1 + axis) for axis in range(kind.ndim)])


class Workspace:
    """The names that a family of kernels shares.

    Args:
        title: Tells its type from others.
        vectors: Example shapes of scratch blocks whose entries are vectors.
        indices: The same for blocks of int64.
        given: For each name that a caller may give, its default: a whole number or a C-contiguous array.

    Attributes:
        open: In a kernel, `open(table, lanes)` gives `work`. Its vectors are as long as the tuple `lanes`.
    """

    def __init__(self, title: str, vectors: Shapes, indices: Shapes, given: Mapping[str, Any]) -> None:
        self._given = given
        self._rows = {name: row for row, name in enumerate([*vectors, *indices, *given])}
        self._defaults = [_describe(value) for value in given.values()]

        def kind_of(value: Any) -> types.Type:
            if not isinstance(value, np.ndarray):
                return types.int64
            return Block(value.ndim, types.int64 if value.dtype == np.int64 else types.float64)

        def typing(typing: Any, table: Any, lanes: Any) -> Any:
            fields = {name: Block(len(shape), Vector(len(lanes))) for name, shape in vectors.items()}
            fields |= {name: Block(len(shape), types.int64) for name, shape in indices.items()}
            fields |= {name: kind_of(value) for name, value in given.items()}

            def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
                return context.make_array(table)(context, builder, values[0]).data

            return _Pointer(f"{title}{len(lanes)}", fields)(table, lanes), lower

        self.open = intrinsic(typing)

    def plan(self, vectors: Shapes, indices: Shapes, lanes: int) -> tuple[np.ndarray, int]:
        """The table, with offsets for the addresses of scratch blocks, and the numbers that those hold."""
        rows, end = [], 0
        for shapes, width in ((vectors, lanes), (indices, 1)):
            for shape in shapes.values():
                rows.append([8 * end, *shape, 0, 0][:_ROW])
                end += _LINE * (math.prod(shape) * width // _LINE + 2)
        return np.array(rows + self._defaults, np.int64), end

    def table(self, plan: tuple[np.ndarray, int], values: Mapping[str, Any]) -> np.ndarray:
        """A table with zeroed scratch blocks of its own. The arrays in `values` must outlive its use."""
        rows, numbers = plan
        memory = np.zeros(rows.size + numbers + _LINE, np.int64)
        table, free = memory[: rows.size].reshape(rows.shape), memory.ctypes.data + rows.nbytes
        table[:] = rows
        table[: len(rows) - len(self._given), 0] += free + -free % (8 * _LINE)
        for name, value in values.items():
            if isinstance(value, np.ndarray):
                like = self._given[name]
                assert value.flags.c_contiguous and (value.dtype, value.ndim) == (like.dtype, like.ndim), name
            table[self._rows[name]] = _describe(value)
        return table


def _describe(value: Any) -> list[int]:
    row = [value.ctypes.data, *value.shape, 0, 0] if isinstance(value, np.ndarray) else [int(value), 0, 0, 0]
    return row[:_ROW]
