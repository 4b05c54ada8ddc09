"""The Gaussian with precision P = sum_w W' diag(1/v) W and mean mu = P^-1 sum_w W' (m/v).

Features are in the lanes. `windows` is `(starts, offsets, weights, reach)`: window w has the taps
`starts[w] <= i < starts[w+1]`, with weight `weights[i]` on frame `t + offsets[i]`, and `reach[w]` says how
far it looks back and ahead.
"""

import math
from typing import Any

import numpy as np
from numpy import ndarray

from ldmtorch._backend.jit import inline, kernel, subroutine
from ldmtorch._backend.lanes import lane_task
from ldmtorch._backend.simd import LANES, as_vectors, load, log, splat, split_exponent, store, total
from ldmtorch.ops._banded.cholesky_kernel import factorize, invert, solve


@inline
def _is_valid(windows: Any, w: int, t: int, length: int) -> bool:
    reach = windows[3]
    return reach[w, 0] <= t < length - reach[w, 1]


@inline
def _apply(windows: Any, w: int, x: ndarray, t: int) -> Any:
    starts, offsets, weights, _ = windows
    value = splat(0.0)
    for i in range(starts[w], starts[w + 1]):
        value += weights[i] * x[t + offsets[i]]
    return value


@subroutine
def _generate(
    m: ndarray, v: ndarray, windows: Any, at: Any, length: int, factor: ndarray, mu: ndarray
) -> None:
    """Fill in the factor of P, and mu."""
    starts, offsets, weights, _ = windows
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
        b, d, count = lane_task(task, m.shape[3])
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
        b, d, count = lane_task(task, m.shape[3])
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
    starts, offsets, weights, _ = windows
    frames = y.shape[1]
    factor, mu = as_vectors(np.empty((frames, size, LANES))), as_vectors(np.empty((frames, LANES)))
    inverse, error = as_vectors(np.empty((frames, size, LANES))), as_vectors(np.empty((frames, LANES)))
    of_y = as_vectors(np.empty((frames, LANES)))
    for task in range(first, last):
        b, d, count = lane_task(task, m.shape[3])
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
