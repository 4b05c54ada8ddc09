"""The gradient of the log likelihood of coupled channels. `kernel` describes the tasks and the model."""

from typing import Any

from numpy import ndarray

from ldmtorch._backend.numba.block import as_block, as_lanes
from ldmtorch._backend.numba.jit import kernel, out_of_line, subroutine
from ldmtorch.ops._kalman.joint import sensor as at
from ldmtorch.ops._kalman.joint.kernel import (
    ADJOINT,
    CHUNK,
    DRIVE,
    PREDICTED,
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
from ldmtorch.ops._kalman.joint.sensor import factor, forget, has_changed, score, unpack
from ldmtorch.ops._kalman.joint.steps import coupling, smaller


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
def _settle(sums: Any, sensor: Any, weight: Any) -> Any:
    """Move the sums into the gradients, of C' over that of r.

    By Fisher's identity they are those of log p(y[t] | x[t]), averaged over the smoothed x[t]. Returns the
    least share of r that is not the smoothed variance of its feature, since the subtraction loses the rest.
    """
    out_of_line()
    outer, spread, reach, grads = sums
    c, _, _, _, f = sensor
    features, size = c.shape
    least = zero() + 1.0
    if spread[size].data[0] == 0:
        return least
    product(reach, spread, c, size, features, size, False)
    for d in range(features):
        precision, variance = f[at.SCALE, d] * f[at.SCALE, d], zero()
        for i in range(size):
            variance += reach[i, d] * c[d, i]
            grads[i, d] = grads[i, d] - weight * (outer[i, d] + precision * reach[i, d])
        change = outer[size, d] + precision * (precision * variance - spread[size, 0])
        grads[size, d] = grads[size, d] + 0.5 * weight * change
        least = smaller(least, 1.0 - precision * variance / spread[size, 0])
    clear(outer)
    clear(spread)
    return least


@subroutine
def _drain(out: Any, sequences: Any, count: int, t: int, row: Any) -> None:
    """Deliver a sum that starts at `row`, and start it afresh."""
    out_of_line()
    deliver(out, sequences, count, t, row)
    for i in range(out.shape[2]):
        row[i] = zero()


@subroutine
def _transition_gradient(a: Any, q: Any, v: Any, s: Any, moved: Any, state: Any, weight: Any) -> None:
    """Overwrite a, c and q with their gradients. That of A is g E[s[t-1]]' - H T P, in the rows of x[t]."""
    out_of_line()
    size, order, columns = a.shape
    stacked = order * size
    g, mean = s[PREDICTED, stacked], s[SMOOTHED, stacked]
    for i in range(size):
        v[DRIVE, i] = weight * g[i]
        for place in range(q.shape[1]):
            j = place if q.shape[1] > 1 else i
            q[i, place] = 0.5 * weight * (g[i] * g[j] - s[PREDICTED, i, j])
        for k in range(order):
            for place in range(columns):
                j = k * size + (place if columns > 1 else i)
                a[i, k, place] = weight * (g[i] * mean[j] - coupling(moved, state, i, j))


@kernel
def gradient(
    first: int, last: int, memory: Any, arrays: Any, groups: ndarray, lengths: ndarray, states: ndarray,
    backward: Any, room: Any, adjoints: ndarray, shares: ndarray, grad: ndarray, grads: Any,
) -> None:  # fmt: skip
    """`grads` are those of the model, with C transposed, and then of the initial state.

    Those of r and C have a row for each sequence, and may have one frame for all. `grad` weights the frames
    of each chunk, as `[B, chunks or 1, 1]`. `shares` `[B, 1, 1]` gets the least that survived a subtraction.
    """
    space, model, outs = workspace(memory), blocks(arrays), blocks(grads[:6])
    record, a, q, v, _, _ = space
    s, moved, sensor = as_lanes(backward[0]), as_lanes(backward[1]), unpack(backward[2])
    sums = as_lanes(room[0]), as_lanes(room[1]), as_lanes(room[2]), as_lanes(room[3])
    size, stacked = a.shape[0], s.shape[2]
    for group in range(first, last):
        sequences, frames = groups[group], lengths[group]
        present = running(frames, -1)
        weight, least = zero(), zero() + 1.0
        forget(space[5])
        forget(sensor)
        clear(s[ADJOINT])
        clear(sums[3])
        for t in range(frames[0] - 1, -1, -1):
            count = running(frames, t)
            replay(space, model, sequences, frames, as_lanes(states)[group], t)
            if t == frames[0] - 1:
                copy(s[SMOOTHED], record[t % CHUNK + 1], stacked + 1, stacked)
            if t == frames[0] - 1 or (grad.shape[1] > 1 and t % CHUNK == CHUNK - 1):
                least = smaller(least, _settle(sums, sensor, weight))
                fetch(v[SECOND], as_block(grad), sequences, present, t // CHUNK, 0.0)
                weight = v[SECOND, 0]
            if has_changed(sensor, model[4], model[5], sequences, count, t):
                least = smaller(least, _settle(sums, sensor, weight))
                factor(sensor, model[5], sequences, count, t)
            scores = score(sensor, s[SMOOTHED, stacked], model[0], sequences, count, t)
            _observe(sums, scores, s[SMOOTHED], weight)
            deliver(outs[0], sequences, count, t, scores)
            for part in (4, 5):
                if outs[part].shape[1] > 1 or t == 0:
                    least = smaller(least, _settle(sums, sensor, weight))
                    _drain(outs[part], sequences, count, t, sums[3][size if part == 4 else 0])
            fetch(a[0, 0], model[1], sequences, count, t, 0.0)
            least = smaller(least, step_back(space, s, moved, sensor[3], t, size))
            keep_adjoint(as_lanes(adjoints), group, t, s[ADJOINT])
            _transition_gradient(a, q, v, s, moved, record[t % CHUNK], weight)
            deliver(outs[1], sequences, count, t, a[0, 0])
            deliver(outs[2], sequences, count, t, v[DRIVE])
            deliver(outs[3], sequences, count, t, q[0])
        g, of_initial = s[ADJOINT, stacked], s[PREDICTED]
        for i in range(stacked):
            of_initial[stacked, i] = weight * g[i]
            for j in range(stacked):
                of_initial[i, j] = 0.5 * weight * (g[i] * g[j] - s[ADJOINT, i, j])
        deliver(as_block(grads[6]), sequences, present, 0, of_initial[0])
        v[SECOND, 0] = least
        deliver(as_block(shares), sequences, present, 0, v[SECOND])
