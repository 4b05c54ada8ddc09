"""Kalman filtering of segments that each start afresh under one state's LDM.

    x[0] ~ N(initial_mean, initial_variance),   x[-1] = x[0]
    x[t] = sum_k taps[k] x[t-1-k] + bias + (velocity if t = 1) + N(0, state_variance)
    y[t] = loading x[t] + offset + N(0, noise_variance)

Covariances and gains depend on the state and the age t, but not on y, so they are tabulated once per state
(Singh 2017, 3.4.5). The stacked state (x[t], ..., x[t-K+1]) has M = K n entries.

Layout: every parameter has a leading axis of states, of size 1 if tied. For coupled channels `taps` is
[S, M, n] and the filter sees z = sensor x + N(0, sensor_noise). That is y - offset itself, or for many noisy
features its coordinates in the `basis` that QR finds for the whitened loading. For independent channels K is
2, `taps` is [S, 2, n] and `sensor` is empty.
"""

from typing import NamedTuple

import numpy as np

from ldmtorch._backend.numba.jit import kernel, subroutine

_CANCELLED = 1e-4  # A difference of squares that is a smaller share of them is formed another way.


class SegmentModel(NamedTuple):
    """Float64 arrays, for all states or, without the leading axis, for one."""

    taps: np.ndarray
    bias: np.ndarray
    velocity: np.ndarray
    state_variance: np.ndarray
    initial_mean: np.ndarray
    initial_variance: np.ndarray
    offset: np.ndarray
    sensor: np.ndarray
    sensor_noise: np.ndarray
    basis: np.ndarray  # [S, D, n], or empty
    noise_scale: np.ndarray  # [S, D]: what whitens each feature, if there is a basis
    normaliser: np.ndarray  # [S, 1]: the part of -2 log p(y[t]) that the basis takes


@kernel
def of_state(model: SegmentModel, s: int) -> SegmentModel:
    taps, bias, velocity, Q, mean, Q0, offset, H, R, basis, scale, normaliser = model
    return SegmentModel(
        taps[s % len(taps)],
        bias[s % len(bias)],
        velocity[s % len(velocity)],
        Q[s % len(Q)],
        mean[s % len(mean)],
        Q0[s % len(Q0)],
        offset[s % len(offset)],
        H[s % len(H)],
        R[s % len(R)],
        basis[s % len(basis)],
        scale[s % len(scale)],
        normaliser[s % len(normaliser)],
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
def collapse(model: SegmentModel, y: np.ndarray, out: np.ndarray, whitened: np.ndarray) -> None:
    """The observations z of a frame for coupled channels, and then the squared error that they leave out."""
    count = len(model.sensor)
    if len(model.basis) == 0:
        for d in range(count):
            out[d] = y[d] - model.offset[d]
        out[count] = 0.0
        return
    whole = explained = 0.0
    for i in range(count):
        out[i] = 0.0
    for d in range(len(y)):
        error = whitened[d] = (y[d] - model.offset[d]) * model.noise_scale[d]
        whole += error * error
        for i in range(count):
            out[i] += error * model.basis[d, i]
    for i in range(count):
        explained += out[i] * out[i]
    out[count] = whole - explained
    if out[count] < _CANCELLED * whole:
        out[count] = 0.0
        for d in range(len(y)):
            for i in range(count):
                whitened[d] -= out[i] * model.basis[d, i]
            out[count] += whitened[d] * whitened[d]


@subroutine
def coupled_step(
    model: SegmentModel,
    gain: np.ndarray,
    age: int,
    frame: np.ndarray,
    state: np.ndarray,
    work: np.ndarray,
) -> float:
    """Advance the stacked mean `state` over a collapsed frame, and return the squared innovation.

    `work` has two rows, and the first is left holding the prediction of x[t].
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
        state[i] = work[0, i]
    square = frame[len(gain)]
    for k in range(len(gain)):
        innovation = frame[k]
        for i in range(k if len(model.basis) else 0, n):
            innovation -= model.sensor[k, i] * work[0, i]
        work[1, k] = innovation
    for k in range(len(gain)):
        innovation = work[1, k]
        square += gain[k, M] * innovation * innovation
        for p in range(M):
            state[p] += innovation * gain[k, p]
        for later in range(k + 1, len(gain)):
            work[1, later] -= innovation * gain[k, M + 1 + later]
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
