"""The CPU's shortcuts for a critically damped layer whose four parameters all follow a network, in float32.

Its links are one pass in each direction, where plain torch takes a dozen. Its likelihood finds the gradient
in the same pass as the value, where the general operator would run the filter again.
"""

import numpy as np
import torch
from torch import Tensor

from ldmtorch._backend.checks import check_lengths
from ldmtorch._backend.dispatch import define_op, runs_on_cpu, set_gradient
from ldmtorch._backend.numba.jit import as_array, as_lengths, run_parallel
from ldmtorch._backend.numba.lanes import lane_sums, lane_work
from ldmtorch.distributions import LinearDynamical
from ldmtorch.nn._layer.links import MAX_RADIUS, Pole, Positive
from ldmtorch.nn._ldm import fused_kernel

_LITTLE_WORK = 10_000  # numbers, for which weighing up threads takes longer than the kernel


def applies(tensor: Tensor) -> bool:
    """Whether the shortcuts take this tensor. A compiler fuses the links by itself."""
    if torch.compiler.is_compiling() or torch._C._len_torch_dispatch_stack() or torch._C._is_tracing():
        return False
    return type(tensor) is Tensor and tensor.dtype == torch.float32 and runs_on_cpu(tensor)


def damped_links(raw: Tensor, limit: float) -> list[Tensor]:
    """`phi`, `target`, `state_variance` and `noise_variance` `[B, N, D]`, from `raw` `[B, N, 4 D]`."""
    return (_damped_links if raw.requires_grad else _linked)(raw, limit)


def log_prob(values: tuple[Tensor, ...], lengths: Tensor | None, y: Tensor) -> Tensor | None:
    """`[B]`, from those four `values` `[B, T, D]`. None if no gradient is wanted or `y` does not suit."""
    if not (torch.is_grad_enabled() and any(value.requires_grad for value in values) and applies(y)):
        return None
    return _damped_log_likelihood(*values, y, check_lengths(lengths, y), y.requires_grad)[0]


def _frames(tensor: Tensor) -> np.ndarray:
    return as_array(tensor).reshape(-1, tensor.shape[2])


def _linked(raw: Tensor, limit: float) -> list[Tensor]:
    numbers, (batch, rows, width) = _frames(raw), raw.shape
    values = [np.empty((len(numbers), width // 4), np.float32) for _ in range(4)]
    if raw.numel() < _LITTLE_WORK:
        fused_kernel.links(0, len(numbers), numbers, MAX_RADIUS, limit, *values)
    else:
        run_parallel(fused_kernel.links, np.full(len(numbers), width), numbers, MAX_RADIUS, limit, *values)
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
    run_parallel(
        fused_kernel.links_gradient, np.full(len(numbers), raw.shape[2]), numbers, MAX_RADIUS, limit, *arrays
    )
    return [out]


def _empty_results(*arguments: Tensor) -> tuple[Tensor, Tensor]:
    *_, y, _, with_y = arguments
    return y.new_empty(y.shape[0]), y.new_empty(y.shape[0], 5 if with_y else 4, *y.shape[1:])


@define_op(_empty_results)
def _damped_log_likelihood(
    phi: Tensor, target: Tensor, state_variance: Tensor, noise_variance: Tensor, y: Tensor, lengths: Tensor,
    with_y: bool,
) -> tuple[Tensor, Tensor]:  # fmt: skip
    """The log likelihood, and its gradients `[B, 4 or 5, T, D]`."""
    counts, sums = as_lengths(lengths, y.shape[1]), lane_sums(y)
    slopes = y.new_empty(y.shape[0], 5 if with_y else 4, *y.shape[1:])
    for sequence, count in zip(slopes.numpy(), counts, strict=True):
        sequence[:, count:] = 0
    arrays = *map(as_array, (phi, target, state_variance, noise_variance, y)), counts
    work = lane_work(counts, y.shape[2], 60)
    run_parallel(
        fused_kernel.log_likelihood_and_gradient, work, *arrays, sums.numpy().ravel(), slopes.numpy()
    )
    return sums.sum(1).to(y.dtype), slopes


def _scaled_slopes(grad: Tensor, *inputs: Tensor) -> list[Tensor]:
    return [slope * grad[:, None, None] for slope in inputs[-1].unbind(1)]


def _plain_log_likelihood(*arguments: Tensor) -> Tensor:
    phi, target, state_variance, noise_variance, y, lengths, _ = arguments
    model = LinearDynamical.critically_damped(
        phi, target, state_variance, noise_variance, None, lengths, validate_args=False
    )
    return model.log_prob(y)


set_gradient(_damped_links, _links_gradient, _plain_links)
set_gradient(_damped_log_likelihood, _scaled_slopes, _plain_log_likelihood, keeps=True)
