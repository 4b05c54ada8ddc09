"""One frame of the square-root filter's covariances. Matrices are `Block`s.

The filter holds a root S of the covariance P = S S'. A prediction gives the rows W = [T S, root of Q].
Potter's update takes in the features one at a time, and Gram-Schmidt with pivots on the rows of W then gives

    P = L diag(d) L',    S = L diag(d)^1/2

where L is unit triangular but for the order of its rows. Rounding errors are relative to standard deviations,
not to variances, so this filter takes the square of the condition number that the covariance form takes.
"""

import math
from typing import Any

from ldmtorch._backend.numba.jit import out_of_line, subroutine

# What rounding leaves of a variance that should be zero: in a covariance, and in the square of a root.
_ROUNDING, _SQUARED_ROUNDING = 1e-15, 1e-28
_NEGLIGIBLE = 1e-290
_SMALLEST_SCALE = 1e-50
_SETTLED = 1e-14

# Rows of `v`: each entry's variance before the update, whether it has been a pivot, W' h, and the pivots d
# with the variances that their entries had before the update.
_BEFORE, _DONE, _REACH, PIVOTS, _PIVOT_BEFORE = range(5)
ROWS = 5


@subroutine
def dot(a: Any, b: Any, size: int) -> float:
    out_of_line()
    total = 0.0
    for i in range(size):
        total += a[i] * b[i]
    return total


@subroutine
def add_row(out: Any, scale: float, row: Any, size: int) -> None:
    out_of_line()
    for i in range(size):
        out[i] += scale * row[i]


@subroutine
def fill(out: Any, size: int, value: float) -> None:
    out_of_line()
    for i in range(size):
        out.data[i] = value


@subroutine
def add_root(w: Any, column: int, covariance: Any, left: Any) -> None:
    """Put a root of `covariance`, which may be singular, into the zeros of `w` from `column` on."""
    out_of_line()
    size = covariance.shape[0]
    for i in range(size):
        left[i] = covariance[i, i]
    for k in range(size):
        pivot, share = -1, _ROUNDING
        for i in range(size):
            if left[i] > share * covariance[i, i] and covariance[i, i] > 0:
                pivot, share = i, left[i] / covariance[i, i]
            elif not covariance[i, i] >= 0:
                w[i, column] = math.nan
        if pivot < 0:
            return
        scale, left[pivot] = math.sqrt(left[pivot]), 0.0
        w[pivot, column + k] = scale
        for i in range(size):
            if left[i] > 0:
                value = covariance[i, pivot]
                for j in range(column, column + k):
                    value -= w[i, j] * w[pivot, j]
                w[i, column + k] = value / scale
                left[i] -= (value / scale) ** 2


@subroutine
def predict(w: Any, v: Any, root: Any, top: Any, state_covariance: Any) -> None:
    out_of_line()
    size, stacked = top.shape
    fill(w, stacked * w.shape[1], 0.0)
    for i in range(size):
        for k in range(stacked):
            if top[i, k] != 0:
                add_row(w[i], top[i, k], root[k], stacked)
    for i in range(size, stacked):
        add_row(w[i], 1.0, root[i - size], stacked)
    add_root(w, stacked, state_covariance, v[_REACH])
    measure(w, v)


@subroutine
def measure(w: Any, v: Any) -> None:
    out_of_line()
    for i in range(w.shape[0]):
        v[_BEFORE, i] = dot(w[i], w[i], w.shape[1])


@subroutine
def update(w: Any, v: Any, h: Any, noise: float, gain: Any) -> float:
    """Condition on h x + N(0, noise). Returns the variance of the innovation, or NaN if it has none."""
    out_of_line()
    stacked, width = w.shape
    reach, magnitude = v[_REACH], 0.0
    fill(reach, width, 0.0)
    for i in range(h.shape[0]):
        add_row(reach, h[i], w[i], width)
        magnitude += h[i] * h[i] * v[_BEFORE, i]
    spread = dot(reach, reach, width) + noise
    if noise == 0 and spread <= _SQUARED_ROUNDING * magnitude:
        spread = math.nan
    shrink = 1.0 / (1.0 + math.sqrt(noise / spread))
    for i in range(stacked):
        gain[i] = dot(w[i], reach, width) / spread
        add_row(w[i], -shrink * gain[i], reach, width)
    return spread


@subroutine
def triangulate(w: Any, v: Any, is_exact: bool, basis: Any, inverse: Any, mixed: Any) -> None:
    """From W to d in `v`, L in `basis` and its `inverse`. `is_exact` says that a feature had no noise."""
    out_of_line()
    stacked, width = w.shape
    for block in (basis, inverse, mixed):
        fill(block, stacked * stacked, 0.0)
    for i in range(stacked):
        v[_DONE, i], mixed[i, i] = 0.0, 1.0
    for k in range(stacked):
        pivot, largest = -1, 0.0
        for i in range(stacked):
            if v[_DONE, i] == 0:
                square = dot(w[i], w[i], width)
                if square <= (_SQUARED_ROUNDING * v[_BEFORE, i] if is_exact else 0.0) + _NEGLIGIBLE:
                    square = 0.0
                if pivot < 0 or square > 1.001 * largest:  # Near ties must fall the same way on every frame.
                    pivot, largest = i, square
        v[_DONE, pivot], v[PIVOTS, k], v[_PIVOT_BEFORE, k] = 1.0, largest, v[_BEFORE, pivot]
        basis[pivot, k] = 1.0
        add_row(inverse[k], 1.0, mixed[pivot], stacked)
        for i in range(stacked):
            if v[_DONE, i] == 0 and largest != 0:
                share = basis[i, k] = dot(w[i], w[pivot], width) / largest
                add_row(w[i], -share, w[pivot], width)
                add_row(mixed[i], -share, mixed[pivot], stacked)


@subroutine
def take_root(root: Any, v: Any, basis: Any) -> bool:
    """Overwrite `root` with S, and say whether that left it as it was."""
    out_of_line()
    stacked, is_same = root.shape[0], True
    for i in range(stacked):
        deviation = math.sqrt(dot(root[i], root[i], stacked))
        for k in range(stacked):
            scale = math.sqrt(v[PIVOTS, k])
            value = basis[i, k] * scale
            is_same &= abs(value - root[i, k]) <= _SETTLED * (scale if scale < deviation else deviation)
            root[i, k] = value
    return is_same
