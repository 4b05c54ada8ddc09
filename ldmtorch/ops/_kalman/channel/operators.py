"""The Kalman operators for models whose channels are independent: one per feature, with diagonal transitions.

They share their first ten arguments. All float tensors have one dtype and their whole shapes, perhaps as
expanded views. With `damped`, `coefficients` is phi `[B, T, D, 1]` and `bias` is the target.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ldmtorch._backend.dispatch import define_op, empty_gradients, set_gradient
from ldmtorch._backend.numba.jit import as_array, as_broadcast_array, as_lengths, new_output, run_parallel
from ldmtorch._backend.numba.lanes import lane_sums, lane_work
from ldmtorch.ops._kalman.channel import kernel
from ldmtorch.ops._kalman.damped import damped_transition
from ldmtorch.ops._kalman.inputs import Inputs
from ldmtorch.ops._kalman.plain import filters

_NO_STATE = np.empty((0, 0, 0))


def _run(function: Any, cost: int, inputs: tuple[Tensor, ...], counts: np.ndarray, *rest: Any) -> None:
    work = lane_work(counts, inputs[0].shape[2], cost)
    *framed, initial_mean, initial_variance, mask = inputs
    arrays = *map(as_broadcast_array, framed), as_array(initial_mean), as_array(initial_variance)
    run_parallel(function, work, *arrays, as_broadcast_array(mask), counts, *rest)


@define_op(lambda y, *_: y.new_empty(y.shape[0]))
def channel_log_likelihood(
    y: Tensor, coefficients: Tensor, bias: Tensor, state_variance: Tensor, noise_variance: Tensor,
    initial_mean: Tensor, initial_variance: Tensor, mask: Tensor, lengths: Tensor, damped: bool,
) -> Tensor:  # fmt: skip
    inputs = y, coefficients, bias, state_variance, noise_variance, initial_mean, initial_variance, mask
    counts, sums = as_lengths(lengths, y.shape[1]), lane_sums(y)
    _run(kernel.log_likelihood, 20, inputs, counts, damped, sums.numpy().ravel(), _NO_STATE, _NO_STATE)
    return sums.sum(1).to(y.dtype)


@define_op(empty_gradients(7))
def _channel_log_likelihood_gradient(
    grad: Tensor, y: Tensor, coefficients: Tensor, bias: Tensor, state_variance: Tensor,
    noise_variance: Tensor, initial_mean: Tensor, initial_variance: Tensor, mask: Tensor, lengths: Tensor,
    damped: bool,
) -> list[Tensor]:  # fmt: skip
    inputs = y, coefficients, bias, state_variance, noise_variance, initial_mean, initial_variance, mask
    counts = as_lengths(lengths, y.shape[1])
    outs = [new_output(tensor, counts) for tensor in inputs[:5]]
    outs += [tensor.new_empty(tensor.shape) for tensor in inputs[5:7]]
    arrays = [out.numpy() for out in outs]
    _run(kernel.log_likelihood_gradient, 70, inputs, counts, damped, as_array(grad), *arrays)
    return outs


def _moment_shapes(y: Tensor, initial_mean: Tensor) -> list[tuple[int, ...]]:
    size = initial_mean.shape[1] + 1
    return [(y.shape[0],), (*y.shape, size), (*y.shape, size, size)]


@define_op(lambda y, *rest: [y.new_empty(shape) for shape in _moment_shapes(y, rest[4])])
def channel_moments(
    y: Tensor, coefficients: Tensor, bias: Tensor, state_variance: Tensor, noise_variance: Tensor,
    initial_mean: Tensor, initial_variance: Tensor, mask: Tensor, lengths: Tensor, damped: bool, smooth: bool,
) -> list[Tensor]:  # fmt: skip
    """The log likelihood, the lagged mean and the lagged covariance."""
    inputs = y, coefficients, bias, state_variance, noise_variance, initial_mean, initial_variance, mask
    counts, sums = as_lengths(lengths, y.shape[1]), lane_sums(y)
    mean, covariance = (new_output(y, counts, shape) for shape in _moment_shapes(y, initial_mean)[1:])
    arrays = sums.numpy().ravel(), mean.numpy(), covariance.flatten(3).numpy()
    _run(kernel.moments, 100, inputs, counts, damped, smooth, *arrays)
    return [sums.sum(1).to(y.dtype), mean, covariance]


def _final_shapes(initial_mean: Tensor) -> list[tuple[int, ...]]:
    batch, order, features = initial_mean.shape
    return [(batch, order, features), (batch, 2 * order - 1, features)]


@define_op(lambda *inputs: [inputs[5].new_empty(shape) for shape in _final_shapes(inputs[5])])
def channel_final_state(
    y: Tensor, coefficients: Tensor, bias: Tensor, state_variance: Tensor, noise_variance: Tensor,
    initial_mean: Tensor, initial_variance: Tensor, mask: Tensor, lengths: Tensor, damped: bool,
) -> list[Tensor]:  # fmt: skip
    """The `initial_mean` and `initial_variance` of what follows."""
    inputs = y, coefficients, bias, state_variance, noise_variance, initial_mean, initial_variance, mask
    outs = [initial_mean.new_empty(shape) for shape in _final_shapes(initial_mean)]
    counts, sums = as_lengths(lengths, y.shape[1]), lane_sums(y).numpy().ravel()
    _run(kernel.log_likelihood, 20, inputs, counts, damped, sums, *(out.numpy() for out in outs))
    return outs


def _inputs(y: Tensor, coefficients: Tensor, bias: Tensor, *rest: Any) -> Inputs:
    *noises_and_initial, mask, lengths, damped = rest
    if damped:
        coefficients, bias = damped_transition(coefficients[..., 0], bias, lengths)
    return Inputs._make([y, coefficients, bias, *noises_and_initial, None, mask, lengths])


def plain_log_likelihood(y: Tensor, *rest: Any) -> Tensor:
    return filters.log_likelihood(_inputs(y, *rest), filters.tolerance(y.dtype))


def plain_moments(y: Tensor, *rest: Any) -> list[Tensor]:
    return [*filters.moments(_inputs(y, *rest[:-1]), filters.tolerance(y.dtype), rest[-1])]


def plain_final_state(y: Tensor, *rest: Any) -> list[Tensor]:
    inputs = _inputs(y, *rest)
    _, mean, covariance = filters.final_state(inputs, filters.tolerance(y.dtype))
    rows = [covariance[..., i, j] for i, j in [(0, 0), (1, 1), (0, 1)][: 2 * mean.shape[2] - 1]]
    return [mean.mT, torch.stack(rows, 1)]


set_gradient(channel_log_likelihood, _channel_log_likelihood_gradient, plain_log_likelihood, plain_waits=True)
set_gradient(channel_moments, None, plain_moments, plain_waits=True)
set_gradient(channel_final_state, None, plain_final_state, plain_waits=True)
