"""The Kalman operators for models whose channels are coupled, by a loading matrix or a full transition.

They share their first ten arguments. All float tensors have the widest dtype and their whole shapes, perhaps
as expanded views, but a shared loading is `[1, 1, D, n]` and a shared noise variance `[1, 1, D]`.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ldmtorch._backend.block import SEQUENCES
from ldmtorch._backend.dispatch import define_op, empty_gradients, set_gradient
from ldmtorch._backend.jit import as_array, as_broadcast_array, as_lengths, new_output, run_parallel
from ldmtorch.ops._kalman.joint import kernel as joint_kernel
from ldmtorch.ops._kalman.scan import ScanFilter


def _flat(array: np.ndarray) -> np.ndarray:
    return array.reshape(*array.shape[:2], math.prod(array.shape[2:]))


def _states_shape(y: Tensor, coefficients: Tensor) -> tuple[int, ...]:
    groups, chunks = (y.shape[0] + SEQUENCES - 1) // SEQUENCES, y.shape[1] // joint_kernel.CHUNK + 1
    stacked = coefficients.shape[2] * coefficients.shape[-1]
    return groups, chunks, stacked + 1, stacked, SEQUENCES


class _Batch:
    """The arguments of an operator as the kernels take them."""

    def __init__(self, *inputs: Tensor) -> None:
        y, coefficients, bias, variance, noise, mean, spread, loading, mask, lengths = inputs
        self.states_shape, self.counts = _states_shape(y, coefficients), as_lengths(lengths, y.shape[1])
        full = coefficients.ndim == 5
        self.features, self.size = loading.shape[2:]
        self.order, self.columns = coefficients.shape[-1], self.size if full else 1
        framed = y, coefficients.mT if full else coefficients, bias, variance
        masked = np.where(as_broadcast_array(mask), as_broadcast_array(noise), np.inf)
        arrays = *map(as_broadcast_array, framed), masked, as_broadcast_array(loading)
        self.model = tuple(map(_flat, arrays))
        self.initial = tuple(_flat(as_array(part)[:, None]) for part in (mean, spread))
        ranked, spare = np.argsort(-self.counts, kind="stable"), np.full(-len(y) % SEQUENCES, -1)
        self.groups, self.lengths = (
            np.concatenate([values, spare]).reshape(-1, SEQUENCES) for values in (ranked, self.counts[ranked])
        )

    def _run(self, kernel: Any, entries: int, arguments: Callable[[], tuple[Any, ...]]) -> None:
        def run_tasks(first: int, last: int) -> None:
            memory = joint_kernel.allocate(self.features, self.size, self.order, self.columns, entries)
            kernel(first, last, memory, self.model, self.groups, self.lengths, *arguments())

        run_parallel(run_tasks, self.lengths[:, 0] * (500 + self.size**3))

    def forward(self) -> tuple[Tensor, Tensor]:
        """The log likelihood, and the states that `backward` needs."""
        out, states = (
            np.empty((len(self.counts), 1, 1)),
            torch.zeros(self.states_shape, dtype=torch.float64, device="cpu"),
        )
        self._run(joint_kernel.forward, 2, lambda: (self.initial, states.numpy(), out))
        return torch.from_numpy(out.reshape(-1)), states

    def backward(self, kernel: Any, states: Tensor, room: Callable[[], Any], *arguments: Any) -> None:
        """Run `gradient` or `moments`. `room` allocates what one thread needs for it."""

        def of_thread() -> tuple[Any, ...]:
            memory = joint_kernel.allocate_backward(self.features, self.size, self.order)
            return as_array(states), memory, room(), *arguments

        self._run(kernel, joint_kernel.CHUNK + 1, of_thread)


@define_op(lambda y, coefficients, *_: (y.new_empty(y.shape[0]), y.new_empty(_states_shape(y, coefficients))))
def joint_log_likelihood(
    y: Tensor, coefficients: Tensor, bias: Tensor, state_variance: Tensor, noise_variance: Tensor,
    initial_mean: Tensor, initial_variance: Tensor, loading: Tensor, mask: Tensor, lengths: Tensor,
) -> tuple[Tensor, Tensor]:  # fmt: skip
    """The log likelihood, and what its gradient keeps."""
    dynamics, initial = (coefficients, bias, state_variance), (initial_mean, initial_variance)
    return _Batch(y, *dynamics, noise_variance, *initial, loading, mask, lengths).forward()


def log_likelihood(*inputs: Tensor) -> Tensor:
    return joint_log_likelihood(*inputs)[0]


@define_op(empty_gradients(8))
def _joint_log_likelihood_gradient(
    grad: Tensor, y: Tensor, coefficients: Tensor, bias: Tensor, state_variance: Tensor,
    noise_variance: Tensor, initial_mean: Tensor, initial_variance: Tensor, loading: Tensor, mask: Tensor,
    lengths: Tensor, states: Tensor,
) -> list[Tensor]:  # fmt: skip
    dynamics, initial = (coefficients, bias, state_variance), (initial_mean, initial_variance)
    batch, full = (
        _Batch(y, *dynamics, noise_variance, *initial, loading, mask, lengths),
        coefficients.ndim == 5,
    )
    framed = y, coefficients.mT if full else coefficients, bias, state_variance
    outs = [new_output(tensor, batch.counts) for tensor in framed]
    outs += [tensor.new_zeros(len(y), *tensor.shape[1:]) for tensor in (noise_variance, loading.mT)]
    of_initial = [tensor.new_empty(tensor.shape) for tensor in initial]
    arrays = tuple(_flat(out.numpy()) for out in (*outs, *(out[:, None] for out in of_initial)))
    batch.backward(
        joint_kernel.gradient,
        states,
        lambda: joint_kernel.allocate_sums(batch.features, batch.size),
        as_array(grad).reshape(-1, 1, 1),
        arrays,
    )
    of_y, of_coefficients, of_bias, of_variance, of_noise, of_loading = outs
    return [
        of_y,
        of_coefficients.mT.contiguous() if full else of_coefficients,
        of_bias,
        of_variance,
        of_noise.sum_to_size(noise_variance.shape),
        *of_initial,
        of_loading.mT.sum_to_size(loading.shape).contiguous(),
    ]


def _moment_shapes(coefficients: Tensor) -> list[tuple[int, ...]]:
    lead, size, lags = coefficients.shape[:3], coefficients.shape[2], coefficients.shape[-1] + 1
    lagged = (*lead, lags, size, lags) if coefficients.ndim == 5 else (*lead, lags, lags)
    return [(lead[0],), (*lead, lags), lagged, (*lead, size)]


@define_op(lambda y, coefficients, *_: [y.new_empty(shape) for shape in _moment_shapes(coefficients)])
def joint_moments(
    y: Tensor, coefficients: Tensor, bias: Tensor, state_variance: Tensor, noise_variance: Tensor,
    initial_mean: Tensor, initial_variance: Tensor, loading: Tensor, mask: Tensor, lengths: Tensor,
    smooth: bool,
) -> list[Tensor]:  # fmt: skip
    """The log likelihood, the lagged mean, the lagged covariance and the covariance.

    Without `smooth`, only their entries for lag 0 are meaningful.
    """
    dynamics, initial = (coefficients, bias, state_variance), (initial_mean, initial_variance)
    batch = _Batch(y, *dynamics, noise_variance, *initial, loading, mask, lengths)
    outs = [new_output(y, batch.counts, shape) for shape in _moment_shapes(coefficients)[1:]]
    value, states = batch.forward()
    batch.backward(
        joint_kernel.moments,
        states,
        lambda: joint_kernel.allocate_moments(batch.size, batch.order, batch.columns),
        smooth,
        tuple(_flat(out.numpy()) for out in outs),
    )
    return [value, *outs]


def plain_log_likelihood(*inputs: Tensor) -> Tensor:
    return ScanFilter(*inputs).log_likelihood()


def plain_moments(*inputs: Any) -> list[Tensor]:
    model = ScanFilter(*inputs[:-1])
    log_likelihood, mean, covariance = model.moments(inputs[-1])
    lags = (mean.shape[-1] // model.size, model.size)
    mean = mean[:, :, 0].unflatten(2, lags).transpose(2, 3)
    covariance = covariance[:, :, 0].unflatten(3, lags).unflatten(2, lags).permute(0, 1, 3, 2, 5, 4)
    lagged = covariance if model.is_full else covariance.diagonal(dim1=2, dim2=4).movedim(-1, 2)
    return [log_likelihood, mean, lagged, covariance[:, :, :, 0, :, 0]]


set_gradient(joint_log_likelihood, _joint_log_likelihood_gradient, plain_log_likelihood, keeps=True)
set_gradient(joint_moments, None, plain_moments)
