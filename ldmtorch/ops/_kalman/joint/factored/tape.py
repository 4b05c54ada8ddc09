"""Turns of pairs of sources: making them, and playing them again on the rows of a matrix.

A source is a number with a variance d, and a column that says what it adds to each entry of the state. A turn
takes two independent sources, of which a has a 1 in some row where b has p, and gives two more:

    a' = a + p b,    b' = b - s a',    where  d[a'] = d[a] + p^2 d[b]  and  s = p d[b] / d[a']

Then d[b'] = c d[b] with c = d[a] / d[a'], and the column of b' has a zero in that row. It is a Givens
rotation without square roots (Gentleman 1973). An entry that is zero needs no turn, so sparse models are
cheap. A sweep is a run of turns with one a, whose row stays in registers, a strip of four vectors at a time.

The tape numbers the sources by slots. It has (-p, s, c) and the slot of b for each turn. `sweeps[f, k]` is
the slot of a in sweep k and the end of its turns, counted from k = 1.
"""

from typing import Any

from ldmtorch._backend.numba.block import widened
from ldmtorch._backend.numba.jit import inline, out_of_line, subroutine
from ldmtorch._backend.numba.simd import exceeds, where
from ldmtorch.ops._kalman.joint.memory import PREDICTION, STRIP
from ldmtorch.ops._kalman.joint.rows import strips

NEGLIGIBLE = 1e-290  # A smaller variance has no finite inverse to speak of, and counts as zero.
# What the rows of a matrix are, and which way they go. Columns of sources go on as gradients in them do.
_VALUES, _ON = 1, 2
GRADIENTS_BACK, VALUES_BACK, GRADIENTS_ON, VALUES_ON = 0, _VALUES, _ON, _VALUES | _ON


@inline
def _turn_strip(work: Any, f: int, pivot: Any, x: Any, j: int, begin: int, end: int, way: int) -> None:
    """Take the vectors from `j` of `pivot`, and of the rows of `x`, through the turns `begin` to `end`."""
    a, slots, tape = widened(pivot), work.slots[f], work.tape[f]
    a0, a1, a2, a3 = a[j], a[j + 1], a[j + 2], a[j + 3]
    index, step = (begin, 1) if way & _ON else (end - 1, -1)
    for _ in range(end - begin):
        b, numbers = widened(x[slots[index]]), tape[index]
        p, s, c = (
            widened(numbers[way & _VALUES]),
            widened(numbers[1 - (way & _VALUES)]),
            widened(numbers[2]),
        )
        b0, b1, b2, b3 = b[j], b[j + 1], b[j + 2], b[j + 3]
        if (way & _VALUES) * _ON == way & _ON:
            b[j], b[j + 1], b[j + 2], b[j + 3] = (
                c * b0 - p * a0,
                c * b1 - p * a1,
                c * b2 - p * a2,
                c * b3 - p * a3,
            )
            a0, a1, a2, a3 = a0 - s * b0, a1 - s * b1, a2 - s * b2, a3 - s * b3
        else:
            b[j], b[j + 1], b[j + 2], b[j + 3] = b0 + p * a0, b1 + p * a1, b2 + p * a2, b3 + p * a3
            a0, a1, a2, a3 = c * a0 + s * b0, c * a1 + s * b1, c * a2 + s * b2, c * a3 + s * b3
        index += step
    a[j], a[j + 1], a[j + 2], a[j + 3] = a0, a1, a2, a3


@subroutine
def sweep(
    work: Any, f: int, begin: int, end: int, pivot: Any, total: Any, x: Any, d: Any, limits: Any, start: int
) -> Any:
    """Make the turns whose slots and -p are on the tape. Returns the variance `total` of a after them.

    `pivot` is the column of a, and `x` and `d` have the other columns and variances by slot. All are zero
    before entry `start`. In strip k, so are `pivot` and the columns that lead up to the slot `limits[k]`.
    """
    out_of_line()
    slots, tape = work.slots[f], work.tape[f]
    for index in range(begin, end):
        numbers, other = tape[index], d[slots[index]]
        reach, own = numbers[0] * other, total
        total = own + reach * numbers[0]
        inverse = where(exceeds(total, NEGLIGIBLE), 1.0 / total, 0.0)
        s = -reach * inverse
        c = where(s, own * inverse, 1.0)
        numbers[1], numbers[2], d[slots[index]] = s, c, other * c
    for k in range(strips(pivot, start + 1) - 1, strips(pivot, work.stacked)):
        first = begin
        while first < end and slots[first] > limits[k]:
            first += 1
        _turn_strip(work, f, pivot, x, k * STRIP, first, end, GRADIENTS_ON)
    return total


@subroutine
def play(work: Any, f: int, stage: int, way: int, x: Any, width: int) -> None:
    """Take `width` columns of `x`, which has a row for each slot, through the prediction or the update."""
    out_of_line()
    sweeps, first, last = (
        work.sweeps[f],
        0 if stage == PREDICTION else work.counts[f, PREDICTION],
        work.counts[f, stage],
    )
    for step in range(last - first):
        k = first + 1 + step if way == VALUES_ON else last - step
        pivot, begin, end = x[sweeps[k, 0]], sweeps[k - 1, 1], sweeps[k, 1]
        for strip in range(strips(pivot, width)):
            if way == GRADIENTS_BACK:
                _turn_strip(work, f, pivot, x, strip * STRIP, begin, end, GRADIENTS_BACK)
            elif way == VALUES_BACK:
                _turn_strip(work, f, pivot, x, strip * STRIP, begin, end, VALUES_BACK)
            else:
                _turn_strip(work, f, pivot, x, strip * STRIP, begin, end, VALUES_ON)
