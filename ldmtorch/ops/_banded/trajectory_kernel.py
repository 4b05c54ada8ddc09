"""The Gaussian with precision P = sum_w W' diag(1/v) W and mean mu = P^-1 sum_w W' (m/v).

Features are in the lanes. `factor` is the L D L' of P, in the layout of `cholesky_kernel.factorize`.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray

from ldmtorch._backend.numba.jit import inline, kernel, subroutine
from ldmtorch._backend.numba.lanes import lane_task
from ldmtorch._backend.numba.simd import LANES, as_vectors, load, log, splat, split_exponent, store, total
from ldmtorch.ops._banded.cholesky_kernel import factorize, invert, solve
from ldmtorch.ops._shortcuts import prefetch, whole_vector


class Taps(NamedTuple):
    """Window w has the taps `starts[w] <= i < starts[w+1]`, with `weights[i]` on frame `t + offsets[i]`.

    `reach` [W, 2] says how far each looks back and ahead. If the band has three entries and no window reaches
    further than one frame, `near` [W, 3] has the weights of t-1, t and t+1. Otherwise it is empty.
    """

    starts: ndarray
    offsets: ndarray
    weights: ndarray
    reach: ndarray
    near: ndarray


@inline
def _task(task: int, features: int) -> tuple[int, int, int]:
    """`lane_task` for kernels that sum nothing over features."""
    b, d, _ = lane_task(task, features)
    d, count = whole_vector(d // LANES, features)
    return b, d, count


@inline
def _is_valid(windows: Any, w: int, t: int, length: int) -> bool:
    return windows.reach[w, 0] <= t < length - windows.reach[w, 1]


@inline
def _apply(windows: Any, w: int, x: ndarray, t: int) -> Any:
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


@subroutine
def _generate_near(
    m: ndarray, v: ndarray, windows: Any, at: Any, length: int, factor: ndarray, mu: ndarray
) -> None:
    """`_generate` for the usual windows, in one pass each way.

    Frame t completes row t-1 of P and of the right-hand side, which is factorised and substituted at once.
    `on`, `beside` and `beyond` are P[s, s], P[s, s-1] and P[s, s-2], so far, of that row and of the next.
    """
    b, d, count = at
    zero = splat(0.0)
    on = beside = beyond = rhs = next_on = next_beside = next_beyond = next_rhs = zero
    inverse1 = inverse2 = z1 = z2 = l1 = zero
    for t in range(length + 1):
        row_on, row_beside, row_beyond, row_rhs = on, beside, beyond, rhs
        on, beside, beyond, rhs = next_on, next_beside, next_beyond, next_rhs
        next_on = next_beside = next_beyond = next_rhs = zero
        for w in range(m.shape[2]):
            if _is_valid(windows, w, t, length):
                back, here, ahead = windows.near[w, 0], windows.near[w, 1], windows.near[w, 2]
                _fetch_ahead(m, b, t, w, d)
                _fetch_ahead(v, b, t, w, d)
                precision = 1.0 / load(v, (b, t, w, d), count)
                pull = precision * load(m, (b, t, w, d), count)
                on, rhs = on + here * here * precision, rhs + here * pull
                if back != 0 or ahead != 0:
                    row_on, row_rhs = row_on + back * back * precision, row_rhs + back * pull
                    next_on, next_rhs = next_on + ahead * ahead * precision, next_rhs + ahead * pull
                    beside += back * here * precision
                    next_beside += here * ahead * precision
                    next_beyond += back * ahead * precision
        if t > 0:
            left = row_beside - row_beyond * l1
            l1, l2 = left * inverse1, row_beyond * inverse2
            inverse1, inverse2 = 1.0 / (row_on - l2 * row_beyond - l1 * left), inverse1
            z1, z2 = row_rhs - l2 * z2 - l1 * z1, z1
            factor[t - 1, 0], factor[t - 1, 1], factor[t - 1, 2], mu[t - 1] = inverse1, l1, l2, z1 * inverse1
    owed1 = owed2 = zero
    for t in range(length - 1, -1, -1):
        mu[t] = value = mu[t] - owed1
        owed1, owed2 = owed2 + factor[t, 1] * value, factor[t, 2] * value


@subroutine
def _generate(
    m: ndarray, v: ndarray, windows: Any, at: Any, length: int, factor: ndarray, mu: ndarray
) -> None:
    """Fill in the factor of P, and mu."""
    if len(windows.near):
        _generate_near(m, v, windows, at, length, factor, mu)
        return
    starts, offsets, weights = windows.starts, windows.offsets, windows.weights
    b, d, count = at
    for t in range(length):
        mu[t] = splat(0.0)
        for k in range(factor.shape[1]):
            factor[t, k] = splat(0.0)
    for t in range(length):
        for w in range(m.shape[2]):
            if _is_valid(windows, w, t, length):
                precision, mean = 1.0 / load(v, (b, t, w, d), count), load(m, (b, t, w, d), count)
                for i in range(starts[w], starts[w + 1]):
                    row, scaled = t + offsets[i], weights[i] * precision
                    mu[row] += scaled * mean
                    for j in range(starts[w], i + 1):
                        factor[row, offsets[i] - offsets[j]] += weights[j] * scaled
    factorize(factor, length)
    solve(factor, mu, length)


@kernel
def mean(
    first: int, last: int, m: ndarray, v: ndarray, windows: Any, size: int, lengths: ndarray, out: ndarray
) -> None:
    frames = out.shape[1]
    factor, mu = as_vectors(np.empty((frames, size, LANES))), as_vectors(np.empty((frames, LANES)))
    for task in range(first, last):
        b, d, count = _task(task, m.shape[3])
        _generate(m, v, windows, (b, d, count), lengths[b], factor, mu)
        for t in range(lengths[b]):
            store(out, (b, t, d), count, mu[t])


@kernel
def mean_gradient(
    first: int, last: int, m: ndarray, v: ndarray, windows: Any, size: int, lengths: ndarray, grad: ndarray,
    grad_m: ndarray, grad_v: ndarray,
) -> None:  # fmt: skip
    """With u = P^-1 grad, the gradient of m is Wu / v, and that of v is Wu (W mu - m) / v^2."""
    frames = grad_m.shape[1]
    factor, mu = as_vectors(np.empty((frames, size, LANES))), as_vectors(np.empty((frames, LANES)))
    u = as_vectors(np.empty((frames, LANES)))
    for task in range(first, last):
        b, d, count = _task(task, m.shape[3])
        length = lengths[b]
        _generate(m, v, windows, (b, d, count), length, factor, mu)
        for t in range(length):
            u[t] = load(grad, (b, t, d), count)
        solve(factor, u, length)
        for t in range(length):
            for w in range(m.shape[2]):
                at = (b, t, w, d)
                of_m = of_v = splat(0.0)
                if _is_valid(windows, w, t, length):
                    precision = 1.0 / load(v, at, count)
                    of_m = precision * _apply(windows, w, u, t)
                    of_v = precision * of_m * (_apply(windows, w, mu, t) - load(m, at, count))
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
    for task in range(first, last):
        b, d, count = lane_task(task, m.shape[3])
        length = lengths[b]
        _generate(m, v, windows, (b, d, count), length, factor, mu)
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
    inverse, error = as_vectors(np.empty((frames, size, LANES))), as_vectors(np.empty((frames, LANES)))
    of_y = as_vectors(np.empty((frames, LANES)))
    for task in range(first, last):
        b, d, count = _task(task, m.shape[3])
        length = lengths[b]
        _generate(m, v, windows, (b, d, count), length, factor, mu)
        invert(factor, inverse, length)
        for t in range(length):
            error[t], of_y[t] = load(y, (b, t, d), count) - mu[t], splat(0.0)
        for t in range(length):
            for w in range(m.shape[2]):
                at = (b, t, w, d)
                of_m = of_v = splat(0.0)
                if _is_valid(windows, w, t, length):
                    precision, e = 1.0 / load(v, at, count), _apply(windows, w, error, t)
                    of_m = grad[b] * precision * e
                    of_v = e * (0.5 * e + _apply(windows, w, mu, t) - load(m, at, count))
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
