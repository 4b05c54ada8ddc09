"""Small dense float64 matrices for kernels that couple channels, with the columns in the lanes.

A matrix is a two-dimensional `Block` whose rows are padded with zeros to a multiple of `ALIGN` columns, and a
vector is a matrix of one row. No output may be a factor of its own matrix product.
"""

import math
from typing import Any

import numpy as np

from ldmtorch.ops._jit import inline, out_of_line, subroutine
from ldmtorch.ops._simd import read, total, write, zeros

ALIGN = 4

Matrix = Any


def padded(size: int) -> int:
    """The number of columns to allocate."""
    return (size + ALIGN - 1) // ALIGN * ALIGN


def aligned_empty(*shape: int) -> np.ndarray:
    """An uninitialised array that starts on a cache line, so that no vector straddles two."""
    size = math.prod(shape)
    room = np.empty(size + 7)
    start = -room.ctypes.data % 64 // 8
    return room[start : start + size].reshape(shape)


def aligned_zeros(*shape: int) -> np.ndarray:
    """`aligned_empty`, filled with zeros."""
    array = aligned_empty(*shape)
    array.fill(0)
    return array


@inline
def _strip(
    parts: int, column: int, out: Matrix, base: Any, sign: float, a: Any, down: int, across: int, b: Matrix
) -> None:
    """One, two or three vectors' worth of columns of the product. Two rows at a time stay in registers."""
    zero, (rows, width) = zeros(ALIGN), out.shape
    for i in range(0, rows, 2):
        j = i + 1 if i + 1 < rows else i
        upper0 = upper1 = upper2 = lower0 = lower1 = lower2 = zero
        for k in range(b.shape[0]):
            at, upper, lower = k * width + column, a[i * down + k * across], a[j * down + k * across]
            row0 = read(b.data, at, zero)
            row1 = read(b.data, at + ALIGN, zero) if parts > 1 else zero
            row2 = read(b.data, at + 2 * ALIGN, zero) if parts > 2 else zero
            upper0, upper1, upper2 = upper0 + upper * row0, upper1 + upper * row1, upper2 + upper * row2
            lower0, lower1, lower2 = lower0 + lower * row0, lower1 + lower * row1, lower2 + lower * row2
        top, bottom = i * width + column, j * width + column
        _finish(out.data, base, sign, top, bottom, upper0, lower0)
        if parts > 1:
            _finish(out.data, base, sign, top + ALIGN, bottom + ALIGN, upper1, lower1)
        if parts > 2:
            _finish(out.data, base, sign, top + 2 * ALIGN, bottom + 2 * ALIGN, upper2, lower2)


@inline
def _finish(out: Any, base: Any, sign: float, top: int, bottom: int, upper: Any, lower: Any) -> None:
    if sign != 0:
        upper, lower = read(base, top, upper) + sign * upper, read(base, bottom, lower) + sign * lower
    write(out, top, upper)
    write(out, bottom, lower)


@subroutine
def _product(out: Matrix, base: Any, sign: float, a: Any, down: int, across: int, b: Matrix) -> None:
    """out = base + sign a b, or a b if sign is 0. Entry (i, k) of a is `a[i * down + k * across]`."""
    out_of_line()
    width = out.shape[1]
    for column in range(0, width, 3 * ALIGN):
        # A constant number of parts lets the compiler drop the others from the inner loop.
        if width - column == ALIGN:
            _strip(1, column, out, base, sign, a, down, across, b)
        elif width - column == 2 * ALIGN:
            _strip(2, column, out, base, sign, a, down, across, b)
        else:
            _strip(3, column, out, base, sign, a, down, across, b)


@inline
def multiply(out: Matrix, a: Matrix, b: Matrix) -> None:
    """out = a b."""
    _product(out, out.data, 0.0, a.data, a.shape[1], 1, b)


@inline
def multiply_add(out: Matrix, base: Matrix, sign: float, a: Matrix, b: Matrix) -> None:
    """out = base + sign a b. `base` may be `out`."""
    _product(out, base.data, sign, a.data, a.shape[1], 1, b)


@inline
def transposed_multiply(out: Matrix, a: Matrix, b: Matrix) -> None:
    """out = a' b."""
    _product(out, out.data, 0.0, a.data, 1, a.shape[1], b)


@inline
def transposed_multiply_add(out: Matrix, base: Matrix, sign: float, a: Matrix, b: Matrix) -> None:
    """out = base + sign a' b. `base` may be `out`."""
    _product(out, base.data, sign, a.data, 1, a.shape[1], b)


@subroutine
def left(out: Matrix, base: Matrix, a: Matrix, b: Matrix, full: bool) -> None:
    """out = base + a b. Unless `full`, a is diagonal, and holds the diagonal in its first row."""
    out_of_line()
    if full:
        multiply_add(out, base, 1.0, a, b)
        return
    like, (rows, width) = zeros(ALIGN), out.shape
    for i in range(rows):
        scale = a.data[i]
        for at in range(i * width, (i + 1) * width, ALIGN):
            write(out.data, at, read(base.data, at, like) + scale * read(b.data, at, like))


@subroutine
def right(out: Matrix, base: Matrix, a: Matrix, b: Matrix, full: bool) -> None:
    """out = base + a b. Unless `full`, b is diagonal, and holds the diagonal in its first row."""
    out_of_line()
    if full:
        multiply_add(out, base, 1.0, a, b)
        return
    like, (rows, width) = zeros(ALIGN), out.shape
    for column in range(0, width, ALIGN):
        scale = read(b.data, column, like)
        for i in range(rows):
            at = i * width + column
            write(out.data, at, read(base.data, at, like) + read(a.data, at, like) * scale)


@subroutine
def add(out: Matrix, a: Matrix, b: Matrix) -> None:
    """out = a + b."""
    out_of_line()
    like = zeros(ALIGN)
    for at in range(0, out.shape[0] * out.shape[1], ALIGN):
        write(out.data, at, read(a.data, at, like) + read(b.data, at, like))


@subroutine
def clear(out: Matrix) -> None:
    """out = 0."""
    out_of_line()
    for at in range(0, out.shape[0] * out.shape[1], ALIGN):
        write(out.data, at, zeros(ALIGN))


@subroutine
def transpose(out: Matrix, a: Matrix) -> None:
    """out = a'."""
    out_of_line()
    for i in range(out.shape[0]):
        for j in range(a.shape[0]):
            out[i, j] = a[j, i]


@subroutine
def symmetrize(a: Matrix) -> None:
    """a = (a + a') / 2. Recursions over covariances can amplify any asymmetry that rounding leaves."""
    out_of_line()
    for i in range(a.shape[0]):
        for j in range(i):
            a[i, j] = a[j, i] = 0.5 * (a[i, j] + a[j, i])


@subroutine
def dot(a: Any, b: Any) -> float:
    """The inner product of two padded rows."""
    out_of_line()
    sums = zeros(ALIGN)
    for at in range(0, a.shape[0], ALIGN):
        sums += read(a.data, at, sums) * read(b.data, at, sums)
    return total(sums, ALIGN)


@inline
def add_log(logarithm: float, pending: float, factor: float) -> tuple[float, float]:
    """Add log(factor) to `logarithm + log(pending)`, with a logarithm only if the product is extreme."""
    pending *= factor
    if 1e-100 < pending < 1e100:
        return logarithm, pending
    return logarithm + math.log(pending), 1.0


@subroutine
def invert(a: Matrix, identity: Matrix, factors: Any, swaps: Any) -> float:
    """a becomes its inverse, by Gauss-Jordan elimination with row pivoting. Returns log |det a|.

    `factors` and `swaps` are rows of scratch.
    """
    out_of_line()
    like, (size, width) = zeros(ALIGN), a.shape
    logarithm, pending = 0.0, 1.0
    for k in range(size):
        best, largest = k, 10.0 * abs(a[k, k])  # Rows are swapped only for a clear gain.
        for i in range(size):
            factors[i] = a[i, k]
            if abs(factors[i]) > largest and i > k:
                best, largest = i, abs(factors[i])
        swaps[k] = best
        if best != k:
            factors[k], factors[best] = factors[best], factors[k]
            for j in range(size):
                a[k, j], a[best, j] = a[best, j], a[k, j]
        logarithm, pending = add_log(logarithm, pending, abs(factors[k]))
        reciprocal = 1.0 / factors[k]
        for column in range(0, width, ALIGN):
            # Column k is done with, and takes the matching column of the inverse.
            unit = read(identity.data, k * width + column, like)
            others = 1.0 - unit
            pivot_row = (read(a.data, k * width + column, like) * others + unit) * reciprocal
            for i in range(size):
                at = i * width + column
                write(a.data, at, read(a.data, at, like) * others - factors[i] * pivot_row)
            write(a.data, k * width + column, pivot_row)
    for k in range(size - 1, -1, -1):
        other = int(swaps[k])
        if other != k:
            for i in range(size):
                a[i, k], a[i, other] = a[i, other], a[i, k]
    return logarithm + math.log(pending)
