"""Small dense algebra on `Block`s whose entries are vectors, and moving frames into and out of the lanes.

Sizes are given apart, because a matrix may fill only a corner of its block. Where a function goes along rows
in whole strips, it may run on into their padding.
"""

from typing import Any

from ldmtorch._backend.numba.block import WIDE, between, joined, lanes_of, narrowed, prefetch, widened, zero
from ldmtorch._backend.numba.jit import inline, out_of_line, subroutine
from ldmtorch._backend.numba.simd import exceeds, where
from ldmtorch.ops._kalman.joint.memory import STRIP

# Forms of a product: a is given transposed; a, as given, is lower triangular; only the upper triangle is
# wanted; `out` is overwritten.
TRANSPOSED, LOWER, UPPER, FRESH = 1, 2, 4, 8


@inline
def larger(a: Any, b: Any) -> Any:
    return where(exceeds(a, b), a, b)


@subroutine
def running(work: Any, t: int) -> int:
    """How many of the task's sequences have a frame `t`. With `t = -1`, how many there are."""
    out_of_line()
    count = 0
    while count < work.lengths.shape[1] and work.ends[count] > t:
        count += 1
    return count


@inline
def _row(work: Any, array: Any, t: int, lane: int) -> Any:
    return array[work.sequences[lane] if array.shape[0] > 1 else 0, t if array.shape[1] > 1 else 0]


@inline
def _look_ahead(work: Any, array: Any, rows: Any) -> None:
    """Start on the frame after next. A pass has more streams than the processor follows by itself."""
    size = array.shape[2] if array.shape[1] > 1 and lanes_of(work.a) > 1 else 0
    for i in range(2 * work.direction * size, (2 * work.direction + 1) * size, 8):
        prefetch(rows[0], i)
        prefetch(rows[1], i)
        prefetch(rows[2], i)
        prefetch(rows[3], i)


@subroutine
def fetch(out: Any, work: Any, source: Any, t: int, low: int, high: int, columns: int) -> None:
    """Frame `t` of `source` goes into a matrix, `columns` to a row. Lanes outside `low:high` get zeros."""
    out_of_line()
    last, row, i = high - 1, 0, 0
    r0, r1 = _row(work, source, t, 0), _row(work, source, t, min(1, last))
    r2, r3 = _row(work, source, t, min(2, last)), _row(work, source, t, min(3, last))
    _look_ahead(work, source, (r0, r1, r2, r3))
    wanted = between(out, low, high)
    while i < source.shape[2]:
        for j in range(columns):
            out[row, j] = where(wanted, joined(out, (r0[i + j], r1[i + j], r2[i + j], r3[i + j])), 0.0)
        row, i = row + 1, i + columns


@subroutine
def deliver(out: Any, work: Any, values: Any, t: int, low: int, high: int, columns: int) -> None:
    """The reverse of `fetch`, from the matrix `values`. An `out` with no frames gets nothing."""
    out_of_line()
    lanes, row, i = lanes_of(values), 0, 0
    if low >= high or out.shape[1] == 0:
        return
    l1, l2, l3 = min(low + 1, high - 1), min(low + 2, high - 1), high - 1  # A lane may be written twice.
    r0, r1, r2, r3 = (
        _row(work, out, t, low),
        _row(work, out, t, l1),
        _row(work, out, t, l2),
        _row(work, out, t, l3),
    )
    _look_ahead(work, out, (r0, r1, r2, r3))
    while i < out.shape[2]:
        numbers = values[row].data
        for j in range(columns):
            at = j * lanes
            r0[i + j] = numbers[at + low]
            if lanes > 1:
                r1[i + j], r2[i + j], r3[i + j] = numbers[at + l1], numbers[at + l2], numbers[at + l3]
        row, i = row + 1, i + columns


@inline
def strips(row: Any, count: int) -> int:
    """How many strips of vectors hold a row's first `count` entries."""
    return (count * lanes_of(row) + STRIP * WIDE - 1) >> 4


@inline
def clear(out: Any, rows: int) -> None:
    """Zero whole rows."""
    for i in range(rows * out.shape[1] * lanes_of(out)):
        out.data[i] = 0.0


@subroutine
def clear_corner(out: Any, rows: int, columns: int) -> None:
    """out = 0, in whole strips."""
    out_of_line()
    for j in range(0, STRIP * strips(out, columns), STRIP):
        for i in range(rows):
            row = widened(out[i])
            row[j] = row[j + 1] = row[j + 2] = row[j + 3] = 0.0


@subroutine
def copy(out: Any, a: Any, rows: int, columns: int) -> None:
    """out = a, in whole strips."""
    out_of_line()
    for j in range(0, STRIP * strips(out, columns), STRIP):
        for i in range(rows):
            target, row = widened(out[i]), widened(a[i])
            target[j], target[j + 1], target[j + 2], target[j + 3] = (
                row[j],
                row[j + 1],
                row[j + 2],
                row[j + 3],
            )


@subroutine
def transpose(out: Any, a: Any, rows: int, columns: int) -> None:
    """out = a', where `out` has those rows and columns."""
    out_of_line()
    for i in range(rows):
        for j in range(columns):
            out[i, j] = a[j, i]


@inline
def add_scaled(out: Any, scale: Any, row: Any, size: int) -> None:
    """out += scale row, in whole strips."""
    target, source, factor = widened(out), widened(row), widened(scale)
    for j in range(0, STRIP * strips(out, size), STRIP):
        target[j], target[j + 1] = target[j] + factor * source[j], target[j + 1] + factor * source[j + 1]
        target[j + 2] = target[j + 2] + factor * source[j + 2]
        target[j + 3] = target[j + 3] + factor * source[j + 3]


@subroutine
def dot(a: Any, b: Any, size: int) -> Any:
    """The inner product of two rows, in whole strips."""
    out_of_line()
    u, v = widened(a), widened(b)
    s0 = s1 = s2 = s3 = zero(u)
    for j in range(0, STRIP * strips(a, size), STRIP):
        s0, s1 = s0 + u[j] * v[j], s1 + u[j + 1] * v[j + 1]
        s2, s3 = s2 + u[j + 2] * v[j + 2], s3 + u[j + 3] * v[j + 3]
    return narrowed(a, (s0 + s1) + (s2 + s3))


@subroutine
def add_combination(out: Any, x: Any, a: Any, rows: int, size: int) -> None:
    """out += x' a, in whole strips. Two go together to hide the latency, and an odd last one with itself."""
    out_of_line()
    target, end = widened(out), STRIP * strips(out, size)
    for j in range(0, end, 2 * STRIP):
        k = j + STRIP if j + STRIP < end else j
        s0, s1, s2, s3 = target[j], target[j + 1], target[j + 2], target[j + 3]
        t0, t1, t2, t3 = target[k], target[k + 1], target[k + 2], target[k + 3]
        for i in range(rows):
            factor, row = widened(x[i]), widened(a[i])
            s0, s1, s2, s3 = (
                s0 + factor * row[j],
                s1 + factor * row[j + 1],
                s2 + factor * row[j + 2],
                s3 + factor * row[j + 3],
            )
            t0, t1, t2, t3 = (
                t0 + factor * row[k],
                t1 + factor * row[k + 1],
                t2 + factor * row[k + 2],
                t3 + factor * row[k + 3],
            )
        target[j], target[j + 1], target[j + 2], target[j + 3] = s0, s1, s2, s3
        target[k], target[k + 1], target[k + 2], target[k + 3] = t0, t1, t2, t3


@inline
def scaled(out: Any, scale: Any, row: Any, size: int) -> None:
    """out = scale row, in whole strips."""
    target, source, factor = widened(out), widened(row), widened(scale)
    for j in range(0, STRIP * strips(out, size), STRIP):
        target[j], target[j + 1] = factor * source[j], factor * source[j + 1]
        target[j + 2], target[j + 3] = factor * source[j + 2], factor * source[j + 3]


@subroutine
def add_outer(out: Any, x: Any, row: Any, rows: int, size: int) -> None:
    """out += x row', in whole strips."""
    out_of_line()
    source = widened(row)
    for j in range(0, STRIP * strips(row, size), STRIP):
        r0, r1, r2, r3 = source[j], source[j + 1], source[j + 2], source[j + 3]
        for i in range(rows):
            factor, target = widened(x[i]), widened(out[i])
            target[j], target[j + 1] = target[j] + factor * r0, target[j + 1] + factor * r1
            target[j + 2], target[j + 3] = target[j + 2] + factor * r2, target[j + 3] + factor * r3


@subroutine
def remove_and_dot(left: Any, scale: Any, a: Any, b: Any, size: int) -> Any:
    """left -= scale a, and then the inner product of `left` and `b`, in one pass of whole strips."""
    out_of_line()
    x, u, v, factor = widened(left), widened(a), widened(b), widened(scale)
    s0 = s1 = s2 = s3 = zero(x)
    for j in range(0, STRIP * strips(left, size), STRIP):
        x0, x1 = x[j] - factor * u[j], x[j + 1] - factor * u[j + 1]
        x2, x3 = x[j + 2] - factor * u[j + 2], x[j + 3] - factor * u[j + 3]
        x[j], x[j + 1], x[j + 2], x[j + 3] = x0, x1, x2, x3
        s0, s1, s2, s3 = s0 + x0 * v[j], s1 + x1 * v[j + 1], s2 + x2 * v[j + 2], s3 + x3 * v[j + 3]
    return narrowed(left, (s0 + s1) + (s2 + s3))


@subroutine
def add_product(out: Any, scale: Any, a: Any, b: Any, rows: int, inner: int, columns: int, form: int) -> None:
    """out += scale a b, in whole strips. Two rows go together, and an odd last one with itself."""
    out_of_line()
    flat, factor, is_fresh = a[0], widened(scale), form & FRESH
    down, along = (1, a.shape[1]) if form & TRANSPOSED else (a.shape[1], 1)
    for i in range(0, rows, 2):
        twin = i + 1 if i + 1 < rows else i
        top, low, start, stop = widened(out[i]), widened(out[twin]), 0, inner
        if form & LOWER:
            start, stop = (i, inner) if form & TRANSPOSED else (0, twin + 1)
        for strip in range(strips(out, i + 1) - 1 if form & UPPER else 0, strips(out, columns)):
            j = strip * STRIP
            s0 = s1 = s2 = s3 = t0 = t1 = t2 = t3 = zero(top)
            for k in range(start, stop):
                x, y, row = (
                    widened(flat[i * down + k * along]),
                    widened(flat[twin * down + k * along]),
                    widened(b[k]),
                )
                b0, b1, b2, b3 = row[j], row[j + 1], row[j + 2], row[j + 3]
                s0, s1, s2, s3 = s0 + x * b0, s1 + x * b1, s2 + x * b2, s3 + x * b3
                t0, t1, t2, t3 = t0 + y * b0, t1 + y * b1, t2 + y * b2, t3 + y * b3
            s0, s1, s2, s3 = factor * s0, factor * s1, factor * s2, factor * s3
            t0, t1, t2, t3 = factor * t0, factor * t1, factor * t2, factor * t3
            if not is_fresh:
                s0, s1, s2, s3 = s0 + top[j], s1 + top[j + 1], s2 + top[j + 2], s3 + top[j + 3]
                t0, t1, t2, t3 = t0 + low[j], t1 + low[j + 1], t2 + low[j + 2], t3 + low[j + 3]
            top[j], top[j + 1], top[j + 2], top[j + 3] = s0, s1, s2, s3
            low[j], low[j + 1], low[j + 2], low[j + 3] = t0, t1, t2, t3


@subroutine
def add_matrix(out: Any, scale: Any, a: Any, rows: int, columns: int) -> None:
    """out += scale a, in whole strips."""
    out_of_line()
    for i in range(rows):
        add_scaled(out[i], scale, a[i], columns)


@subroutine
def mirror(a: Any, size: int) -> None:
    """Copy the upper triangle onto the lower."""
    out_of_line()
    for i in range(size):
        for j in range(i):
            a[i, j] = a[j, i]
