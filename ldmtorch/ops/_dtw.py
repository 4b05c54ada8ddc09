"""Dynamic time warping.

    total[i, j] = |x[i] - y[j]| + min(total[i-1, j-1], total[i-1, j], total[i, j-1])

Row i is searched from column low[i] up to high[i], and the move into each cell takes one byte.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ldmtorch._backend.checks import check_lengths, check_tensor, widest_dtype, working_dtype
from ldmtorch._backend.dispatch import is_compiled
from ldmtorch._backend.numba.jit import as_array, kernel

_DIAGONAL, _DOWN, _RIGHT = 0, 1, 2


class Warping(NamedTuple):
    """`cost` [B] is the sum of distances along `path`, long [B, L, 2], which has `lengths` [B] pairs."""

    cost: Tensor
    path: Tensor
    lengths: Tensor


@kernel
def _moves(x: np.ndarray, y: np.ndarray, low: np.ndarray, high: np.ndarray, moves: np.ndarray) -> None:
    """x is [T, D] and y is [D, U], so that the distances of a row vectorise."""
    # Entry j + 1 holds column j; entry 0 is the corner that the path starts from.
    above, here = np.full(y.shape[1] + 1, np.inf), np.full(y.shape[1] + 1, np.inf)
    above[0] = 0
    squares = np.empty(y.shape[1])
    cell = 0
    for i in range(len(x)):
        first, width = low[i], high[i] - low[i]
        squares[:width] = 0
        for d in range(x.shape[1]):
            value, row = x[i, d], y[d, first : first + width]
            for k in range(width):
                squares[k] += (row[k] - value) ** 2
        here[first] = np.inf
        for j in range(first, first + width):
            best, move = above[j], _DIAGONAL
            if above[j + 1] < best:
                best, move = above[j + 1], _DOWN
            if here[j] < best:
                best, move = here[j], _RIGHT
            here[j + 1] = best + np.sqrt(squares[j - first])
            moves[cell] = move
            cell += 1
        above, here = here, above


def _plain_moves(x: Tensor, y: Tensor, low: np.ndarray, high: np.ndarray) -> Tensor:
    """The same, a row at a time: with the row's distances summed, moving right is a running minimum."""
    above = x.new_full((len(y) + 1,), torch.inf)
    above[0] = 0
    moves = []
    for frame, first, last in zip(x, low.tolist(), high.tolist(), strict=True):
        distances = (y[first:last] - frame).norm(dim=1)
        diagonal, down = above[first:last], above[first + 1 : last + 1]
        summed = distances.cumsum(0)
        best, entered = (torch.minimum(diagonal, down) - (summed - distances)).cummin(0)
        from_left = entered < torch.arange(last - first, device=x.device)
        moves.append(torch.where(from_left, _RIGHT, torch.where(down < diagonal, _DOWN, _DIAGONAL)).byte())
        above = torch.full_like(above, torch.inf)
        above[first + 1 : last + 1] = best + summed
    return torch.cat(moves)


def _trace(moves: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    row_origin = (np.cumsum(high - low) - high).tolist()
    i, j = len(low) - 1, int(high[-1]) - 1
    path = [(i, j)]
    while i or j:
        move = int(moves[row_origin[i] + j])
        i, j = i - (move != _RIGHT), j - (move != _DOWN)
        path.append((i, j))
    return np.array(path[::-1])


def _halve(frames: Tensor) -> Tensor:
    return (frames[0::2] + torch.cat([frames[1::2], frames[len(frames) // 2 * 2 :]])) / 2


def _best_path(x: Tensor, y: Tensor, radius: int | None) -> np.ndarray:
    low, high = np.zeros(len(x), np.int64), np.full(len(x), len(y), np.int64)
    if radius is not None and min(len(x), len(y)) > 8 * radius:
        rows, columns = 2 * _best_path(_halve(x), _halve(y), radius).T
        frames = np.arange(len(x)) // 2 * 2
        low = (columns[np.searchsorted(rows, frames)] - radius).clip(min=0)
        high = (columns[np.searchsorted(rows, frames, side="right") - 1] + 2 + radius).clip(max=len(y))
    if is_compiled(x):  # The path is traced on the host anyway, so other devices send their frames there.
        moves = np.empty((high - low).sum(), np.uint8)
        _moves(as_array(x.cpu().double()), as_array(y.T.cpu().double()), low, high, moves)
    else:
        moves = _plain_moves(x, y, low, high).cpu().numpy()
    return _trace(moves, low, high)


def dtw(
    x: Tensor,
    y: Tensor,
    x_lengths: Tensor | None = None,
    y_lengths: Tensor | None = None,
    *,
    radius: int | None = None,
) -> Warping:
    """Pair the frames of `x` [B, T, D] and `y` [B, U, D] with the least total Euclidean distance.

    A path starts at both first frames, ends at both last, and advances in either sequence or in both.
    The cost is differentiable with the path held fixed.

    Args:
        radius: None searches all T * U pairs. With a number, sequences longer than 8 times that are first
            warped at half the frame rate, and searched within so many frames of that path: linear in
            time and memory, and no longer certain to find the best path.

    >>> warping = dtw(torch.tensor([[[0.0], [1.0], [2.0]]]), torch.tensor([[[0.0], [0.0], [1.0], [3.0]]]))
    >>> warping.cost, warping.path.tolist()
    (tensor([1.]), [[[0, 0], [0, 1], [1, 2], [2, 3]]])
    """
    check_tensor("x", x, "B T D")
    check_tensor("y", y, "B U D", B=x.shape[0], D=x.shape[2])
    if radius is not None and radius < 1:
        raise ValueError(f"radius must be at least 1, got {radius}")
    sizes = check_lengths(x_lengths, x).tolist(), check_lengths(y_lengths, y).tolist()
    if not len(x) or min(sizes[0] + sizes[1]) < 1:
        raise ValueError(f"x and y must have at least one frame in every sequence, got lengths {sizes}")
    costs, paths = [], []
    for first, second, rows, columns in zip(x, y, *sizes, strict=True):
        first, second = first[:rows].to(widest_dtype(x)), second[:columns].to(widest_dtype(x))
        if not ((first.abs() < 1e100).all() and (second.abs() < 1e100).all()):
            raise ValueError("x and y must be finite within their lengths, got NaN, infinity or an overflow")
        path = torch.from_numpy(_best_path(first.detach(), second.detach(), radius)).to(x.device)
        costs.append((first[path[:, 0]] - second[path[:, 1]]).norm(dim=1).sum())
        paths.append(path)
    return Warping(
        torch.stack(costs).to(working_dtype(x, y)),
        torch.nn.utils.rnn.pad_sequence(paths, batch_first=True),
        torch.tensor([len(path) for path in paths], device=x.device),
    )
