"""The observation model of the kernels for coupled channels: y[t] = C x[t] + N(0, diag r).

Gram-Schmidt factors diag(r)^-1/2 C as Q R, which turns the D features into n observations z = Q' y / sqrt(r)
of R x, each with unit noise. Row k of R reaches only the first k + 1 channels. C may be of any rank. A
missing feature has infinite r, and so does every feature of a sequence that has ended.

A sensor is (C `[D, n]`, its transpose, Q' `[n, D]`, R `[n, n]`, rows over the features).
"""

import math
from typing import Any

import numpy as np

from ldmtorch._backend.numba.block import SEQUENCES, as_lanes
from ldmtorch._backend.numba.jit import inline, out_of_line, subroutine
from ldmtorch._backend.numba.simd import exceeds, log, split_exponent, sqrt, where
from ldmtorch.ops._kalman.joint.matrix import (
    add_combination,
    add_scaled,
    dot,
    fetch,
    new_lanes,
    remove_and_dot,
    zero,
)

# Rows over the features. `INFORMATION` is the diagonal of R'R, and `CONSTANT` and `ACTIVE` hold one number.
NOISE, INCOMING, SCALE, RESIDUAL, INFORMATION, CONSTANT, ACTIVE = range(7)
# The square of a column that rounding has left of a dependent one may be too small to normalise.
_NEGLIGIBLE = 1e-200
_LOG_2, _TWO_PI = math.log(2), 2 * math.pi


def allocate(features: int, size: int) -> tuple[np.ndarray, ...]:
    rows = ACTIVE + 1, max(features, size)
    shapes = (features, size), (size, features), (size, features), (size, size), rows
    return tuple(new_lanes(*shape) for shape in shapes)


@inline
def unpack(memory: Any) -> Any:
    return (
        as_lanes(memory[0]),
        as_lanes(memory[1]),
        as_lanes(memory[2]),
        as_lanes(memory[3]),
        as_lanes(memory[4]),
    )


@inline
def forget(sensor: Any) -> None:
    """Make the next frame count as changed."""
    sensor[4][ACTIVE].data[0] = -1.0


@subroutine
def has_changed(sensor: Any, noise: Any, loading: Any, sequences: Any, count: int, t: int) -> bool:
    """Whether frame `t` needs `factor`. Most frames repeat the last."""
    out_of_line()
    f = sensor[4]
    features, changed = sensor[0].shape[0], f[ACTIVE].data[0] != count or loading.shape[1] > 1
    if changed or noise.shape[1] > 1:
        fetch(f[INCOMING], noise, sequences, count, t, math.inf)
        for i in range(features * SEQUENCES):
            changed |= f[INCOMING].data[i] != f[NOISE].data[i]
    return changed


@subroutine
def factor(sensor: Any, loading: Any, sequences: Any, count: int, t: int) -> None:
    """Take on the frame that `has_changed` last saw."""
    out_of_line()
    c, transposed, q, r, f = sensor
    features, size = c.shape
    if f[ACTIVE].data[0] != count or loading.shape[1] > 1:
        fetch(c[0], loading, sequences, count, t, 0.0)
    f[ACTIVE].data[0] = count
    mantissa, exponent = zero() + 1.0, zero()
    for d in range(features):
        noise = f[NOISE, d] = f[INCOMING, d]
        scale = f[SCALE, d] = 1.0 / sqrt(noise)
        mantissa, more = split_exponent(mantissa * where(scale, _TWO_PI * noise, 1.0))
        exponent += more
        for i in range(size):
            c[d, i] = transposed[i, d] = where(scale, c[d, i], 0.0) if loading.shape[1] > 1 else c[d, i]
            q[i, d] = scale * c[d, i]
    f[CONSTANT, 0] = log(mantissa) + _LOG_2 * exponent
    for i in range(size):
        f[INFORMATION, i] = dot(q[i], q[i], features)
    for k in range(size - 1, -1, -1):
        square = dot(q[k], q[k], features)
        inverse = where(exceeds(square, _NEGLIGIBLE), 1.0 / sqrt(square), 0.0)
        r[k, k] = square * inverse
        for d in range(features):
            q[k, d] = q[k, d] * inverse
        for j in range(k):
            overlap = r[k, j] = dot(q[k], q[j], features)
            add_scaled(q[j], -overlap, q[k], features)


@subroutine
def collapse(z: Any, sensor: Any, y: Any, sequences: Any, count: int, t: int) -> Any:
    """Fill in `z` for frame `t`. Returns the part of -2 log p(y[t] | x[t]) that does not depend on x."""
    out_of_line()
    _, _, q, _, f = sensor
    size, features = q.shape
    left = f[RESIDUAL]
    fetch(left, y, sequences, count, t, 0.0)
    for d in range(features):
        left[d] = where(f[SCALE, d], f[SCALE, d] * left[d], 0.0)
    value = dot(q[size - 1], left, features)
    for k in range(size - 1, -1, -1):
        z[k] = value
        value = remove_and_dot(left, value, q[k], q[k - 1] if k else left, features)
    return f[CONSTANT, 0] + value


@subroutine
def score(sensor: Any, x: Any, y: Any, sequences: Any, count: int, t: int) -> Any:
    """The row (y[t] - C x) / r, which is zero where y is missing."""
    out_of_line()
    _, transposed, _, _, f = sensor
    size, features = transposed.shape
    out = f[RESIDUAL]
    fetch(out, y, sequences, count, t, 0.0)
    add_combination(out, -1.0, x, transposed, size, features)
    for d in range(features):
        out[d] = where(f[SCALE, d], f[SCALE, d] * f[SCALE, d] * out[d], 0.0)
    return out
