"""One frame of the filter and the smoother in covariance form, for stretches that are well-conditioned.

It is the algebra of `reference`, as matrix products, which take half the time of turns. But it subtracts
variances, so it measures what that may cost: the strain of a frame is the sum over the channels of a
predicted variance times the information in the frame.

Here the rows of a state hold its covariance P, and the `hindsight` is H and under it g: minus the Hessian,
and the gradient, of the later log likelihood in the state's mean (Durbin and Koopman 2012, 4.4 and 7.3). The
sensor has the rows h, with the noise r.
"""

from typing import Any

from ldmtorch._backend.numba.block import corner, zero
from ldmtorch._backend.numba.jit import out_of_line, subroutine
from ldmtorch._backend.numba.simd import log, split_exponent, where
from ldmtorch.ops._kalman.joint.memory import LIVE, MEAN, ROWS, SCALE
from ldmtorch.ops._kalman.joint.rows import (
    FRESH,
    LOWER,
    TRANSPOSED,
    UPPER,
    add_combination,
    add_matrix,
    add_outer,
    add_product,
    add_scaled,
    clear_corner,
    copy,
    deliver,
    dot,
    fetch,
    larger,
    mirror,
    scaled,
    transpose,
)
from ldmtorch.ops._kalman.joint.sensor import LOG_2, is_reduced, wants_gradient


@subroutine
def _congruence(out: Any, work: Any, source: Any, taps: Any, last: int) -> None:
    """A P A', and in row `last` A times that of `source`, for the A of `taps`. `columns` is left with A P."""
    out_of_line()
    m, half, values = work.stacked, work.columns, work.a[0]
    previous = -1
    for index in range(taps.shape[0]):
        i, k, value = taps[index, 0], taps[index, 1], values[taps[index, 2]]
        if i == previous:
            add_scaled(half[i], value, source[k], m)
            half[m, i] = half[m, i] + value * source[last, k]
        else:
            scaled(half[i], value, source[k], m)
            half[m, i], previous = value * source[last, k], i
    previous = -1
    for index in range(taps.shape[0]):
        j, k, value = taps[index, 0], taps[index, 1], values[taps[index, 2]]
        row = out[j]
        if j == previous:
            for i in range(j + 1):
                row[i] = out[i, j] = row[i] + value * half[i, k]
        else:
            for i in range(j + 1):
                row[i] = out[i, j] = value * half[i, k]
            out[last, j], previous = half[m, j], j


@subroutine
def predict(work: Any, before: int, f: int) -> None:
    """From the state in entry `before` of the record to its prediction, in entry `f`."""
    out_of_line()
    m, n, state = work.stacked, work.size, work.filtered[f]
    _congruence(state, work, work.filtered[before], work.taps, m + MEAN)
    for i in range(n):
        state[m + MEAN, i] = state[m + MEAN, i] + work.rows[1, i]
        if work.state_variance.shape[2] > n:
            add_scaled(state[i], zero(state) + 1.0, work.q[i], n)
        else:
            state[i, i] = state[i, i] + work.q[0, i]


@subroutine
def update(work: Any, state: Any, z: Any) -> Any:
    """Condition the prediction on `z`. Returns -2 log of its density without the constant, and the strain.

    It takes the observations in turn, and leaves all their changes of P to one product.
    """
    out_of_line()
    m, n, reach, gains, factors = work.stacked, work.size, work.gains, work.columns, work.rows[0]
    count, h, live, mean = work.status[0, ROWS], work.reads[0], work.features[0, LIVE, 0], state[m + MEAN]
    squares, mantissa, exponent, strain = zero(z), zero(z) + 1.0, zero(z), zero(z)
    for i in range(n):
        strain += state[i, i] * work.information[0, i, i]
    add_product(reach, live, h, state, count, n, m, FRESH | (LOWER if is_reduced(work, 0) else 0))
    for k in range(count):
        row, used = reach[k], work.used[0, k]
        if k:
            clear_corner(work.rows, 1, k)
            add_combination(factors, h[k], gains, used, k)
            add_combination(row, factors, reach, k, m)
        variance, innovation = where(live, work.noises[0, k], 1.0), z[k]
        for i in range(used):
            variance, innovation = variance + h[k, i] * row[i], innovation - h[k, i] * mean[i]
        precision = 1.0 / variance
        for i in range(m):
            gains[i, k] = -precision * row[i]
        add_scaled(mean, innovation * precision, row, m)
        mantissa, more = split_exponent(mantissa * variance)
        squares, exponent = squares + live * innovation * precision * innovation, exponent + more
    add_product(state, zero(z) + 1.0, gains, reach, m, count, m, UPPER)
    mirror(state, m)
    return squares + LOG_2 * exponent + log(mantissa), live * strain


@subroutine
def smooth(work: Any, state: Any, entries: int) -> Any:
    """Put into `basis` the state given all frames: its mean, and the covariance of so many first entries.

    Returns the most that an error in P or in H is magnified.
    """
    out_of_line()
    m, later, out, half = work.stacked, work.hindsight, work.basis[1], work.basis[2]
    worst = one = zero(state) + 1.0
    copy(corner(out, (m, 0)), corner(state, (m + MEAN, 0)), 1, m)
    add_combination(out[m], later[m], state, m, m)
    if entries:
        add_product(half, one, state, later, entries, m, m, FRESH)
        copy(out, state, entries, entries)
        add_product(out, -one, half, state, entries, m, entries, UPPER)
        mirror(out, entries)
    for i in range(m):
        shrinkage = where(state[i, i], state[i, i] / out[i, i], 1.0) if i < entries else one
        worst = larger(worst, larger(state[i, i] * later[i, i], larger(shrinkage, -shrinkage)))
    return worst


@subroutine
def undo_update(work: Any, state: Any, z: Any, weight: Any) -> Any:
    """After `smooth`: take the `hindsight` to the frame's prediction, and add to the sensor's `sums`.

    The gain is K' = h P / r. With U = K' H, Y = K' - U P is h / r times the smoothed covariance. Then H gains
    h' W h - h' U - U' h, where W h = h / r - Y J for the information J. Returns z' z / r, the square of
    the size of the data, to which the rounding of their errors is proportional.
    """
    out_of_line()
    m, n, rows, later, live = (
        work.stacked,
        work.size,
        work.status[1, ROWS],
        work.hindsight,
        work.features[1, LIVE, 0],
    )
    h, weighted, gains, pulled, spare = (
        work.reads[1],
        work.weighted_reads,
        work.gains,
        work.basis[0],
        work.basis[2],
    )
    one, lower, scores = zero(state) + 1.0, LOWER if is_reduced(work, 1) else 0, work.rows[0]
    add_product(gains, live, weighted, state, rows, n, m, FRESH | lower)
    add_product(pulled, one, gains, later, rows, m, m, FRESH)
    add_product(gains, -one, pulled, state, rows, m, n, 0)
    add_matrix(work.sums[0], -weight, gains, rows if wants_gradient(work) else 0, n)
    add_product(pulled, 0.5 * one, gains, work.information[1], rows, n, n, 0)
    add_matrix(pulled, -0.5 * live, weighted, rows, n)
    add_product(spare, -one, h, pulled, n, rows, m, FRESH | TRANSPOSED | lower)
    for i in range(n):
        for j in range(i, n):
            later[i, j] = later[j, i] = later[i, j] + (spare[i, j] + spare[j, i])
        for j in range(n, m):
            later[i, j] = later[j, i] = later[i, j] + spare[i, j]
    size = zero(z)
    for k in range(rows):
        scores[k], size = (
            live * (z[k] - dot(h[k], work.basis[1, m], n)),
            size + z[k] * z[k] / work.noises[1, k],
        )
    add_combination(later[m], scores, weighted, rows, n)
    return size


@subroutine
def add_errors(work: Any, weight: Any, t: int, count: int) -> None:
    """Deliver the gradient of y, and add to those of C and r the part from the smoothed mean's error."""
    out_of_line()
    n, features, sensor, out = work.size, work.y.shape[2], work.features[1], work.sensor_gradient
    errors, mean, live = work.rows[0], work.rows[1], sensor[LIVE, 0]
    fetch(work.rows, work, work.y, t, 0, count, features)
    scaled(mean, zero(out) - 1.0, work.basis[1, work.stacked], n)
    add_combination(errors, mean, work.transposed_loading, n, features)
    for d in range(features):
        scale = live * sensor[SCALE, d]
        score = where(scale, scale * scale * errors[d], 0.0)
        errors[d] = -weight * score
        out[n, d] = out[n, d] + 0.5 * weight * score * score
    add_outer(out, mean, errors, n if work.of_loading.shape[1] else 0, features)
    work.sums[1, features, 0] = work.sums[1, features, 0] + 0.5 * weight * live
    deliver(work.of_y, work, work.rows, t, 0, count, features)


@subroutine
def undo_prediction(work: Any, weight: Any, t: int, count: int) -> None:
    """Deliver the gradients of c and Q, and take the `hindsight` to the frame before."""
    out_of_line()
    m, n, later, values, of_bias = work.stacked, work.size, work.hindsight, work.values[0], work.adjoint[0]
    for i in range(n):
        of_bias[i] = weight * later[m, i]
    deliver(work.of_bias, work, work.adjoint, t, 0, count, n)
    columns = work.state_variance.shape[2] // n
    for i in range(n if work.of_state_variance.shape[1] else 0):
        for place in range(columns):
            j = place if columns > 1 else i
            values[i * columns + place] = 0.5 * (of_bias[i] * later[m, j] - weight * later[i, j])
    deliver(work.of_state_variance, work, work.values, t, 0, count, n * columns)
    _congruence(later, work, later, work.taps_back, m)


@subroutine
def write_transition(work: Any, before: Any, weight: Any, t: int, count: int) -> None:
    """After `undo_prediction` and `smooth`: deliver the gradient of A, which is g E[s[t-1]]' - H A P."""
    out_of_line()
    m, moved, entries = work.stacked, work.basis[0], work.entries
    transpose(moved, work.columns, work.size, m)
    for index in range(entries.shape[0]):
        i, k = entries[index, 0], entries[index, 1]
        spread = dot(moved[i], before[k], m)
        work.values[0, index] = work.adjoint[0, i] * work.basis[1, m, k] - weight * spread
    deliver(work.of_coefficients, work, work.values, t, 0, count, entries.shape[0])
