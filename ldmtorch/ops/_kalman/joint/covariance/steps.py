"""One frame of the filter and the smoother in covariance form, for stretches that are well-conditioned.

It is the algebra of `reference`, as matrix products, which take half the time of turns. But it subtracts
variances, so it measures what that may cost: the strain of a frame is the sum over the channels of a
predicted variance times the information in the frame.

Here the rows of a state hold its covariance P, and the `hindsight` is H and under it g: minus the Hessian,
and the gradient, of the later log likelihood in the state's mean (Durbin and Koopman 2012, 4.4 and 7.3).
With the sensor's rows h, the entry of `solved` for a frame holds [S | h P | 1], where S = h P h' + r. The
update eliminates below the diagonal of S, and `undo_update` above it, which leaves [ | K' | S^-1].
"""

from typing import Any

from ldmtorch._backend.numba.block import WIDE, corner, lanes_of, zero
from ldmtorch._backend.numba.jit import out_of_line, subroutine
from ldmtorch._backend.numba.simd import log, split_exponent, where
from ldmtorch.ops._kalman.joint.memory import INFORMATION, LIVE, MEAN, ROWS, STRIP
from ldmtorch.ops._kalman.joint.rows import (
    BY_LOWER,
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
    larger,
    mirror,
    scaled,
    strips,
    transpose,
)
from ldmtorch.ops._kalman.joint.sensor import LOG_2, add_frame, is_reduced, wants_gradient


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
def update(work: Any, f: int, z: Any) -> Any:
    """Condition the prediction on `z`. Returns -2 log of its density without the constant, and the strain."""
    out_of_line()
    m, n, state, solved, scores = work.stacked, work.size, work.filtered[f], work.solved[f], work.scores[f]
    count, h, live, mean = work.status[0, ROWS], work.reads[0], work.features[0, LIVE, 0], state[m + MEAN]
    left, factors, reach = work.sums.shape[2], work.rows[0], corner(solved, (0, work.sums.shape[2]))
    squares, mantissa, exponent, strain = zero(z), zero(z) + 1.0, zero(z), zero(z)
    for i in range(n):
        strain += state[i, i] * work.features[0, INFORMATION, i]
    add_product(reach, live, h, state, count, n, m, FRESH | (LOWER if is_reduced(work, 0) else 0))
    add_product(solved, live, reach, work.transposed_reads[0], count, n, count, FRESH | UPPER)
    right = left + state.shape[1]
    clear_corner(corner(solved, (0, right)), count if work.is_recorded else 0, count)
    for k in range(count):
        row, innovation = solved[k], z[k] - live * dot(h[k], mean, n)
        row[k], row[right + k] = row[k] + where(live, work.noises[0, k], 1.0), 1.0
        for j in range(k):
            factors[j] = -solved[j, k] * scores[1, j]
            innovation -= solved[j, k] * scores[0, j]
        start = (strips(row, k + 1) - 1) * STRIP * WIDE // lanes_of(row)
        rest = corner(solved, (0, start))
        add_combination(rest[k], factors, rest, k, (right + k if work.is_recorded else right) - start)
        precision = scores[1, k] = 1.0 / row[k]
        scores[0, k] = innovation * precision
        scaled(work.gains[k], precision, reach[k], m)
        mantissa, more = split_exponent(mantissa * row[k])
        squares, exponent = squares + innovation * precision * innovation, exponent + more
    add_combination(mean, scores[0], reach, count, m)
    add_product(state, zero(z) - 1.0, work.gains, reach, m, count, m, TRANSPOSED | UPPER)
    mirror(state, m)
    return squares + LOG_2 * exponent + log(mantissa), live * strain


@subroutine
def smooth(work: Any, f: int, entries: int) -> Any:
    """Put into `basis` the state given all frames: its mean, and the covariance of so many first entries.

    Returns the most that an error in P or in H is magnified.
    """
    out_of_line()
    m, state, later, out, half = work.stacked, work.filtered[f], work.hindsight, work.basis[1], work.basis[2]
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
def undo_update(work: Any, f: int, weight: Any, t: int, count: int) -> None:
    """Take the `hindsight` to the frame's prediction, and give the sensor its part of the gradient.

    With U = K' H and W = S^-1 + U K, H gains h' W h - h' U - U' h. The gradient of r is (u u' - W) / 2, where
    u is the score of the noise.
    """
    out_of_line()
    m, n, state, solved, scores = work.stacked, work.size, work.filtered[f], work.solved[f], work.scores[f]
    rows, h, later, live = work.status[1, ROWS], work.reads[1], work.hindsight, work.features[1, LIVE, 0]
    factors, u, pulled, spare, one = work.rows[0], work.rows[1], work.gains, work.basis[2], zero(state) + 1.0
    gains, width = corner(solved, (0, work.sums.shape[2])), state.shape[1] + rows
    curvature, is_lower = corner(gains, (0, state.shape[1])), is_reduced(work, 1)
    for k in range(rows - 1, -1, -1):
        score = scores[0, k]
        for j in range(k + 1, rows):
            factor = factors[j - k - 1] = -solved[k, j] * scores[1, k]
            score += factor * u[j]
        u[k] = score
        scaled(gains[k], scores[1, k], gains[k], width)
        add_combination(gains[k], factors, corner(gains, (k + 1, 0)), rows - k - 1, width)
    transpose(spare, gains, m, rows)
    for i in range(m):
        factors[i] = -later[m, i]
    add_combination(u, factors, spare, m, rows)
    add_product(pulled, one, gains, later, rows, m, m, FRESH)
    add_product(curvature, one, pulled, spare, rows, m, rows, UPPER)
    mirror(curvature, rows)
    if work.of_loading.shape[1]:
        add_product(work.sums[0], weight, pulled, state, rows, m, n, 0)
        add_matrix(work.sums[0], -weight, gains, rows, n)
        scaled(work.rows[2], 2.0 * weight, work.basis[1, m], n)
        scaled(factors, 0.5 * one, work.rows[2], n)
        add_outer(work.sums[0], u, factors, rows, n)
    add_product(pulled, -0.5 * one, curvature, h, rows, rows, n, BY_LOWER if is_lower else 0)
    add_product(spare, -live, h, pulled, n, rows, m, FRESH | TRANSPOSED | (LOWER if is_lower else 0))
    for i in range(n):
        for j in range(i, n):
            later[i, j] = later[j, i] = later[i, j] + (spare[i, j] + spare[j, i])
        for j in range(n, m):
            later[i, j] = later[j, i] = later[i, j] + spare[i, j]
    add_combination(later[m], u, h, rows, n)
    if wants_gradient(work):
        half = 0.5 * weight * live
        for k in range(rows):
            for j in range(rows):
                curvature[k, j] = half * (u[k] * u[j] - curvature[k, j])
        scaled(u, weight, u, rows)
        add_frame(work, f, weight, curvature, rows, t, count)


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
def write_transition(work: Any, before: int, weight: Any, t: int, count: int) -> None:
    """After `undo_prediction` and `smooth`: deliver the gradient of A, which is g E[s[t-1]]' - H A P."""
    out_of_line()
    m, moved, entries = work.stacked, work.basis[0], work.entries
    transpose(moved, work.columns, work.size, m)
    for index in range(entries.shape[0]):
        i, k = entries[index, 0], entries[index, 1]
        spread = dot(moved[i], work.filtered[before, k], m)
        work.values[0, index] = work.adjoint[0, i] * work.basis[1, m, k] - weight * spread
    deliver(work.of_coefficients, work, work.values, t, 0, count, entries.shape[0])
