"""The passes in covariance form, from frame `begin` on. They are laid out like those of `factored.kernel`.

A pass stops where its rounding error may be too large, and leaves that frame's number plus one in `failure`.
"""

import math
from typing import Any

from numpy import ndarray

from ldmtorch._backend.numba.block import corner, is_set, zero
from ldmtorch._backend.numba.jit import kernel, out_of_line, subroutine
from ldmtorch._backend.numba.simd import exceeds
from ldmtorch.ops._kalman.joint.covariance import steps
from ldmtorch.ops._kalman.joint.memory import MEAN, ROWS, SPREAD, open_work
from ldmtorch.ops._kalman.joint.rows import clear, deliver, fetch, larger, running
from ldmtorch.ops._kalman.joint.sensor import drain, look, observe, wants_gradient
from ldmtorch.ops._kalman.joint.tasks import fetch_dynamics, take
from ldmtorch.ops._kalman.model import ALL, END, PAST, PRESENT


@subroutine
def _keep(work: Any, state: Any, strain: Any, t: int, present: int) -> None:
    """Keep the state before frame `t`: the last frame's strain and `z`, the mean, and the triangle of P."""
    out_of_line()
    m, n, values = work.stacked, work.size, work.values[0]
    values[0], index = strain, 1 + n + m
    for i in range(n):
        values[1 + i] = work.rows[2, i]
    for i in range(m):
        values[1 + n + i] = state[m + MEAN, i]
        for j in range(i + 1):
            values[index + j] = state[i, j]
        index += i + 1
    deliver(work.kept, work, work.values, t, 0, present, index)


@subroutine
def _restore(work: Any, state: Any, t: int, present: int) -> Any:
    """The reverse of `_keep`. It returns the strain, and leaves `z` in the row of the state's d."""
    out_of_line()
    m, n, values = work.stacked, work.size, work.values[0]
    fetch(work.values, work, work.kept, t, 0, present, work.kept.shape[2])
    index = 1 + n + m
    for i in range(n):
        state[m + SPREAD, i] = values[1 + i]
    for i in range(m):
        state[m + MEAN, i] = values[1 + n + i]
        for j in range(i + 1):
            state[i, j] = state[j, i] = values[index + j]
        index += i + 1
    return values[0]


@subroutine
def _write(work: Any, state: Any, row: int, t: int, low: int, high: int) -> None:
    """Deliver the moments of a state whose mean is in that row."""
    out_of_line()
    deliver(work.means, work, corner(state, (row, 0)), t, low, high, work.read)
    for index in range(work.pairs.shape[0]):
        work.values[0, index] = state[work.pairs[index, 0], work.pairs[index, 1]]
    deliver(work.spreads, work, work.values, t, low, high, work.pairs.shape[0])


@kernel
def forward(first: int, last: int, table: ndarray, lanes: Any) -> None:
    """The log likelihood of each frame, the states to keep, and any moments that need no later frame."""
    work = open_work(table, lanes)
    m, row = work.stacked, work.stacked + MEAN
    for task in range(first, last):
        present, f, state, count = take(work, task), 0, work.filtered[0], running(work, work.begin)
        clear(state, state.shape[0])
        fetch(state, work, work.initial_covariance, 0, 0, present, m)
        fetch(corner(state, (row, 0)), work, work.initial_mean, 0, 0, present, m)
        if work.kept.shape[1]:
            _keep(work, state, zero(state), work.begin, present)
        if work.when == END and work.begin == 0:
            _write(work, state, row, 0, count, present)
        for t in range(work.begin, work.ends[0]):
            f, later = 1 - f, running(work, t + 1)
            fetch_dynamics(work, t, count)
            steps.predict(work, 1 - f, f)
            state = work.filtered[f]
            if work.when == PAST:
                _write(work, state, row, t, 0, count)
            look(work, 0, work.places[0], t, count)
            cost = strain = zero(state) + math.inf
            if work.status[0, ROWS] <= work.size:  # Otherwise the sensor could not be reduced.
                constant = observe(work, work.rows[2], work.residuals, t, count)
                cost, strain = steps.update(work, state, work.rows[2])
                work.values[0, 0] = -0.5 * (cost + constant)
            if is_set(exceeds(strain, work.most_strain)):
                work.failure[0, 0] = t + 1
                return
            deliver(work.terms, work, work.values, t, 0, count, 1)
            if work.kept.shape[1]:
                _keep(work, state, strain, t + 1, present)
            if work.when == PRESENT or (work.when == END and later < count):
                _write(work, state, row, t, later if work.when == END else 0, count)
            count = later


@kernel
def backward(first: int, last: int, table: ndarray, lanes: Any) -> None:
    """The smoothed moments, or the log likelihood's gradient. `of_initial` gets the first `hindsight`."""
    work = open_work(table, lanes)
    m, state, most = work.stacked, work.filtered[0], work.most_strain * work.most_strain
    entries = work.read if work.when == ALL and work.pairs.shape[0] else 0
    for task in range(first, last):
        present, strain, worst, later = take(work, task), zero(state), zero(state), 0
        clear(work.hindsight, m + 1)
        work.values[0, 0] = 0.0
        fetch(work.values, work, work.of_terms, 0, 0, present, 1)
        weight = work.values[0, 0]
        for t in range(work.ends[0] - 1, work.begin - 1, -1):
            count = running(work, t)
            if later == 0:
                strain = _restore(work, state, t + 1, present)
                steps.smooth(work, state, entries)
            if work.when == ALL:
                _write(work, work.basis[1], m, t, 0, count)
            look(work, 1, work.places[0], t, count)
            worst = larger(worst, steps.undo_update(work, state, state[m + SPREAD], weight) / most)
            if wants_gradient(work):
                steps.add_errors(work, weight, t, count)
                drain(work, t, count)
            if later != count or work.coefficients.shape[1] > 1:
                fetch(work.a, work, work.coefficients, t, 0, count, work.coefficients.shape[2])
            steps.undo_prediction(work, weight, t, count)
            strain, later = larger(strain, _restore(work, state, t, present)), count
            worst = larger(worst, steps.smooth(work, state, entries))
            if work.of_coefficients.shape[1]:
                steps.write_transition(work, state, weight, t, count)
        if is_set(exceeds((1.0 + strain) * worst, most)):
            work.failure[0, 0] = 1
            return
        deliver(work.of_initial, work, work.hindsight, 0, 0, present, m)
