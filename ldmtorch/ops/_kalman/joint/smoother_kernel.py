"""The smoothed moments of coupled channels. `kernel` describes the tasks and the model."""

from typing import Any

from numpy import ndarray

from ldmtorch._backend.numba.block import as_block, as_lanes
from ldmtorch._backend.numba.jit import kernel, out_of_line, subroutine
from ldmtorch.ops._kalman.joint.kernel import (
    ADJOINT,
    CHUNK,
    SECOND,
    SMOOTHED,
    blocks,
    keep_adjoint,
    replay,
    running,
    step_back,
    workspace,
)
from ldmtorch.ops._kalman.joint.matrix import (
    clear,
    copy,
    deliver,
    fetch,
    new_lanes,
    zero,
)
from ldmtorch.ops._kalman.joint.sensor import factor, forget, has_changed, unpack
from ldmtorch.ops._kalman.joint.steps import advance, coupling, smaller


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
    """The other entries. Cov(x[t], s[t-1]) is `ahead`, A Cov(s[t-1]), less Q H T P."""
    out_of_line()
    means, lagged, _ = results
    size, lags, columns, _ = lagged.shape
    for i in range(size):
        for k in range(lags - 1):
            means[i, k + 1] = earlier[earlier.shape[1], k * size + i]
            for place in range(columns):
                j = place if columns > 1 else i
                cross = ahead[i, k * size + j]
                for source in range(q.shape[1]):
                    cross -= q[i, source] * coupling(
                        moved, state, source if q.shape[1] > 1 else i, k * size + j
                    )
                lagged[i, 0, place, k + 1] = lagged[j, k + 1, i if columns > 1 else 0, 0] = cross
                for other in range(lags - 1):
                    lagged[i, k + 1, place, other + 1] = earlier[k * size + i, other * size + j]


@kernel
def moments(
    first: int, last: int, memory: Any, arrays: Any, groups: ndarray, lengths: ndarray, states: ndarray,
    backward: Any, room: Any, adjoints: ndarray, shares: ndarray, outs: Any,
) -> None:  # fmt: skip
    """`outs` is the lagged mean, the lagged covariance, and the covariance of x[t].

    `shares` `[B, 1, 1]` gets the least share of a variance that survived the smoothing.
    """
    space, model = workspace(memory), blocks(arrays)
    record, a, q, v, work, _ = space
    s, moved, sensor = as_lanes(backward[0]), as_lanes(backward[1]), unpack(backward[2])
    results = as_lanes(room[0]), as_lanes(room[1]), as_lanes(room[2])
    stacked = s.shape[2]
    for group in range(first, last):
        sequences, frames, least = groups[group], lengths[group], zero() + 1.0
        forget(space[5])
        forget(sensor)
        clear(s[ADJOINT])
        for t in range(frames[0] - 1, -1, -1):
            count = running(frames, t)
            replay(space, model, sequences, frames, as_lanes(states)[group], t)
            _own_moments(results, s[SMOOTHED] if t < frames[0] - 1 else record[t % CHUNK + 1])
            if has_changed(sensor, model[4], model[5], sequences, count, t):
                factor(sensor, model[5], sequences, count, t)
            fetch(a[0, 0], model[1], sequences, count, t, 0.0)
            fetch(q[0], model[3], sequences, count, t, 0.0)
            least = smaller(least, step_back(space, s, moved, sensor[3], t, stacked))
            keep_adjoint(as_lanes(adjoints), group, t, s[ADJOINT])
            advance(work, a, s[SMOOTHED], stacked)
            _lagged_moments(results, s[SMOOTHED], work, q, moved, record[t % CHUNK])
            deliver(as_block(outs[0]), sequences, count, t, results[0][0])
            deliver(as_block(outs[1]), sequences, count, t, results[1][0, 0, 0])
            deliver(as_block(outs[2]), sequences, count, t, results[2][0])
        v[SECOND, 0] = least
        deliver(as_block(shares), sequences, running(frames, -1), 0, v[SECOND])
