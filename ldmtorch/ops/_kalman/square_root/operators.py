"""The square-root filter on tensors: for its own results, and for the coordinates that `refined` works in."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ldmtorch._backend.dispatch import define_op
from ldmtorch._backend.numba.jit import as_array, as_broadcast_array, as_lengths, new_output, run_parallel
from ldmtorch._backend.numba.simd import LANES
from ldmtorch.ops._kalman.inputs import Inputs, Stacked, stack
from ldmtorch.ops._kalman.square_root import kernel

_MANY_SEQUENCES, _MANY_FRAMES = 8, 64  # From these on, sharing covariances beats four sequences in the lanes.


def _run(model: Stacked, is_shared: bool, out: kernel.Results, width: int, kept: kernel.Coordinates) -> None:
    batch, frames, features = model.y.shape
    size, stacked = model.top.shape[2:]
    lengths = as_lengths(model.lengths, frames)
    noise = np.where(as_broadcast_array(model.mask), as_broadcast_array(model.noise_variance), np.inf)
    arrays = (*map(as_broadcast_array, (model.top, model.state_covariance, model.loading)), noise)
    repeats = np.full(frames, is_shared)
    if is_shared:
        for array in arrays:
            if array.shape[1] > 1:
                repeats[1:] &= (array[0, 1:] == array[0, :-1]).reshape(frames - 1, -1).all(1)
        step = LANES * -(-batch // (LANES * torch.get_num_threads()))
        tasks = np.array([(0, b, min(b + step, batch), lengths.max()) for b in range(0, batch, step)])
    else:
        tasks = np.stack([np.arange(batch), np.arange(batch), np.arange(batch) + 1, lengths], 1)
    bias, initial = as_broadcast_array(model.bias), as_array(model.initial_covariance)
    data = as_array(model.y.flatten(1)), bias.reshape(len(bias), bias.shape[1] * size), lengths

    def run_tasks(first: int, last: int) -> None:
        memory = kernel.allocate(features, size, stacked, frames)
        kernel.run(first, last, memory, tasks, arrays, repeats, initial, *data, out, width, kept)

    each_frame = (features + stacked) * stacked * (stacked + (tasks[:, 2] - tasks[:, 1]) // 2)
    if batch:
        run_parallel(run_tasks, tasks[:, 3] * each_frame)


def _compact(tensor: Any) -> Any:
    """The tensor with its expanded batch and time axes shrunk to size 1."""
    return torch.from_numpy(as_broadcast_array(tensor))


def shares_covariances(inputs: Inputs) -> bool:
    """Whether all sequences have the same covariances, and computing those once is the quicker way."""
    batch, frames = inputs.y.shape[:2]
    framed: list[Any] = [inputs.coefficients, inputs.state_variance, inputs.noise_variance, inputs.loading]
    framed.append(inputs.mask)
    is_constant = all(part.shape[1] == 1 or part.stride(1) == 0 for part in framed)
    if not batch or not frames or (batch < _MANY_SEQUENCES and not (is_constant and frames >= _MANY_FRAMES)):
        return False
    lengths = as_lengths(inputs.lengths, frames)
    start = inputs.initial_variance[:, None]
    return all(_is_common(part, lengths) for part in framed) and _is_common(start, np.ones_like(lengths))


def _is_common(part: Tensor, lengths: np.ndarray) -> bool:
    """Whether each sequence of `part` `[B or 1, T or 1, ...]` is the start of the longest, padding aside."""
    if len(part) == 1 or part.stride(0) == 0:
        return True
    array, longest = part.detach().numpy(), lengths.argmax()
    if (
        lengths[longest - 1] and (array[longest - 1, 0] != array[longest, 0]).any()
    ):  # The usual, quick answer.
        return False
    is_same = (array == array[longest]).reshape(*array.shape[:2], -1).all(2)
    return bool((is_same | (np.arange(array.shape[1]) >= lengths[:, None])).all())


def square_root_filter(inputs: Inputs, *, is_shared: bool, framed: bool) -> list[Tensor]:
    """The results of `joint_filter`. With `is_shared`, the covariances are those of the longest."""
    names = "coefficients", "state_variance", "noise_variance", "loading", "mask"
    longest = int(inputs.lengths.argmax()) if is_shared else 0
    source = inputs.pick(slice(longest, longest + 1)) if is_shared else inputs
    model = stack(inputs._replace(**{name: _compact(getattr(source, name)) for name in names}))
    (batch, frames), size = inputs.y.shape[:2], inputs.bias.shape[2]
    shape, lengths = (batch, frames if framed else 0, size), as_lengths(inputs.lengths, frames)
    means, variances = (new_output(inputs.y, lengths, shape) for _ in range(2))
    state, covariance = (
        part.detach().clone(memory_format=torch.contiguous_format)
        for part in (model.initial_mean, model.initial_covariance)
    )
    value = inputs.y.new_zeros(batch)
    results = value, state, covariance[: 0 if framed else None], means.flatten(1), variances.flatten(1)
    nothing = kernel.Coordinates(*(np.empty((0,) * axes) for axes in (4, 3, 4, 4, 3)))
    _run(model, is_shared, kernel.Results(*(part.numpy() for part in results)), size * framed, nothing)
    return [value, means, variances] if framed else [value, state.view(inputs.initial_mean.shape), covariance]


def _coordinate_shapes(y: Tensor, top: Tensor) -> list[tuple[int, ...]]:
    (batch, frames, features), stacked = y.shape, top.shape[3]
    states = batch, frames + 1, stacked
    innovations = [(batch, frames, features, stacked), (batch, frames, features)]
    return [*innovations, (*states, stacked), (*states, stacked), states, (batch, frames, stacked)]


@define_op(lambda y, top, *_: [y.new_empty(shape) for shape in _coordinate_shapes(y, top)])
def kalman_coordinates(
    y: Tensor, top: Tensor, bias: Tensor, state_covariance: Tensor, noise_variance: Tensor,
    initial_mean: Tensor, initial_covariance: Tensor, loading: Tensor, mask: Tensor, lengths: Tensor,
) -> list[Tensor]:  # fmt: skip
    """The fields of `Coordinates`, and the filtered means `[N, T, m]`, of a `Stacked`. It has no gradient."""
    floats = y, top, bias, state_covariance, noise_variance, initial_mean, initial_covariance, loading
    model = Stacked._make([*(part.double() for part in floats), mask, lengths])
    *kept, means = (np.zeros(shape) for shape in _coordinate_shapes(y, top))
    coordinates = kernel.Coordinates(*kept)
    coordinates.spreads[:] = 1
    flat = means.reshape(len(y), y.shape[1] * top.shape[3])
    state = as_array(model.initial_mean).copy()
    out = kernel.Results(np.zeros(len(y)), state, np.empty((0, 0, 0)), flat, np.empty((0, 0)))
    _run(model, False, out, top.shape[3], coordinates)
    return [torch.from_numpy(array).to(y.dtype) for array in (*coordinates, means)]


@torch.library.register_vmap(kalman_coordinates)
def _for_each(info: Any, axes: tuple[int | None, ...], *parts: Tensor) -> tuple[list[Tensor], list[int]]:
    count = info.batch_size
    moved = [
        part.expand(count, *part.shape) if axis is None else part.movedim(axis, 0)
        for part, axis in zip(parts, axes, strict=True)
    ]
    batch = moved[0].shape[1]
    results = kalman_coordinates(
        *(part.expand(count, batch, *part.shape[2:]).flatten(0, 1) for part in moved)
    )
    return [result.unflatten(0, (count, batch)) for result in results], [0] * len(results)
