"""One frame of the gradient for coupled channels. `steps` describes the slots, and `smoothing` the rest.

The `adjoint` of a state is the loss's gradient in the covariance of u, and under it that in the mean of u. A
stage extends it to all the sources at its end, and the tape takes that to the sources at its start. These are
the noises w and v and the old u, so the gradients of the model follow: to change A is to add to w a multiple
of the old state, and to change C is to add to v a multiple of the predicted one.
"""

from typing import Any

from ldmtorch._backend.numba.block import corner, zero
from ldmtorch._backend.numba.jit import out_of_line, subroutine
from ldmtorch._backend.numba.simd import where
from ldmtorch.ops._kalman.joint.memory import (
    LIVE,
    MEAN,
    MISSING,
    NOISE,
    OBSERVATIONS,
    SCALE,
    SPREAD,
    UPDATE,
)
from ldmtorch.ops._kalman.joint.rows import add_combination, add_outer, clear, deliver, transpose
from ldmtorch.ops._kalman.joint.sensor import is_reduced
from ldmtorch.ops._kalman.joint.smoothing import GRADIENTS_BACK, place, play


@subroutine
def undo(work: Any, f: int, stage: int, slots: int, width: int, row: int) -> None:
    """Play a stage back on the first matrix, of `width` columns and then the means', into the second.

    The `adjoint` becomes the part from slot `row` on.
    """
    out_of_line()
    m, x, y = work.stacked, work.matrices[0], work.matrices[1]
    play(work, f, stage, GRADIENTS_BACK, x, width + 1)
    clear(corner(y, (width, 0)), slots - width, slots)
    transpose(y, x, width, slots)
    play(work, f, stage, GRADIENTS_BACK, y, slots)
    transpose(work.adjoint, corner(y, (row, row)), m, m)
    for i in range(m):
        work.adjoint[m, i] = x[row + i, width]


@subroutine
def undo_update(work: Any, f: int, weight: Any) -> None:
    """`weight` is the gradient of the frame's log likelihood. The innovations join as its only sources."""
    out_of_line()
    m, x, scores = work.stacked, work.matrices[0], work.scores[f, 0]
    slots = m + work.counts[f, OBSERVATIONS]
    place(x, 0, work.adjoint, m, slots, slots)
    for k in range(m, slots):
        half, x[k, slots] = 0.5 * scores[k - m], weight * scores[k - m]
        for i in range(k + 1):
            x[i, k] = x[k, i] = half * x[i, slots]
        x[k, k] = x[k, k] - 0.5 * weight * work.scores[f, 1, k - m]
    undo(work, f, UPDATE, slots, slots, 0)


@subroutine
def add_to_sums(work: Any, f: int, weight: Any, t: int, count: int) -> None:
    """After `undo_update`: deliver the gradient of y, and add the frame to those of C and r.

    Terms in the reduced observations wait in `sums` for `settle`, since frames mostly share their sensor.
    """
    out_of_line()
    m, n, features, observed = work.stacked, work.size, work.y.shape[2], work.counts[f, OBSERVATIONS]
    y, state, sensor, out = work.matrices[1], work.predicted[f], work.features[1], work.sensor_gradient
    pulled, of_noise, mean = work.rows[0], work.rows[1], work.rows[2]
    weight, reduced = weight * sensor[LIVE, 0], observed > 0 and is_reduced(work, 1)
    clear(work.rows, 3, max(features, m))
    for k in range(observed):
        of_noise[k] = work.matrices[0, m + k, m + observed]
    if work.of_loading.shape[1] and observed:
        spread, used = work.basis[0], 0  # twice Cov(u, x), and then the mean of x
        clear(spread, m + 1, n)
        for i in range(n):
            place = work.places[f, i]
            mean[i], used = state[m + MEAN, place], max(used, place + 1)
            for j in range(place + 1):
                spread[j, i] = 2.0 * state[m + SPREAD, j] * state[j, place]
        add_outer(work.sums[0], of_noise, mean, observed, n)
        for k in range(observed):
            add_combination(work.sums[0, k], y[m + k], spread, used, n)
        for i in range(n):
            mean[i] = 2.0 * weight * mean[i]
        add_combination(mean, work.adjoint[m], spread, used, n)
    if reduced:
        add_combination(pulled, of_noise, work.axes[1], n, features)
        for k in range(n):
            for j in range(n):
                work.sums[1, k, j] = work.sums[1, k, j] + y[m + k, m + j]
        work.sums[1, features, 0] = work.sums[1, features, 0] + 0.5 * weight
        for d in range(features):
            scale = sensor[SCALE, d]
            residual, own = scale * work.residuals[f, d], scale * pulled[d]
            out[n, d] = out[n, d] + residual * (own + 0.5 * weight * residual)
            pulled[d], of_noise[d] = -own - weight * residual, 0.5 * residual
        add_outer(out, mean, of_noise, n if work.of_loading.shape[1] else 0, features)
    else:
        for d in range(observed):
            pulled[d] = -of_noise[d]
            out[n, d] = out[n, d] + where(sensor[NOISE, d] - MISSING, y[m + d, m + d], 0.0)
    deliver(work.of_y, work, pulled, t, 0, count)


@subroutine
def settle(work: Any) -> None:
    """Move the `sums` into the gradients of C' and r."""
    out_of_line()
    n, features, sums, out = work.size, work.y.shape[2], work.sums, work.sensor_gradient
    q, scale, halves, reduced = (
        work.axes[1],
        work.features[1, SCALE],
        sums[1, features, 0],
        is_reduced(work, 1),
    )
    row, factors = work.rows[0], work.rows[1]
    for i in range(n):
        if not reduced:
            for d in range(features):
                out[i, d] = out[i, d] + sums[0, d, i]
            continue
        for k in range(n):
            factors[k] = sums[0, k, i]
        clear(work.rows, 1, features)
        add_combination(row, factors, q, n, features)
        for d in range(features):
            out[i, d], row[d] = out[i, d] + scale[d] * row[d], halves * q[i, d]
        add_combination(row, sums[1, i], q, n, features)
        for d in range(features):
            out[n, d] = out[n, d] + scale[d] * scale[d] * (
                row[d] * q[i, d] - halves if i == 0 else row[d] * q[i, d]
            )
    clear(sums[0], features, n)
    clear(sums[1], n if reduced else 0, n)
    sums[1, features, 0] = 0.0


@subroutine
def place_lost(work: Any, f: int) -> None:
    """Extend the adjoint to the lost sources, for a loss that reads smoothed moments.

    A covariance between them and u would move their smoothed mean by g, and their covariance with u by R.
    """
    out_of_line()
    m, x, lost, hindsight = work.stacked, work.matrices[0], work.lost[f], work.hindsight
    place(x, 0, work.adjoint, m, 2 * m, 2 * m)
    clear(work.columns, m, m)
    for i in range(m):
        if work.of_spreads.shape[1]:
            add_combination(work.columns[i], hindsight[i], lost, m, m)
        for j in range(m):
            x[i, m + j] = x[m + j, i] = work.columns[i, j] + 0.5 * hindsight[m, i] * lost[2 * m, j]
            x[m + i, m + j] = lost[m + i, j]
        x[m + i, 2 * m] = lost[2 * m, i]


@subroutine
def write_dynamics(work: Any, f: int, width: int, t: int, count: int) -> None:
    """After the prediction has been undone: deliver the gradients of c, Q and A."""
    out_of_line()
    m, n, values, places = work.stacked, work.size, work.values, work.places[f]
    of_mean, y, old = work.rows[0], work.matrices[1], work.filtered[f - 1]
    for i in range(n):
        of_mean[i] = work.matrices[0, places[i], width]
    deliver(work.of_bias, work, of_mean, t, 0, count)
    columns = work.state_variance.shape[2] // n
    for i in range(n if work.of_state_variance.shape[1] else 0):
        for j in range(columns):
            values[i * columns + j] = y[places[i], places[j if columns > 1 else i]]
    deliver(work.of_state_variance, work, values, t, 0, count)
    for index in range(work.entries.shape[0] if work.of_coefficients.shape[1] else 0):
        i, k = work.entries[index, 0], work.places[f - 1, work.entries[index, 1]]
        row, total = y[places[i]], zero(y)
        for j in range(k + 1):
            total += row[m + j] * old[m + SPREAD, j] * old[j, k]
        values[index] = 2.0 * total + of_mean[i] * old[m + MEAN, k]
    deliver(work.of_coefficients, work, values, t, 0, count)
