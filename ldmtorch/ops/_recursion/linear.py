"""Time-varying linear recursions, and the covariances that they give to noise."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ldmtorch._backend.checks import check_lengths, check_tensor, working_dtype
from ldmtorch._backend.dispatch import define_op, empty_gradients, is_compiled, set_gradient
from ldmtorch._backend.numba.jit import as_array, as_broadcast_array, as_lengths, new_output, run_parallel
from ldmtorch._backend.numba.lanes import lane_work
from ldmtorch.ops._recursion import differences, full_kernel, kernel
from ldmtorch.ops._shortcuts import FEW_FRAMES, is_untracked

_RELATIVE_COSTS = {"recursion": 1, "recursion_gradient": 3, "covariance": 4, "covariance_gradient": 10}


def linear_recursion(
    coefficients: Tensor,
    inputs: Tensor,
    lengths: Tensor | None = None,
    *,
    initial: Tensor | None = None,
    full: bool = False,
) -> Tensor:
    """Run `y[t] = inputs[t] + sum_k coefficients[t, ..., k] y[t-1-k]`.

    Args:
        coefficients: `[B, T, D, K]`, or matrices `[B, T, D, D, K]` with `full`.
        inputs: `[B, T, D]`.
        lengths: `[B]`, or None if nothing is padded.
        initial: `[B, K, D]`, the frames before the first, most recent first. Zero by default.
        full: Whether features drive each other.

    Returns:
        `[B, T, D]`, zero in the padding.

    >>> linear_recursion(torch.full((1, 3, 1, 1), 0.5), torch.ones(1, 3, 1)).flatten()
    tensor([1.0000, 1.5000, 1.7500])
    """
    check_tensor("inputs", inputs, "B T D")
    if initial is not None and lengths is None and not full and _is_brief(coefficients, inputs, initial):
        (batch, frames, features), arrays = (
            inputs.shape,
            [as_array(x) for x in (coefficients, inputs, initial)],
        )
        out = np.empty_like(arrays[1])
        kernel.recursion(0, batch * kernel.slabs(features), *arrays, np.full(batch, frames), out)
        return torch.from_numpy(out)
    arguments = _prepare(coefficients, inputs, "initial", initial, lengths, full)
    if coefficients.shape[-1] == 0:
        arguments = _with_one_lag(*arguments)
    return (_linear_recursion if is_compiled(inputs) else differences.recursion)(*arguments)


def recursion_covariance(
    coefficients: Tensor,
    variance: Tensor,
    lengths: Tensor | None = None,
    *,
    initial_variance: Tensor | None = None,
    full: bool = False,
) -> Tensor:
    """The covariances of `linear_recursion` when its inputs are independent from frame to frame.

    Args:
        coefficients: `[B, T, D, K]`, or `[B, T, D, D, K]` with `full`.
        variance: Of the inputs: `[B, T, D]`, or symmetric matrices `[B, T, D, D]` with `full`.
        lengths: `[B]`, or None if nothing is padded.
        initial_variance: `[B, K, D]`, of the independent frames before the first. Zero by default.
        full: Whether features drive each other.

    Returns:
        `[B, T, D, K+1]`, or `[B, T, D, D, K+1]` with `full`. Entry `k` is `Cov(y[t], y[t-k])`.

    >>> recursion_covariance(torch.full((1, 3, 1, 1), 0.5), torch.ones(1, 3, 1))[..., 0].flatten()
    tensor([1.0000, 1.2500, 1.3125])
    """
    check_tensor("variance", variance, "B T D D" if full else "B T D")
    arguments = _prepare(coefficients, variance, "initial_variance", initial_variance, lengths, full)
    order = coefficients.shape[-1]
    if order == 0:
        arguments = _with_one_lag(*arguments)
    if not is_compiled(variance):
        return differences.covariance(*arguments)[..., : order + 1]
    if differences.is_needed(arguments[0], arguments[3]):
        return differences.covariance(*arguments, _recursion_covariance)
    return _recursion_covariance(*arguments)[..., : order + 1]


def _is_brief(coefficients: Tensor, inputs: Tensor, initial: Tensor) -> bool:
    """Whether these are a few frames that the kernel can take as they are."""
    if not is_untracked(inputs, coefficients, initial) or coefficients.ndim != 4:
        return False
    batch, frames, features, order = coefficients.shape
    fits = inputs.shape == (batch, frames, features) and initial.shape == (batch, order, features)
    return (
        fits
        and frames <= FEW_FRAMES
        and coefficients.dtype == inputs.dtype == initial.dtype == working_dtype(inputs)
    )


def _prepare(
    coefficients: Tensor, drive: Tensor, name: str, initial: Tensor | None, lengths: Tensor | None, full: bool
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    batch, frames, features = drive.shape[:3]
    check_tensor(
        "coefficients", coefficients, "B T D D K" if full else "B T D K", B=batch, T=frames, D=features
    )
    if initial is None:
        initial = drive.new_zeros(batch, coefficients.shape[-1], features)
    check_tensor(name, initial, "B K D", B=batch, K=coefficients.shape[-1], D=features)
    dtype = working_dtype(coefficients, drive, initial)
    return coefficients.to(dtype), drive.to(dtype), initial.to(dtype), check_lengths(lengths, drive)


def _with_one_lag(
    coefficients: Tensor, drive: Tensor, initial: Tensor, lengths: Tensor
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    pad = torch.nn.functional.pad
    return pad(coefficients, (0, 1)), drive, pad(initial, (0, 0, 0, 1)), lengths


def _kernel(name: str, coefficients: Tensor, counts: np.ndarray) -> tuple[Any, np.ndarray]:
    """The kernel of that name for these coefficients, and the cost of each of its tasks."""
    cost = _RELATIVE_COSTS[name]
    if coefficients.ndim == 5:
        return getattr(full_kernel, name), counts * (cost * coefficients.shape[2:].numel())
    features, order = coefficients.shape[2:]
    if name.startswith("recursion"):
        return getattr(kernel, name), kernel.slab_work(counts, features, 4 * cost * order)
    return getattr(kernel, name), lane_work(counts, features, 15 * cost * order)


@define_op(lambda coefficients, inputs, initial, lengths: inputs.new_empty(inputs.shape))
def _linear_recursion(coefficients: Tensor, inputs: Tensor, initial: Tensor, lengths: Tensor) -> Tensor:
    counts = as_lengths(lengths, inputs.shape[1])
    out = new_output(inputs, counts)
    arrays = as_broadcast_array(coefficients), as_array(inputs), as_array(initial), counts, out.numpy()
    run_parallel(*_kernel("recursion", coefficients, counts), *arrays)
    return out


def _gradients(
    name: str, grad: Tensor, coefficients: Tensor, drive: Tensor, initial: Tensor, lengths: Tensor
) -> list[Tensor]:
    counts = as_lengths(lengths, drive.shape[1])
    outs = [new_output(coefficients, counts), new_output(drive, counts), initial.new_empty(initial.shape)]
    arrays = [as_array(grad), as_broadcast_array(coefficients), as_array(drive), as_array(initial), counts]
    run_parallel(*_kernel(name, coefficients, counts), *arrays, *(out.numpy() for out in outs))
    return outs


@define_op(empty_gradients(3))
def _linear_recursion_gradient(
    grad: Tensor, coefficients: Tensor, inputs: Tensor, initial: Tensor, lengths: Tensor
) -> list[Tensor]:
    return _gradients("recursion_gradient", grad, coefficients, inputs, initial, lengths)


def _covariance_shape(coefficients: Tensor) -> tuple[int, ...]:
    return (*coefficients.shape[:-1], coefficients.shape[-1] + 1)


@define_op(lambda coefficients, *_: coefficients.new_empty(_covariance_shape(coefficients)))
def _recursion_covariance(coefficients: Tensor, variance: Tensor, initial: Tensor, lengths: Tensor) -> Tensor:
    counts = as_lengths(lengths, variance.shape[1])
    out = new_output(variance, counts, _covariance_shape(coefficients))
    arrays = as_broadcast_array(coefficients), as_array(variance), as_array(initial), counts, out.numpy()
    run_parallel(*_kernel("covariance", coefficients, counts), *arrays)
    return out


@define_op(empty_gradients(3))
def _recursion_covariance_gradient(
    grad: Tensor, coefficients: Tensor, variance: Tensor, initial: Tensor, lengths: Tensor
) -> list[Tensor]:
    return _gradients("covariance_gradient", grad, coefficients, variance, initial, lengths)


set_gradient(_linear_recursion, _linear_recursion_gradient, differences.recursion)
set_gradient(_recursion_covariance, _recursion_covariance_gradient, differences.covariance)
