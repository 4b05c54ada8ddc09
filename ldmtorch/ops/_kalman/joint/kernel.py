"""Kalman kernels for coupled channels. `steps` has the algebra and the names.

A task is a group of sequences, one in each lane, longest first. `groups` lists them and `lengths` gives their
frames, both `[G, SEQUENCES]` and -1 in a spare lane. After a sequence ends, its lane runs on with no dynamics
and no observations, which adds nothing to any result.

`model` is (y, a, c, q, r, C), each flattened to `[B or 1, T or 1, size]`. `forward` keeps the state only at
every `CHUNK` frames. The backward kernels filter each chunk again, so that its record stays in the cache.
"""

import math
from typing import Any

from numpy import ndarray

from ldmtorch._backend.block import SEQUENCES, as_block, as_lanes
from ldmtorch._backend.jit import inline, kernel, out_of_line, subroutine
from ldmtorch._backend.matrix import (
    add_scaled,
    clear,
    copy,
    deliver,
    downdate,
    fetch,
    new_lanes,
    product,
    zero,
)
from ldmtorch._backend.simd import log
from ldmtorch.ops._kalman.joint import sensor as at
from ldmtorch.ops._kalman.joint.sensor import collapse, factor, forget, has_changed, score, unpack
from ldmtorch.ops._kalman.joint.steps import (
    advance,
    coupling,
    entry_rows,
    predict,
    smooth,
    undo_prediction,
    undo_update,
    update,
)

CHUNK = 16

# Rows of `v`: one frame's c, q and z, and scratch.
_DRIVE, _VARIANCE, _Z, _SCRATCH, _SECOND = range(5)
# States of `s`: the adjoints of a filtered state and of a prediction, and the latest smoothed state.
_ADJOINT, _PREDICTED, _SMOOTHED = range(3)
_LOG_2 = math.log(2)


def allocate(features: int, size: int, order: int, columns: int, entries: int) -> tuple[Any, ...]:
    """One thread's memory for filtering: the record, a, v, a working matrix and a sensor."""
    stacked = order * size
    shapes = [
        (entries, entry_rows(size, stacked), stacked),
        (size, order, columns),
        (_SECOND + 1, stacked),
        (stacked, stacked + 1),
    ]
    return *(new_lanes(*shape) for shape in shapes), at.allocate(features, size)


def allocate_backward(features: int, size: int, order: int) -> tuple[Any, ...]:
    """What a backward pass needs besides: s, a matrix for T' H and a sensor."""
    stacked = order * size
    return (
        new_lanes(_SMOOTHED + 1, stacked + 1, stacked),
        new_lanes(stacked, stacked + 1),
        at.allocate(features, size),
    )


@inline
def _blocks(model: Any) -> Any:
    y, a, c, q, r, loading = model
    return as_block(y), as_block(a), as_block(c), as_block(q), as_block(r), as_block(loading)


@inline
def _workspace(memory: Any) -> Any:
    record, a, v, work, sensor = memory
    return as_lanes(record), as_lanes(a), as_lanes(v), as_lanes(work), unpack(sensor)


@inline
def _running(lengths: Any, t: int) -> int:
    """How many of a group's sequences have a frame `t`. With `t = -1`, how many there are."""
    count = 0
    while count < SEQUENCES and lengths[count] > t:
        count += 1
    return count


@subroutine
def _filter(space: Any, model: Any, sequences: Any, lengths: Any, start: int) -> Any:
    """Filter the chunk from frame `start`, whose state is in entry 0. Returns its log likelihood.

    A record of only two entries is used as a ring.
    """
    out_of_line()
    record, a, v, work, sensor = space
    entry = 0
    cost, mantissa = zero(), zero() + 1.0
    for t in range(start, start + CHUNK if start + CHUNK < lengths[0] else lengths[0]):
        count, later = _running(lengths, t), entry + 1 if entry + 1 < record.shape[0] else 0
        fetch(a[0, 0], model[1], sequences, count, t, 0.0)
        fetch(v[_DRIVE], model[2], sequences, count, t, 0.0)
        fetch(v[_VARIANCE], model[3], sequences, count, t, 0.0)
        predict(record[later], record[entry], a, v[_DRIVE], v[_VARIANCE], work)
        if has_changed(sensor, model[4], model[5], sequences, count, t):
            factor(sensor, model[5], sequences, count, t)
        cost += collapse(v[_Z], sensor, model[0], sequences, count, t)
        squares, variances, exponent = update(record[later], sensor[3], v[_Z], v[_SCRATCH])
        cost, mantissa, entry = cost + squares + _LOG_2 * exponent, mantissa * variances, later
    return -0.5 * (cost + log(mantissa))


@kernel
def forward(
    first: int, last: int, memory: Any, arrays: Any, groups: ndarray, lengths: ndarray, initial: Any,
    states: ndarray, out: ndarray,
) -> None:  # fmt: skip
    """The log likelihood `out` `[B, 1, 1]`, and the state before each chunk, from the `initial` moments."""
    space, model, kept = _workspace(memory), _blocks(arrays), as_lanes(states)
    state, row, stacked = space[0][0], space[2][_SECOND], states.shape[3]
    for group in range(first, last):
        sequences, frames = groups[group], lengths[group]
        count = _running(frames, -1)
        forget(space[4])
        clear(state)
        fetch(state[stacked], as_block(initial[0]), sequences, count, 0, 0.0)
        fetch(row, as_block(initial[1]), sequences, count, 0, 0.0)
        for i in range(stacked):
            state[i, i] = row[i]
        row[0] = zero()
        for chunk in range(_chunks(frames[0])):
            copy(kept[group, chunk], state, stacked + 1, stacked)
            row[0] = row[0] + _filter(space, model, sequences, frames, chunk * CHUNK)
        deliver(as_block(out), sequences, count, 0, row)


@inline
def _chunks(frames: int) -> int:
    return (frames + CHUNK - 1) // CHUNK


@subroutine
def _replay(space: Any, model: Any, sequences: Any, lengths: Any, kept: Any, t: int) -> None:
    """Make the record hold frame `t` of a pass from the last frame to the first."""
    out_of_line()
    if t == lengths[0] - 1 or t % CHUNK == CHUNK - 1:
        copy(space[0][0], kept[t // CHUNK], kept.shape[1], kept.shape[2])
        _filter(space, model, sequences, lengths, t - t % CHUNK)


@subroutine
def _step_back(space: Any, s: Any, moved: Any, r: Any, t: int, wanted: int) -> None:
    """From the adjoint at `t` to that at `t - 1`, and the first `wanted` entries of its smoothed state."""
    out_of_line()
    record, a, v, work, _ = space
    stacked = s.shape[2]
    copy(s[_PREDICTED], s[_ADJOINT], stacked + 1, stacked)
    undo_update(s[_PREDICTED], record[t % CHUNK + 1], r, v[_SCRATCH])
    undo_prediction(s[_ADJOINT], s[_PREDICTED], a, moved)
    smooth(s[_SMOOTHED], record[t % CHUNK], s[_ADJOINT], wanted, work)


def allocate_sums(features: int, size: int) -> tuple[ndarray, ...]:
    """For `gradient`: sums over the frames that share a sensor, and the gradients that they go into."""
    shapes = (size + 1, features), (size + 1, size), (size, features), (size + 1, features)
    return tuple(new_lanes(*shape) for shape in shapes)


@subroutine
def _observe(sums: Any, scores: Any, smoothed: Any, weight: Any) -> None:
    """Add a frame to the sums: -x scores' over the squared scores, and Cov(x) over the number of frames."""
    out_of_line()
    outer, spread, _, _ = sums
    size, features = spread.shape[1], outer.shape[1]
    downdate(outer, smoothed[smoothed.shape[1]], scores, size, features, False)
    for i in range(size):
        add_scaled(spread[i], zero() + 1.0, smoothed[i], size)
    for d in range(features):
        outer[size, d] = outer[size, d] + scores[d] * scores[d]
        scores[d] = -weight * scores[d]
    spread[size, 0] = spread[size, 0] + 1.0


@subroutine
def _settle(sums: Any, sensor: Any, weight: Any) -> None:
    """Move the sums into the gradients, of C' over that of r.

    By Fisher's identity they are those of log p(y[t] | x[t]), averaged over the smoothed x[t].
    """
    out_of_line()
    outer, spread, reach, grads = sums
    c, _, _, _, f = sensor
    features, size = c.shape
    if spread[size].data[0] == 0:
        return
    product(reach, spread, c, size, features, size, False)
    for d in range(features):
        precision, variance = f[at.SCALE, d] * f[at.SCALE, d], zero()
        for i in range(size):
            variance += reach[i, d] * c[d, i]
            grads[i, d] = grads[i, d] - weight * (outer[i, d] + precision * reach[i, d])
        change = outer[size, d] + precision * (precision * variance - spread[size, 0])
        grads[size, d] = grads[size, d] + 0.5 * weight * change
    clear(outer)
    clear(spread)


@subroutine
def _drain(out: Any, sequences: Any, count: int, t: int, row: Any) -> None:
    """Deliver a sum that starts at `row`, and start it afresh."""
    out_of_line()
    deliver(out, sequences, count, t, row)
    for i in range(out.shape[2]):
        row[i] = zero()


@subroutine
def _transition_gradient(a: Any, v: Any, s: Any, moved: Any, state: Any, weight: Any) -> None:
    """Overwrite a, c and q with their gradients. That of A is g E[s[t-1]]' - H T P, in the rows of x[t]."""
    out_of_line()
    size, order, columns = a.shape
    stacked = order * size
    g, mean = s[_PREDICTED, stacked], s[_SMOOTHED, stacked]
    for i in range(size):
        v[_DRIVE, i] = weight * g[i]
        v[_VARIANCE, i] = 0.5 * weight * (g[i] * g[i] - s[_PREDICTED, i, i])
        for k in range(order):
            for place in range(columns):
                j = k * size + (place if columns > 1 else i)
                a[i, k, place] = weight * (g[i] * mean[j] - coupling(moved, state, i, j))


@kernel
def gradient(
    first: int, last: int, memory: Any, arrays: Any, groups: ndarray, lengths: ndarray, states: ndarray,
    backward: Any, room: Any, grad: ndarray, grads: Any,
) -> None:  # fmt: skip
    """`grads` are those of the model, with C transposed, then of the initial mean and variance.

    Those of r and C have a row for each sequence, and may have one frame for all.
    """
    space, model, outs = _workspace(memory), _blocks(arrays), _blocks(grads[:6])
    record, a, v, _, _ = space
    s, moved, sensor = as_lanes(backward[0]), as_lanes(backward[1]), unpack(backward[2])
    sums = as_lanes(room[0]), as_lanes(room[1]), as_lanes(room[2]), as_lanes(room[3])
    size, stacked = a.shape[0], s.shape[2]
    for group in range(first, last):
        sequences, frames = groups[group], lengths[group]
        present = _running(frames, -1)
        fetch(v[_SECOND], as_block(grad), sequences, present, 0, 0.0)
        weight = v[_SECOND, 0]
        forget(space[4])
        forget(sensor)
        clear(s[_ADJOINT])
        clear(sums[3])
        for t in range(frames[0] - 1, -1, -1):
            count = _running(frames, t)
            _replay(space, model, sequences, frames, as_lanes(states)[group], t)
            if t == frames[0] - 1:
                copy(s[_SMOOTHED], record[t % CHUNK + 1], stacked + 1, stacked)
            if has_changed(sensor, model[4], model[5], sequences, count, t):
                _settle(sums, sensor, weight)
                factor(sensor, model[5], sequences, count, t)
            scores = score(sensor, s[_SMOOTHED, stacked], model[0], sequences, count, t)
            _observe(sums, scores, s[_SMOOTHED], weight)
            deliver(outs[0], sequences, count, t, scores)
            for part in (4, 5):
                if outs[part].shape[1] > 1 or t == 0:
                    _settle(sums, sensor, weight)
                    _drain(outs[part], sequences, count, t, sums[3][size if part == 4 else 0])
            fetch(a[0, 0], model[1], sequences, count, t, 0.0)
            _step_back(space, s, moved, sensor[3], t, size)
            _transition_gradient(a, v, s, moved, record[t % CHUNK], weight)
            deliver(outs[1], sequences, count, t, a[0, 0])
            deliver(outs[2], sequences, count, t, v[_DRIVE])
            deliver(outs[3], sequences, count, t, v[_VARIANCE])
        for i in range(stacked):
            g = s[_ADJOINT, stacked, i]
            v[_DRIVE, i], v[_VARIANCE, i] = weight * g, 0.5 * weight * (g * g - s[_ADJOINT, i, i])
        deliver(as_block(grads[6]), sequences, present, 0, v[_DRIVE])
        deliver(as_block(grads[7]), sequences, present, 0, v[_VARIANCE])


def allocate_moments(size: int, order: int, columns: int) -> tuple[ndarray, ...]:
    """For `moments`: one frame of each result."""
    shapes = (size, order + 1), (size, order + 1, columns, order + 1), (size, size)
    return tuple(new_lanes(*shape) for shape in shapes)


@subroutine
def _own_moments(results: Any, state: Any) -> None:
    """The entries for lag 0."""
    out_of_line()
    means, lagged, covariance = results
    size, _, columns, _ = lagged.shape
    copy(covariance, state, size, size)
    for i in range(size):
        means[i, 0] = state[state.shape[1], i]
        for place in range(columns):
            lagged[i, 0, place, 0] = state[i, place if columns > 1 else i]


@subroutine
def _lagged_moments(results: Any, earlier: Any, ahead: Any, q: Any, moved: Any, state: Any) -> None:
    """The other entries. Cov(x[t], s[t-1]) is `ahead`, A Cov(s[t-1]), less q H T P."""
    out_of_line()
    means, lagged, _ = results
    size, lags, columns, _ = lagged.shape
    for i in range(size):
        for k in range(lags - 1):
            means[i, k + 1] = earlier[earlier.shape[1], k * size + i]
            for place in range(columns):
                j = place if columns > 1 else i
                cross = ahead[i, k * size + j] - q[i] * coupling(moved, state, i, k * size + j)
                lagged[i, 0, place, k + 1] = lagged[j, k + 1, i if columns > 1 else 0, 0] = cross
                for other in range(lags - 1):
                    lagged[i, k + 1, place, other + 1] = earlier[k * size + i, other * size + j]


@kernel
def moments(
    first: int, last: int, memory: Any, arrays: Any, groups: ndarray, lengths: ndarray, states: ndarray,
    backward: Any, room: Any, smoothing: bool, outs: Any,
) -> None:  # fmt: skip
    """`outs` is the lagged mean, the lagged covariance, and the covariance of x[t].

    Without `smoothing`, the entries for later lags are zero.
    """
    space, model = _workspace(memory), _blocks(arrays)
    record, a, v, work, _ = space
    s, moved, sensor = as_lanes(backward[0]), as_lanes(backward[1]), unpack(backward[2])
    results = as_lanes(room[0]), as_lanes(room[1]), as_lanes(room[2])
    stacked = s.shape[2]
    for group in range(first, last):
        sequences, frames = groups[group], lengths[group]
        forget(space[4])
        forget(sensor)
        clear(s[_ADJOINT])
        for t in range(frames[0] - 1, -1, -1):
            count = _running(frames, t)
            _replay(space, model, sequences, frames, as_lanes(states)[group], t)
            _own_moments(results, s[_SMOOTHED] if smoothing and t < frames[0] - 1 else record[t % CHUNK + 1])
            if smoothing:
                if has_changed(sensor, model[4], model[5], sequences, count, t):
                    factor(sensor, model[5], sequences, count, t)
                fetch(a[0, 0], model[1], sequences, count, t, 0.0)
                fetch(v[_VARIANCE], model[3], sequences, count, t, 0.0)
                _step_back(space, s, moved, sensor[3], t, stacked)
                advance(work, a, s[_SMOOTHED], stacked)
                _lagged_moments(results, s[_SMOOTHED], work, v[_VARIANCE], moved, record[t % CHUNK])
            deliver(as_block(outs[0]), sequences, count, t, results[0][0])
            deliver(as_block(outs[1]), sequences, count, t, results[1][0, 0, 0])
            deliver(as_block(outs[2]), sequences, count, t, results[2][0])
