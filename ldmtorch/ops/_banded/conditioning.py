"""A trajectory model, given some of its values or none, as an autoregression.

The frames are eliminated from the last. When row t of the precision has become (P[t, t], b), with b[k] for
frame t-k, and its right-hand side r, that frame given the earlier ones has

    unobserved:  q = 1 / P[t, t],  a = -q b,  c = q r
    observed:    q = 0,            a = 0,     c = y

It then takes c b off the earlier right-hand sides, and adds a b' to the earlier rows.
"""

from typing import Any

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ldmtorch._backend.checks import check_lengths, check_tensor, fill_padding, working_dtype
from ldmtorch._backend.dispatch import define_op, empty_gradients, is_compiled, set_gradient
from ldmtorch._backend.numba.jit import (
    as_array,
    as_broadcast_array,
    as_lengths,
    kernel,
    new_output,
    subroutine,
)
from ldmtorch._backend.numba.lanes import lane_task
from ldmtorch._backend.numba.simd import LANES, as_vectors, gather, load, scatter, splat, store, where
from ldmtorch._backend.scan import shift
from ldmtorch._windows import Windows, check_trajectory
from ldmtorch.ops._banded import trajectory
from ldmtorch.ops._banded.cholesky import cholesky_unchecked
from ldmtorch.ops._banded.trajectory_kernel import accumulate, apply_window, is_valid
from ldmtorch.ops._recursion.conditioning import Recursion, check_entry_mask, plain_conditioned
from ldmtorch.ops._recursion.conditioning_kernel import Steps


def condition_trajectory(
    means: Tensor,
    variances: Tensor,
    y: Tensor,
    mask: Tensor,
    windows: Windows | None = None,
    lengths: Tensor | None = None,
) -> Recursion:
    """The autoregression that the Gaussian of `mlpg` becomes once some of its values, or none, are known.

    Args:
        means, variances, windows, lengths: As for `mlpg`.
        y: `[B, T, D]`. Where `mask` is False it may hold anything.
        mask: Bool `[B, T, D]`, True where `y` is observed.

    Returns:
        A `Recursion` with the bias `y`, and no coefficients or variance, where `y` is observed.

    >>> ones, y = torch.ones(1, 2, 2, 1), torch.tensor([0.0, 8.0]).reshape(1, 2, 1)
    >>> found = condition_trajectory(0 * ones, ones, y, y > 0, [[1], [-1, 1, 0]])
    >>> found.bias.flatten(), found.variance.flatten()
    (tensor([4., 8.]), tensor([0.5000, 0.0000]))
    """
    windows = check_trajectory(means, variances, windows)
    check_tensor("y", y, "B T D", B=means.shape[0], T=means.shape[1], D=means.shape[3])
    dtype = working_dtype(means, variances, y)
    tensors = trajectory.cast(means, dtype), trajectory.cast(variances, dtype), y.to(dtype)
    layout = check_entry_mask(mask, y), check_lengths(lengths, means), trajectory.flatten(windows)
    return Recursion(*(_conditioned_trajectory if is_compiled(y) else _plain)(*tensors, *layout))


def _plain(
    means: Tensor, variances: Tensor, y: Tensor, mask: Tensor, lengths: Tensor, joined: list[float]
) -> list[Tensor]:
    """A factorisation from the last frame, `precision = U U'`, has in U' each frame given its past."""
    windows = trajectory.unflatten(joined, means)
    band = trajectory.precision_and_weights(variances, windows, lengths)[0]
    lags = torch.stack([shift(lag, -k) for k, lag in enumerate(band.unbind(-1))], -1)
    # Reversed, the padding comes first. It becomes the identity.
    lags = torch.cat([fill_padding(lags[..., :1], lengths, 1.0), lags[..., 1:]], -1)
    upper = cholesky_unchecked(lags.flip(1), check_lengths(None, y)).flip(1)
    rows = torch.stack([shift(lag, k) for k, lag in enumerate(upper.unbind(-1))], -1)
    coefficients = -rows[..., 1:] / rows[..., :1]
    bias = mean = trajectory.mlpg(means.to(band.dtype), variances, windows, lengths)
    for k, tap in enumerate(coefficients.unbind(-1), start=1):
        bias = bias - tap * shift(mean, k)
    found = plain_conditioned(coefficients, bias, rows[..., 0].pow(-2), y, mask, lengths)
    return [part.to(y.dtype) for part in found]


@subroutine
def _eliminate(y: ndarray, mask: ndarray, at: Any, length: int, band: Any, rhs: Any) -> None:
    """`band[t]` becomes (q, b), and `rhs[t]` becomes c."""
    b, d, count = at
    for t in range(length - 1, -1, -1):
        observed, reach = load(mask, (b, t, d), count), min(band.shape[1] - 1, t)
        band[t, 0] = q = where(observed, 0.0, 1.0 / band[t, 0])
        rhs[t] = c = where(observed, load(y, (b, t, d), count), q * rhs[t])
        for k in range(1, reach + 1):
            a = -q * band[t, k]
            rhs[t - k] -= c * band[t, k]
            for j in range(k, reach + 1):
                band[t - k, j - k] += a * band[t, j]


@kernel
def _condition(
    first: int, last: int, m: ndarray, v: ndarray, windows: Any, size: int, lengths: ndarray, y: ndarray,
    mask: ndarray, out: Steps,
) -> None:  # fmt: skip
    frames = out.c.shape[1]
    band, rhs = as_vectors(np.empty((frames, size, LANES))), as_vectors(np.empty((frames, LANES)))
    for task in range(first, last):
        b, d, count = lane_task(task, m.shape[3])
        accumulate(m, v, windows, (b, d, count), lengths[b], band, rhs)
        _eliminate(y, mask, (b, d, count), lengths[b], band, rhs)
        for t in range(lengths[b]):
            store(out.c, (b, t, d), count, rhs[t])
            store(out.q, (b, t, d), count, band[t, 0])
            for k in range(1, size):
                scatter(out.a, (b, t, d, k - 1), count, -band[t, 0] * band[t, k])


@kernel
def _condition_gradient(
    first: int, last: int, m: ndarray, v: ndarray, windows: Any, size: int, lengths: ndarray, y: ndarray,
    mask: ndarray, grad: Steps, grad_m: ndarray, grad_v: ndarray, grad_y: ndarray,
) -> None:  # fmt: skip
    """The same steps in reverse. Each row, once it has been read, makes way for its gradient."""
    starts, offsets, weights, frames = windows.starts, windows.offsets, windows.weights, grad_y.shape[1]
    band, rhs = as_vectors(np.empty((frames, size, LANES))), as_vectors(np.empty((frames, LANES)))
    row = as_vectors(np.empty((size, LANES)))
    for task in range(first, last):
        b, d, count = lane_task(task, m.shape[3])
        accumulate(m, v, windows, (b, d, count), lengths[b], band, rhs)
        _eliminate(y, mask, (b, d, count), lengths[b], band, rhs)
        for t in range(lengths[b]):
            at, q, c, reach = (b, t, d), band[t, 0], rhs[t], min(size - 1, t)
            of_c, of_q = load(grad.c, at, count), load(grad.q, at, count)
            for k in range(1, size):
                row[k], band[t, k] = band[t, k], splat(0.0)
            for k in range(1, reach + 1):
                of_a = gather(grad.a, (b, t, d, k - 1), count)
                for j in range(k, reach + 1):
                    of_a += band[t - k, j - k] * row[j]
                    band[t, j] -= band[t - k, j - k] * q * row[k]
                band[t, k] -= c * rhs[t - k] + q * of_a
                of_c, of_q = of_c - row[k] * rhs[t - k], of_q - row[k] * of_a
            band[t, 0], rhs[t] = -q * (q * of_q + c * of_c), q * of_c
            store(grad_y, at, count, where(load(mask, at, count), of_c, 0.0))
        for t in range(lengths[b]):
            for w in range(m.shape[2]):
                of_m = of_v = splat(0.0)
                if is_valid(windows, w, t, lengths[b]):
                    precision = 1.0 / load(v, (b, t, w, d), count)
                    of_m = precision * apply_window(windows, w, rhs, t)
                    for i in range(starts[w], starts[w + 1]):
                        for j in range(starts[w], i + 1):
                            of_v += weights[i] * weights[j] * band[t + offsets[i], offsets[i] - offsets[j]]
                    of_v = -precision * (precision * of_v + of_m * load(m, (b, t, w, d), count))
                store(grad_m, (b, t, w, d), count, of_m)
                store(grad_v, (b, t, w, d), count, of_v)


def _shapes(means: Tensor, joined: list[float]) -> list[tuple[int, ...]]:
    shape = (*means.shape[:2], means.shape[3])
    return [(*shape, trajectory.band_size(trajectory.unflatten(joined, means)) - 1), shape, shape]


@define_op(lambda means, *rest: [means.new_empty(shape) for shape in _shapes(means, rest[-1])])
def _conditioned_trajectory(
    means: Tensor, variances: Tensor, y: Tensor, mask: Tensor, lengths: Tensor, windows: list[float]
) -> list[Tensor]:
    counts = as_lengths(lengths, y.shape[1])
    outs = [new_output(y, counts, shape) for shape in _shapes(means, windows)]
    arrays = as_broadcast_array(y), as_broadcast_array(mask), Steps(*map(as_array, outs))
    trajectory.run(_condition, 120, means, variances, windows, counts, *arrays)
    return outs


@define_op(empty_gradients(3))
def _conditioned_trajectory_gradient(
    grads: list[Tensor], means: Tensor, variances: Tensor, y: Tensor, mask: Tensor, lengths: Tensor,
    windows: list[float],
) -> list[Tensor]:  # fmt: skip
    counts = as_lengths(lengths, y.shape[1])
    outs = [new_output(tensor, counts) for tensor in (means, variances, y)]
    arrays = as_broadcast_array(y), as_broadcast_array(mask), Steps(*map(as_broadcast_array, grads))
    trajectory.run(_condition_gradient, 300, means, variances, windows, counts, *arrays, *map(as_array, outs))
    return outs


set_gradient(_conditioned_trajectory, _conditioned_trajectory_gradient, _plain)
