"""Kalman kernels for coupled channels, one sequence per task. `_joint_steps` has the algebra and the names.

`model` is (y, a, c, q, r, loading, mask), and `a` is `[B, T, n, n, K]`, or `[B, T, n, 1, K]` for a diagonal
transition. `forward` leaves a record for `gradient` or `moments`: each sequence in turn has one entry for its
initial state, and one for each frame.
"""

from typing import Any

import numpy as np
from numpy import ndarray

from ldmtorch.ops import _joint_steps as at
from ldmtorch.ops._block import as_block
from ldmtorch.ops._jit import inline, kernel, out_of_line, subroutine
from ldmtorch.ops._joint_steps import (
    collapse,
    compare,
    predict,
    smoothed_means,
    undo_prediction,
    undo_update,
    update,
)
from ldmtorch.ops._matrix import (
    Matrix,
    aligned_empty,
    aligned_zeros,
    clear,
    dot,
    multiply,
    multiply_add,
    padded,
)


def allocate(features: int, size: int, entries: int) -> tuple[ndarray, ...]:
    """One thread's memory: the record's matrices and vectors, the working ones, and the sensor's."""
    width, feature_width = padded(size), padded(features)
    w = aligned_zeros(at.MATRICES, size, width)
    w[at.IDENTITY] = np.eye(size, width)
    f = aligned_zeros(at.FEATURE_VECTORS, 1, feature_width)
    f[at.NOISE] = np.nan  # Unlike every frame.
    sensor = (
        aligned_zeros(features, width),
        aligned_zeros(size, feature_width),
        aligned_zeros(features, width),
        f,
    )
    record = aligned_empty(entries, 4, size, width), aligned_empty(entries, 3, 1, width)
    return *record, w, aligned_zeros(at.VECTORS, 1, width), *sensor


@inline
def _unpack(memory: Any) -> Any:
    p, m, w, v, c, transposed, scaled, f = memory
    sensor = as_block(c), as_block(transposed), as_block(scaled), as_block(f)
    return as_block(p), as_block(m), as_block(w), as_block(v), sensor


@inline
def _frame(array: ndarray, b: int, t: int) -> tuple[int, int]:
    """The index `b, t`, broadcasting axes of size 1."""
    return b if array.shape[0] > 1 else 0, t if array.shape[1] > 1 else 0


@inline
def _at(array: ndarray, b: int, t: int) -> Any:
    """`array[b, t]`, broadcasting axes of size 1."""
    return as_block(array)[b if array.shape[0] > 1 else 0, t if array.shape[1] > 1 else 0]


@kernel
def forward(
    first: int,
    last: int,
    memory: Any,
    model: Any,
    lengths: ndarray,
    mean: ndarray,
    variance: ndarray,
    out: ndarray,
) -> None:
    """The log likelihood. A record of only two entries is used as a ring."""
    y, a, c, q, r, loading, mask = model
    p, m, w, v, sensor = _unpack(memory)
    entry = 0
    for b in range(first, last):
        for block in range(p.shape[1]):
            clear(p[entry, block])
        for k in range(mean.shape[1]):
            clear(m[entry, at.M1 + k])
            for i in range(mean.shape[2]):
                m[entry, at.M1 + k, 0, i] = as_block(mean)[b, k, i]
                p[entry, at.P11 + 2 * k, i, i] = as_block(variance)[b, k, i]
        out[b] = 0.0
        for t in range(lengths[b]):
            later, seen = entry + 1 if entry + 1 < p.shape[0] else 0, mask[_frame(mask, b, t)]
            predict(_at(a, b, t), _at(c, b, t), _at(q, b, t), p[entry], m[entry], w, v)
            collapse(_at(loading, b, t), _at(r, b, t), seen, t == 0 or loading.shape[1] > 1, sensor, w[at.J])
            compare(_at(y, b, t), v[at.PREDICTED], sensor)
            out[b] += update(p[entry], m[entry], p[later], m[later], sensor, w, v, a.shape[4] == 2)
            entry = later
        entry = entry + 1 if entry + 1 < p.shape[0] else 0


@inline
def _clear_adjoint(w: Any, v: Any) -> None:
    for block in (at.H11, at.H12, at.H22):
        clear(w[block])
    clear(v[at.G1])
    clear(v[at.G2])


@subroutine
def _observation_gradient(
    weight: float, sensor: Any, w: Any, v: Any, grad_y: Any, grad_r: Any, grad_loading: Any
) -> None:
    """Fisher's identity: the gradient of log p(y[t] | x[t]), averaged over the smoothed x[t]."""
    out_of_line()
    c, _, spread, f = sensor
    multiply(spread, c, w[at.V])
    for d in range(grad_y.shape[0]):
        score, precision = f[at.WEIGHTED, 0, d], f[at.WEIGHT, 0, d]
        grad_y[d] = -weight * score
        grad_r[d] = 0.5 * weight * (score * score + precision * (precision * dot(spread[d], c[d]) - 1.0))
        for i in range(grad_loading.shape[1]):
            grad_loading[d, i] += weight * (score * v[at.SMOOTHED, 0, i] - precision * spread[d, i])


@subroutine
def _transition_gradient(
    weight: float, p: Any, m: Any, w: Any, v: Any, grad_a: Any, grad_c: Any, grad_q: Any
) -> None:
    """The gradient of A_k is r1 E[x[t-k]]' - N11 U_k - N12 P1k, for the state (p, m) before the frame."""
    out_of_line()
    size, columns, order = grad_a.shape
    for k in range(order):
        smoothed_means(p, m, v, k, order == 2)
        multiply(w[at.X1], w[at.N11], w[at.U1 + k])
        if order == 2:
            multiply_add(w[at.X1], w[at.X1], 1.0, w[at.N12], p[at.P11 + k])
        for i in range(size):
            for place in range(columns):
                j = place if columns > 1 else i
                grad_a[i, place, k] = weight * (v[at.R1, 0, i] * v[at.SMOOTHED, 0, j] - w[at.X1, i, j])
    for i in range(size):
        grad_c[i] = weight * v[at.R1, 0, i]
        grad_q[i] = 0.5 * weight * (v[at.R1, 0, i] * v[at.R1, 0, i] - w[at.N11, i, i])


@kernel
def gradient(
    first: int, last: int, memory: Any, model: Any, lengths: ndarray, grad: ndarray, grads: Any
) -> None:
    """The loading's gradient starts at zero, and may have one frame for all."""
    y, a, c, q, r, loading, mask = model
    p, m, w, v, sensor = _unpack(memory)
    grad_y, grad_a, grad_c, grad_q, grad_r, grad_mean, grad_variance, grad_loading = grads
    full, second, start = a.shape[3] > 1, a.shape[4] == 2, 0
    for b in range(first, last):
        _clear_adjoint(w, v)
        weight = grad[b]
        for t in range(lengths[b] - 1, -1, -1):
            entry, seen = start + t, mask[_frame(mask, b, t)]
            is_new = t == lengths[b] - 1 or loading.shape[1] > 1
            predict(_at(a, b, t), _at(c, b, t), _at(q, b, t), p[entry], m[entry], w, v)
            collapse(_at(loading, b, t), _at(r, b, t), seen, is_new, sensor, w[at.J])
            undo_update(p[entry + 1], m[entry + 1], w, v, second)
            compare(_at(y, b, t), v[at.SMOOTHED], sensor)
            _observation_gradient(
                weight, sensor, w, v, _at(grad_y, b, t), _at(grad_r, b, t), _at(grad_loading, b, t)
            )
            undo_prediction(w, v, full, second)
            _transition_gradient(
                weight, p[entry], m[entry], w, v, _at(grad_a, b, t), _at(grad_c, b, t), _at(grad_q, b, t)
            )
        for k in range(a.shape[4]):
            for i in range(a.shape[2]):
                g = v[at.G1 + k, 0, i]
                as_block(grad_mean)[b, k, i] = weight * g
                as_block(grad_variance)[b, k, i] = 0.5 * weight * (g * g - w[at.H11 + 2 * k, i, i])
        start += lengths[b] + 1


@subroutine
def _spread_block(block: Matrix, t: int, lag: int, length: int, lagged: Any) -> None:
    """Write Cov(x[t], x[t - lag]) to every frame that has both among its lags. t may be negative.

    `lagged` is `[T, n, K+1, n, K+1]`, or `[T, n, K+1, 1, K+1]` for the diagonals alone.
    """
    out_of_line()
    _, size, lags, columns, _ = lagged.shape
    for k in range(lags - lag):
        if 0 <= t + k < length:
            out = lagged[t + k]
            for i in range(size):
                if columns == 1:
                    out[i, k, 0, k + lag] = out[i, k + lag, 0, k] = block[i, i]
                else:
                    for j in range(size):
                        out[i, k, j, k + lag] = out[j, k + lag, i, k] = block[i, j]


@subroutine
def _spread_mean(mean: Matrix, t: int, length: int, lagged: Any) -> None:
    out_of_line()
    for k in range(lagged.shape[2]):
        if 0 <= t + k < length:
            for i in range(lagged.shape[1]):
                lagged[t + k, i, k] = mean[0, i]


@kernel
def moments(
    first: int, last: int, memory: Any, model: Any, lengths: ndarray, smooth: bool, outs: Any
) -> None:
    """`outs` is the lagged mean, the lagged covariance, and the covariance of x[t].

    Without `smooth`, only the entries for lag 0 are written.
    """
    _, a, c, q, r, loading, mask = model
    p, m, w, v, sensor = _unpack(memory)
    size, full, order, start = a.shape[2], a.shape[3] > 1, a.shape[4], 0
    for b in range(first, last):
        length = lengths[b]
        means, lagged, covariances = as_block(outs[0])[b], as_block(outs[1])[b], as_block(outs[2])[b]
        _clear_adjoint(w, v)
        for t in range(length - 1, -1, -1):
            entry = start + t
            mean, covariance, until = m[entry + 1, at.M1], p[entry + 1, at.P11], t + 1
            if smooth:
                mean, covariance, until = v[at.SMOOTHED], w[at.V], length
                is_new = t == length - 1 or loading.shape[1] > 1
                predict(_at(a, b, t), _at(c, b, t), _at(q, b, t), p[entry], m[entry], w, v)
                collapse(_at(loading, b, t), _at(r, b, t), mask[_frame(mask, b, t)], is_new, sensor, w[at.J])
                undo_update(p[entry + 1], m[entry + 1], w, v, order == 2)
                undo_prediction(w, v, full, order == 2)
            _spread_mean(mean, t, until, means)
            for lag in range(order + 1 if smooth else 1):
                if lag > 0:
                    multiply(w[at.X1], w[at.PHI1], w[at.U1 + lag - 1])
                if lag > 0 and order == 2:
                    multiply_add(w[at.X1], w[at.X1], -1.0, w[at.PHI2], p[entry, at.P11 + lag - 1])
                _spread_block(w[at.X1] if lag > 0 else covariance, t, lag, until, lagged)
            for i in range(size):
                for j in range(size):
                    covariances[t, i, j] = covariance[i, j]
        for k in range(order if smooth else 0):
            # The initial state, whose covariance P is block diagonal, has the smoothed covariance P - P H P.
            smoothed_means(p[start], m[start], v, k, order == 2)
            _spread_mean(v[at.SMOOTHED], -1 - k, length, means)
            for j in range(k, order):
                multiply(w[at.X1], w[at.H11 + k + j], p[start, at.P11 + 2 * j])
                multiply_add(w[at.X2], p[start, at.P11 + k + j], -1.0, p[start, at.P11 + 2 * k], w[at.X1])
                _spread_block(w[at.X2], -1 - k, j - k, length, lagged)
        start += length + 1
