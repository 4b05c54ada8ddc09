"""One frame of the filter for coupled channels. `tape` explains turns, and `memory` describes the arrays.

    s[t] = A s[t-1] + c + (w, 0),    z = h s[t] + v

A prediction has 2 m slots. The first m start as (w, 0), and end as the new u. The others start as the old u,
with the columns A L, and end with columns of zeros: the filter loses them. In an update, the first m slots
are u, and each later one starts as the v of an observation and ends as its innovation.
"""

import math
from typing import Any

from ldmtorch._backend.numba.block import corner, is_set, lanes_of, narrowed, widened, zero
from ldmtorch._backend.numba.jit import inline, out_of_line, subroutine
from ldmtorch._backend.numba.simd import exceeds, log, split_exponent, where
from ldmtorch.ops._kalman.joint.factored.tape import NEGLIGIBLE, sweep
from ldmtorch.ops._kalman.joint.memory import (
    LIVE,
    MADE_FOR,
    MEAN,
    OBSERVATIONS,
    PLACE,
    PREDICTION,
    ROWS,
    SPREAD,
    STRIP,
    UPDATE,
)
from ldmtorch.ops._kalman.joint.rows import add_scaled, clear, copy, fetch, larger, strips
from ldmtorch.ops._kalman.joint.sensor import LOG_2
from ldmtorch.ops._kalman.joint.tasks import fetch_dynamics

_ROUNDING = 1e-15  # what is left of a variance that should be zero, as a share of what it was
_SQUARED_ROUNDING = 1e-28  # the same for the square of an entry of L


@inline
def _close(work: Any, f: int, sweeps: int, slot: int, end: int) -> int:
    """End a sweep, and return where the next begins. If nothing will play them, they overwrite each other."""
    work.sweeps[f, sweeps, 0], work.sweeps[f, sweeps, 1] = slot, end
    return end * work.is_recorded


@subroutine
def _factor(work: Any, f: int, size: int) -> int:
    """Factor the covariance in `q` of the first `size` entries into a cleared state, but for L's diagonal.

    Returns the number of sweeps, which lead from those entries to independent sources.
    """
    out_of_line()
    m, state, q, places, is_diagonal = work.stacked, work.filtered[f], work.q, work.places[f], True
    d, floor = state[m + SPREAD], work.rows[0]
    for i in range(size):
        d[places[i]] = q[i, i]
        for j in range(i):
            if is_set(q[i, j]):
                state[min(places[i], places[j]), max(places[i], places[j])], is_diagonal = q[i, j], False
    if is_diagonal:
        return 0
    for i in range(m):
        floor[i] = _ROUNDING * d[i] + NEGLIGIBLE
    for j in range(m):
        column, pivot = state[j], d[j]
        for i in range(j + 1, m):  # Rounding must not let this source explain more than another entry has.
            if is_set(column[i]):
                pivot = larger(pivot, column[i] * (column[i] / larger(d[i], floor[i])))
        d[j] = where(exceeds(pivot, floor[j]), pivot, 0.0)
        inverse = where(d[j], 1.0 / pivot, 0.0)
        for i in range(j + 1, m):
            if is_set(column[i]):
                slope = column[i] * inverse
                d[i], column[i] = d[i] - slope * column[i], slope
                for k in range(i + 1, m):
                    state[i, k] = state[i, k] - slope * column[k]
    end = 0
    for i in range(m):
        for j in range(i):
            numbers = work.tape[f, end]
            work.slots[f, end], numbers[0], numbers[1], numbers[2] = j, state[j, i], 0.0, 1.0
            end += is_set(state[j, i])
        end = _close(work, f, i + 1, i, end)
    return m


@subroutine
def start(work: Any, count: int) -> None:
    """Put the initial state into entry 0 of the record."""
    out_of_line()
    state, m = work.filtered[0], work.stacked
    clear(state, state.shape[0])
    for i in range(m):
        work.places[0, i] = i
    fetch(corner(state, (m + MEAN, 0)), work, work.initial_mean, 0, 0, count, m)
    fetch(work.q, work, work.initial_covariance, 0, 0, count, m)
    work.has_dynamics[0] = -1
    work.counts[0, PREDICTION] = _factor(work, 0, m)
    for i in range(m):
        state[i, i], state[m + PLACE, i] = 1.0, i


@subroutine
def _move(work: Any, before: int, f: int, is_mixed: bool) -> None:
    """The predicted mean, and in `columns` A L and the old d. `lasts` and `limits` say where A L is zero."""
    out_of_line()
    m, old, columns, lasts, limits = (
        work.stacked,
        work.filtered[before],
        work.columns,
        work.lasts,
        work.limits[0],
    )
    mean, places = work.filtered[f, m + MEAN], work.places[f]
    for i in range(m):
        lasts[i], limits[i], columns[m, i] = m - 1 if is_mixed else -1, 0, old[m + SPREAD, i]
    for i in range(work.size):
        mean[places[i]] = work.rows[1, i]
    for index in range(work.taps.shape[0]):
        tap = work.taps[index]
        i, k, value = places[tap[0]], work.places[before, tap[1]], work.a[0, tap[2]]
        mean[i], lasts[i] = mean[i] + value * old[m + MEAN, k], max(lasts[i], k)
        for j in range(k + 1):
            columns[j, i] = columns[j, i] + value * old[j, k]
    for i in range(m):
        k = strips(mean, i + 1) - 1
        limits[k] = max(limits[k], m + lasts[i])


@subroutine
def _lead(work: Any, f: int, begin: int, end: int, own: Any) -> None:
    """Start a sweep from its strongest column if the first is so weak that it would make L large."""
    out_of_line()
    m, slots, tape, strongest, most = work.stacked, work.slots[f], work.tape[f], begin, 0.0
    for index in range(begin, end):
        weight = tape[index].data[0] * tape[index].data[0] * work.columns[m].data[slots[index] - m]
        if index == begin:
            most = (weight + own.data[0]) * (work.most_growth * work.most_growth)
        elif weight > most:
            strongest, most = index, weight
    if strongest != begin:
        slots[begin], slots[strongest] = slots[strongest], slots[begin]
        tape[begin, 0], tape[strongest, 0] = tape[strongest, 0], tape[begin, 0]
        for i in range(m):
            work.lasts[i], work.limits[0, i] = m - 1, 2 * m


@subroutine
def _absorb(work: Any, f: int, sweeps: int) -> int:
    """Turn the `columns` into the triangle of the predicted state, row by row. Returns the count of sweeps.

    The last column goes first, which keeps the zeros of lagged rows.
    """
    out_of_line()
    m, state, columns, slots, tape = work.stacked, work.filtered[f], work.columns, work.slots[f], work.tape[f]
    by_slot, spreads = corner(columns, (-m, 0)), corner(columns, (m, -m))[0]
    begin, is_complete = work.sweeps[f, sweeps, 1] * work.is_recorded, work.is_complete != 0
    for i in range(m):
        end = begin
        for j in range(work.lasts[i], -1, -1):
            p = columns[j, i]
            slots[end], tape[end, 0], columns[j, i] = m + j, -p, 0.0
            end += is_set(p) & (is_set(columns[m, j]) | is_complete)
        if end > begin:
            if lanes_of(state) == 1 and work.most_growth and end > begin + 1:
                _lead(work, f, begin, end, corner(state, (m + SPREAD, i)))
            total = sweep(
                work, f, begin, end, state[i], state[m + SPREAD, i], by_slot, spreads, work.limits[0], i + 1
            )
            state[m + SPREAD, i], sweeps = total, sweeps + 1
            begin = _close(work, f, sweeps, i, end)
        state[i, i] = 1.0
    return sweeps


@subroutine
def _reorder(work: Any, f: int) -> bool:
    """If an entry of L is too large, move its row ahead of its column's, and say so.

    Values do not need this. The gradient in a variance that is zero passes through L twice, and does.
    """
    out_of_line()
    m, state, places = work.stacked, work.filtered[f], work.places[f]
    for j in range(m):
        row, most = j, float(work.most_growth)
        for i in range(j + 1, m):
            if abs(state[j].data[i]) > most:
                row, most = i, abs(state[j].data[i])
        if row > j:
            for i in range(m):
                places[i] = j if places[i] == row else places[i] + (j <= places[i] < row)
            work.status[0, MADE_FOR] = -1
            return True
    return False


@subroutine
def predict(work: Any, before: int, f: int, t: int, count: int) -> None:
    """From the state in entry `before` of the record to its prediction, in entry `f`."""
    out_of_line()
    m, n, state, sweeps = work.stacked, work.size, work.filtered[f], 0
    is_full = work.state_variance.shape[2] > n
    fetch_dynamics(work, t, count)
    for i in range(m):
        work.places[f, i] = work.places[before, i]
    for tries in range(m * m, -1, -1):
        clear(work.columns, m)
        clear(state, m + MEAN + 1)
        if is_full:
            sweeps = _factor(work, f, n)
        for i in range(0 if is_full else n):
            state[m + SPREAD, work.places[f, i]] = work.q[0, i]
        _move(work, before, f, sweeps > 0)
        work.counts[f, PREDICTION] = _absorb(work, f, sweeps)
        if not (lanes_of(state) == 1 and tries and work.most_growth and _reorder(work, f)):
            break
    for i in range(m):
        state[m + PLACE, i] = work.places[f, i]
    copy(work.predicted[f], state, m + MEAN + 1 if work.keeps_predicted else 0, m)


@subroutine
def _without_rounding(out: Any, sizes: Any, is_exact: Any, count: int) -> None:
    """In lanes that are exact, zero each entry that is only what rounding has left of its size."""
    out_of_line()
    for j in range(count):
        is_left = exceeds(out[j] * out[j], _SQUARED_ROUNDING * sizes[j] * sizes[j])
        out[j] = where(is_exact * (1.0 - is_left), 0.0, out[j])


@inline
def _through(out: Any, h: Any, state: Any, used: int) -> None:
    """out = h L, for an `h` that is zero from entry `used` on."""
    weights = widened(h)
    for k in range(strips(h, used) - 1, -1, -1):
        i = k * STRIP
        h0, h1, h2, h3 = weights[i], weights[i + 1], weights[i + 2], weights[i + 3]
        is_first = k == strips(h, used) - 1
        for j in range(used if is_first else (k + 1) * STRIP * STRIP // lanes_of(h)):
            column = widened(state[j])
            part = narrowed(
                h, (h0 * column[i] + h1 * column[i + 1]) + (h2 * column[i + 2] + h3 * column[i + 3])
            )
            out[j] = part if is_first else out[j] + part


@subroutine
def update(work: Any, f: int, z: Any) -> Any:
    """Condition the prediction on the sensor's `z`. Returns -2 log of their density, without its constant.

    An observation with no noise and no other uncertainty has no density, and gives NaN.
    """
    out_of_line()
    m, state, slots, tape = work.stacked, work.filtered[f], work.slots[f], work.tape[f]
    d, mean, reach, live = state[m + SPREAD], state[m + MEAN], work.rows[0], work.features[0, LIVE, 0]
    squares, mantissa, exponent, sweeps = zero(d), zero(d) + 1.0, zero(d), work.counts[f, PREDICTION]
    count = work.counts[f, OBSERVATIONS] = work.status[0, ROWS] if is_set(live) else 0
    begin = work.sweeps[f, sweeps, 1] * work.is_recorded
    clear(work.gains, count)
    for k in range(count):
        h, gain, used, total = (
            work.reads[0, k],
            work.gains[k],
            work.used[0, k],
            where(live, work.noises[0, k], 1.0),
        )
        _through(reach, h, state, used)
        is_exact = where(total, 0.0, 1.0)
        if is_set(is_exact):
            copy(work.columns, state, m, m)
            for j in range(used):
                work.rows[1, j] = 0.0
                for i in range(j, used):
                    work.rows[1, j] = work.rows[1, j] + larger(h[i] * state[j, i], -h[i] * state[j, i])
            _without_rounding(reach, work.rows[1], is_exact, used)
        end, expected = begin, zero(d)
        for j in range(used - 1, -1, -1):
            p, expected = live * reach[j], expected + h[j] * mean[j]
            slots[end], tape[end, 0] = j, -p
            end += is_set(p)
        total, sweeps = sweep(work, f, begin, end, gain, total, state, d, work.limits[1], 0), sweeps + 1
        begin = _close(work, f, sweeps, m + k, end)
        for j in range(m if is_set(is_exact) else 0):
            _without_rounding(state[j], work.columns[j], is_exact, m)
        innovation, precision = (
            where(exceeds(total, NEGLIGIBLE), z[k] - live * expected, math.nan),
            1.0 / total,
        )
        work.scores[f, 0, k], work.scores[f, 1, k] = innovation * precision, live * precision
        add_scaled(mean, innovation, gain, m)
        mantissa, more = split_exponent(mantissa * total)
        squares, exponent = squares + innovation * precision * innovation, exponent + more
    work.counts[f, UPDATE] = sweeps
    return squares + LOG_2 * exponent + log(mantissa)
