"""Small dense float64 algebra on several sequences at once, one in each lane.

Matrices and rows are `Block`s of vectors, so every function here is the scalar algorithm. Sizes are given
apart, because a matrix may fill only a corner of its block. Two rows go together to hide the latency of sums;
an odd last row is paired with itself.
"""

import math
from typing import Any

import numpy as np

from ldmtorch._backend.numba.block import SEQUENCES
from ldmtorch._backend.numba.jit import inline, out_of_line, subroutine
from ldmtorch._backend.numba.simd import join, zeros


def new_lanes(*shape: int) -> np.ndarray:
    """Zeros for `as_lanes`. They start on a cache line, so that no vector straddles two."""
    size = math.prod(shape) * SEQUENCES
    room = np.zeros(size + 7)
    start = -room.ctypes.data % 64 // 8
    return room[start : start + size].reshape(*shape, SEQUENCES)


@inline
def zero() -> Any:
    return zeros(SEQUENCES)


@inline
def _rows(array: Any, sequences: Any, count: int, t: int) -> Any:
    """Each lane's frame of `array`. Lanes from `count` on repeat the first."""
    frame, step = t if array.shape[1] > 1 else 0, 1 if array.shape[0] > 1 else 0
    return (
        array[step * sequences[0], frame],
        array[step * sequences[1 if count > 1 else 0], frame],
        array[step * sequences[2 if count > 2 else 0], frame],
        array[step * sequences[3 if count > 3 else 0], frame],
    )


@subroutine
def fetch(out: Any, source: Any, sequences: Any, count: int, t: int, default: float) -> None:
    """The row `out` becomes frame `t` of `source` `[B or 1, T or 1, size]`.

    The first `count` lanes, at least one, read their `sequences`. The others get `default`.
    """
    out_of_line()
    r0, r1, r2, r3 = _rows(source, sequences, count, t)
    for i in range(source.shape[2]):
        out[i] = join(r0[i], r1[i], r2[i], r3[i])
    for lane in range(count, SEQUENCES):
        for i in range(source.shape[2]):
            out.data[i * SEQUENCES + lane] = default


@subroutine
def deliver(out: Any, sequences: Any, count: int, t: int, values: Any) -> None:
    """The reverse of `fetch`, from the row `values` to `out` `[B, T or 1, size]`."""
    out_of_line()
    r0, r1, r2, r3 = _rows(out, sequences, count, t)
    for i in range(out.shape[2]):
        at = i * SEQUENCES  # The first lane goes last, over those that repeat it.
        r3[i], r2[i], r1[i], r0[i] = (
            values.data[at + 3],
            values.data[at + 2],
            values.data[at + 1],
            values.data[at],
        )


@subroutine
def copy(out: Any, a: Any, rows: int, columns: int) -> None:
    """out = a."""
    out_of_line()
    for i in range(rows):
        for j in range(columns):
            out[i, j] = a[i, j]


@subroutine
def clear(out: Any) -> None:
    """out = 0, over its whole block."""
    out_of_line()
    flat = out[0]
    for i in range(out.shape[0] * out.shape[1]):
        flat[i] = zero()


@subroutine
def dot(a: Any, b: Any, size: int) -> Any:
    """The inner product of two rows."""
    out_of_line()
    s0 = s1 = s2 = s3 = zero()
    i = 0
    while i + 4 <= size:
        s0, s1 = s0 + a[i] * b[i], s1 + a[i + 1] * b[i + 1]
        s2, s3 = s2 + a[i + 2] * b[i + 2], s3 + a[i + 3] * b[i + 3]
        i += 4
    for j in range(i, size):
        s3 += a[j] * b[j]
    return (s0 + s1) + (s2 + s3)


@subroutine
def remove_and_dot(left: Any, scale: Any, a: Any, b: Any, size: int) -> Any:
    """left -= scale a, and then the inner product of `left` and `b`, in one pass."""
    out_of_line()
    even = odd = zero()
    for i in range(0, size - 1, 2):
        first, second = left[i] - scale * a[i], left[i + 1] - scale * a[i + 1]
        left[i], left[i + 1] = first, second
        even, odd = even + first * b[i], odd + second * b[i + 1]
    if size % 2:
        left[size - 1] = left[size - 1] - scale * a[size - 1]
        even += left[size - 1] * b[size - 1]
    return even + odd


@subroutine
def add_combination(out: Any, sign: float, x: Any, a: Any, rows: int, size: int) -> None:
    """out += sign x' a."""
    out_of_line()
    for i in range(0, rows - 1, 2):
        first, second, top, bottom = sign * x[i], sign * x[i + 1], a[i], a[i + 1]
        for j in range(size):
            out[j] = out[j] + first * top[j] + second * bottom[j]
    if rows % 2:
        add_scaled(out, sign * x[rows - 1], a[rows - 1], size)


@inline
def add_scaled(out: Any, scale: Any, row: Any, size: int) -> None:
    """out += scale row."""
    for i in range(size):
        out[i] = out[i] + scale * row[i]


@subroutine
def product(out: Any, a: Any, b: Any, rows: int, columns: int, inner: int, upper: bool) -> None:
    """out = a b'. With `upper`, what lies under the diagonal may be left out."""
    out_of_line()
    for i in range(0, rows, 2):
        i2 = i + 1 if i + 1 < rows else i
        top, bottom = a[i], a[i2]
        for j in range(i if upper else 0, columns, 2):
            j2 = j + 1 if j + 1 < columns else j
            left, right = b[j], b[j2]
            s0 = s1 = s2 = s3 = zero()
            for k in range(inner):
                s0, s1 = s0 + top[k] * left[k], s1 + top[k] * right[k]
                s2, s3 = s2 + bottom[k] * left[k], s3 + bottom[k] * right[k]
            out[i, j], out[i, j2], out[i2, j], out[i2, j2] = s0, s1, s2, s3


@subroutine
def mirror(a: Any, size: int) -> None:
    """Copy the upper triangle onto the lower."""
    out_of_line()
    for i in range(size):
        for j in range(i):
            a[i, j] = a[j, i]


@subroutine
def symmetric_apply(out: Any, a: Any, x: Any, size: int, used: int) -> None:
    """out = a x, from the upper triangle of `a` and the first `used` entries of `x`."""
    out_of_line()
    for i in range(0, size, 2):
        i2 = i + 1 if i + 1 < size else i
        s0 = s1 = zero()
        for j in range(i + 1 if i < used else used):
            s0, s1 = s0 + a[j, i] * x[j], s1 + a[j, i2] * x[j]
        for j in range(i + 1, used):
            s0, s1 = s0 + a[i, j] * x[j], s1 + a[i2, j] * x[j]
        out[i], out[i2] = s0, s1


@subroutine
def downdate(a: Any, x: Any, y: Any, rows: int, columns: int, upper: bool) -> None:
    """a -= x y'. With `upper`, what lies under the diagonal may be left out."""
    out_of_line()
    for i in range(0, rows, 2):
        i2 = i + 1 if i + 1 < rows else i
        top, bottom, first, second = a[i], a[i2], x[i], x[i2]
        for j in range(i if upper else 0, columns):
            top[j], bottom[j] = top[j] - first * y[j], bottom[j] - second * y[j]
