"""One frame of the gradient for coupled channels. `steps` describes the slots, and `smoothing` the rest.

The `adjoint` of a state is the loss's gradient in the covariance of u, and under it that in the mean of u. A
stage extends it to all the sources at its end, and the tape takes that to the sources at its start. These are
the noises w and v and the old u, so the gradients of the model follow: to change A is to add to w a multiple
of the old state, and to change C is to add to v a multiple of the predicted one.
"""

from typing import Any

from ldmtorch._backend.numba.block import corner, zero
from ldmtorch._backend.numba.jit import inline, out_of_line, subroutine
from ldmtorch._backend.numba.simd import where
from ldmtorch.ops._kalman.joint.factored.smoothing import look_back, place
from ldmtorch.ops._kalman.joint.factored.tape import GRADIENTS_BACK, play
from ldmtorch.ops._kalman.joint.memory import (
    LIVE,
    MEAN,
    MISSING,
    NOISE,
    OBSERVATIONS,
    SCALE,
    SPREAD,
    UPDATE,
    WISH,
)
from ldmtorch.ops._kalman.joint.rows import (
    FRESH,
    add_combination,
    add_matrix,
    add_outer,
    add_product,
    clear,
    clear_corner,
    deliver,
    transpose,
)
from ldmtorch.ops._kalman.joint.sensor import is_reduced


@subroutine
def play_back(out: Any, work: Any, f: int, stage: int, pair: int, slots: int, width: int, row: int) -> None:
    """Play a stage back on `matrices[pair]`, of `width` columns and then the vector, into the next matrix.

    `out` becomes the part from slot `row` on. After the first pair, only the columns of that part are formed.
    """
    out_of_line()
    m, x, y = work.stacked, work.matrices[pair], work.matrices[pair + 1]
    first, columns = (row, m) if pair else (0, slots)
    play(work, f, stage, GRADIENTS_BACK, x, width + 1)
    clear_corner(corner(y, (width, 0)), slots - width, columns)
    transpose(y, corner(x, (first, 0)), width, columns)
    play(work, f, stage, GRADIENTS_BACK, y, columns)
    transpose(out, corner(y, (row, row - first)), m, m)
    for i in range(m):
        out[m, i] = x[row + i, width]


@inline
def _layout(work: Any, f: int, stage: int) -> Any:
    """A stage's slots, those that it does not lose, its first slots of u and of noise, and its state."""
    m = work.stacked
    if stage == UPDATE:
        slots = m + work.counts[f, OBSERVATIONS]
        return slots, slots, 0, m, work.predicted[f]
    return 2 * m, m, m, 0, work.filtered[f - 1]


@subroutine
def undo(work: Any, f: int, stage: int, weight: Any) -> None:
    """Take the `adjoint` through a stage. `weight` is the gradient of the frame's log likelihood.

    The first two `matrices` are left with the gradients in all the sources at its start, with those between
    a noise and u times d. `drift` is the gradient in the mean of u times d.
    """
    out_of_line()
    m, x, y, scores = work.stacked, work.matrices[0], work.matrices[1], work.scores[f]
    slots, width, row, noise, state = _layout(work, f, stage)
    place(x, 0, work.adjoint, m, slots, width)
    for k in range(m, width):
        half, x[k, width] = 0.5 * scores[0, k - m], weight * scores[0, k - m]
        for i in range(k + 1):
            x[i, k] = x[k, i] = half * x[i, width]
        x[k, k] = x[k, k] - 0.5 * weight * scores[1, k - m]
    play_back(work.adjoint, work, f, stage, 0, slots, width, row)
    for j in range(m):
        spread = state[m + SPREAD, j]
        work.drift[j] = spread * work.adjoint[m, j]
        for i in range(noise, noise + slots - m):
            y[i, row + j] = y[i, row + j] * spread


@subroutine
def undo_with_wish(work: Any, f: int, stage: int, weight: Any) -> None:
    """`undo`, with what a noise does to earlier frames' smoothed moments. The `hindsight` goes back too.

    For the wish (W, b) of u, and the rows H of a noise, the mean's gradient is -H b and the covariance's H W
    H'.
    """
    out_of_line()
    m, x, y, later, past = work.stacked, work.matrices[0], work.matrices[1], work.hindsight, work.rows[0]
    scores, curvatures, one = work.matrices[2], work.matrices[3], zero(x) + 1.0
    slots, width, row, noise, state = _layout(work, f, stage)
    count, wish, moved = slots - m if stage == UPDATE else 0, corner(state, (m + WISH, 0)), work.rows[1]
    for i in range(0 if stage == UPDATE else work.size):  # Lags have no noise.
        count = max(count, work.places[f, i] + 1)
    if not work.is_mild:
        look_back(work, f, stage, True)
    place(scores, 0, work.curvature, m, slots, width)
    for k in range(m, width):
        scores[k, k], scores[k, width] = work.scores[f, 1, k - m], work.scores[f, 0, k - m]
    play_back(work.curvature, work, f, stage, 2, slots, width, row)
    for i in range(m if work.is_mild else 0):  # Here R = 1 - H d loses little.
        for j in range(m):
            later[i, j] = -work.curvature[i, j] * state[m + SPREAD, j]
        later[i, i], later[m, i] = later[i, i] + 1.0, work.curvature[m, i]
    undo(work, f, stage, weight)

    rows, across = corner(curvatures, (noise, 0)), work.matrices[5]
    transpose(across, rows, m, count)
    clear(work.rows, 2)
    add_combination(past, wish[m], across, m, count)
    add_combination(moved, wish[m], later, m, m)
    for j in range(m):
        work.drift[j] = work.drift[j] + moved[j]
    for i in range(count):
        out, half, change = y[noise + i], 0.5 * scores[noise + i, width], -0.5 * past[i]
        x[noise + i, width] = x[noise + i, width] - past[i]
        for j in range(m):
            out[row + j] = out[row + j] + half * moved[j] + change * (state[m + SPREAD, j] * later[m, j])
        for j in range(count):
            out[noise + j] = out[noise + j] - half * past[j] + change * scores[noise + j, width]
    if work.of_spreads.shape[1]:
        pulled, with_u, with_noise = work.matrices[2], work.matrices[4], work.matrices[3]
        add_product(pulled, one, rows, wish, count, m, m, FRESH)
        add_product(with_u, one, pulled, later, count, m, m, FRESH)
        add_product(with_noise, one, pulled, across, count, m, count, FRESH)
        for i in range(count):
            out = y[noise + i]
            for j in range(m):
                out[row + j] = out[row + j] - with_u[i, j]
            for j in range(count):
                out[noise + j] = out[noise + j] + with_noise[i, j]


@subroutine
def add_to_sums(work: Any, f: int, weight: Any, t: int, count: int) -> None:
    """After the update has been undone: deliver the gradient of y, and add to those of C and r."""
    out_of_line()
    m, n, observed = work.stacked, work.size, work.counts[f, OBSERVATIONS]
    y, state, of_noise, mean = work.matrices[1], work.predicted[f], work.rows[1], work.rows[2]
    clear(work.rows, 3)
    for k in range(observed):
        of_noise[k] = work.matrices[0, m + k, m + observed]
    if work.of_loading.shape[1] and observed:
        spread, used = work.basis[0], 0  # twice the columns of L
        clear(spread, m)
        for i in range(n):
            place = work.places[f, i]
            mean[i], used = state[m + MEAN, place], max(used, place + 1)
            for j in range(place + 1):
                spread[j, i] = 2.0 * state[j, place]
        add_outer(work.sums[0], of_noise, mean, observed, n)
        for k in range(observed):
            add_combination(work.sums[0, k], y[m + k], spread, used, n)
        for i in range(n):
            mean[i] = 2.0 * weight * mean[i]
        add_combination(mean, work.drift, spread, used, n)
    features, sensor, out = work.y.shape[2], work.features[1], work.sensor_gradient
    pulled, weight = work.rows[0], weight * sensor[LIVE, 0]
    if observed and is_reduced(work, 1):
        add_combination(pulled, of_noise, work.axes[1], n, features)
        add_matrix(work.sums[1], zero(out) + 1.0, corner(y, (m, m)), n, n)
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
    deliver(work.of_y, work, work.rows, t, 0, count, features)


@subroutine
def write_dynamics(work: Any, f: int, t: int, count: int) -> None:
    """After the prediction has been undone: deliver the gradients of c, Q and A."""
    out_of_line()
    m, n, values, places = work.stacked, work.size, work.values[0], work.places[f]
    of_mean, y, old = work.rows[0], work.matrices[1], work.filtered[f - 1]
    for i in range(n):
        of_mean[i] = work.matrices[0, places[i], m]
    deliver(work.of_bias, work, work.rows, t, 0, count, n)
    columns = work.state_variance.shape[2] // n
    for i in range(n if work.of_state_variance.shape[1] else 0):
        for j in range(columns):
            values[i * columns + j] = y[places[i], places[j if columns > 1 else i]]
    deliver(work.of_state_variance, work, work.values, t, 0, count, n * columns)
    for index in range(work.entries.shape[0] if work.of_coefficients.shape[1] else 0):
        i, k = work.entries[index, 0], work.places[f - 1, work.entries[index, 1]]
        row, total = y[places[i]], zero(y)
        for j in range(k + 1):
            total += row[m + j] * old[j, k]
        values[index] = 2.0 * total + of_mean[i] * old[m + MEAN, k]
    deliver(work.of_coefficients, work, work.values, t, 0, count, work.entries.shape[0])
