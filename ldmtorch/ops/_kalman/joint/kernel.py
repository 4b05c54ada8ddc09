"""The passes over the tasks from `first` to `last`. `memory` describes the arrays that `table` leads to.

`lanes` is a tuple as long as a task has sequences. After a sequence ends, its lane runs on with no dynamics
and no observations, which adds nothing to any result. Each kernel is compiled apart for `wishes`, which is
None unless it is part of the gradient of smoothed moments.
"""

from typing import Any

from numpy import ndarray

from ldmtorch._backend.numba.block import corner, zero
from ldmtorch._backend.numba.jit import inline, kernel, out_of_line, subroutine
from ldmtorch.ops._kalman.joint import reverse
from ldmtorch.ops._kalman.joint.memory import (
    CHUNK,
    MADE_FOR,
    PLACE,
    PREDICTION,
    UPDATE,
    WISH,
    open_work,
)
from ldmtorch.ops._kalman.joint.moments import add_gradients, write_moments
from ldmtorch.ops._kalman.joint.rows import clear, copy, deliver, fetch, running
from ldmtorch.ops._kalman.joint.sensor import has_changed, observe, rebuild
from ldmtorch.ops._kalman.joint.smoothing import carry_wish, look_back, place
from ldmtorch.ops._kalman.joint.steps import larger, predict, start, update
from ldmtorch.ops._kalman.model import END, PAST, PRESENT


@subroutine
def _take(work: Any, task: int) -> int:
    """Start on a task. Returns the number of its sequences."""
    out_of_line()
    for lane in range(work.groups.shape[1]):
        work.sequences[lane], work.ends[lane] = work.groups[task, lane], work.lengths[task, lane]
    work.status[0, MADE_FOR] = work.status[1, MADE_FOR] = -1
    work.a[work.coefficients.shape[2]] = 1.0
    clear(work.residuals, work.residuals.shape[0], work.y.shape[2])
    return running(work, -1)


@inline
def _advance(work: Any, before: int, f: int, t: int, count: int) -> Any:
    """Filter frame `t` into entry `f` of the record. Returns its log likelihood."""
    predict(work, before, f, t, count)
    if has_changed(work, 0, t, count):
        rebuild(work, 0, t, count)
    cost = observe(work, work.rows[2], work.residuals[f], t, count)
    return -0.5 * (cost + update(work, f, work.rows[2]))


@subroutine
def _wish(work: Any, before: int, f: int, t: int, count: int) -> None:
    out_of_line()
    carry_wish(work, before, f)
    state = work.filtered[f]
    add_gradients(corner(state, (work.stacked + WISH, 0)), work, f, state, t, 0, count)


@subroutine
def _restore(work: Any, t: int, present: int) -> int:
    """If a backward pass has reached the last frame of a chunk, put the state before it into the record.

    Returns the first frame that must be filtered again to have `t`.
    """
    out_of_line()
    if t != work.ends[0] - 1 and t % CHUNK != CHUNK - 1:
        return t + 1
    state, m = work.filtered[0], work.stacked
    fetch(state[0], work, work.kept, t // CHUNK, 0, present, 0.0)
    for i in range(m):
        work.places[0, i] = int(corner(state, (m + PLACE, i)).data[0])
    return t - t % CHUNK


@inline
def _reset_hindsight(work: Any) -> None:
    clear(work.hindsight, work.stacked + 1, work.stacked)
    for i in range(work.stacked):
        work.hindsight[i, i] = 1.0


@kernel
def forward(first: int, last: int, table: ndarray, lanes: Any, wishes: Any) -> None:
    """The log likelihood of each frame, the states to keep, and any moments that need no later frame."""
    work = open_work(table, lanes)
    for task in range(first, last):
        present, f = _take(work, task), 0
        start(work, present)
        count = present
        for t in range(-1, work.ends[0]):
            if t >= 0:
                f = 1 - f
                work.values[0] = _advance(work, 1 - f, f, t, count)
                deliver(work.terms, work, work.values, t, 0, count)
                deliver(work.kept_gains, work, work.gains[0], t, 0, count)
                if wishes is not None:
                    _wish(work, 1 - f, f, t, count)
            if (t + 1) % work.interval == 0:
                deliver(work.kept, work, work.filtered[f, 0], (t + 1) // work.interval, 0, present)
            later = running(work, t + 1)
            low = later if work.when == END else 0 if t >= 0 and PAST <= work.when <= PRESENT else count
            if low < count:
                write_moments(
                    work, f, work.predicted[f] if work.when == PAST else work.filtered[f], t, low, count
                )
            count = later


@kernel
def smooth(first: int, last: int, table: ndarray, lanes: Any) -> None:
    """The moments given every frame, from the states that `forward` kept."""
    work = open_work(table, lanes)
    has_matrix = work.pairs.shape[0] > 0
    for task in range(first, last):
        present = _take(work, task)
        _reset_hindsight(work)
        for t in range(work.ends[0] - 1, -1, -1):
            for again in range(_restore(work, t, present), t + 1):
                _advance(work, again % CHUNK, again % CHUNK + 1, again, running(work, again))
            f = t % CHUNK + 1
            write_moments(work, f, work.filtered[f], t, 0, running(work, t))
            look_back(work, f, UPDATE, has_matrix)
            look_back(work, f, PREDICTION, has_matrix)


@subroutine
def _drain(work: Any, t: int, count: int) -> None:
    """Deliver the gradients of C and r if they are framed, or complete, and start them afresh."""
    out_of_line()
    gradient, n = work.sensor_gradient, work.size
    if t == 0 or work.of_loading.shape[1] > 1 or work.of_noise_variance.shape[1] > 1:
        reverse.settle(work)
    if t == 0 or work.of_loading.shape[1] > 1:
        deliver(work.of_loading, work, gradient[0], t, 0, count)
        clear(gradient, n, work.y.shape[2])
    if t == 0 or work.of_noise_variance.shape[1] > 1:
        deliver(work.of_noise_variance, work, gradient[n], t, 0, count)
        clear(corner(gradient, (n, 0)), 1, work.y.shape[2])


@kernel
def gradient(first: int, last: int, table: ndarray, lanes: Any, wishes: Any) -> None:
    """The gradients of the model, from those of any results and the states that `forward` kept."""
    work = open_work(table, lanes)
    m, adjoint, has_matrix = work.stacked, work.adjoint, work.of_spreads.shape[1] > 0
    reads_sensor = work.of_y.shape[1] + work.of_noise_variance.shape[1] + work.of_loading.shape[1] > 0
    for task in range(first, last):
        present, later, growth = _take(work, task), 0, zero(adjoint)
        clear(adjoint, m + 1, m)
        _reset_hindsight(work)
        for t in range(work.ends[0] - 1, -1, -1):
            for again in range(_restore(work, t, present), t + 1):
                f, count = again % CHUNK + 1, running(work, again)
                _advance(work, f - 1, f, again, count)
                if wishes is not None:
                    _wish(work, f - 1, f, again, count)
            f, count, width = t % CHUNK + 1, running(work, t), m
            low = later if work.when == END else 0 if PAST <= work.when <= PRESENT else count
            squares = zero(adjoint)
            for index in range(work.counts[f, PREDICTION] if work.growth.shape[1] else 0):
                squares += work.tape[f, index, 0] * work.tape[f, index, 0]
            growth = larger(growth, squares)
            if wishes is not None and later == 0:
                copy(adjoint, corner(work.filtered[f], (m + WISH, 0)), m + 1, m)
            if low < count and work.when != PAST:
                add_gradients(adjoint, work, f, work.filtered[f], t, low, count)

            work.values[0] = 0.0
            fetch(work.values, work, work.of_terms, t, 0, count, 0.0)
            weight = work.values[0]
            reverse.undo_update(work, f, weight)
            if reads_sensor:
                if has_changed(work, 1, t, count):
                    if later:
                        reverse.settle(work)
                    rebuild(work, 1, t, count)
                reverse.add_to_sums(work, f, weight, t, count)
                _drain(work, t, count)
            if work.when == PAST:
                add_gradients(adjoint, work, f, work.predicted[f], t, low, count)

            if wishes is None:
                place(work.matrices[0], 0, adjoint, m, 2 * m, width)
            else:
                look_back(work, f, UPDATE, has_matrix)
                reverse.place_lost(work, f)
                width = 2 * m
            reverse.undo(work, f, PREDICTION, 2 * m, width, m)
            reverse.write_dynamics(work, f, width, t, count)
            if wishes is not None:
                look_back(work, f, PREDICTION, has_matrix)
            later = count
        work.values[0] = growth
        deliver(work.growth, work, work.values, 0, 0, present)
        start(work, present)
        if work.when == END:
            add_gradients(adjoint, work, 0, work.filtered[0], 0, later, present)
        place(work.matrices[0], 0, adjoint, m, m, m)
        reverse.undo(work, 0, PREDICTION, m, m, 0)
        deliver(work.of_initial, work, adjoint[0], 0, 0, present)
