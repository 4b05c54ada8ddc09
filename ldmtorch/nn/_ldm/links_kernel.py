"""The four links of a critically damped layer that follows a network, in float32 on the CPU.

    phi = radius sigmoid(raw[0]),  target = raw[1],  q = exp(clamp(raw[2])),  r = exp(clamp(raw[3]))

They are one pass in each direction, where plain torch takes a dozen. No tracer ever meets them, so they need
not be an operator, and the gradient can read the values in place of working them out again.
Layout: `raw` is [B, T, 4 D], and a value or its gradient [B, T, D].
"""

import math
from typing import Any

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ldmtorch._backend.dispatch import runs_on_cpu
from ldmtorch._backend.numba.jit import as_array, inline, kernel, run_parallel
from ldmtorch._backend.numba.simd import LANES, exceeds, load, splat, store, where
from ldmtorch._backend.torch_private import is_batched_gradient, is_traced, is_transformed
from ldmtorch.nn._layer.links import MAX_RADIUS

_LITTLE_WORK = 10_000  # numbers, for which weighing up threads takes longer than the kernel
_RADIUS = float(np.float32(MAX_RADIUS))  # the largest phi, as it is stored
_SATURATED = 40.0  # from here on, the sigmoid is 0 or 1 to within 1e-17


def applies(tensor: Tensor) -> bool:
    """Whether the kernel takes this tensor. A compiler fuses the links by itself."""
    if is_traced():
        return False
    return type(tensor) is Tensor and tensor.dtype == torch.float32 and runs_on_cpu(tensor)


def damped_links(raw: Tensor, limit: float) -> tuple[Tensor, ...]:
    """`phi`, `target`, `state_variance` and `noise_variance` `[B, N, D]`, from `raw` `[B, N, 4 D]`."""
    return (_Links.apply if raw.requires_grad else _linked)(raw, limit)


@inline
def _exp(x: Any, limit: float) -> Any:
    """`exp(clamp(x, -limit, limit))` to float32's precision: a series for `x / 256`, squared 8 times."""
    x = where(exceeds(x, -limit), x, -limit)
    x = where(exceeds(splat(limit), x), x, limit) * (1 / 256)
    value = 1.0 + x * (1.0 + x * (1 / 2 + x * (1 / 6 + x * (1 / 24 + x * (1 / 120 + x * (1 / 720))))))
    for _ in range(8):
        value = value * value
    return value


@kernel
def _forward(
    first: int, last: int, raw: ndarray, radius: float, limit: float, phi: ndarray, target: ndarray,
    q: ndarray, r: ndarray,
) -> None:  # fmt: skip
    """A task is one frame, and the arrays have their first two axes flattened."""
    D = phi.shape[1]
    for t in range(first, last):
        for d in range(0, D, LANES):
            at, count = (t, d), min(LANES, D - d)
            store(phi, at, count, radius / (1.0 + _exp(-load(raw, at, count), _SATURATED)))
            store(target, at, count, load(raw, (t, D + d), count))
            store(q, at, count, _exp(load(raw, (t, 2 * D + d), count), limit))
            store(r, at, count, _exp(load(raw, (t, 3 * D + d), count), limit))


@inline
def _variance_slope(variance: Any, most: float) -> Any:
    return where(exceeds(splat(most), variance), where(exceeds(variance * most, 1.0), variance, 0.0), 0.0)


@kernel
def _backward(
    first: int, last: int, radius: float, most: float, phi: ndarray, q: ndarray, r: ndarray, of_phi: ndarray,
    of_target: ndarray, of_q: ndarray, of_r: ndarray, out: ndarray,
) -> None:  # fmt: skip
    """A variance beyond `most`, or under its reciprocal, has been clamped."""
    D, inverse = phi.shape[1], 1 / radius
    for t in range(first, last):
        for d in range(0, D, LANES):
            at, count = (t, d), min(LANES, D - d)
            pole = load(phi, at, count)
            store(out, at, count, load(of_phi, at, count) * (pole * (radius - pole) * inverse))
            store(out, (t, D + d), count, load(of_target, at, count))
            for_q, for_r = (
                _variance_slope(load(q, at, count), most),
                _variance_slope(load(r, at, count), most),
            )
            store(out, (t, 2 * D + d), count, load(of_q, at, count) * for_q)
            store(out, (t, 3 * D + d), count, load(of_r, at, count) * for_r)


def _frames(tensor: Tensor) -> ndarray:
    return as_array(tensor).reshape(-1, tensor.shape[2])


def _linked(raw: Tensor, limit: float) -> tuple[Tensor, ...]:
    numbers, (batch, rows, width) = _frames(raw), raw.shape
    values = [np.empty((len(numbers), width // 4), np.float32) for _ in range(4)]
    if numbers.size < _LITTLE_WORK:
        _forward(0, len(numbers), numbers, MAX_RADIUS, limit, *values)
    else:
        run_parallel(_forward, np.full(len(numbers), width), numbers, MAX_RADIUS, limit, *values)
    return tuple([torch.from_numpy(value.reshape(batch, rows, width // 4)) for value in values])


class _Links(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, raw: Tensor, limit: float) -> tuple[Tensor, ...]:
        phi, target, q, r = _linked(raw, limit)
        ctx.save_for_backward(phi, q, r)
        ctx.most = math.exp(limit) * (1 - 5e-7)  # just inside what a clamped variance rounds to
        return phi, target, q, r

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor, None]:
        phi, q, r = ctx.saved_tensors
        if torch.is_grad_enabled() or is_transformed() or any(map(is_batched_gradient, grads)):
            inside = (value * ((value < ctx.most) & (value * ctx.most > 1)) for value in (q, r))
            slopes = phi * (_RADIUS - phi) / _RADIUS, 1, *inside
            return torch.cat([grad * slope for grad, slope in zip(grads, slopes, strict=True)], -1), None
        out = phi.new_empty(*phi.shape[:2], 4 * phi.shape[2])
        arrays = [_frames(tensor) for tensor in (phi, q, r, *grads, out)]
        run_parallel(_backward, np.full(len(arrays[0]), out.shape[2]), _RADIUS, ctx.most, *arrays)
        return out, None
