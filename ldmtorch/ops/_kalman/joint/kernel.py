"""The filter for coupled channels, and what backward passes share. `steps` has the algebra and the names.

A task is a group of sequences, one in each lane, longest first. `groups` lists them and `lengths` gives their
frames, both `[G, SEQUENCES]` and -1 in a spare lane. After a sequence ends, its lane runs on with no dynamics
and no observations, which adds nothing to any result.

`model` is (y, a, c, q, r, C), each flattened to `[B or 1, T or 1, size]`. `forward` keeps the state only at
every `CHUNK` frames. The backward kernels filter each chunk again, so that its record stays in the cache.
"""

import math
from typing import Any

from numpy import ndarray

from ldmtorch._backend.numba.block import SEQUENCES, as_block, as_lanes
from ldmtorch._backend.numba.jit import inline, kernel, out_of_line, subroutine
from ldmtorch._backend.numba.simd import log
from ldmtorch.ops._kalman.joint import sensor as at
from ldmtorch.ops._kalman.joint.matrix import (
    copy,
    deliver,
    fetch,
    new_lanes,
    zero,
)
from ldmtorch.ops._kalman.joint.sensor import collapse, factor, forget, has_changed, unpack
from ldmtorch.ops._kalman.joint.steps import (
    entry_rows,
    larger,
    predict,
    smooth,
    undo_prediction,
    undo_update,
    update,
)

CHUNK = 16

# Rows of `v`: one frame's c and z, and scratch.
DRIVE, _Z, _SCRATCH, SECOND = range(4)
# States of `s`: the adjoints of a filtered state and of a prediction, and the latest smoothed state.
ADJOINT, PREDICTED, SMOOTHED = range(3)
_LOG_2 = math.log(2)


def allocate(features: int, a: tuple[int, int, int], q: tuple[int, int], entries: int) -> tuple[Any, ...]:
    """One thread's memory for filtering: the record, a and q of those shapes, v, a matrix and a sensor."""
    size, order, _ = a
    stacked = order * size
    shapes = [
        (entries, entry_rows(size, stacked), stacked),
        a,
        q,
        (SECOND + 1, max(stacked, 3)),
        (stacked, stacked + 1),
    ]
    return *(new_lanes(*shape) for shape in shapes), at.allocate(features, size)


def allocate_backward(features: int, size: int, order: int) -> tuple[Any, ...]:
    """What a backward pass needs besides: s, a matrix for T' H and a sensor."""
    stacked = order * size
    return (
        new_lanes(SMOOTHED + 1, stacked + 1, stacked),
        new_lanes(stacked, stacked + 1),
        at.allocate(features, size),
    )


@inline
def blocks(model: Any) -> Any:
    y, a, c, q, r, loading = model
    return as_block(y), as_block(a), as_block(c), as_block(q), as_block(r), as_block(loading)


@inline
def workspace(memory: Any) -> Any:
    record, a, q, v, work, sensor = memory
    return as_lanes(record), as_lanes(a), as_lanes(q), as_lanes(v), as_lanes(work), unpack(sensor)


@inline
def running(lengths: Any, t: int) -> int:
    """How many of a group's sequences have a frame `t`. With `t = -1`, how many there are."""
    count = 0
    while count < SEQUENCES and lengths[count] > t:
        count += 1
    return count


@inline
def _chunk_end(start: int, lengths: Any) -> int:
    return start + CHUNK if start + CHUNK < lengths[0] else lengths[0]


@subroutine
def _filter(space: Any, model: Any, sequences: Any, lengths: Any, start: int) -> Any:
    """Filter the chunk from frame `start`, whose state is in entry 0. A record of two entries is a ring.

    Returns its log likelihood and two measures of rounding. The strain is the largest sum over the channels
    of a predicted variance times the information in the frame. The other is the largest z'z.
    """
    out_of_line()
    record, a, q, v, work, sensor = space
    entry = 0
    cost, mantissa, strain, signal = zero(), zero() + 1.0, zero(), zero()
    for t in range(start, _chunk_end(start, lengths)):
        count, later = running(lengths, t), entry + 1 if entry + 1 < record.shape[0] else 0
        fetch(a[0, 0], model[1], sequences, count, t, 0.0)
        fetch(v[DRIVE], model[2], sequences, count, t, 0.0)
        fetch(q[0], model[3], sequences, count, t, 0.0)
        predict(record[later], record[entry], a, v[DRIVE], q, work)
        if has_changed(sensor, model[4], model[5], sequences, count, t):
            factor(sensor, model[5], sequences, count, t)
        cost += collapse(v[_Z], sensor, model[0], sequences, count, t)
        ratio = power = zero()
        for i in range(a.shape[0]):
            ratio, power = (
                ratio + record[later, i, i] * sensor[4][at.INFORMATION, i],
                power + v[_Z, i] * v[_Z, i],
            )
        strain, signal = larger(strain, ratio), larger(signal, power)
        squares, variances, exponent = update(record[later], sensor[3], v[_Z], v[_SCRATCH])
        cost, mantissa, entry = cost + squares + _LOG_2 * exponent, mantissa * variances, later
    return -0.5 * (cost + log(mantissa)), strain, signal


@subroutine
def _deliver_frames(space: Any, sequences: Any, lengths: Any, start: int, outs: Any) -> None:
    """From the record of a chunk: each frame's mean and variance, or the states of sequences that end."""
    out_of_line()
    record, _, _, v, _, _ = space
    means, variances, final = outs
    stacked = record.shape[2]
    for t in range(start, _chunk_end(start, lengths)):
        state, count = record[t - start + 1], running(lengths, t)
        if means.shape[1] > 0:
            for i in range(stacked):
                v[_SCRATCH, i] = state[i, i]
            deliver(means, sequences, count, t, state[stacked])
            deliver(variances, sequences, count, t, v[_SCRATCH])
        for lane in range(running(lengths, t + 1), count if final.shape[1] > 0 else 0):
            for i in range(final.shape[2]):
                final[sequences[lane], 0, i] = state.data[i * SEQUENCES + lane]


@kernel
def forward(
    first: int, last: int, memory: Any, arrays: Any, groups: ndarray, lengths: ndarray, initial: Any,
    states: ndarray, totals: ndarray, moments: Any,
) -> None:  # fmt: skip
    """The state after each whole chunk, and in `totals` `[B, chunks, 3]` what `_filter` returns for it.

    `initial` is `[B, 1, (m + 1) m]`, a state for each sequence. With a record of a whole chunk, it fills in
    those `moments` that have frames: filtered means and variances `[B, T, n]`, and final states.
    """
    space, model, kept = workspace(memory), blocks(arrays), as_lanes(states)
    outs = as_block(moments[0]), as_block(moments[1]), as_block(moments[2])
    record, row, stacked = space[0], space[3][SECOND], states.shape[3]
    for group in range(first, last):
        sequences, frames = groups[group], lengths[group]
        count = running(frames, -1)
        forget(space[5])
        fetch(record[0, 0], as_block(initial), sequences, count, 0, 0.0)
        for chunk in range((frames[0] + CHUNK - 1) // CHUNK):
            copy(kept[group, chunk], record[0], stacked + 1, stacked)
            row[0], row[1], row[2] = _filter(space, model, sequences, frames, chunk * CHUNK)
            deliver(as_block(totals), sequences, count, chunk, row)
            if record.shape[0] > 2:
                _deliver_frames(space, sequences, frames, chunk * CHUNK, outs)
                copy(record[0], record[CHUNK], stacked + 1, stacked)
        if frames[0] % CHUNK == 0:
            copy(kept[group, frames[0] // CHUNK], record[0], stacked + 1, stacked)


@inline
def keep_adjoint(adjoints: Any, group: int, t: int, adjoint: Any) -> None:
    """If there is room for it, keep the adjoint of the state before each chunk, as `forward` keeps that."""
    if adjoints.shape[0] > 0 and t % CHUNK == 0:
        copy(adjoints[group, t // CHUNK], adjoint, adjoint.shape[0], adjoint.shape[1])


@subroutine
def replay(space: Any, model: Any, sequences: Any, lengths: Any, kept: Any, t: int) -> None:
    """Make the record hold frame `t` of a pass from the last frame to the first."""
    out_of_line()
    if t == lengths[0] - 1 or t % CHUNK == CHUNK - 1:
        copy(space[0][0], kept[t // CHUNK], kept.shape[1], kept.shape[2])
        _filter(space, model, sequences, lengths, t - t % CHUNK)


@subroutine
def step_back(space: Any, s: Any, moved: Any, r: Any, t: int, wanted: int) -> Any:
    """From the adjoint at `t` to that at `t - 1`, and the first `wanted` entries of its smoothed state.

    Returns what `smooth` does.
    """
    out_of_line()
    record, a, _, v, work, _ = space
    stacked = s.shape[2]
    copy(s[PREDICTED], s[ADJOINT], stacked + 1, stacked)
    undo_update(s[PREDICTED], record[t % CHUNK + 1], r, v[_SCRATCH])
    undo_prediction(s[ADJOINT], s[PREDICTED], a, moved)
    return smooth(s[SMOOTHED], record[t % CHUNK], s[ADJOINT], wanted, work)
