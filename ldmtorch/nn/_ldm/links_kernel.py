"""The four links of a critically damped layer that follows a network, in float32 on the CPU.

    phi = radius sigmoid(raw[0]),  target = raw[1],  q = exp(clamp(raw[2])),  r = exp(clamp(raw[3]))

They are one pass in each direction, where plain torch takes a dozen.
Layout: `raw` is [B, T, 4 D], and a value or its gradient [B, T, D].
"""

from typing import Any

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ldmtorch._backend.dispatch import define_op, runs_on_cpu, set_gradient
from ldmtorch._backend.numba.jit import as_array, inline, kernel, run_parallel
from ldmtorch._backend.numba.simd import LANES, exceeds, load, splat, store, where
from ldmtorch._backend.torch_private import is_traced
from ldmtorch.nn._layer.links import MAX_RADIUS, Pole, Positive

_LITTLE_WORK = 10_000  # numbers, for which weighing up threads takes longer than the kernel
_SATURATED = 40.0  # from here on, the sigmoid is 0 or 1 to within 1e-17


def applies(tensor: Tensor) -> bool:
    """Whether the kernel takes this tensor. A compiler fuses the links by itself."""
    if is_traced():
        return False
    return type(tensor) is Tensor and tensor.dtype == torch.float32 and runs_on_cpu(tensor)


def damped_links(raw: Tensor, limit: float) -> list[Tensor]:
    """`phi`, `target`, `state_variance` and `noise_variance` `[B, N, D]`, from `raw` `[B, N, 4 D]`."""
    return (_damped_links if raw.requires_grad else _linked)(raw, limit)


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
def _variance_slope(x: Any, limit: float) -> Any:
    return where(exceeds(splat(limit * limit), x * x), _exp(x, limit), 0.0)


@kernel
def _backward(
    first: int, last: int, raw: ndarray, radius: float, limit: float, of_phi: ndarray, of_target: ndarray,
    of_q: ndarray, of_r: ndarray, out: ndarray,
) -> None:  # fmt: skip
    D = of_phi.shape[1]
    for t in range(first, last):
        for d in range(0, D, LANES):
            at, at_q, at_r, count = (t, d), (t, 2 * D + d), (t, 3 * D + d), min(LANES, D - d)
            share = 1.0 / (1.0 + _exp(-load(raw, at, count), _SATURATED))
            store(out, at, count, load(of_phi, at, count) * (radius * share * (1.0 - share)))
            store(out, (t, D + d), count, load(of_target, at, count))
            store(out, at_q, count, load(of_q, at, count) * _variance_slope(load(raw, at_q, count), limit))
            store(out, at_r, count, load(of_r, at, count) * _variance_slope(load(raw, at_r, count), limit))


def _frames(tensor: Tensor) -> ndarray:
    return as_array(tensor).reshape(-1, tensor.shape[2])


def _linked(raw: Tensor, limit: float) -> list[Tensor]:
    numbers, (batch, rows, width) = _frames(raw), raw.shape
    values = [np.empty((len(numbers), width // 4), np.float32) for _ in range(4)]
    if raw.numel() < _LITTLE_WORK:
        _forward(0, len(numbers), numbers, MAX_RADIUS, limit, *values)
    else:
        run_parallel(_forward, np.full(len(numbers), width), numbers, MAX_RADIUS, limit, *values)
    return [torch.from_numpy(value.reshape(batch, rows, width // 4)) for value in values]


def _plain_links(raw: Tensor, limit: float) -> list[Tensor]:
    phi, target, *variances = raw.chunk(4, -1)
    return [Pole()(phi), target.clone(), *map(Positive(limit), variances)]


@define_op(lambda raw, limit: [raw.new_empty(*raw.shape[:2], raw.shape[2] // 4) for _ in range(4)])
def _damped_links(raw: Tensor, limit: float) -> list[Tensor]:
    return _linked(raw, limit)


def _links_gradient(grads: list[Tensor], raw: Tensor, limit: float) -> list[Tensor]:
    numbers, out = _frames(raw), raw.new_empty(raw.shape)
    arrays = *map(_frames, grads), _frames(out)
    run_parallel(_backward, np.full(len(numbers), raw.shape[2]), numbers, MAX_RADIUS, limit, *arrays)
    return [out]


set_gradient(_damped_links, _links_gradient, _plain_links)
