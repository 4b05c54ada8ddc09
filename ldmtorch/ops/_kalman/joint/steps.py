"""The steps of the Kalman filter and smoother for coupled channels.

    x[t] = A s[t-1] + c + N(0, Q),    s[t] = (x[t], ..., x[t-K+1]) = T s[t-1] + ...

The state s has m = K n entries. `a` holds A as `[n, K, n]`, or as `[n, K, 1]` for a diagonal transition, and
`q` holds Q as `[n, n]` or `[n, 1]`. The filter takes in the n observations of `sensor` one at a time, so it
inverts no matrix.

The backward pass is the Bryson-Frazier form (Durbin and Koopman 2012, 6.4). It carries the adjoint: the
gradient g of the later log likelihood in the mean of the state, and minus its Hessian, H.

A state is a block of m + 1 rows: its covariance P, then its mean. An adjoint is H, then g. An entry of the
record is a state, and under it the rows that `update` leaves for `undo_update`.
"""

from typing import Any

from ldmtorch._backend.numba.block import merged
from ldmtorch._backend.numba.jit import inline, out_of_line, subroutine
from ldmtorch._backend.numba.simd import exceeds, split_exponent, where
from ldmtorch.ops._kalman.joint.matrix import (
    add_scaled,
    dot,
    downdate,
    mirror,
    product,
    symmetric_apply,
    zero,
)

# Rows of an entry, counted from the mean.
_SCORES, _PRECISIONS, _GAINS = 1, 2, 3


def entry_rows(size: int, stacked: int) -> int:
    return stacked + _GAINS + size


@subroutine
def advance(out: Any, a: Any, x: Any, rows: int) -> None:
    """out = A x', for the first `rows` of `x`."""
    out_of_line()
    size, order, columns = a.shape
    if columns > 1:
        product(out, merged(a), x, size, rows, order * size, False)
        return
    for i in range(size):
        near, far = a[i, 0, 0], a[i, order - 1, 0]
        for j in range(rows):
            out[i, j] = near * x[j, i] + far * x[j, size + i] if order == 2 else near * x[j, i]


@subroutine
def retreat(out: Any, a: Any, x: Any, rows: int) -> None:
    """out = T' x', for the first `rows` of `x`."""
    out_of_line()
    size, order, columns = a.shape
    for k in range(order):
        for i in range(size):
            row, tap = out[k * size + i], a[i, k, 0]
            for j in range(rows):
                value = tap * x[j, i] if columns == 1 else zero()
                row[j] = value + x[j, size + i] if k + 1 < order else value
            if columns > 1:
                for source in range(size):
                    tap = a[source, k, i]
                    for j in range(rows):
                        row[j] = row[j] + tap * x[j, source]


@subroutine
def predict(out: Any, state: Any, a: Any, c: Any, q: Any, work: Any) -> None:
    """The state one frame on, before its observations. Only the upper triangle of P is filled in."""
    out_of_line()
    size, stacked = a.shape[0], state.shape[1]
    advance(work, a, state, stacked + 1)
    advance(out, a, work, size)
    for i in range(size):
        if q.shape[1] > 1:
            add_scaled(out[i], zero() + 1.0, q[i], size)
        else:
            out[i, i] = out[i, i] + q[i, 0]
        out[stacked, i] = work[i, stacked] + c[i]
    for i in range(stacked - size):
        out[stacked, size + i] = state[stacked, i]
        for j in range(size):
            out[i, size + j], out[size + i, size + j] = work[i, j], state[i, j]


@subroutine
def update(entry: Any, r: Any, z: Any, reach: Any) -> tuple[Any, Any, Any]:
    """Condition a predicted state on z = R x + N(0, I).

    Returns the sum of the squared, scaled innovations, and the product of their variances as a mantissa and
    an exponent.
    """
    out_of_line()
    size, stacked = r.shape[0], entry.shape[1]
    mean, squares, mantissa, exponent = entry[stacked], zero(), zero() + 1.0, zero()
    for k in range(size):
        row, gain = r[k], entry[stacked + _GAINS + k]
        symmetric_apply(reach, entry, row, stacked, k + 1)
        variance, innovation = zero() + 1.0, z[k]
        for i in range(k + 1):
            variance, innovation = variance + row[i] * reach[i], innovation - row[i] * mean[i]
        precision = entry[stacked + _PRECISIONS, k] = 1.0 / variance
        score = entry[stacked + _SCORES, k] = innovation * precision
        for i in range(stacked):
            gain[i], mean[i] = reach[i] * precision, mean[i] + reach[i] * score
        downdate(entry, gain, reach, stacked, stacked, True)
        mantissa, more = split_exponent(mantissa * variance)
        squares, exponent = squares + innovation * score, exponent + more
    mirror(entry, stacked)
    return squares, mantissa, exponent


@subroutine
def undo_update(adjoint: Any, entry: Any, r: Any, pull: Any) -> None:
    """From the adjoint of a filtered state to that of its prediction."""
    out_of_line()
    size, stacked = r.shape[0], entry.shape[1]
    g = adjoint[stacked]
    for k in range(size - 1, -1, -1):
        row, gain = r[k], entry[stacked + _GAINS + k]
        symmetric_apply(pull, adjoint, gain, stacked, stacked)
        step = entry[stacked + _SCORES, k] - dot(gain, g, stacked)
        half = 0.5 * (entry[stacked + _PRECISIONS, k] + dot(gain, pull, stacked))
        for i in range(k + 1):
            g[i], pull[i] = g[i] + step * row[i], pull[i] - half * row[i]
        downdate(adjoint, row, pull, k + 1, stacked, True)
        downdate(adjoint, pull, row, k + 1, k + 1, True)
    mirror(adjoint, stacked)


@subroutine
def undo_prediction(out: Any, adjoint: Any, a: Any, work: Any) -> None:
    """The adjoint of the frame before. `work` is left holding T' H, and T' g in its next column."""
    out_of_line()
    stacked = out.shape[1]
    retreat(work, a, adjoint, stacked + 1)
    retreat(out, a, work, stacked)
    for i in range(stacked):
        out[stacked, i] = work[i, stacked]


@subroutine
def smooth(out: Any, state: Any, adjoint: Any, size: int, work: Any) -> Any:
    """The state given every frame: all of its mean, and the covariance of its first `size` entries.

    Returns the least share of a filtered variance that is left, since the subtraction loses the rest.
    """
    out_of_line()
    stacked = state.shape[1]
    symmetric_apply(out[stacked], state, adjoint[stacked], stacked, stacked)
    add_scaled(out[stacked], zero() + 1.0, state[stacked], stacked)
    product(work, state, adjoint, size, stacked, stacked, False)
    product(out, work, state, size, size, stacked, True)
    least = zero() + 1.0
    for i in range(size):
        for j in range(i, size):
            out[i, j] = out[j, i] = state[i, j] - out[i, j]
        least = smaller(least, where(state[i, i], out[i, i] / state[i, i], 1.0))
    return least


@inline
def smaller(a: Any, b: Any) -> Any:
    return where(exceeds(a, b), b, a)


@inline
def larger(a: Any, b: Any) -> Any:
    return where(exceeds(a, b), a, b)


@inline
def coupling(moved: Any, state: Any, channel: int, column: int) -> Any:
    """An entry of H T P, given `moved` = T' H and the filtered `state` of the frame before."""
    value = zero()
    for k in range(state.shape[1]):
        value += moved[k, channel] * state[column, k]
    return value
