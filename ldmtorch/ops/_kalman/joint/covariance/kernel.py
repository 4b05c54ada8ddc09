"""The passes in covariance form, from frame `begin` on. They are laid out like those of `factored.kernel`.

A pass stops where its rounding error may be too large, and leaves that frame's number plus one in `failure`.
"""

import math
from typing import Any

from numpy import ndarray

from ldmtorch._backend.numba.block import corner, is_set, zero
from ldmtorch._backend.numba.jit import inline, kernel, out_of_line, subroutine
from ldmtorch._backend.numba.simd import exceeds
from ldmtorch.ops._kalman.joint.covariance import steps
from ldmtorch.ops._kalman.joint.memory import CHUNK, MEAN, ROWS, open_work
from ldmtorch.ops._kalman.joint.rows import clear, deliver, fetch, larger, running
from ldmtorch.ops._kalman.joint.sensor import drain, look, observe
from ldmtorch.ops._kalman.joint.tasks import fetch_dynamics, take
from ldmtorch.ops._kalman.model import ALL, END, PAST, PRESENT


@subroutine
def _restore(work: Any, t: int, present: int) -> None:
    """Put the state before frame `t`, which starts a chunk, into entry 0 of the record."""
    out_of_line()
    state, m = work.filtered[0], work.stacked
    if t > work.begin:
        fetch(state, work, work.kept, t // CHUNK, 0, present, m)
    else:
        clear(state, state.shape[0])
        fetch(state, work, work.initial_covariance, 0, 0, present, m)
        fetch(corner(state, (m + MEAN, 0)), work, work.initial_mean, 0, 0, present, m)


@subroutine
def _write(work: Any, state: Any, row: int, t: int, low: int, high: int) -> None:
    """Deliver the moments of a state whose mean is in that row."""
    out_of_line()
    deliver(work.means, work, corner(state, (row, 0)), t, low, high, work.read)
    for index in range(work.pairs.shape[0]):
        work.values[0, index] = state[work.pairs[index, 0], work.pairs[index, 1]]
    deliver(work.spreads, work, work.values, t, low, high, work.pairs.shape[0])


@inline
def _advance(work: Any, before: int, f: int, t: int, count: int) -> Any:
    """Filter frame `t` into entry `f` of the record. Returns its log likelihood and its strain."""
    fetch_dynamics(work, t, count)
    steps.predict(work, before, f)
    if work.when == PAST:
        _write(work, work.filtered[f], work.stacked + MEAN, t, 0, count)
    look(work, 0, work.places[0], t, count)
    if work.status[0, ROWS] > work.size:  # The sensor could not be reduced.
        return zero(work.a), zero(work.a) + math.inf
    cost = observe(work, work.rows[2], corner(work.residuals, (f, 0)), t, count)
    more, strain = steps.update(work, f, work.rows[2])
    return -0.5 * (cost + more), strain


@kernel
def forward(first: int, last: int, table: ndarray, lanes: Any) -> None:
    """The log likelihood of each frame, the states to keep, and any moments that need no later frame."""
    work = open_work(table, lanes)
    for task in range(first, last):
        present, f, row = take(work, task), 0, work.stacked + MEAN
        _restore(work, work.begin, present)
        count = running(work, work.begin)
        if work.when == END and work.begin == 0:
            _write(work, work.filtered[0], row, 0, count, present)
        for t in range(work.begin, work.ends[0]):
            if t % CHUNK == 0 and t > work.begin:
                deliver(work.kept, work, work.filtered[f], t // CHUNK, 0, present, work.stacked)
            f, later = 1 - f, running(work, t + 1)
            work.values[0, 0], strain = _advance(work, 1 - f, f, t, count)
            if is_set(exceeds(strain, work.most_strain)):
                work.failure[0, 0] = t + 1
                return
            deliver(work.terms, work, work.values, t, 0, count, 1)
            if work.when == PRESENT or (work.when == END and later < count):
                _write(work, work.filtered[f], row, t, later if work.when == END else 0, count)
            count = later


@kernel
def backward(first: int, last: int, table: ndarray, lanes: Any) -> None:
    """The smoothed moments, or the log likelihood's gradient. `of_initial` gets the first `hindsight`."""
    work = open_work(table, lanes)
    m, entries = work.stacked, work.read if work.when == ALL and work.pairs.shape[0] else 0
    for task in range(first, last):
        present, strain, worst = take(work, task), zero(work.a), zero(work.a)
        clear(work.hindsight, m + 1)
        work.values[0, 0] = 0.0
        fetch(work.values, work, work.of_terms, 0, 0, present, 1)
        weight, held = work.values[0, 0], 0
        for t in range(work.ends[0] - 1, work.begin - 1, -1):
            f, count, is_last = t % CHUNK + 1, running(work, t), t == work.ends[0] - 1
            if is_last or f == CHUNK:
                _restore(work, t - f + 1, present)
                for again in range(t - f + 1, t + 1):
                    held = running(work, again)
                    strain = larger(strain, _advance(work, again % CHUNK, again % CHUNK + 1, again, held)[1])
            if is_last:
                steps.smooth(work, f, entries)
            if work.when == ALL:
                _write(work, work.basis[1], m, t, 0, count)
            look(work, 1, work.places[0], t, count)
            steps.undo_update(work, f, weight, t, count)
            drain(work, t, count)
            if held != count or work.coefficients.shape[1] > 1:
                fetch(work.a, work, work.coefficients, t, 0, count, work.coefficients.shape[2])
                held, work.has_dynamics[0] = count, -1
            steps.undo_prediction(work, weight, t, count)
            worst = larger(worst, steps.smooth(work, f - 1, entries))
            if work.of_coefficients.shape[1]:
                steps.write_transition(work, f - 1, weight, t, count)
        if is_set(exceeds((1.0 + strain) * worst, work.most_strain * work.most_strain)):
            work.failure[0, 0] = 1
            return
        deliver(work.of_initial, work, work.hindsight, 0, 0, present, m)
