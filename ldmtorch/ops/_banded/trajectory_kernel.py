"""The Gaussian with precision P = sum_w W' diag(1/v) W and mean mu = P^-1 sum_w W' (m/v).

Features are in the lanes. `factor` is the L D L' of P, in the layout of `cholesky_kernel.factorize`.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numba import types
from numba.extending import overload
from numpy import ndarray

from ldmtorch._backend.numba.jit import inline, kernel, subroutine
from ldmtorch._backend.numba.lanes import lane_task
from ldmtorch._backend.numba.simd import LANES, as_vectors, load, log, splat, split_exponent, store, total
from ldmtorch.ops._banded.cholesky_kernel import factorize, invert, solve
from ldmtorch.ops._shortcuts import prefetch, whole_vector


class Taps(NamedTuple):
    """Window w has the taps `starts[w] <= i < starts[w+1]`, with `weights[i]` on frame `t + offsets[i]`.

    `reach` [W, 2] says how far each looks back and ahead. The usual windows are `[1]` and one or two more
    that reach one frame each way. `near` [2, 3] has those weights of t-1, t and t+1, or else it is None,
    so that only the way that is taken gets compiled.
    """

    starts: ndarray
    offsets: ndarray
    weights: ndarray
    reach: ndarray
    near: ndarray | None


ROWS = 13  # what `_generate_near` carries for each vector of features


@inline
def _task(task: int, features: int) -> tuple[int, int, int]:
    """`lane_task` for kernels that sum nothing over features."""
    b, d, _ = lane_task(task, features)
    d, count = whole_vector(d // LANES, features)
    return b, d, count


@inline
def is_valid(windows: Any, w: int, t: int, length: int) -> bool:
    return windows.reach[w, 0] <= t < length - windows.reach[w, 1]


@inline
def apply_window(windows: Any, w: int, x: ndarray, t: int) -> Any:
    starts, offsets, weights = windows.starts, windows.offsets, windows.weights
    value = splat(0.0)
    for i in range(starts[w], starts[w + 1]):
        value += weights[i] * x[t + offsets[i]]
    return value


@inline
def _fetch_ahead(array: ndarray, b: int, t: int, w: int, d: int) -> None:
    """A task's frames lie too far apart for the processor to see the pattern."""
    batch, frames, windows, features = array.shape
    if frames > 1:
        frame = (b if batch > 1 else 0) * frames + t + 8
        prefetch(array, (frame * windows + w) * features + d + LANES - 1)


@inline
def _weighed(m: ndarray, v: ndarray, at: Any, count: int) -> Any:
    precision = 1.0 / load(v, at, count)
    return precision, precision * load(m, at, count)


@subroutine
def _generate_near(
    m: ndarray, v: ndarray, windows: Any, at: Any, length: int, factor: ndarray, mu: ndarray, rows: ndarray
) -> None:
    """`_generate` for the usual windows, in one pass each way that reads a frame's G vectors in a row.

    Frame t completes row t-1 of P and of the right-hand side, which is factorised and substituted at once.
    A vector's `rows` hold P[s, s], P[s, s-1], P[s, s-2] and the right-hand side, so far, of that row and of
    the next. Then come the last two inverse pivots, the last two results of substitution, and L[s, s-1].
    """
    (b, start, count), zero, features, G = at, splat(0.0), m.shape[3], len(rows)
    b1, h1, a1 = windows.near[0, 0], windows.near[0, 1], windows.near[0, 2]
    b2, h2, a2 = windows.near[1, 0], windows.near[1, 1], windows.near[1, 2]
    for g in range(G):
        for i in range(ROWS):
            rows[g, i] = zero
    for t in range(length + 1):
        has_second = is_valid(windows, 1, t, length)
        has_third = m.shape[2] > 2 and is_valid(windows, 2, t, length)
        for g in range(G):
            d = min(start + g * LANES, features - count)
            for w in range(3 if features > G * LANES else 0):
                _fetch_ahead(m, b, t, w, d)
                _fetch_ahead(v, b, t, w, d)
            p0, r0 = _weighed(m, v, (b, t, 0, d), count) if t < length else (zero, zero)
            p1, r1 = _weighed(m, v, (b, t, 1, d), count) if has_second else (zero, zero)
            p2, r2 = _weighed(m, v, (b, t, 2, d), count) if has_third else (zero, zero)
            s = rows[g]
            if t > 0:
                left = s[1] - s[2] * s[12]
                l1, l2 = left * s[8], s[2] * s[9]
                inverse = 1.0 / (s[0] + b1 * b1 * p1 + b2 * b2 * p2 - l2 * s[2] - l1 * left)
                solved = s[3] + b1 * r1 + b2 * r2 - l2 * s[11] - l1 * s[10]
                s[8], s[9], s[10], s[11], s[12] = inverse, s[8], solved, s[10], l1
                place = (t - 1) * G + g
                factor[place, 0], factor[place, 1], factor[place, 2], mu[place] = (
                    inverse,
                    l1,
                    l2,
                    solved * inverse,
                )
            s[0], s[1] = s[4] + p0 + h1 * h1 * p1 + h2 * h2 * p2, s[5] + b1 * h1 * p1 + b2 * h2 * p2
            s[2], s[3] = s[6], s[7] + r0 + h1 * r1 + h2 * r2
            s[4], s[5] = a1 * a1 * p1 + a2 * a2 * p2, h1 * a1 * p1 + h2 * a2 * p2
            s[6], s[7] = b1 * a1 * p1 + b2 * a2 * p2, a1 * r1 + a2 * r2
    for g in range(G):
        owed1 = owed2 = zero
        for t in range(length - 1, -1, -1):
            place = t * G + g
            mu[place] = value = mu[place] - owed1
            owed1, owed2 = owed2 + factor[place, 1] * value, factor[place, 2] * value


@subroutine
def accumulate(
    m: ndarray, v: ndarray, windows: Any, at: Any, length: int, band: ndarray, rhs: ndarray
) -> None:
    """Fill in P, and P mu."""
    starts, offsets, weights = windows.starts, windows.offsets, windows.weights
    b, d, count = at
    for t in range(length):
        rhs[t] = splat(0.0)
        for k in range(band.shape[1]):
            band[t, k] = splat(0.0)
    for t in range(length):
        for w in range(m.shape[2]):
            if is_valid(windows, w, t, length):
                _fetch_ahead(m, b, t, w, d)
                _fetch_ahead(v, b, t, w, d)
                precision, mean = 1.0 / load(v, (b, t, w, d), count), load(m, (b, t, w, d), count)
                for i in range(starts[w], starts[w + 1]):
                    row, scaled = t + offsets[i], weights[i] * precision
                    rhs[row] += scaled * mean
                    for j in range(starts[w], i + 1):
                        band[row, offsets[i] - offsets[j]] += weights[j] * scaled


@subroutine
def _generate_any(
    m: ndarray, v: ndarray, windows: Any, at: Any, length: int, factor: ndarray, mu: ndarray, rows: ndarray
) -> None:
    accumulate(m, v, windows, at, length, factor, mu)
    factorize(factor, length)
    solve(factor, mu, length)


def _generate(m: ndarray, v: ndarray, windows: Any, *rest: Any) -> None:
    """Fill in the factor of P, and mu, by frame and then by vector. Only `near` windows may have several."""
    (_generate_any if windows.near is None else _generate_near)(m, v, windows, *rest)


@overload(_generate, inline="always")
def _generate_by_type(
    m: Any, v: Any, windows: Any, at: Any, length: Any, factor: Any, mu: Any, rows: Any
) -> Any:
    chosen = _generate_any if windows[Taps._fields.index("near")] == types.none else _generate_near

    def call(m: Any, v: Any, windows: Any, at: Any, length: Any, factor: Any, mu: Any, rows: Any) -> Any:
        chosen(m, v, windows, at, length, factor, mu, rows)

    return call


@kernel
def mean(
    first: int, last: int, m: ndarray, v: ndarray, windows: Any, size: int, lengths: ndarray, vectors: int,
    out: ndarray,
) -> None:  # fmt: skip
    """A task is one sequence and that many `vectors` of features."""
    places, features = out.shape[1] * vectors, out.shape[2]
    factor, mu = as_vectors(np.empty((places, size, LANES))), as_vectors(np.empty((places, LANES)))
    rows = as_vectors(np.empty((vectors, ROWS, LANES)))
    groups = -(-features // (vectors * LANES))
    for task in range(first, last):
        b, (d, count) = task // groups, whole_vector(task % groups * vectors, features)
        _generate(m, v, windows, (b, d, count), lengths[b], factor, mu, rows)
        for t in range(lengths[b]):
            for g in range(vectors):
                store(out, (b, t, min(d + g * LANES, features - count)), count, mu[t * vectors + g])


@kernel
def mean_gradient(
    first: int, last: int, m: ndarray, v: ndarray, windows: Any, size: int, lengths: ndarray, grad: ndarray,
    grad_m: ndarray, grad_v: ndarray,
) -> None:  # fmt: skip
    """With u = P^-1 grad, the gradient of m is Wu / v, and that of v is Wu (W mu - m) / v^2."""
    frames = grad_m.shape[1]
    factor, mu = as_vectors(np.empty((frames, size, LANES))), as_vectors(np.empty((frames, LANES)))
    rows = as_vectors(np.empty((1, ROWS, LANES)))
    u = as_vectors(np.empty((frames, LANES)))
    for task in range(first, last):
        b, d, count = _task(task, m.shape[3])
        length = lengths[b]
        _generate(m, v, windows, (b, d, count), length, factor, mu, rows)
        for t in range(length):
            u[t] = load(grad, (b, t, d), count)
        solve(factor, u, length)
        for t in range(length):
            for w in range(m.shape[2]):
                at = (b, t, w, d)
                of_m = of_v = splat(0.0)
                if is_valid(windows, w, t, length):
                    precision = 1.0 / load(v, at, count)
                    of_m = precision * apply_window(windows, w, u, t)
                    of_v = precision * of_m * (apply_window(windows, w, mu, t) - load(m, at, count))
                store(grad_m, at, count, of_m)
                store(grad_v, at, count, of_v)


@kernel
def log_prob(
    first: int, last: int, m: ndarray, v: ndarray, windows: Any, size: int, lengths: ndarray, y: ndarray,
    out: ndarray,
) -> None:  # fmt: skip
    """With P = L D L', the entries of L'(y - mu) are independent, with precisions D."""
    frames = y.shape[1]
    factor, mu = as_vectors(np.empty((frames, size, LANES))), as_vectors(np.empty((frames, LANES)))
    rows = as_vectors(np.empty((1, ROWS, LANES)))
    for task in range(first, last):
        b, d, count = lane_task(task, m.shape[3])
        length = lengths[b]
        _generate(m, v, windows, (b, d, count), length, factor, mu, rows)
        squares, mantissa, exponent = splat(0.0), splat(1.0), splat(0.0)
        for t in range(length - 1, -1, -1):
            mu[t] = error = load(y, (b, t, d), count) - mu[t]
            for k in range(1, min(size, length - t)):
                error += factor[t + k, k] * mu[t + k]
            squares += error * error / factor[t, 0]
            mantissa, scale = split_exponent(mantissa * factor[t, 0])
            exponent += scale
        logdet = log(mantissa) + exponent * math.log(2.0)
        out[task] = -0.5 * total(squares + logdet + length * math.log(2.0 * math.pi), count)


@kernel
def log_prob_gradient(
    first: int, last: int, m: ndarray, v: ndarray, windows: Any, size: int, lengths: ndarray, y: ndarray,
    grad: ndarray, grad_y: ndarray, grad_m: ndarray, grad_v: ndarray,
) -> None:  # fmt: skip
    """With e = W(y - mu), m has the gradient e / v, and v has (e (e + 2 (W mu - m)) - W P^-1 W') / 2v^2."""
    starts, offsets, weights = windows.starts, windows.offsets, windows.weights
    frames = y.shape[1]
    factor, mu = as_vectors(np.empty((frames, size, LANES))), as_vectors(np.empty((frames, LANES)))
    rows = as_vectors(np.empty((1, ROWS, LANES)))
    inverse, error = as_vectors(np.empty((frames, size, LANES))), as_vectors(np.empty((frames, LANES)))
    of_y = as_vectors(np.empty((frames, LANES)))
    for task in range(first, last):
        b, d, count = _task(task, m.shape[3])
        length = lengths[b]
        _generate(m, v, windows, (b, d, count), length, factor, mu, rows)
        invert(factor, inverse, length)
        for t in range(length):
            error[t], of_y[t] = load(y, (b, t, d), count) - mu[t], splat(0.0)
        for t in range(length):
            for w in range(m.shape[2]):
                at = (b, t, w, d)
                of_m = of_v = splat(0.0)
                if is_valid(windows, w, t, length):
                    precision, e = 1.0 / load(v, at, count), apply_window(windows, w, error, t)
                    of_m = grad[b] * precision * e
                    of_v = e * (0.5 * e + apply_window(windows, w, mu, t) - load(m, at, count))
                    for i in range(starts[w], starts[w + 1]):
                        row = t + offsets[i]
                        of_y[row] -= weights[i] * of_m
                        of_v -= 0.5 * weights[i] * weights[i] * inverse[row, 0]
                        for j in range(i + 1, starts[w + 1]):
                            of_v -= weights[i] * weights[j] * inverse[row, offsets[j] - offsets[i]]
                    of_v *= grad[b] * precision * precision
                store(grad_m, at, count, of_m)
                store(grad_v, at, count, of_v)
        for t in range(length):
            store(grad_y, (b, t, d), count, of_y[t])
