"""Small dense algebra on `Block`s whose entries are vectors, and moving frames into and out of the lanes.

Sizes are given apart, because a matrix may fill only a corner of its block. Where a function goes along rows
in whole vectors, it may run on into their padding.
"""

from typing import Any

from ldmtorch._backend.numba.block import WIDE, from_lane, is_set, lanes_of, narrowed, widened, zero
from ldmtorch._backend.numba.jit import inline, out_of_line, subroutine
from ldmtorch._backend.numba.simd import where


@subroutine
def running(work: Any, t: int) -> int:
    """How many of the task's sequences have a frame `t`. With `t = -1`, how many there are."""
    out_of_line()
    count = 0
    while count < work.lengths.shape[1] and work.ends[count] > t:
        count += 1
    return count


@subroutine
def fetch(out: Any, work: Any, source: Any, t: int, low: int, high: int, default: float) -> None:
    """Frame `t` of `source` goes into the lanes `low` to `high` of a row, and `default` into the rest."""
    out_of_line()
    lanes, frame = lanes_of(out), t if source.shape[1] > 1 else 0
    for lane in range(lanes):
        if low <= lane < high:
            row = source[work.sequences[lane] if source.shape[0] > 1 else 0, frame]
            for i in range(source.shape[2]):
                out.data[i * lanes + lane] = row[i]
        else:
            for i in range(source.shape[2]):
                out.data[i * lanes + lane] = default


@subroutine
def deliver(out: Any, work: Any, values: Any, t: int, low: int, high: int) -> None:
    """The reverse of `fetch`, from the row `values`. An `out` with no frames gets nothing."""
    out_of_line()
    lanes, frame = lanes_of(values), t if out.shape[1] > 1 else 0
    for lane in range(low, high if out.shape[1] else 0):
        row = out[work.sequences[lane], frame]
        for i in range(out.shape[2]):
            row[i] = values.data[i * lanes + lane]


@inline
def vectors(row: Any, count: int) -> int:
    """How many vectors of `widened(row)` hold its first `count` entries."""
    return (count * lanes_of(row) + WIDE - 1) >> 2


@subroutine
def clear(out: Any, rows: int, columns: int) -> None:
    """out = 0, in whole vectors."""
    out_of_line()
    for i in range(rows):
        row = widened(out[i])
        for j in range(vectors(out, columns)):
            row[j] = 0.0


@subroutine
def copy(out: Any, a: Any, rows: int, columns: int) -> None:
    """out = a, in whole vectors."""
    out_of_line()
    for i in range(rows):
        target, source = widened(out[i]), widened(a[i])
        for j in range(vectors(out, columns)):
            target[j] = source[j]


@subroutine
def transpose(out: Any, a: Any, rows: int, columns: int) -> None:
    """out = a', where `out` has those rows and columns."""
    out_of_line()
    for i in range(rows):
        for j in range(columns):
            out[i, j] = a[j, i]


@inline
def add_scaled(out: Any, scale: Any, row: Any, size: int) -> None:
    """out += scale row, in whole vectors."""
    target, source, factor = widened(out), widened(row), widened(scale)
    for j in range(vectors(out, size)):
        target[j] = target[j] + factor * source[j]


@subroutine
def dot(a: Any, b: Any, size: int) -> Any:
    """The inner product of two rows, in whole vectors."""
    out_of_line()
    left, right, count = widened(a), widened(b), vectors(a, size)
    s0 = s1 = s2 = s3 = zero(left)
    j = 0
    while j + 4 <= count:
        s0, s1 = s0 + left[j] * right[j], s1 + left[j + 1] * right[j + 1]
        s2, s3 = s2 + left[j + 2] * right[j + 2], s3 + left[j + 3] * right[j + 3]
        j += 4
    for k in range(j, count):
        s3 += left[k] * right[k]
    return narrowed(a, (s0 + s1) + (s2 + s3))


@subroutine
def add_combination(out: Any, x: Any, a: Any, rows: int, size: int) -> None:
    """out += x' a, in whole vectors."""
    out_of_line()
    target, count, j = widened(out), vectors(out, size), 0
    while j + 4 <= count:
        s0, s1, s2, s3 = target[j], target[j + 1], target[j + 2], target[j + 3]
        for i in range(rows):
            factor, row = widened(x[i]), widened(a[i])
            s0, s1 = s0 + factor * row[j], s1 + factor * row[j + 1]
            s2, s3 = s2 + factor * row[j + 2], s3 + factor * row[j + 3]
        target[j], target[j + 1], target[j + 2], target[j + 3] = s0, s1, s2, s3
        j += 4
    for k in range(j, count):
        s0 = target[k]
        for i in range(rows):
            s0 += widened(x[i]) * widened(a[i])[k]
        target[k] = s0


@subroutine
def add_outer(out: Any, x: Any, row: Any, rows: int, size: int) -> None:
    """out += x row', in whole vectors."""
    out_of_line()
    for i in range(rows):
        if is_set(x[i]):
            add_scaled(out[i], x[i], row, size)


@inline
def turn(x: Any, y: Any, alpha: Any, beta: Any, gamma: Any, start: int, stop: int) -> None:
    """(x, y) = (x + alpha y, beta x + gamma y), on the entries from `start`. Earlier ones of y stay."""
    first, second, offset = widened(x), widened(y), start * lanes_of(x)
    counts = from_lane(offset & (WIDE - 1))
    a, b, c = widened(alpha), where(counts, widened(beta), 0.0), where(counts, widened(gamma), 1.0)
    for j in range(offset >> 2, vectors(x, stop)):
        u, v = first[j], second[j]
        first[j], second[j] = u + a * v, c * v + b * u
        b, c = widened(beta), widened(gamma)
