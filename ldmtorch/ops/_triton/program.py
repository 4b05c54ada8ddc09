"""What the Triton kernels share. A program is one warp, which takes one sequence and 32 of its features.

A kernel gets each tensor as a *view*: its pointer and the strides of `[B, T, D, K]`, with zeros for axes that
it lacks. So nothing is copied, however it is strided or expanded. A program's *lane* holds its sequence, its
features, and which of those exist. Loads give float64, and stores round to the tensor's dtype.

Triton compiles a kernel again for each pattern of integer arguments that are 1 or multiples of 16, and in a
tuple it cannot be told not to. Sizes and strides are therefore passed in an odd disguise.

What a recursion carries from frame to frame stays in registers, as tuples whose sizes are compile-time
constants. A pass that reads what an earlier pass stored waits at a barrier first.
"""

# ruff: noqa: RUF005 (Triton joins tuples with + alone)

from contextlib import nullcontext
from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

BLOCK = tl.constexpr(32)
LOG_TWO_PI = tl.constexpr(1.8378770664093453)


def launch(
    kernel: Any, like: Tensor, lengths: Tensor | None, *tensors: Tensor | None, **constants: Any
) -> None:
    """Run `kernel(batch, *views, **constants)` over the sequences and features of `like` `[B, T, D, ...]`.

    `batch` is (D, T, the lengths, their stride), or (D, T) for a kernel that needs no lengths.
    """
    batch, frames, features = like.shape[:3]
    programs = batch * -(-features // BLOCK.value)
    if programs == 0:
        return
    views = [None if part is None else _view(part) for part in tensors]
    sizes = (*_disguised(features, frames), *(() if lengths is None else _view(lengths)[:2]))
    with torch.cuda.device(like.device) if like.is_cuda else nullcontext():
        kernel[(programs,)](sizes, *views, **constants, num_warps=1)


def _disguised(*numbers: int) -> list[int]:
    return [2 * number + 3 for number in numbers]


def _view(tensor: Tensor) -> tuple[Any, ...]:
    return tensor, *_disguised(*tensor.stride(), *[0] * (4 - tensor.ndim))


def empty_like(*tensors: Tensor) -> list[Tensor]:
    """Contiguous outputs. Kernels clear the padding themselves, which saves a launch for each."""
    return [tensor.new_empty(tensor.shape) for tensor in tensors]


def scratch(like: Tensor, rows: int, extra_frames: int = 0) -> Tensor:
    """Float64 `[B, T + extra_frames, D, rows]`, with features adjacent in memory, as a warp reads best."""
    batch, frames, features = like.shape[:3]
    return like.new_empty(batch, frames + extra_frames, rows, features, dtype=torch.float64).mT


def feature_sums(like: Tensor) -> Tensor:
    """Float64 `[B, 1, D]`, for a number from each feature of each sequence."""
    return like.new_empty(like.shape[0], 1, like.shape[2], dtype=torch.float64)


@triton.jit
def _plain(disguised: tl.tensor) -> tl.tensor:
    return (disguised >> 1) - 1


@triton.jit
def own_lane(batch: tl.tuple) -> tl.tuple:
    features = _plain(batch[0])
    blocks = (features + BLOCK - 1) // BLOCK
    program = tl.program_id(0).to(tl.int64)
    b, d = program // blocks, program % blocks * BLOCK + tl.arange(0, BLOCK)
    return b, d, d < features


@triton.jit
def start(batch: tl.tuple) -> tl.tuple:
    """The program's lane, and its length. A length out of range is clamped, to keep memory safe."""
    lane = own_lane(batch)
    length = tl.load(batch[2] + lane[0] * _plain(batch[3]))
    return lane, tl.minimum(tl.maximum(length, 0), _plain(batch[1]))


@triton.jit
def first_frame() -> tl.tensor:
    """Zero, wide enough to index any tensor."""
    return tl.full((), 0, tl.int64)


@triton.jit
def zero() -> tl.tensor:
    return tl.full((BLOCK,), 0.0, tl.float64)


@triton.jit
def repeat(value: tl.tensor, count: tl.constexpr) -> tl.tuple:
    values: tl.tuple = ()
    for _ in tl.static_range(count):
        values = values + (value,)
    return values


@triton.jit
def push(newest: tl.tensor, history: tl.tuple) -> tl.tuple:
    """The history with `newest` at its head and its oldest entry gone."""
    values: tl.tuple = ()
    for k in tl.static_range(len(history)):
        values = values + (newest if k == 0 else history[k - 1],)
    return values


@triton.jit
def _address(view: tl.tuple, lane: tl.tuple, t: tl.tensor, k: tl.constexpr) -> tl.tensor:
    wide = tl.full((), 0, tl.int64)
    frame = lane[0] * _plain(view[1]) + (wide + t) * _plain(view[2]) + (wide + k) * _plain(view[4])
    return view[0] + (frame + lane[1] * _plain(view[3]))


@triton.jit
def load(view: tl.tuple, lane: tl.tuple, t: tl.tensor, k: tl.constexpr) -> tl.tensor:
    return tl.load(_address(view, lane, t, k), lane[2], 0).to(tl.float64)


@triton.jit
def load_if(exists: tl.tensor, view: tl.tuple, lane: tl.tuple, t: tl.tensor, k: tl.constexpr) -> tl.tensor:
    """Zero, with no access to memory, unless the frame `exists`."""
    return tl.load(_address(view, lane, t, k), lane[2] & exists, 0).to(tl.float64)


@triton.jit
def store(view: tl.tuple, lane: tl.tuple, t: tl.tensor, k: tl.constexpr, value: tl.tensor) -> None:
    tl.store(_address(view, lane, t, k), value, lane[2])


@triton.jit
def clear(view: tl.tuple, batch: tl.tuple, lane: tl.tuple, length: tl.tensor, size: tl.constexpr) -> None:
    """Zero the padding of an output whose last axis has the given size."""
    t = length
    while t < _plain(batch[1]):
        for k in tl.static_range(size):
            store(view, lane, t, k, zero())
        t += 1
