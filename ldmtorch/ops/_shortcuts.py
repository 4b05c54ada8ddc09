"""Ways to spare a kernel time: whole vectors, early loads, and calls without the dispatcher."""

from typing import Any

import torch
from numba import types
from torch import Tensor

from ldmtorch._backend.checks import check_tensor
from ldmtorch._backend.dispatch import runs_on_cpu
from ldmtorch._backend.numba.block import emit_prefetch
from ldmtorch._backend.numba.jit import inline, intrinsic
from ldmtorch._backend.numba.simd import LANES
from ldmtorch._backend.torch_private import is_traced

FEW_FRAMES = 8  # Up to this many, a call takes longer than its work.


@inline
def whole_vector(group: int, features: int) -> tuple[int, int]:
    """The first feature of a group, and their number. The last group overlaps the one before it.

    Loads and stores of part of a vector are slow. The overlap suits kernels that sum nothing over features.
    """
    if features < LANES:
        return 0, features
    return min(group * LANES, features - LANES), LANES


@intrinsic
def prefetch(typing: Any, array: Any, index: Any) -> Any:
    """`prefetch(array, index)`: start to fetch the entry at a flat index. One past the end does no harm."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> None:
        data = context.make_array(array)(context, builder, values[0]).data
        emit_prefetch(builder, builder.gep(data, [values[1]]))

    return types.none(array, types.int64), lower


def check_shape(name: str, value: object, layout: str, shape: tuple[int, ...]) -> None:
    """`check_tensor` for a shape that is known in full. It is quicker when all is well."""
    if not (isinstance(value, Tensor) and value.shape == shape and value.is_floating_point()):
        check_tensor(name, value, layout, **dict(zip(layout.split(), shape, strict=True)))


def is_untracked(*tensors: Tensor) -> bool:
    """Whether a kernel may read these tensors directly, because nothing differentiates or traces the call.

    On a single frame, the way through the dispatcher takes many times as long as the kernel.
    """
    if is_traced():
        return False
    records = torch.is_grad_enabled()
    for tensor in tensors:
        if type(tensor) is not Tensor or not tensor.is_cpu or (records and tensor.requires_grad):
            return False
    return runs_on_cpu(tensors[0])
