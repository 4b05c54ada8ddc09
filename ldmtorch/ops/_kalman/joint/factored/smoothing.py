"""The two recursions of smoothing. `steps` describes the slots.

The `hindsight` of a state is R, and under it g: given every frame, u has the mean d g and the covariance d R.
g is the gradient of the later log likelihood in the mean of u. R is 1 - H d for minus its Hessian H, but goes
back as a sum of products, so it stays right when the later frames leave almost none of the variance.

A loss that reads smoothed moments is the expectation of a quadratic in the states, with a term for each
frame. Terms from a frame on reach its noises backwards, in the adjoint. Earlier terms come forwards in the
`wish` of a state: d G d and under it d a, for their matrix G and their vector a as a quadratic in u. Both
ways follow the filter's own recursion, so neither grows where the dynamics contract.
"""

from typing import Any

from ldmtorch._backend.numba.block import corner
from ldmtorch._backend.numba.jit import out_of_line, subroutine
from ldmtorch.ops._kalman.joint.factored.tape import GRADIENTS_BACK, VALUES_BACK, VALUES_ON, play
from ldmtorch.ops._kalman.joint.memory import OBSERVATIONS, PREDICTION, UPDATE, WISH
from ldmtorch.ops._kalman.joint.rows import clear_corner, copy, transpose


@subroutine
def place(x: Any, row: int, source: Any, size: int, slots: int, width: int) -> None:
    """Clear `x`, and put a matrix with the vector under it at `row`, with the vector in column `width`."""
    out_of_line()
    clear_corner(x, slots, width + 1)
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
    clear_corner(y, slots, size)
    transpose(y, corner(x, (row, 0)), width, size)
    play(work, f, stage, VALUES_BACK, y, size)
    transpose(hindsight, corner(y, (row, 0)), size, size)
    for i in range(m):
        hindsight[m, i] = x[row + i, width]


@subroutine
def carry_wish(work: Any, before: int, f: int) -> None:
    """Take the wish of entry `before` through the frame in entry `f`."""
    out_of_line()
    m, x, y = work.stacked, work.matrices[0], work.matrices[1]
    size, wish = m if work.of_spreads.shape[1] else 0, corner(work.filtered[before], (m + WISH, 0))
    for stage in (PREDICTION, UPDATE):
        slots, row = (2 * m, m) if stage == PREDICTION else (m + work.counts[f, OBSERVATIONS], 0)
        place(x, row, wish, m, slots, size)
        play(work, f, stage, VALUES_ON, x, size + 1)
        clear_corner(y, slots, size)
        transpose(corner(y, (row, 0)), x, size, size)
        play(work, f, stage, VALUES_ON, y, size)
        wish = corner(work.predicted[f] if stage == PREDICTION else work.filtered[f], (m + WISH, 0))
        transpose(wish, y, size, size)
        for i in range(m):
            wish[m, i] = x[i, size]
