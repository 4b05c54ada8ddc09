"""The Kalman operators for models whose channels are coupled, by a loading matrix or a full transition.

They share their first ten arguments. All float tensors have the widest dtype and their whole shapes, perhaps
as expanded views, but a shared loading is `[1, 1, D, n]`.
"""

from itertools import pairwise
from typing import Any

import numpy as np
from torch import Tensor

from ldmtorch.ops import _joint_kernel
from ldmtorch.ops._dispatch import define_op, empty_gradients, set_gradient
from ldmtorch.ops._jit import as_array, as_broadcast_array, as_lengths, new_output, run_parallel
from ldmtorch.ops._kalman_scan import ScanFilter

# Short sequences go through the two passes in groups of about this many frames, which stay in the cache.
_GROUP_FRAMES = 256


def _with_columns(coefficients: Tensor) -> Tensor:
    return coefficients if coefficients.ndim == 5 else coefficients.unsqueeze(3)


def _run(inputs: tuple[Tensor, ...], counts: np.ndarray, backward: Any = None, *arguments: Any) -> Tensor:
    """Filter each sequence, pass its record to any kernel `backward`, and return the log likelihood."""
    y, coefficients, *framed, initial_mean, initial_variance, loading, mask = inputs
    model = tuple(map(as_broadcast_array, (y, _with_columns(coefficients), *framed, loading, mask)))
    out, (features, size) = y.new_empty(y.shape[0]), loading.shape[2:]
    forward_arguments = model, counts, as_array(initial_mean), as_array(initial_variance), out.numpy()

    def run_tasks(first: int, last: int) -> None:
        if backward is None:
            _joint_kernel.forward(first, last, _joint_kernel.allocate(features, size, 2), *forward_arguments)
            return
        entries = counts[first:last] + 1
        memory = _joint_kernel.allocate(features, size, _GROUP_FRAMES + entries.max(initial=0))
        groups = (np.cumsum(entries) - entries) // _GROUP_FRAMES
        starts = first + np.flatnonzero(np.diff(groups, prepend=-1))
        for start, stop in pairwise([*starts.tolist(), last]):
            _joint_kernel.forward(start, stop, memory, *forward_arguments)
            backward(start, stop, memory, model, counts, *arguments)

    run_parallel(run_tasks, counts * (300 + size**3))
    return out


@define_op(lambda y, *_: y.new_empty(y.shape[0]))
def joint_log_likelihood(
    y: Tensor, coefficients: Tensor, bias: Tensor, state_variance: Tensor, noise_variance: Tensor,
    initial_mean: Tensor, initial_variance: Tensor, loading: Tensor, mask: Tensor, lengths: Tensor,
) -> Tensor:  # fmt: skip
    inputs = (
        y,
        coefficients,
        bias,
        state_variance,
        noise_variance,
        initial_mean,
        initial_variance,
        loading,
        mask,
    )
    return _run(inputs, as_lengths(lengths, y.shape[1]))


@define_op(empty_gradients(8))
def _joint_log_likelihood_gradient(
    grad: Tensor, y: Tensor, coefficients: Tensor, bias: Tensor, state_variance: Tensor,
    noise_variance: Tensor, initial_mean: Tensor, initial_variance: Tensor, loading: Tensor, mask: Tensor,
    lengths: Tensor,
) -> list[Tensor]:  # fmt: skip
    inputs = (
        y,
        coefficients,
        bias,
        state_variance,
        noise_variance,
        initial_mean,
        initial_variance,
        loading,
        mask,
    )
    counts = as_lengths(lengths, y.shape[1])
    outs = [new_output(tensor, counts) for tensor in inputs[:5]]
    outs += [tensor.new_empty(tensor.shape) for tensor in inputs[5:7]]
    of_loading = loading.new_zeros(y.shape[0], *loading.shape[1:])
    arrays = tuple(out.numpy() for out in (outs[0], _with_columns(outs[1]), *outs[2:], of_loading))
    _run(inputs, counts, _joint_kernel.gradient, as_array(grad), arrays)
    return [*outs, of_loading.sum_to_size(loading.shape)]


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
    inputs = (
        y,
        coefficients,
        bias,
        state_variance,
        noise_variance,
        initial_mean,
        initial_variance,
        loading,
        mask,
    )
    counts, shapes = as_lengths(lengths, y.shape[1]), _moment_shapes(coefficients)
    outs = [new_output(y, counts, shape) if smooth else y.new_zeros(shape) for shape in shapes[1:]]
    lagged = outs[1] if coefficients.ndim == 5 else outs[1].unsqueeze(4)
    arrays = tuple(out.numpy() for out in (outs[0], lagged, outs[2]))
    return [_run(inputs, counts, _joint_kernel.moments, smooth, arrays), *outs]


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


set_gradient(joint_log_likelihood, _joint_log_likelihood_gradient, plain_log_likelihood)
set_gradient(joint_moments, None, plain_moments)
