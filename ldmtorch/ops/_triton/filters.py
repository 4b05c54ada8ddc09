"""Levinson's recursion and the settling bias of `nn/_filters.py`, and their gradients.

Nothing passes from frame to frame, so each frame is launched as a sequence of its own.
"""

# ruff: noqa: RUF005 (Triton joins tuples with + alone)

from typing import Any

import triton
import triton.language as tl
from torch import Tensor

from ldmtorch.ops._triton.program import empty_like, launch, load, own_lane, store, zero


@triton.jit
def _tanh(x: tl.tensor) -> tl.tensor:
    return 1.0 - 2.0 / (tl.exp(2.0 * x) + 1.0)


@triton.jit
def _stages(raw: tl.tuple, lane: tl.tuple, K: tl.constexpr, RADIUS: tl.constexpr) -> tl.tuple:
    """The filters of order 1 to K. The last tap of each is its reflection coefficient."""
    stages: tl.tuple = ()
    for order in tl.static_range(K):
        reflection = _tanh(load(raw, lane, 0, order)) * RADIUS
        taps: tl.tuple = ()
        for k in tl.static_range(order):
            taps = taps + (stages[order - 1][k] - reflection * stages[order - 1][order - 1 - k],)
        stages = stages + (taps + (reflection,),)
    return stages


@triton.jit
def _filter(batch: tl.tuple, raw: tl.tuple, out: tl.tuple, K: tl.constexpr, RADIUS: tl.constexpr) -> None:
    lane = own_lane(batch)
    taps = _stages(raw, lane, K, RADIUS)[K - 1]
    for k in tl.static_range(K):
        store(out, lane, 0, k, taps[k])


@triton.jit
def _filter_gradient(
    batch: tl.tuple, raw: tl.tuple, grad: tl.tuple, out: tl.tuple, K: tl.constexpr, RADIUS: tl.constexpr
) -> None:
    lane = own_lane(batch)
    stages = _stages(raw, lane, K, RADIUS)
    g: tl.tuple = ()
    for k in tl.static_range(K):
        g = g + (load(grad, lane, 0, k),)
    for order in tl.static_range(K - 1, -1, -1):
        reflection, of_reflection = stages[order][order], g[order]
        earlier: tl.tuple = ()
        for k in tl.static_range(order):
            of_reflection -= g[k] * stages[order - 1][order - 1 - k]
            earlier = earlier + (g[k] - reflection * g[order - 1 - k],)
        store(out, lane, 0, order, of_reflection * (-reflection * reflection / RADIUS + RADIUS))
        g = earlier


@triton.jit
def _leak(a: tl.tuple, lane: tl.tuple, K: tl.constexpr) -> tl.tensor:
    remainder = zero() + 1.0
    for k in tl.static_range(K):
        remainder -= load(a, lane, 0, k)
    return remainder


@triton.jit
def _bias(batch: tl.tuple, a: tl.tuple, level: tl.tuple, out: tl.tuple, K: tl.constexpr) -> None:
    lane = own_lane(batch)
    store(out, lane, 0, 0, load(level, lane, 0, 0) * _leak(a, lane, K))


@triton.jit
def _bias_gradient(
    batch: tl.tuple, a: tl.tuple, level: tl.tuple, grad: tl.tuple, grad_a: tl.tuple, grad_level: tl.tuple,
    K: tl.constexpr,
) -> None:  # fmt: skip
    lane = own_lane(batch)
    g = load(grad, lane, 0, 0)
    store(grad_level, lane, 0, 0, g * _leak(a, lane, K))
    for k in tl.static_range(K):
        store(grad_a, lane, 0, k, -g * load(level, lane, 0, 0))


def _by_frame(kernel: Any, *tensors: Tensor, **constants: float) -> None:
    """The first tensor is `[B, T, D, K]`. The outputs are contiguous, so they flatten to views."""
    frames = [tensor.flatten(0, 1)[:, None] for tensor in tensors]
    launch(kernel, frames[0], None, *frames, K=tensors[0].shape[3], **constants)


def stable_filter(raw: Tensor, radius: float) -> Tensor:
    (out,) = empty_like(raw)
    _by_frame(_filter, raw, out, RADIUS=radius)
    return out


def stable_filter_gradient(grad: Tensor, raw: Tensor, radius: float) -> list[Tensor]:
    outs = empty_like(raw)
    _by_frame(_filter_gradient, raw, grad, *outs, RADIUS=radius)
    return outs


def settling_bias(a: Tensor, level: Tensor) -> Tensor:
    (out,) = empty_like(level)
    _by_frame(_bias, a, level, out)
    return out


def settling_bias_gradient(grad: Tensor, a: Tensor, level: Tensor) -> list[Tensor]:
    outs = empty_like(a, level)
    _by_frame(_bias_gradient, a, level, grad, *outs)
    return outs
