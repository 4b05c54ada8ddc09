"""One frame of the filter for coupled channels. `memory` describes the arrays.

    s[t] = A s[t-1] + c + (w, 0),    z = h s[t] + v

A source is a number with a variance d, and a column that says what it adds to each entry. A turn takes two
independent sources, of which a has a 1 in some row where b has p, and gives two more:

    a' = a + p b,    b' = b - s a',    where  d[a'] = d[a] + p^2 d[b]  and  s = p d[b] / d[a']

Then d[b'] = c d[b] with c = d[a] / d[a'], and the column of b' has a zero in that row. It is a Givens
rotation without square roots (Gentleman 1973). Entries that are zero need no turn, so a sparse model is
cheap.

The tape numbers the sources by slots. In a prediction, the first m start as (w, 0) and end as the new u. The
next m start as the old u, and end with columns of zeros: the filter loses them. In an update, the first m are
u, and those after start as the v of each observation and end as its innovation.
"""

import math
from typing import Any

from ldmtorch._backend.numba.block import is_set, zero
from ldmtorch._backend.numba.jit import inline, out_of_line, subroutine
from ldmtorch._backend.numba.simd import exceeds, log, split_exponent, where
from ldmtorch.ops._kalman.joint.memory import (
    LIVE,
    MADE_FOR,
    MEAN,
    OBSERVATIONS,
    PLACE,
    PREDICTION,
    ROWS,
    SPREAD,
    UPDATE,
)
from ldmtorch.ops._kalman.joint.rows import add_scaled, clear, copy, fetch, turn
from ldmtorch.ops._kalman.joint.sensor import LOG_2

_NEGLIGIBLE = 1e-290  # A smaller variance has no finite inverse to speak of, and counts as zero.
_ROUNDING = 1e-15  # what is left of a variance that should be zero, as a share of what it was
_SQUARED_ROUNDING = 1e-28  # the same for the square of an entry of L


@inline
def larger(a: Any, b: Any) -> Any:
    return where(exceeds(a, b), a, b)


@inline
def _shares(own: Any, p: Any, other: Any) -> Any:
    """(d[a'], s, c), from d[a], p and d[b]."""
    total = own + p * other * p
    inverse = 1.0 / total
    s = where(exceeds(total, _NEGLIGIBLE), p * other * inverse, 0.0)
    return total, s, where(s, own * inverse, 1.0)


@inline
def _note(work: Any, f: int, index: int, a: int, b: int, p: Any, s: Any, c: Any) -> None:
    slots, numbers = work.slots[f, index], work.tape[f, index]
    slots[0], slots[1], numbers[0], numbers[1], numbers[2] = a, b, p, s, c


@subroutine
def _factor(work: Any, f: int, state: Any, size: int, is_full: bool) -> int:
    """Give a cleared state the covariance in `q` on its first `size` entries. Returns the tape's length.

    The turns lead from those entries to independent sources, so that the tape starts from the former.
    """
    out_of_line()
    m, q, places, turns = work.stacked, work.q, work.places[f], 0
    d, floor = state[m + SPREAD], work.rows[0]
    for i in range(m):
        state[i, i], floor[i] = 1.0, 0.0
    for i in range(size):
        d[places[i]] = q[i * size + i if is_full else i]
        floor[places[i]] = _ROUNDING * d[places[i]]
        for j in range(i if is_full else 0):
            if is_set(q[i * size + j]):
                state[min(places[i], places[j]), max(places[i], places[j])], turns = q[i * size + j], 1
    if not turns:
        return 0
    turns = 0
    for j in range(m):
        column, pivot = state[j], d[j]
        for i in range(j + 1, m):  # Rounding must not let this source explain more than another entry has.
            if is_set(column[i]):
                pivot = larger(pivot, column[i] * (column[i] / (larger(d[i], floor[i]) + _NEGLIGIBLE)))
        d[j] = where(exceeds(pivot, floor[j] + _NEGLIGIBLE), pivot, 0.0)
        inverse = where(d[j], 1.0 / pivot, 0.0)
        for i in range(j + 1, m):
            if is_set(column[i]):
                slope = column[i] * inverse
                d[i], column[i] = d[i] - slope * column[i], slope
                for k in range(i + 1, m):
                    state[i, k] = state[i, k] - slope * column[k]
                _note(work, f, turns, i, j, -slope, zero(d), zero(d) + 1.0)
                turns += 1
    return turns


@subroutine
def start(work: Any, count: int) -> None:
    """Put the initial state into entry 0 of the record."""
    out_of_line()
    state, m = work.filtered[0], work.stacked
    clear(state, state.shape[0], m)
    for i in range(m):
        work.places[0, i], state[m + PLACE, i] = i, i
    fetch(state[m + MEAN], work, work.initial_mean, 0, 0, count, 0.0)
    fetch(work.q, work, work.initial_covariance, 0, 0, count, 0.0)
    work.counts[0, PREDICTION] = _factor(work, 0, state, m, True)


@subroutine
def _move(work: Any, before: int, f: int) -> None:
    """The predicted mean, and in `columns` A L. Column j is zero from the largest of `heights[j:]` on."""
    out_of_line()
    m, old, columns, heights = work.stacked, work.filtered[before], work.columns, work.heights
    mean, places = work.predicted[f, m + MEAN], work.places[f]
    for i in range(m):
        heights[i] = 0
    for i in range(work.size):
        mean[places[i]], heights[m - 1] = work.rows[1, i], max(heights[m - 1], places[i] + 1)
    for index in range(work.taps.shape[0]):
        tap = work.taps[index]
        i, k, value = places[tap[0]], work.places[before, tap[1]], work.a[tap[2]]
        mean[i], heights[k] = mean[i] + value * old[m + MEAN, k], max(heights[k], i + 1)
        for j in range(k + 1):
            columns[j, i] = columns[j, i] + value * old[j, k]


@subroutine
def _absorb(work: Any, before: int, f: int, turns: int) -> int:
    """Turn the `columns` into the triangle of the predicted state, row by row. Returns the tape's length.

    The last column goes first, which keeps the zeros of lagged rows. A sequence on its own starts from the
    strongest instead where the last is far weaker, since dividing by a weak entry makes L large for a while.
    """
    out_of_line()
    m, state, columns, heights, queue = (
        work.stacked,
        work.predicted[f],
        work.columns,
        work.heights,
        work.queue,
    )
    d, spreads = state[m + SPREAD], columns[m]
    for j in range(m - 1, -1, -1):
        spreads[j], heights[j] = (
            work.filtered[before, m + SPREAD, j],
            max(heights[j], heights[min(j + 1, m - 1)]),
        )
    for i in range(m):
        count, height, total = 0, 0, d[i]
        for j in range(m - 1, -1, -1):
            queue[count] = j
            count += is_set(columns[j, i]) & (is_set(spreads[j]) | (work.is_complete != 0))
        if work.most_growth and count > 1:
            strongest, most = 0, 0.0
            for index in range(count):
                weight = columns[queue[index]].data[i] ** 2 * spreads.data[queue[index]]
                if index == 0:
                    most = (weight + d.data[i]) * work.most_growth**2
                elif weight > most:
                    strongest, most = index, weight
            queue[0], queue[strongest] = queue[strongest], queue[0]
        for index in range(count):
            j = queue[index]
            p, height = columns[j, i], max(height, heights[j])
            total, s, c = _shares(total, p, spreads[j])
            spreads[j], heights[j] = spreads[j] * c, height
            turn(columns[j], state[i], -p, s, c, i + 1, height)
            _note(work, f, turns, i, m + j, p, s, c)
            turns += 1
        d[i] = total
    return turns


@subroutine
def _reorder(work: Any, f: int) -> bool:
    """If an entry of L is too large, move its row ahead of its column's, and say so.

    Values do not need this. The gradient in a variance that is zero passes through L twice, and does.
    """
    out_of_line()
    m, state, places = work.stacked, work.predicted[f], work.places[f]
    for j in range(m):
        row, most = j, float(work.most_growth)
        for i in range(j + 1, m):
            if abs(state[j].data[i]) > most:
                row, most = i, abs(state[j].data[i])
        if row > j:
            for i in range(m):
                places[i] = j if places[i] == row else places[i] + (j <= places[i] < row)
            return True
    return False


@subroutine
def predict(work: Any, before: int, f: int, t: int, count: int) -> None:
    """From the state in entry `before` of the record to its prediction in entry `f`."""
    out_of_line()
    m, state = work.stacked, work.predicted[f]
    is_new = t == 0 or work.status[0, MADE_FOR] != count
    if is_new or work.coefficients.shape[1] > 1:
        fetch(work.a, work, work.coefficients, t, 0, count, 0.0)
    if is_new or work.state_variance.shape[1] > 1:
        fetch(work.q, work, work.state_variance, t, 0, count, 0.0)
    fetch(work.rows[1], work, work.bias, t, 0, count, 0.0)
    for i in range(m):
        work.places[f, i] = work.places[before, i]
    for tries in range(m * m, -1, -1):
        clear(work.columns, m, m)
        clear(state, m + MEAN + 1, m)
        _move(work, before, f)
        turns = _factor(work, f, state, work.size, work.state_variance.shape[2] > work.size)
        work.counts[f, PREDICTION] = _absorb(work, before, f, turns)
        if not (tries and work.most_growth and _reorder(work, f)):
            break


@subroutine
def _without_rounding(out: Any, sizes: Any, is_exact: Any, count: int) -> None:
    """In lanes that are exact, zero each entry that is only what rounding has left of its size."""
    out_of_line()
    for j in range(count):
        is_left = exceeds(out[j] * out[j], _SQUARED_ROUNDING * sizes[j] * sizes[j])
        out[j] = where(is_exact * (1.0 - is_left), 0.0, out[j])


@subroutine
def update(work: Any, f: int, z: Any) -> Any:
    """Condition the prediction on the sensor's `z`. Returns -2 log of their density, without its constant.

    An observation with no noise and no other uncertainty has no density, and gives NaN.
    """
    out_of_line()
    m, state, places, turns = work.stacked, work.filtered[f], work.places[f], work.counts[f, PREDICTION]
    copy(state, work.predicted[f], m + MEAN + 1, m)
    for i in range(m):
        state[m + PLACE, i] = places[i]
    d, mean, reach, live = state[m + SPREAD], state[m + MEAN], work.rows[0], work.features[0, LIVE, 0]
    squares, mantissa, exponent, any_exact = zero(d), zero(d) + 1.0, zero(d), zero(d)
    count = work.counts[f, OBSERVATIONS] = work.status[0, ROWS] if is_set(live) else 0
    clear(work.gains, count, m)
    for k in range(count):
        h, gain, innovation, used = work.reads[0, k], work.gains[k], z[k], 0
        total = where(live, work.noises[0, k], 1.0)
        for i in range(work.size):
            if is_set(h[i]):
                value, place = live * h[i], places[i]
                innovation -= value * mean[place]
                for j in range(used, place + 1):
                    reach[j] = 0.0
                used = max(used, place + 1)
                for j in range(place + 1):
                    reach[j] = reach[j] + value * state[j, place]
        is_exact = where(total, 0.0, 1.0)
        if is_set(is_exact):
            any_exact = larger(any_exact, is_exact)
            for j in range(used):
                work.rows[1, j] = 0.0
                for i in range(work.size):
                    term = h[i] * state[j, places[i]]
                    work.rows[1, j] = work.rows[1, j] + larger(term, -term)
            _without_rounding(reach, work.rows[1], is_exact, used)
        for j in range(used - 1, -1, -1):
            p = reach[j]
            if is_set(p):
                total, s, c = _shares(total, p, d[j])
                d[j] = d[j] * c
                turn(state[j], gain, -p, s, c, j, m)
                _note(work, f, turns, m + k, j, p, s, c)
                turns += 1
        innovation = where(exceeds(total, _NEGLIGIBLE), innovation, math.nan)
        precision, gain[state.shape[1]] = 1.0 / total, total
        work.scores[f, 0, k], work.scores[f, 1, k] = innovation * precision, live * precision
        add_scaled(mean, innovation, gain, m)
        mantissa, more = split_exponent(mantissa * total)
        squares, exponent = squares + innovation * precision * innovation, exponent + more
    for j in range(m if is_set(any_exact) else 0):
        _without_rounding(state[j], work.predicted[f, j], any_exact, m)
    work.counts[f, UPDATE] = turns
    return squares + LOG_2 * exponent + log(mantissa)
