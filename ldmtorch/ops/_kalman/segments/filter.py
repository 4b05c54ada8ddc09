"""Kalman filtering of segments that each start afresh under one state's LDM.

    x[0] ~ N(initial_mean, initial_variance),   x[-1] = x[0]
    x[t] = sum_k taps[k] x[t-1-k] + bias + (velocity if t = 1) + N(0, state_variance)
    y[t] = loading x[t] + offset + N(0, noise_variance)

Covariances and gains depend on the state and the age t, but not on y, so they are tabulated once per state
(Singh 2017, 3.4.5). The stacked state (x[t], ..., x[t-K+1]) has M = K n entries.

Layout: every parameter has a leading axis of states, of size 1 if tied. For coupled channels `taps` is
[S, M, n] and `loading` is [S, D, n]. For independent ones K is 2, `taps` is [S, 2, n] and `loading` is empty.
"""

import math
from typing import NamedTuple

import numpy as np

from ldmtorch._backend.jit import kernel, subroutine

LOG_2PI = math.log(2 * math.pi)


class SegmentModel(NamedTuple):
    """Float64 arrays, for all states or, without the leading axis, for one."""

    taps: np.ndarray
    bias: np.ndarray
    velocity: np.ndarray
    state_variance: np.ndarray
    initial_mean: np.ndarray
    initial_variance: np.ndarray
    loading: np.ndarray
    offset: np.ndarray
    noise_variance: np.ndarray


@kernel
def of_state(model: SegmentModel, s: int) -> SegmentModel:
    taps, bias, velocity, Q, mean, Q0, H, offset, R = model
    return SegmentModel(
        taps[s % len(taps)],
        bias[s % len(bias)],
        velocity[s % len(velocity)],
        Q[s % len(Q)],
        mean[s % len(mean)],
        Q0[s % len(Q0)],
        H[s % len(H)],
        offset[s % len(offset)],
        R[s % len(R)],
    )


@subroutine
def add_product(a: np.ndarray, b: np.ndarray, out: np.ndarray) -> None:
    """out += a' b, over as many rows and columns as `out` has."""
    for k in range(len(b)):
        for i in range(len(out)):
            weight = a[k, i]
            for j in range(out.shape[1]):
                out[i, j] += weight * b[k, j]


@subroutine
def _invert(a: np.ndarray) -> float:
    """Invert a positive definite matrix in place by Gauss-Jordan, and return its log determinant."""
    logdet = 0.0
    for k in range(len(a)):
        logdet += math.log(a[k, k])
        pivot, a[k, k] = 1.0 / a[k, k], 1.0
        for j in range(len(a)):
            a[k, j] *= pivot
        for i in range(len(a)):
            if i != k:
                factor, a[i, k] = a[i, k], 0.0
                for j in range(len(a)):
                    a[i, j] -= factor * a[k, j]
    return logdet


@kernel
def _corner(a: np.ndarray, top: int, left: int, rows: int, columns: int) -> np.ndarray:
    block = np.empty((rows, columns))
    for i in range(rows):
        for j in range(columns):
            block[i, j] = a[top + i, left + j]
    return block


@kernel
def coupled_tables(model: SegmentModel, L: int, smoothing: bool) -> tuple[np.ndarray, ...]:
    """For ages up to L: the gains [n, M], log normalisers, filtered covariances [M, M] and, if `smoothing`,
    the regression [M, n] of x[t-K] on the stacked state with its covariance [n, n]. Last, H' R^-1 H.

    A gain takes H' R^-1 (y - prediction) to the correction of the stacked state.
    """
    M, n = model.taps.shape
    gains, constants = np.zeros((L, n, M)), np.empty(L)
    filtered, back, spread = np.zeros((L, M, M)), np.zeros((L, M, n)), np.zeros((L, n, n))
    information, normaliser = np.zeros((n, n)), 0.0
    for d in range(len(model.offset)):
        normaliser += LOG_2PI + math.log(model.noise_variance[d])
        for i in range(n):
            for j in range(n):
                information[i, j] += model.loading[d, i] * model.loading[d, j] / model.noise_variance[d]
    for t in range(L):
        joint = np.zeros((n + M, n + M))  # of x[t], ..., x[t-K] before y[t] is seen
        if t == 0:
            for p in range(M):
                for q in range(p % n, M, n):
                    joint[p, q] = model.initial_variance[p % n]
        else:
            cross, newest = np.zeros((M, n)), np.zeros((n, n))
            add_product(filtered[t - 1], model.taps, cross)
            add_product(model.taps, cross, newest)
            for i in range(n):
                for j in range(n):
                    joint[i, j] = 0.5 * (newest[i, j] + newest[j, i])
                joint[i, i] += model.state_variance[i]
                for p in range(M):
                    joint[i, n + p] = joint[n + p, i] = cross[p, i]
            for p in range(M):
                for q in range(M):
                    joint[n + p, n + q] = filtered[t - 1, p, q]
        if t > 0 and smoothing:
            precision, oldest = _corner(joint, 0, 0, M, M), _corner(joint, 0, M, M, n)
            _invert(precision)
            add_product(precision, oldest, back[t])
            add_product(oldest, back[t], spread[t])
            for i in range(n):
                for j in range(n):
                    spread[t, i, j] = joint[M + i, M + j] - spread[t, i, j]
        # y[t] informs x[t] alone, and the older entries follow by their regression on it.
        posterior, top, follow = _corner(joint, 0, 0, n, n), _corner(joint, 0, 0, n, M), np.zeros((n, M))
        logdet = _invert(posterior)
        add_product(posterior, top, follow)
        for i in range(n):
            for j in range(n):
                posterior[i, j] += information[i, j]
                follow[i, j] = 1.0 if i == j else 0.0
        constants[t] = -0.5 * (normaliser + logdet + _invert(posterior))
        add_product(posterior, follow, gains[t])
        explained = np.zeros((M, M))
        add_product(top, follow, explained)
        add_product(follow, gains[t], filtered[t])
        for p in range(M):
            for q in range(p + 1):
                rest = joint[p, q] - explained[p, q] if q >= n else 0.0
                filtered[t, p, q] = filtered[t, q, p] = filtered[t, p, q] + rest
    return gains, constants, filtered, back, spread, information


@kernel
def independent_tables(model: SegmentModel, L: int) -> tuple[np.ndarray, ...]:
    """The same for independent channels, along the last axis: gains (of x[t], of x[t-1], and the innovation's
    precision), normalisers, filtered covariances (00, 01, 11), the regression of x[t-2], and its variance.
    """
    n = len(model.bias)
    gains, constants = np.empty((L, 3, n)), np.empty(L)
    filtered, back, spread = np.empty((L, 3, n)), np.zeros((L, 2, n)), np.zeros((L, 1, n))
    for t in range(L):
        logdet = 0.0
        for i in range(n):
            z00 = z01 = z11 = model.initial_variance[i]
            det, R = 0.0, model.noise_variance[i]
            if t > 0:
                a1, a2, Q = model.taps[0, i], model.taps[1, i], model.state_variance[i]
                z11, z12, z22 = filtered[t - 1, 0, i], filtered[t - 1, 1, i], filtered[t - 1, 2, i]
                z01, z02 = a1 * z11 + a2 * z12, a1 * z12 + a2 * z22
                z00 = a1 * z01 + a2 * z02 + Q
                minor = max(z11 * z22 - z12 * z12, 0.0)
                det = Q * z11 + a2 * a2 * minor
                back[t, 0, i], back[t, 1, i] = a2 * minor / det, (Q * z12 - a1 * a2 * minor) / det
                spread[t, 0, i] = Q * minor / det
            precision = 1.0 / (z00 + R)
            logdet += math.log(z00 + R)
            gains[t, 0, i], gains[t, 1, i], gains[t, 2, i] = z00 * precision, z01 * precision, precision
            filtered[t, 0, i], filtered[t, 1, i] = z00 * precision * R, z01 * precision * R
            filtered[t, 2, i] = (det + z11 * R) * precision
        constants[t] = -0.5 * (n * LOG_2PI + logdet)
    return gains, constants, filtered, back, spread, np.empty((0, 0))


@subroutine
def collapse(model: SegmentModel, y: np.ndarray, out: np.ndarray) -> None:
    """All that coupled channels need of a frame: H' R^-1 e and then e' R^-1 e, for e = y - offset."""
    n = len(model.bias)
    for i in range(n + 1):
        out[i] = 0.0
    for d in range(len(y)):
        error = y[d] - model.offset[d]
        weighted = error / model.noise_variance[d]
        for i in range(n):
            out[i] += weighted * model.loading[d, i]
        out[n] += weighted * error


@subroutine
def coupled_step(
    model: SegmentModel,
    gain: np.ndarray,
    information: np.ndarray,
    age: int,
    frame: np.ndarray,
    state: np.ndarray,
    work: np.ndarray,
) -> float:
    """Advance the stacked mean `state` over a collapsed frame, and return the squared innovation.

    `work` is [2, n]; its first row is left holding the prediction of x[t].
    """
    M, n = model.taps.shape
    if age == 0:
        for p in range(M):
            state[p] = work[0, p % n] = model.initial_mean[p % n]
    else:
        for i in range(n):
            work[0, i] = model.bias[i] + (model.velocity[i] if age == 1 else 0.0)
        for p in range(M):
            value = state[p]
            for i in range(n):
                work[0, i] += value * model.taps[p, i]
        for p in range(M - 1, n - 1, -1):
            state[p] = state[p - n]
    for i in range(n):
        state[i], work[1, i] = work[0, i], frame[i]
    for j in range(n):
        value = work[0, j]
        for i in range(n):
            work[1, i] -= value * information[j, i]
    for i in range(n):
        value = work[1, i]
        for p in range(M):
            state[p] += value * gain[i, p]
    square = frame[n]
    for i in range(n):
        square -= work[0, i] * frame[i] + work[1, i] * state[i]
    return square


@subroutine
def independent_step(
    model: SegmentModel, gain: np.ndarray, age: int, frame: np.ndarray, state: np.ndarray, work: np.ndarray
) -> float:
    """`coupled_step` for independent channels, on the frame itself."""
    n = len(model.bias)
    now, before = state[:n], state[n:]
    if age == 0:
        for i in range(n):
            work[0, i] = now[i] = model.initial_mean[i]
    else:
        kick = 1.0 if age == 1 else 0.0
        for i in range(n):
            drive = model.bias[i] + kick * model.velocity[i]
            work[0, i] = model.taps[0, i] * now[i] + model.taps[1, i] * before[i] + drive
    for i in range(n):
        error = frame[i] - work[0, i]
        before[i] = now[i] + gain[1, i] * error
        work[1, i] = gain[2, i] * error * error
    for i in range(n):
        now[i] = work[0, i] + gain[0, i] * (frame[i] - work[0, i])
    square = 0.0
    for i in range(n):
        square += work[1, i]
    return square
