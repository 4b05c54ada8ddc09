"""Kalman filter and smoother for independent channels, with features in the lanes.

    x[t] = a1 x[t-1] + a2 x[t-2] + c + N(0, q),    y[t] = x[t] + N(0, r)

The filter carries the mean (m1, m2) and covariance (p11, p12, p22) of (x[t], x[t-1]). The backward pass is
the Bryson-Frazier form of the smoother, which inverts no covariance: it carries the gradient g of the later
log likelihood in that mean, and minus its Hessian, h. Smoothed moments and gradients both follow from g and
h.

With `damped`, the arrays `a` and `c` hold phi and the target, and the coefficients are formed in float64.
"""

import math
from typing import Any

import numpy as np
from numpy import ndarray

from ldmtorch._backend.jit import inline, kernel, subroutine
from ldmtorch._backend.lanes import lane_task
from ldmtorch._backend.simd import (
    LANES,
    as_vectors,
    gather,
    load,
    log,
    scatter,
    splat,
    split_exponent,
    store,
    total,
    where,
)

_RECORD = 11  # Per frame: the state before it (5), a1, a2, q, w, v, keep.


@inline
def _damped(phi: Any, target: Any) -> Any:
    return 2.0 * phi, -phi * phi, (1.0 - phi) * (1.0 - phi) * target


@inline
def _damped_gradient(phi: Any, target: Any, of_a1: Any, of_a2: Any, of_c: Any) -> Any:
    return 2.0 * (of_a1 - phi * of_a2 - (1.0 - phi) * target * of_c), (1.0 - phi) * (1.0 - phi) * of_c


@subroutine
def _filter(
    y: ndarray, a: ndarray, c: ndarray, q: ndarray, r: ndarray, mean: ndarray, variance: ndarray,
    mask: ndarray, damped: bool, b: int, d: int, count: int, length: int, record: ndarray,
) -> float:  # fmt: skip
    """The log likelihood of one task. Fills `record` unless it is empty."""
    zero = splat(0.0)
    m1, p11 = load(mean, (b, 0, d), count), load(variance, (b, 0, d), count)
    m2 = p12 = p22 = zero
    if mean.shape[1] == 2:
        m2, p22 = load(mean, (b, 1, d), count), load(variance, (b, 1, d), count)
    squares, mantissa, exponent = zero, splat(1.0), zero
    for t in range(length):
        at = (b, t, d)
        a1, a2, drive = gather(a, (b, t, d, 0), count), zero, load(c, at, count)
        if damped:
            a1, a2, drive = _damped(a1, drive)
        elif a.shape[3] == 2:
            a2 = gather(a, (b, t, d, 1), count)
        seen, state_noise, noise = load(mask, at, count), load(q, at, count), load(r, at, count)
        u1, u2 = a1 * p11 + a2 * p12, a1 * p12 + a2 * p22
        s11 = a1 * u1 + (a2 * u2 + state_noise)
        predicted = a1 * m1 + (a2 * m2 + drive)
        w = where(seen, 1.0 / (s11 + noise), 0.0)
        v = where(seen, load(y, at, count) - predicted, 0.0)
        keep = where(seen, noise * w, 1.0)  # The share of the predicted variance that the observation leaves.
        squares += w * v * v
        mantissa, scale = split_exponent(mantissa * where(seen, 2.0 * math.pi * (s11 + noise), 1.0))
        exponent += scale
        if record.shape[0] > 0:
            record[t, 0], record[t, 1], record[t, 2], record[t, 3], record[t, 4] = m1, m2, p11, p12, p22
            record[t, 5], record[t, 6], record[t, 7] = a1, a2, state_noise
            record[t, 8], record[t, 9], record[t, 10] = w, v, keep
        m1, m2 = predicted + s11 * w * v, m1 + u1 * w * v
        p11, p12, p22 = s11 * keep, u1 * keep, p11 - u1 * u1 * w
    return -0.5 * total(squares + log(mantissa) + exponent * math.log(2.0), count)


@inline
def _recall(record: ndarray, t: int) -> Any:
    """The state before frame t; the predicted covariances of x[t] with itself and that state; the rest."""
    m1, m2, p11, p12, p22 = record[t, 0], record[t, 1], record[t, 2], record[t, 3], record[t, 4]
    a1, a2 = record[t, 5], record[t, 6]
    u1, u2 = a1 * p11 + a2 * p12, a1 * p12 + a2 * p22
    s11 = a1 * u1 + (a2 * u2 + record[t, 7])
    return (m1, m2, p11, p12, p22), (s11, u1, u2), (a1, a2), (record[t, 8], record[t, 9], record[t, 10])


@inline
def _undo_update(adjoint: Any, s11: Any, u1: Any, w: Any, v: Any, keep: Any) -> Any:
    """From the adjoint of the filtered state to that of the predicted; also the gradients of -y and r."""
    g1, g2, h11, h12, h22 = adjoint
    k1, k2 = s11 * w, u1 * w
    score = w * v - k1 * g1 - k2 * g2
    curvature = w + k1 * (k1 * h11 + 2.0 * k2 * h12) + k2 * k2 * h22
    n12 = keep * h12 - k2 * h22
    n11 = w + keep * (keep * h11 - k2 * h12) - k2 * n12
    return (g1 + score, g2, n11, n12, h22), score, 0.5 * (score * score - curvature)


@inline
def _undo_prediction(adjoint: Any, a1: Any, a2: Any) -> Any:
    g1, g2, n11, n12, n22 = adjoint
    row = a1 * n11 + n12
    return a1 * g1 + g2, a2 * g1, a1 * (row + n12) + n22, a2 * row, a2 * a2 * n11


@kernel
def log_likelihood(
    first: int, last: int, y: ndarray, a: ndarray, c: ndarray, q: ndarray, r: ndarray, mean: ndarray,
    variance: ndarray, mask: ndarray, lengths: ndarray, damped: bool, out: ndarray,
) -> None:  # fmt: skip
    record = as_vectors(np.empty((0, _RECORD, LANES)))
    for task in range(first, last):
        b, d, count = lane_task(task, y.shape[2])
        out[task] = _filter(y, a, c, q, r, mean, variance, mask, damped, b, d, count, lengths[b], record)


@kernel
def log_likelihood_gradient(
    first: int, last: int, y: ndarray, a: ndarray, c: ndarray, q: ndarray, r: ndarray, mean: ndarray,
    variance: ndarray, mask: ndarray, lengths: ndarray, damped: bool, grad: ndarray, grad_y: ndarray,
    grad_a: ndarray, grad_c: ndarray, grad_q: ndarray, grad_r: ndarray, grad_mean: ndarray,
    grad_variance: ndarray,
) -> None:  # fmt: skip
    record = as_vectors(np.empty((grad_y.shape[1], _RECORD, LANES)))
    zero = splat(0.0)
    for task in range(first, last):
        b, d, count = lane_task(task, y.shape[2])
        _filter(y, a, c, q, r, mean, variance, mask, damped, b, d, count, lengths[b], record)
        weight = splat(grad[b])
        adjoint = (zero, zero, zero, zero, zero)
        for t in range(lengths[b] - 1, -1, -1):
            at = (b, t, d)
            (m1, m2, p11, p12, p22), (s11, u1, u2), (a1, a2), (w, v, keep) = _recall(record, t)
            predicted, score, of_r = _undo_update(adjoint, s11, u1, w, v, keep)
            adjoint = _undo_prediction(predicted, a1, a2)
            of_c, n11, n12 = predicted[0], predicted[2], predicted[3]
            of_a1 = of_c * (m1 + p11 * adjoint[0] + p12 * adjoint[1]) - n11 * u1 - n12 * p11
            of_a2 = of_c * (m2 + p12 * adjoint[0] + p22 * adjoint[1]) - n11 * u2 - n12 * p12
            store(grad_y, at, count, -weight * score)
            store(grad_r, at, count, weight * of_r)
            store(grad_q, at, count, 0.5 * weight * (of_c * of_c - n11))
            if damped:
                of_a1, of_c = _damped_gradient(0.5 * a1, load(c, at, count), of_a1, of_a2, of_c)
            elif a.shape[3] == 2:
                scatter(grad_a, (b, t, d, 1), count, weight * of_a2)
            scatter(grad_a, (b, t, d, 0), count, weight * of_a1)
            store(grad_c, at, count, weight * of_c)
        for k in range(mean.shape[1]):
            g, h = adjoint[k], adjoint[2 + 2 * k]
            store(grad_mean, (b, k, d), count, weight * g)
            store(grad_variance, (b, k, d), count, 0.5 * weight * (g * g - h))


@kernel
def moments(
    first: int, last: int, y: ndarray, a: ndarray, c: ndarray, q: ndarray, r: ndarray, mean: ndarray,
    variance: ndarray, mask: ndarray, lengths: ndarray, damped: bool, smooth: bool, out: ndarray,
    out_mean: ndarray, out_covariance: ndarray,
) -> None:  # fmt: skip
    """The mean `[B, T, D, K+1]` and covariance `[B, T, D, (K+1)^2]` of z = (x[t], ..., x[t-K])."""
    record = as_vectors(np.empty((out_mean.shape[1], _RECORD, LANES)))
    zero, size = splat(0.0), out_mean.shape[3]
    for task in range(first, last):
        b, d, count = lane_task(task, y.shape[2])
        out[task] = _filter(y, a, c, q, r, mean, variance, mask, damped, b, d, count, lengths[b], record)
        adjoint = (zero, zero, zero, zero, zero)
        for t in range(lengths[b] - 1, -1, -1):
            (m1, m2, p11, p12, p22), (s11, u1, u2), (a1, a2), (w, v, keep) = _recall(record, t)
            drive = load(c, (b, t, d), count)
            if damped:
                drive = _damped(0.5 * a1, drive)[2]
            # The filtered mean and covariance of z, which the adjoint then corrects.
            centre = (a1 * m1 + a2 * m2 + drive + s11 * w * v, m1 + u1 * w * v, m2 + u2 * w * v)
            row0 = (s11 * keep, u1 * keep, u2 * keep)
            row1 = (row0[1], p11 - u1 * u1 * w, p12 - u1 * u2 * w)
            rows = (row0, row1, (row0[2], row1[2], p22 - u2 * u2 * w))
            g1, g2, h11, h12, h22 = adjoint
            for i in range(size):
                row = rows[i]
                scatter(out_mean, (b, t, d, i), count, centre[i] + row[0] * g1 + row[1] * g2)
                left, right = row[0] * h11 + row[1] * h12, row[0] * h12 + row[1] * h22
                for j in range(size):
                    value = row[j] - left * row0[j] - right * row1[j]
                    scatter(out_covariance, (b, t, d, i * size + j), count, value)
            if smooth:
                adjoint = _undo_prediction(_undo_update(adjoint, s11, u1, w, v, keep)[0], a1, a2)


@subroutine
def _follow(
    phi: ndarray, target: ndarray, initial: ndarray, b: int, d: int, count: int, length: int, x: ndarray
) -> None:
    """The noiseless critically damped recursion. Frame t goes to `x[t + 2]`, after the initial state."""
    x1, x2 = load(initial, (b, 0, d), count), load(initial, (b, 1, d), count)
    x[0], x[1] = x2, x1
    for t in range(length):
        a1, a2, drive = _damped(load(phi, (b, t, d), count), load(target, (b, t, d), count))
        x1, x2 = a1 * x1 + (a2 * x2 + drive), x1
        x[t + 2] = x1


@kernel
def damped_recursion(
    first: int, last: int, phi: ndarray, target: ndarray, initial: ndarray, lengths: ndarray, out: ndarray
) -> None:
    x = as_vectors(np.empty((out.shape[1] + 2, LANES)))
    for task in range(first, last):
        b, d, count = lane_task(task, out.shape[2])
        _follow(phi, target, initial, b, d, count, lengths[b], x)
        for t in range(lengths[b]):
            store(out, (b, t, d), count, x[t + 2])


@kernel
def damped_recursion_gradient(
    first: int, last: int, grad: ndarray, phi: ndarray, target: ndarray, initial: ndarray, lengths: ndarray,
    grad_phi: ndarray, grad_target: ndarray, grad_initial: ndarray,
) -> None:  # fmt: skip
    x = as_vectors(np.empty((grad_phi.shape[1] + 2, LANES)))
    for task in range(first, last):
        b, d, count = lane_task(task, grad_phi.shape[2])
        _follow(phi, target, initial, b, d, count, lengths[b], x)
        g1 = g2 = splat(0.0)
        for t in range(lengths[b] - 1, -1, -1):
            at = (b, t, d)
            g, pole = load(grad, at, count) + g1, load(phi, at, count)
            of_phi, of_target = _damped_gradient(pole, load(target, at, count), g * x[t + 1], g * x[t], g)
            store(grad_phi, at, count, of_phi)
            store(grad_target, at, count, of_target)
            g1, g2 = 2.0 * pole * g + g2, -pole * pole * g
        store(grad_initial, (b, 0, d), count, g1)
        store(grad_initial, (b, 1, d), count, g2)
