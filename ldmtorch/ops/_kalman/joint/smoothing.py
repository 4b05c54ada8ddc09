"""The tape played on other matrices, and the two recursions of smoothing. `steps` describes the slots.

The `hindsight` of a state is R, and under it g: given every frame, u has the mean d g and the covariance d R.
g is the gradient of the later log likelihood in the mean of u. R is 1 - H d for minus its Hessian H, but goes
back as a sum of products, so it stays right when the later frames leave almost none of the variance.

A loss that reads smoothed moments is the expectation of a quadratic in the states. The `wish` of a state is
the part from its frame and those before, as a quadratic in u: a matrix, and under it the linear term. It goes
forwards, and leaves in `lost` its terms in the sources that the filter loses.
"""

from typing import Any

from ldmtorch._backend.numba.block import corner
from ldmtorch._backend.numba.jit import out_of_line, subroutine
from ldmtorch.ops._kalman.joint.memory import OBSERVATIONS, PREDICTION, UPDATE, WISH
from ldmtorch.ops._kalman.joint.rows import clear, copy, transpose, turn

# What the rows of a matrix are, and which way they go: gradients in the sources, or values of the sources.
GRADIENTS_BACK, VALUES_BACK, GRADIENTS_ON = range(3)


@subroutine
def play(work: Any, f: int, stage: int, way: int, x: Any, width: int) -> None:
    """Take `width` columns of `x`, which has a row for each slot, through the prediction or the update."""
    out_of_line()
    first, last = 0 if stage == PREDICTION else work.counts[f, PREDICTION], work.counts[f, stage]
    for step in range(last - first if width else 0):
        index = first + step if way == GRADIENTS_ON else last - 1 - step
        slots, numbers = work.slots[f, index], work.tape[f, index]
        a, b, p, s = slots[1], slots[0], -numbers[0], numbers[1]
        if way == GRADIENTS_BACK:
            a, b, p, s = b, a, -s, -p
        elif way == VALUES_BACK:
            p, s = s, p
        turn(x[a], x[b], p, s, numbers[2], 0, width)


@subroutine
def place(x: Any, row: int, source: Any, size: int, slots: int, width: int) -> None:
    """Clear `x`, and put a matrix with the vector under it at `row`, with the vector in column `width`."""
    out_of_line()
    clear(x, slots, width + 1)
    copy(corner(x, (row, 0)), source, size, size if width else 0)
    for i in range(size):
        x[row + i, width] = source[size, i]


@subroutine
def look_back(work: Any, f: int, stage: int, has_matrix: bool) -> None:
    """Take the `hindsight` from the end of a stage to its start. Without `has_matrix`, only g."""
    out_of_line()
    m, x, y, hindsight = work.stacked, work.matrices[0], work.matrices[1], work.hindsight
    is_update = stage == UPDATE
    slots, row = (m + work.counts[f, OBSERVATIONS], 0) if is_update else (2 * m, m)
    width, size = (m + row, m) if has_matrix else (0, 0)
    place(x, 0, hindsight, m, slots, width)
    for i in range(m, slots):
        if is_update:
            x[i, width] = work.scores[f, 0, i - m]
        elif has_matrix:
            x[i, i] = 1.0
    play(work, f, stage, GRADIENTS_BACK, x, width + 1)
    clear(y, slots, size)
    transpose(y, corner(x, (row, 0)), width, size)
    play(work, f, stage, VALUES_BACK, y, size)
    transpose(hindsight, corner(y, (row, 0)), size, size)
    for i in range(m):
        hindsight[m, i] = x[row + i, width]


@subroutine
def carry_wish(work: Any, before: int, f: int) -> None:
    """Take the wish of entry `before` through the frame in entry `f`."""
    out_of_line()
    m, x, y, lost = work.stacked, work.matrices[0], work.matrices[1], work.lost[f]
    size, wish = m if work.of_spreads.shape[1] else 0, corner(work.filtered[f], (m + WISH, 0))
    source = corner(work.filtered[before], (m + WISH, 0))
    for stage in (PREDICTION, UPDATE):
        slots, row = (2 * m, m) if stage == PREDICTION else (m + work.counts[f, OBSERVATIONS], 0)
        width = m + row if size else 0
        place(x, row, source, m, slots, size)
        play(work, f, stage, GRADIENTS_ON, x, size + 1)
        clear(y, slots, width)
        transpose(corner(y, (row, 0)), x, size, width)
        play(work, f, stage, GRADIENTS_ON, y, width)
        transpose(wish, y, size, size)
        for i in range(m):
            wish[m, i] = x[i, size]
        if stage == PREDICTION:
            transpose(lost, corner(y, (m, 0)), width, size)
            for i in range(m):
                lost[2 * m, i] = x[m + i, size]
        source = wish
