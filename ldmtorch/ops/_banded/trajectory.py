"""The Gaussian over a trajectory that per-frame Gaussians over its windowed values imply."""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ldmtorch._backend.checks import check_lengths, check_tensor, fill_padding, widest_dtype, working_dtype
from ldmtorch._backend.dispatch import define_op, empty_gradients, is_compiled, set_gradient
from ldmtorch._backend.numba.jit import as_array, as_broadcast_array, as_lengths, new_output, run_parallel
from ldmtorch._backend.numba.lanes import lane_sums, lane_work
from ldmtorch._backend.numba.simd import LANES
from ldmtorch._backend.scan import shift
from ldmtorch._windows import Windows, check_trajectory, check_windows, taps
from ldmtorch.ops._banded import trajectory_kernel
from ldmtorch.ops._banded.cholesky import banded_solve, cholesky_unchecked
from ldmtorch.ops._banded.windows import apply_windows, window_mask
from ldmtorch.ops._shortcuts import is_untracked

_CACHED_VECTORS = 2**14  # 4 MB of a task's working memory


def mlpg(
    means: Tensor, variances: Tensor, windows: Windows | None = None, lengths: Tensor | None = None
) -> Tensor:
    """Maximum-likelihood parameter generation: the trajectory whose windowed values fit `means` best.

    Args:
        means: `[B, T, W, D]`.
        variances: `[B, T, W, D]`. An expanded view costs no memory. Infinity gives a value no weight.
        windows: W windows, as for `apply_windows`. One that reaches past an end has no weight on that frame.
        lengths: `[B]`, or None if nothing is padded.

    Returns:
        `[B, T, D]`, zero in the padding.

    >>> means = torch.tensor([2.0, 0.0, 0.0]).reshape(1, 1, 3, 1).expand(1, 4, 3, 1)
    >>> mlpg(means, torch.ones_like(means)).flatten()
    tensor([2., 2., 2., 2.])
    """
    windows = check_trajectory(means, variances, windows)
    dtype = working_dtype(means, variances)
    op: Callable[..., Tensor] = _mlpg if is_compiled(means) else _plain_mlpg
    if is_untracked(means, variances):
        op = _mlpg_on_cpu
    return op(cast(means, dtype), cast(variances, dtype), check_lengths(lengths, means), flatten(windows))


def trajectory_log_prob(
    y: Tensor, means: Tensor, variances: Tensor, windows: Windows | None = None, lengths: Tensor | None = None
) -> Tensor:
    """The log density `[B]` of `y` `[B, T, D]` under the Gaussian whose mean is `mlpg` of the rest.

    >>> means = torch.zeros(1, 1, 3, 1)
    >>> trajectory_log_prob(torch.zeros(1, 1, 1), means, torch.ones_like(means))
    tensor([-0.9189])
    """
    windows = check_trajectory(means, variances, windows)
    check_tensor("y", y, "B T D", B=means.shape[0], T=means.shape[1], D=means.shape[3])
    dtype = working_dtype(y, means, variances)
    op = _trajectory_log_prob if is_compiled(y) else _plain_log_prob
    tensors = y.to(dtype), cast(means, dtype), cast(variances, dtype)
    return op(*tensors, check_lengths(lengths, means), flatten(windows))


def trajectory_precision(
    variances: Tensor, windows: Windows | None = None, lengths: Tensor | None = None
) -> Tensor:
    """The precision `sum_w W' diag(1 / variances) W` of that Gaussian, as a band for `banded_cholesky`.

    The arguments are those of `mlpg`. The result is `[B, T, D, K+1]`. Pass float64 variances if the static
    ones are far larger than the others: the band's rounding would hide them.

    >>> trajectory_precision(torch.ones(1, 2, 2, 1), [[1], [-1, 1, 0]]).flatten()
    tensor([ 2.,  0.,  2., -1.])
    """
    windows = check_windows(windows)
    check_tensor("variances", variances, "B T W D", W=len(windows))
    return precision_and_weights(variances, windows, check_lengths(lengths, variances))[0].to(
        working_dtype(variances)
    )


def precision_and_weights(variances: Tensor, windows: Windows, lengths: Tensor) -> tuple[Tensor, Tensor]:
    """The band, and the weights `[B, T, W, D]`, in the widest dtype."""
    valid = window_mask(windows, lengths, variances.shape[1])[..., None]
    weights = torch.where(valid, variances, math.inf).to(widest_dtype(variances)).reciprocal()
    band = [torch.zeros_like(weights[:, :, 0])] * band_size(windows)
    for weight, window in zip(weights.unbind(2), windows, strict=True):
        for index, (row, tap) in enumerate(taps(window)):
            moved = shift(weight, row)
            for column, other in taps(window)[: index + 1]:
                band[row - column] = torch.add(band[row - column], moved, alpha=tap * other)
    return torch.stack(band, -1), weights


def band_size(windows: Windows) -> int:
    return 1 + max(taps(window)[-1][0] - taps(window)[0][0] for window in windows)


def cast(tensor: Tensor, dtype: torch.dtype) -> Tensor:
    """`tensor.to(dtype)`, but a view that is expanded over batch and time stays one."""
    if tensor.dtype != dtype and not tensor.requires_grad and tensor.stride()[:2] == (0, 0):
        return tensor[:1, :1].to(dtype).expand(tensor.shape)
    return tensor.to(dtype)


def flatten(windows: Windows) -> list[float]:
    """The windows, padded to one length and joined, as an operator can take them."""
    size = max(len(window) for window in windows)
    margins = [[0.0] * ((size - len(window)) // 2) for window in windows]
    return [
        tap for window, margin in zip(windows, margins, strict=True) for tap in (*margin, *window, *margin)
    ]


def unflatten(joined: list[float], means: Tensor) -> Windows:
    size = len(joined) // means.shape[2]
    return [joined[start : start + size] for start in range(0, len(joined), size)]


def _plain_parts(
    means: Tensor, variances: Tensor, lengths: Tensor, windows: Windows
) -> tuple[Tensor, Tensor, Tensor]:
    band, weights = precision_and_weights(variances, windows, lengths)
    factor = cholesky_unchecked(band, lengths)
    valid = window_mask(windows, lengths, means.shape[1])[..., None]
    pulls = (torch.where(valid, means, 0.0) * weights).unbind(2)
    terms = [
        tap * shift(pull, row)
        for pull, window in zip(pulls, windows, strict=True)
        for row, tap in taps(window)
    ]
    return banded_solve(factor, sum(terms[1:], terms[0]), lengths), factor, weights


def _plain_mlpg(means: Tensor, variances: Tensor, lengths: Tensor, windows: list[float]) -> Tensor:
    return _plain_parts(means, variances, lengths, unflatten(windows, means))[0].to(means.dtype)


def _plain_log_prob(
    y: Tensor, means: Tensor, variances: Tensor, lengths: Tensor, joined: list[float]
) -> Tensor:
    windows = unflatten(joined, means)
    mean, factor, weights = _plain_parts(means, variances, lengths, windows)
    squares = (weights * apply_windows(y - mean, windows, lengths)[0].square()).sum(2)
    terms = fill_padding(factor[..., 0], lengths, 1.0).log() - 0.5 * (squares + math.log(2 * math.pi))
    return fill_padding(terms, lengths).sum((1, 2)).to(y.dtype)


@lru_cache(maxsize=64)
def _table(joined: tuple[float, ...], count: int) -> tuple[trajectory_kernel.Taps, int]:
    """The windows as the kernels take them, and the size of the band."""
    windows = np.reshape(joined, (count, -1))
    listed, size, centre = (
        [taps(window) for window in windows.tolist()],
        band_size(windows.tolist()),
        windows.shape[1] // 2,
    )
    reach = np.array([(max(-window[0][0], 0), max(window[-1][0], 0)) for window in listed])
    is_near = size == 3 and reach.max() == 1 and listed[0] == [(0, 1.0)] and count <= 3
    near = np.pad(windows[1:, centre - 1 : centre + 2], ((0, 3 - count), (0, 0))) if is_near else None
    table = trajectory_kernel.Taps(
        starts=np.cumsum([0, *map(len, listed)]),
        offsets=np.array([offset for window in listed for offset, _ in window]),
        weights=np.array([tap for window in listed for _, tap in window]),
        reach=reach,
        near=near,
    )
    return table, size


def run(
    function: Any,
    cost: int,
    means: Tensor,
    variances: Tensor,
    joined: list[float],
    counts: np.ndarray,
    *rest: Any,
) -> None:
    arrays = (
        as_broadcast_array(means),
        as_broadcast_array(variances),
        *_table(tuple(joined), means.shape[2]),
        counts,
    )
    run_parallel(function, lane_work(counts, means.shape[3], cost), *arrays, *rest)


def _mlpg_on_cpu(means: Tensor, variances: Tensor, lengths: Tensor, windows: list[float]) -> Tensor:
    counts = as_lengths(lengths, means.shape[1])
    out = new_output(means, counts, (*means.shape[:2], means.shape[3]))
    (table, size), vectors = _table(tuple(windows), means.shape[2]), max(-(-means.shape[3] // LANES), 1)
    # Memory is read far faster in whole frames, as long as what a task keeps of them stays in the cache.
    tasks = (
        -(-vectors // max(_CACHED_VECTORS // max(means.shape[1], 1), 1))
        if table.near is not None
        else vectors
    )
    each = -(-vectors // tasks)
    work = np.repeat(counts * 40 * each, -(-means.shape[3] // (each * LANES)))
    arrays = as_broadcast_array(means), as_broadcast_array(variances)
    run_parallel(trajectory_kernel.mean, work, *arrays, table, size, counts, each, out.numpy())
    return out


@define_op(lambda means, *_: means.new_empty(*means.shape[:2], means.shape[3]))
def _mlpg(means: Tensor, variances: Tensor, lengths: Tensor, windows: list[float]) -> Tensor:
    return _mlpg_on_cpu(means, variances, lengths, windows)


@define_op(empty_gradients(2))
def _mlpg_gradient(
    grad: Tensor, means: Tensor, variances: Tensor, lengths: Tensor, windows: list[float]
) -> list[Tensor]:
    counts = as_lengths(lengths, means.shape[1])
    outs = [new_output(means, counts), new_output(variances, counts)]
    arrays = as_broadcast_array(grad), *(out.numpy() for out in outs)
    run(trajectory_kernel.mean_gradient, 150, means, variances, windows, counts, *arrays)
    return outs


@define_op(lambda y, *_: y.new_empty(y.shape[0]))
def _trajectory_log_prob(
    y: Tensor, means: Tensor, variances: Tensor, lengths: Tensor, windows: list[float]
) -> Tensor:
    counts, sums = as_lengths(lengths, y.shape[1]), lane_sums(y)
    run(trajectory_kernel.log_prob, 90, means, variances, windows, counts, as_array(y), sums.numpy().ravel())
    return sums.sum(1).to(y.dtype)


@define_op(empty_gradients(3))
def _trajectory_log_prob_gradient(
    grad: Tensor, y: Tensor, means: Tensor, variances: Tensor, lengths: Tensor, windows: list[float]
) -> list[Tensor]:
    counts = as_lengths(lengths, y.shape[1])
    outs = [new_output(tensor, counts) for tensor in (y, means, variances)]
    arrays = as_array(y), as_array(grad), *(out.numpy() for out in outs)
    run(trajectory_kernel.log_prob_gradient, 250, means, variances, windows, counts, *arrays)
    return outs


set_gradient(_mlpg, _mlpg_gradient, _plain_mlpg)
set_gradient(_trajectory_log_prob, _trajectory_log_prob_gradient, _plain_log_prob)
