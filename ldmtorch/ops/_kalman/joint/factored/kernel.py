"""The passes over the tasks from `first` to `last`. `memory` describes the arrays that `table` leads to.

`lanes` is a tuple as long as a task has sequences. After a sequence ends, its lane runs on with no dynamics
and no observations, which adds nothing to any result. Each kernel is compiled apart for `wishes`, which is
None unless it is part of the gradient of smoothed moments.
"""

from typing import Any

from numpy import ndarray

from ldmtorch._backend.numba.block import corner, zero
from ldmtorch._backend.numba.jit import inline, kernel, out_of_line, subroutine
from ldmtorch.ops._kalman.joint.factored import reverse
from ldmtorch.ops._kalman.joint.factored.moments import OWN, SMOOTHED, WISHED, add_gradients, write_moments
from ldmtorch.ops._kalman.joint.factored.smoothing import carry_wish, look_back, place
from ldmtorch.ops._kalman.joint.factored.steps import predict, start, update
from ldmtorch.ops._kalman.joint.memory import (
    CHUNK,
    MADE_FOR,
    PLACE,
    PREDICTION,
    UPDATE,
    WISH,
    open_work,
)
from ldmtorch.ops._kalman.joint.rows import clear, deliver, fetch, larger, running
from ldmtorch.ops._kalman.joint.sensor import drain, look, observe, wants_gradient
from ldmtorch.ops._kalman.joint.tasks import take
from ldmtorch.ops._kalman.model import END, PAST, PRESENT


@inline
def _advance(work: Any, before: int, f: int, t: int, count: int) -> Any:
    """Filter frame `t` into entry `f` of the record. Returns its log likelihood."""
    predict(work, before, f, t, count)
    look(work, 0, work.places[f], t, count)
    cost = observe(work, work.rows[2], corner(work.residuals, (f, 0)), t, count)
    return -0.5 * (cost + update(work, f, work.rows[2]))


@subroutine
def _wish(work: Any, before: int, f: int, t: int, count: int) -> None:
    out_of_line()
    carry_wish(work, before, f)
    state = work.filtered[f]
    add_gradients(corner(state, (work.stacked + WISH, 0)), work, f, state, t, 0, count, WISHED)


@subroutine
def _restore(work: Any, t: int, present: int) -> int:
    """If a backward pass has reached the last frame of a chunk, put the state before it into the record.

    Returns the first frame that must be filtered again to have `t`.
    """
    out_of_line()
    if t != work.ends[0] - 1 and t % CHUNK != CHUNK - 1:
        return t + 1
    state, m = work.filtered[0], work.stacked
    if t < CHUNK:
        start(work, present)
    else:
        fetch(state, work, work.kept, t // CHUNK, 0, present, m)
    for i in range(m):
        place = work.places[0, i] = int(corner(state, (m + PLACE, i)).data[0])
        if place != work.places[CHUNK, i] or t + CHUNK >= work.ends[0]:
            work.status[0, MADE_FOR] = -1  # The sensor was made for another order of the rows.
    return t - t % CHUNK


@inline
def _reset_hindsight(work: Any) -> None:
    clear(work.hindsight, work.stacked + 1)
    for i in range(work.stacked):
        work.hindsight[i, i] = 1.0


@kernel
def forward(first: int, last: int, table: ndarray, lanes: Any, wishes: Any) -> None:
    """The log likelihood of each frame, the states to keep, and any moments that need no later frame."""
    work = open_work(table, lanes)
    for task in range(first, last):
        present, f = take(work, task), 0
        start(work, present)
        count = present
        for t in range(-1, work.ends[0]):
            if t >= 0:
                f = 1 - f
                work.values[0, 0] = _advance(work, 1 - f, f, t, count)
                deliver(work.terms, work, work.values, t, 0, count, 1)
                if work.kept_gains.shape[1]:
                    deliver(work.kept_gains, work, work.gains, t, 0, count, work.stacked)
                    deliver(work.kept_scores, work, work.scores[f], t, 0, count, work.y.shape[2])
                if wishes is not None:
                    _wish(work, 1 - f, f, t, count)
            if (t + 1) % work.interval == 0:
                deliver(work.kept, work, work.filtered[f], (t + 1) // work.interval, 0, present, work.stacked)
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
        present = take(work, task)
        _reset_hindsight(work)
        fetch(work.hindsight, work, work.incoming, 0, 0, present, work.stacked)
        for t in range(work.ends[0] - 1, -1, -1):
            for again in range(_restore(work, t, present), t + 1):
                _advance(work, again % CHUNK, again % CHUNK + 1, again, running(work, again))
            f = t % CHUNK + 1
            write_moments(work, f, work.filtered[f], t, 0, running(work, t))
            look_back(work, f, UPDATE, has_matrix)
            look_back(work, f, PREDICTION, has_matrix)


@kernel
def gradient(first: int, last: int, table: ndarray, lanes: Any, wishes: Any) -> None:
    """The gradients of the model, from those of any results and the states that `forward` kept."""
    work = open_work(table, lanes)
    m, adjoint = work.stacked, work.adjoint
    for task in range(first, last):
        present, later, growth = take(work, task), 0, zero(adjoint)
        clear(adjoint, m + 1)
        clear(work.curvature, m + 1)
        fetch(adjoint, work, work.incoming, 0, 0, present, m)
        _reset_hindsight(work)
        for t in range(work.ends[0] - 1, -1, -1):
            for again in range(_restore(work, t, present), t + 1):
                f, count = again % CHUNK + 1, running(work, again)
                _advance(work, f - 1, f, again, count)
                if wishes is not None:
                    _wish(work, f - 1, f, again, count)
            f, count = t % CHUNK + 1, running(work, t)
            low = later if work.when == END else 0 if PAST <= work.when <= PRESENT else count
            squares = zero(adjoint)
            for index in range(work.sweeps[f, work.counts[f, PREDICTION], 1] if work.growth.shape[1] else 0):
                squares += work.tape[f, index, 0] * work.tape[f, index, 0]
            growth = larger(growth, squares)
            if wishes is not None:
                add_gradients(adjoint, work, f, work.filtered[f], t, 0, count, SMOOTHED)
            elif low < count and work.when != PAST:
                add_gradients(adjoint, work, f, work.filtered[f], t, low, count, OWN)
            work.values[0, 0] = 0.0
            fetch(work.values, work, work.of_terms, t, 0, count, 1)
            weight = work.values[0, 0]
            for stage in (UPDATE, PREDICTION):
                if wishes is None:
                    reverse.undo(work, f, stage, weight)
                else:
                    reverse.undo_with_wish(work, f, stage, weight)
                if stage == UPDATE and wants_gradient(work):
                    look(work, 1, work.places[f], t, count)
                    reverse.add_to_sums(work, f, weight, t, count)
                    drain(work, t, count)
                if stage == UPDATE and work.when == PAST:
                    add_gradients(adjoint, work, f, work.predicted[f], t, low, count, OWN)
            reverse.write_dynamics(work, f, t, count)
            later = count
        work.values[0, 0] = growth
        deliver(work.growth, work, work.values, 0, 0, present, 1)
        if later == 0:
            start(work, present)
        if work.when == END:
            add_gradients(adjoint, work, 0, work.filtered[0], 0, later, present, OWN)
        place(work.matrices[0], 0, adjoint, m, m, m)
        reverse.play_back(adjoint, work, 0, PREDICTION, 0, m, m, 0)
        deliver(work.of_initial, work, adjoint, 0, 0, present, m)
