"""Many named blocks behind one pointer, for kernels whose subroutines share dozens of arrays.

A subroutine takes `work` and reads `work.name`. Passing the arrays themselves would make each call copy
hundreds of words, and Numba compile as many. The pointer leads to a table with a row for each name: a whole
number, or else a block's address and shape.
"""

import ctypes
import math
from array import array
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

    def generic_resolve(self, pointer: _Pointer, name: str) -> Any:  # type: ignore[override]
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
        self._kinds = {name: _kind(value) for name, value in given.items()}
        self._starts = {name: _ROW * row for row, name in enumerate(given)}
        self._defaults = self.describe(given, array("q", [0] * _ROW * len(given)))

        def kind_of(value: Any) -> types.Type:
            if not isinstance(value, np.ndarray):
                return types.int64
            return Block(value.ndim, types.int64 if value.dtype == np.int64 else types.float64)

        def typing(typing: Any, table: Any, lanes: Any) -> Any:
            fields: dict[str, types.Type] = {}
            fields |= {name: Block(len(shape), Vector(len(lanes))) for name, shape in vectors.items()}
            fields |= {name: Block(len(shape), types.int64) for name, shape in indices.items()}
            fields |= {name: kind_of(value) for name, value in given.items()}

            def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
                return context.make_array(table)(context, builder, values[0]).data

            return _Pointer(f"{title}{len(lanes)}", fields)(table, lanes), lower

        self.open = intrinsic(typing)

    def plan(self, vectors: Shapes, indices: Shapes, lanes: int) -> tuple[np.ndarray, int]:
        """The scratch blocks' rows of the table, with offsets for addresses, and their size in all."""
        rows, end = [], 0
        for shapes, width in ((vectors, lanes), (indices, 1)):
            for shape in shapes.values():
                rows.append([8 * end, *shape, 0, 0][:_ROW])
                end += _LINE * (math.prod(shape) * width // _LINE + 2)
        return np.array(rows, np.int64).ravel(), end

    def describe(self, values: Mapping[str, Any], others: array | None = None) -> array:
        """The given rows of the table: these, or else the `others`, or else the defaults.

        The arrays must outlive its use.
        """
        rows = (self._defaults if others is None else others)[:]
        for name, value in values.items():
            start = self._starts[name]
            if type(value) is np.ndarray:
                assert (value.dtype, value.ndim) == self._kinds[name], name
                rows[start : start + 1 + value.ndim] = array("q", (_address(value), *value.shape))
            else:
                rows[start] = value
        return rows

    def table(self, plan: tuple[np.ndarray, int], given: array) -> np.ndarray:
        """A table from what `plan` and `describe` return, with zeroed scratch blocks of its own."""
        rows, numbers = plan
        size = len(rows) + len(given)
        memory = np.zeros(size + numbers + _LINE, np.int64)
        free = _address(memory) + 8 * size
        memory[: len(rows)], memory[len(rows) : size] = rows, given
        memory[: len(rows) : _ROW] += free + -free % (8 * _LINE)
        return memory


def _kind(value: Any) -> Any:
    return (value.dtype, value.ndim) if isinstance(value, np.ndarray) else None


def _address(value: np.ndarray) -> int:
    try:  # This takes a third of the time of the general way, but needs an array that can be written.
        return ctypes.addressof(ctypes.c_char.from_buffer(value.data))
    except (TypeError, ValueError):
        assert value.flags.c_contiguous
        return value.ctypes.data
