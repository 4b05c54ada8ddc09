"""From a network's outputs to a stable filter and its bias.

These are elementwise, and on the CPU they run in plain torch. On a GPU that would be some forty launches for
a layer, so there each is one operator with a Triton twin.
"""

import torch
from torch import Tensor

from ldmtorch._backend.dispatch import define_op, empty_gradients, runs_on_gpu, set_gradient


def levinson(reflections: Tensor) -> Tensor:
    """The filter `[..., K]` that has these reflection coefficients."""
    taps: list[Tensor] = []
    for reflection in reflections.unbind(-1):
        taps = [tap - reflection * mirrored for tap, mirrored in zip(taps, taps[::-1], strict=True)]
        taps.append(reflection)
    return torch.stack(taps, -1) if taps else reflections


def leak(coefficients: Tensor) -> Tensor:
    """`1 - sum(coefficients)`: a bias of `leak * level` makes the recursion settle at `level`."""
    first, *later = coefficients.unbind(-1) or [coefficients.new_zeros(())]
    remainder = 1 - first
    for tap in later:
        remainder = remainder - tap  # in this order the sum is exact for poles near 1
    return remainder


def stable_filter(raw: Tensor, radius: float) -> Tensor:
    """The filter `[..., K]` whose reflection coefficients are `radius * tanh(raw)`."""
    return (_stable_filter if _is_fused(raw) else _plain_filter)(raw, radius)


def settling_bias(coefficients: Tensor, level: Tensor) -> Tensor:
    """The bias `[...]` with which a recursion with `coefficients` `[..., K]` settles at `level`."""
    matches = level.shape == coefficients.shape[:-1] and level.dtype == coefficients.dtype
    return (_settling_bias if matches and _is_fused(coefficients) else _plain_bias)(coefficients, level)


def _is_fused(lags: Tensor) -> bool:
    """A compiler fuses the plain form by itself."""
    return lags.ndim == 4 and lags.shape[3] > 0 and runs_on_gpu(lags) and not torch.compiler.is_compiling()


def _plain_filter(raw: Tensor, radius: float) -> Tensor:
    return levinson(radius * raw.tanh())


def _plain_bias(coefficients: Tensor, level: Tensor) -> Tensor:
    return level * leak(coefficients)


@define_op(lambda raw, radius: raw.new_empty(raw.shape))
def _stable_filter(raw: Tensor, radius: float) -> Tensor:
    return _plain_filter(raw, radius)


@define_op(empty_gradients(1))
def _stable_filter_gradient(grad: Tensor, raw: Tensor, radius: float) -> list[Tensor]:
    """Levinson's steps in reverse. Each leaves the gradient of its reflection in the place of its tap."""
    tanh, out = raw.tanh(), grad.clone(memory_format=torch.contiguous_format)
    reflections = radius * tanh
    for order in range(raw.shape[3] - 1, 0, -1):
        mirrored = out[..., :order].flip(3)
        out[..., order] -= (mirrored * levinson(reflections[..., :order])).sum(3)
        out[..., :order] -= reflections[..., order, None] * mirrored
    return [out.mul_(radius * (1 - tanh * tanh))]


@define_op(lambda coefficients, level: level.new_empty(level.shape))
def _settling_bias(coefficients: Tensor, level: Tensor) -> Tensor:
    return _plain_bias(coefficients, level).contiguous()


@define_op(empty_gradients(2))
def _settling_bias_gradient(grad: Tensor, coefficients: Tensor, level: Tensor) -> list[Tensor]:
    of_taps = (-grad * level)[..., None].expand(coefficients.shape)
    return [of_taps.contiguous(), (grad * leak(coefficients)).contiguous()]


set_gradient(_stable_filter, _stable_filter_gradient, _plain_filter, scans_from=0)
set_gradient(_settling_bias, _settling_bias_gradient, _plain_bias, scans_from=0)
