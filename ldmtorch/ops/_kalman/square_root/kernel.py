"""The square-root filter: covariances once for a model, then the means of all its sequences, in the lanes.

A task is (model, first and last sequence, frames). It tabulates the gains for a stretch of frames and runs
its sequences through them. Once the covariance has settled, a frame that `repeats` the last takes its row.

`model` is (top, Q, loading, noise), each `[N or 1, T or 1, ...]`, with infinite noise on missing features.
The arrays of the sequences have their frames side by side: `y` is `[B, T D]`, `bias` `[B or 1, (T or 1) n]`.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray

from ldmtorch._backend.numba.block import as_block
from ldmtorch._backend.numba.jit import inline, kernel, out_of_line, subroutine
from ldmtorch._backend.numba.simd import (
    LANES,
    as_vectors,
    exceeds,
    gather,
    load,
    scatter,
    splat,
    store,
    where,
)
from ldmtorch.ops._kalman.square_root.steps import (
    ROWS,
    add_root,
    dot,
    fill,
    measure,
    predict,
    standardise,
    take_root,
    triangulate,
    update,
)

STRETCH = 128


class Results(NamedTuple):
    """Those that are not wanted are empty."""

    log_likelihood: ndarray  # [B], zero at first
    state: ndarray  # [B, m]: the initial mean, which becomes the last
    covariance: ndarray  # [B, m, m]: the last
    means: ndarray  # [B, T width]: the first `width` entries of the state
    variances: ndarray  # [B, T width]


class Coordinates(NamedTuple):
    """What `refined` needs of each model, or else empty arrays. The last three start a frame early."""

    gains: ndarray  # [N, T, D, m]: of the features in turn
    spreads: ndarray  # [N, T, D]: the variances of their innovations
    basis: ndarray  # [N, T + 1, m, m]
    inverse: ndarray  # [N, T + 1, m, m]
    variances: ndarray  # [N, T + 1, m]: of the state in that basis, where its entries are independent


def allocate(features: int, size: int, stacked: int, frames: int) -> tuple[ndarray, ...]:
    """One thread's memory: the table, W, rows of scratch, and four square matrices of which S is the first.

    A row of the table has each feature's gain and precision, then the rows of S with their squared norms, and
    last the logarithm of the normaliser.
    """
    shapes = (
        (min(STRETCH, frames), features + stacked + 1, stacked + 1),
        (stacked, stacked + size),
        (ROWS, stacked + size),
        (4, stacked, stacked),
    )
    return tuple(np.zeros(shape) for shape in shapes)


@inline
def _frame(block: Any, index: int, t: int) -> Any:
    return block[index if block.shape[0] > 1 else 0, t if block.shape[1] > 1 else 0]


@subroutine
def _copy(out: Any, source: Any, size: int) -> None:
    out_of_line()
    for i in range(size):
        out.data[i] = source.data[i]


@subroutine
def _tabulate(row: Any, w: Any, v: Any, squares: Any, frame: Any) -> bool:
    """Advance S over a frame and fill in its row of the table. Returns whether S has settled."""
    out_of_line()
    top, state_covariance, loading, noise = frame
    features, stacked, root = noise.shape[0], w.shape[0], squares[0]
    predict(w, v, root, top, state_covariance)
    fill(row, row.shape[0] * row.shape[1], 0.0)
    is_exact = False
    for d in range(features):
        if noise[d] != math.inf:
            spread = update(w, v, loading[d], noise[d], row[d])
            row[d, stacked] = 1.0 / spread
            row[features + stacked, 0] += math.log(2 * math.pi * spread)
            is_exact |= noise[d] == 0
    triangulate(w, v, is_exact, squares[1], squares[2], squares[3])
    is_settled = take_root(root, v, squares[1])
    for i in range(stacked):
        _copy(row[features + i], root[i], stacked)
        row[features + i, stacked] = dot(root[i], root[i], stacked)
    return is_settled


@subroutine
def _keep_basis(kept: Any, index: int, t: int, v: Any, squares: Any) -> None:
    out_of_line()
    stacked = squares.shape[1]
    standardise(v, squares[1], squares[2], kept[4][index, t])
    _copy(kept[2][index, t], squares[1], stacked * stacked)
    _copy(kept[3][index, t], squares[2], stacked * stacked)


@subroutine
def _follow(
    table: Any, model: Any, index: int, start: int, stop: int, y: ndarray, bias: ndarray, ends: ndarray,
    b: int, count: int, s: ndarray, out: Results, width: int,
) -> None:  # fmt: skip
    """Run `count` sequences from `b` on through the frames of the table. `s` has room for two states."""
    features, size = model[2].shape[2:]
    stacked, lengths, cost = out.state.shape[1], load(ends, (b,), count), splat(0.0)
    for i in range(stacked):
        s[0, i] = gather(out.state, (b, i), count)
    for t in range(start, stop):
        row, top, loading = table[t - start], _frame(model[0], index, t), _frame(model[2], index, t)
        is_running, at = exceeds(lengths, t), t * size if bias.shape[1] > size else 0
        for i in range(size):
            value = gather(bias, (b, at + i), count) if bias.shape[0] > 1 else splat(bias[0, at + i])
            for k in range(stacked):
                value += top[i, k] * s[0, k]
            s[1, i] = value
        for i in range(size, stacked):
            s[1, i] = s[0, i - size]
        squares = splat(row[features + stacked, 0])
        for d in range(features):
            if row[d, stacked] != 0:
                innovation = gather(y, (b, t * features + d), count)
                for i in range(size):
                    innovation -= loading[d, i] * s[1, i]
                squares += row[d, stacked] * innovation * innovation
                for i in range(stacked):
                    s[1, i] = s[1, i] + row[d, i] * innovation
        cost += where(is_running, squares, 0.0)
        for i in range(stacked):
            s[0, i] = where(is_running, s[1, i], s[0, i])
        for i in range(width):
            scatter(out.means, (b, t * width + i), count, where(is_running, s[1, i], 0.0))
    for i in range(stacked):
        scatter(out.state, (b, i), count, s[0, i])
    store(out.log_likelihood, (b,), count, load(out.log_likelihood, (b,), count) - 0.5 * cost)


@subroutine
def _deliver(table: Any, start: int, stop: int, length: int, b: int, out: Results, width: int) -> None:
    """Copy one sequence's variances out of the table, and its last covariance if it ends here."""
    stacked = out.state.shape[1]
    first = table.shape[1] - stacked - 1
    if out.variances.shape[0] > 0:
        variances = as_block(out.variances)[b]
        for t in range(start, stop if stop < length else length):
            for i in range(width):
                variances[t * width + i] = table[t - start, first + i, stacked]
    if out.covariance.shape[0] > 0 and start < length <= stop:
        row = table[length - 1 - start]
        for i in range(stacked):
            for j in range(stacked):
                out.covariance[b, i, j] = dot(row[first + i], row[first + j], stacked)


@kernel
def run(
    first: int, last: int, memory: Any, tasks: ndarray, arrays: Any, repeats: ndarray, initial: ndarray,
    y: ndarray, bias: ndarray, lengths: ndarray, out: Results, width: int, coordinates: Coordinates,
) -> None:  # fmt: skip
    table, w, v, squares = as_block(memory[0]), as_block(memory[1]), as_block(memory[2]), as_block(memory[3])
    model = as_block(arrays[0]), as_block(arrays[1]), as_block(arrays[2]), as_block(arrays[3])
    gains, spreads, basis, inverse, variances = coordinates
    kept = as_block(gains), as_block(spreads), as_block(basis), as_block(inverse), as_block(variances)
    stacked, features, is_kept = w.shape[0], model[3].shape[2], basis.shape[0] > 0
    s = as_vectors(np.empty((2, stacked, LANES)))
    for task in range(first, last):
        index, low, high, frames = tasks[task, 0], tasks[task, 1], tasks[task, 2], tasks[task, 3]
        fill(w, stacked * w.shape[1], 0.0)
        add_root(w, 0, as_block(initial)[index], v[0])
        measure(w, v)
        triangulate(w, v, False, squares[1], squares[2], squares[3])
        take_root(squares[0], v, squares[1])
        if is_kept:
            _keep_basis(kept, index, 0, v, squares)
        is_settled = False
        for start in range(0, frames, STRETCH):
            stop = start + STRETCH if start + STRETCH < frames else frames
            for t in range(start, stop):
                row = table[t - start]
                if is_settled and repeats[t]:
                    _copy(row, table[(t - 1) % STRETCH], row.shape[0] * row.shape[1])
                    continue
                top, noise = _frame(model[0], index, t), _frame(model[3], index, t)
                frame = top, _frame(model[1], index, t), _frame(model[2], index, t), noise
                is_settled = _tabulate(row, w, v, squares, frame)
                if is_kept:
                    _keep_basis(kept, index, t + 1, v, squares)
                    for d in range(features):
                        _copy(kept[0][index, t, d], row[d], stacked)
                        kept[1][index, t, d] = 1.0 / row[d, stacked] if row[d, stacked] != 0 else 1.0
            for b in range(low, high, LANES):
                count = LANES if b + LANES < high else high - b
                _follow(table, model, index, start, stop, y, bias, lengths, b, count, s, out, width)
                for lane in range(b, b + count):
                    _deliver(table, start, stop, lengths[lane], lane, out, width)
