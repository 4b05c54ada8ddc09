"""Many sequences with the same covariances: the filter runs on one, and only the means on the rest.

    mean = A mean + c,    and for each observed feature:    mean += gain (y - C mean)

A task is a vector of sequences, one in each lane. Their arrays have the frames side by side, as `[B, T
size]`.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ldmtorch._backend.numba.jit import as_array, as_broadcast_array, as_lengths, kernel, run_parallel
from ldmtorch._backend.numba.simd import LANES, as_vectors, exceeds, gather, load, scatter, splat, where
from ldmtorch.ops._kalman.joint.batch import Batch
from ldmtorch.ops._kalman.joint.factored import kernel as factored
from ldmtorch.ops._kalman.joint.passes import kept_shape
from ldmtorch.ops._kalman.model import Answer, Inputs, Request


class Frames(NamedTuple):
    """What the sequences share. Each array has a row for every frame, or one for all."""

    taps: ndarray
    a: ndarray  # [T, coefficients + 2]
    loading: ndarray  # [T, D, n]
    gains: ndarray  # [T, D, m]
    precisions: ndarray  # [T, D], and zero where a feature is missing


@kernel
def _follow(
    first: int, last: int, shared: Frames, y: ndarray, bias: ndarray, lengths: ndarray, state: ndarray,
    squares: ndarray, means: ndarray,
) -> None:  # fmt: skip
    """`state` `[B, m]` is the initial mean. `squares` `[B, 1]` gets the innovations'."""
    taps, gains, (features, size), stacked = (
        shared.taps,
        shared.gains,
        shared.loading.shape[1:],
        state.shape[1],
    )
    old, new = as_vectors(np.empty((stacked, LANES))), as_vectors(np.empty((stacked, LANES)))
    for task in range(first, last):
        b, count = task * LANES, min(LANES, len(y) - task * LANES)
        ends, cost = load(lengths, (b,), count), splat(0.0)
        for i in range(stacked):
            old[i] = gather(state, (b, i), count)
        for t in range(len(gains)):
            is_running, at = exceeds(ends, t), t * size if bias.shape[1] > size else 0
            of_a, of_loading = min(t, len(shared.a) - 1), min(t, len(shared.loading) - 1)
            for i in range(size):
                new[i] = gather(bias, (b, at + i), count) if len(bias) > 1 else splat(bias[0, at + i])
            for i in range(size, stacked):
                new[i] = splat(0.0)
            for tap in range(len(taps)):
                new[taps[tap, 0]] += shared.a[of_a, taps[tap, 2]] * old[taps[tap, 1]]
            for d in range(features):
                if shared.precisions[t, d] != 0:
                    innovation = gather(y, (b, t * features + d), count)
                    for i in range(size):
                        innovation -= shared.loading[of_loading, d, i] * new[i]
                    cost += where(is_running, shared.precisions[t, d] * innovation * innovation, 0.0)
                    for i in range(stacked):
                        new[i] += gains[t, d, i] * innovation
            for i in range(stacked):
                old[i] = where(is_running, new[i], old[i])
            for i in range(size if means.shape[1] else 0):
                scatter(means, (b, t * size + i), count, where(is_running, new[i], 0.0))
        scatter(squares, (b, 0), count, cost)


def shares_covariances(inputs: Inputs) -> bool:
    """Whether each sequence has the covariances of the start of the longest."""
    lengths = as_lengths(inputs.lengths, inputs.y.shape[1])
    framed = inputs.coefficients, inputs.state_variance, inputs.noise_variance, inputs.loading, inputs.mask
    start = inputs.initial_variance[:, None]
    return all(_is_common(part, lengths) for part in framed) and _is_common(start, np.ones_like(lengths))


def _is_common(part: Tensor | None, lengths: ndarray) -> bool:
    """Whether each sequence of `part` `[B or 1, T or 1, ...]` is the start of the longest, padding aside."""
    if part is None or len(part) == 1 or part.stride(0) == 0:
        return True
    array, longest = part.detach().numpy(), lengths.argmax()
    if lengths[longest - 1] and (array[longest - 1, 0] != array[longest, 0]).any():  # the usual, quick answer
        return False
    is_same = (array == array[longest]).reshape(*array.shape[:2], -1).all(2)
    return bool((is_same | (np.arange(array.shape[1]) >= lengths[:, None])).all())


def answer(inputs: Inputs, request: Request) -> Answer:
    """For `NEVER` or `PRESENT`."""
    (batch, frames, features), size, index = (
        inputs.y.shape,
        inputs.bias.shape[2],
        int(inputs.lengths.argmax()),
    )
    parts = (part[index : index + 1] if torch.is_tensor(part) and len(part) > 1 else part for part in inputs)
    longest, shapes = Inputs._make(parts), request.shapes(inputs)
    # Two blocks of one size are just what makes glibc give the memory back, and fault it in again, each call.
    room = np.split(np.empty(math.prod(shapes[1]) + math.prod(shapes[2])), [math.prod(shapes[1])])
    means, variances = map(np.reshape, room, shapes[1:])
    one, lengths = Batch(longest, request), as_array(inputs.lengths)
    stacked, count = one.stacked, lengths[index]
    gains, scores, spreads = (
        one.framed(features * stacked),
        one.framed(2 * features),
        one.framed(shapes[2][2]),
    )
    options = {"may_reduce": 0, "most_growth": 0}
    one.run(factored.forward, None, kept_gains=gains, kept_scores=scores, spreads=spreads, **options)

    seen = as_array(longest.mask)[0, :count]
    precisions = np.where(seen, scores[0, :count, features:], 0.0)
    with np.errstate(all="ignore"):  # An observation with no density gives a result that is not finite.
        constants = np.log(2 * np.pi / precisions, where=seen, out=np.zeros(seen.shape)).sum(1)
    shared = Frames(
        one.arrays["taps"],
        np.pad(one.arrays["coefficients"][0], [(0, 0), (0, 2)]),
        one.arrays["loading"].reshape(-1, features, size),
        gains[0, :count].reshape(count, features, stacked),
        precisions,
    )
    shared.a[:, -2] = 1
    means[:, count:], variances[:], squares = 0, spreads[..., None], np.empty((batch, 1))
    bias, state = as_broadcast_array(inputs.bias), as_array(inputs.initial_mean.flatten(1))
    data = (
        as_array(inputs.y.flatten(1)),
        bias.reshape(len(bias), -1),
        lengths,
        state,
        squares,
        means.reshape(batch, -1),
    )
    run_parallel(_follow, np.full(-(-batch // LANES), count * 4 * features * stacked), shared, *data)

    terms = -0.5 * (squares + np.append(0, constants.cumsum())[lengths, None])
    if lengths.min() < count:
        variances[np.arange(frames) >= lengths[:, None]] = 0
    found = terms, means, variances, np.zeros(kept_shape(inputs, request))
    return Answer._make(map(torch.from_numpy, found))
