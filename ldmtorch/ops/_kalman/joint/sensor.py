"""A frame's observations, y = C x + N(0, diag r), as rows that the filter takes in one at a time.

With more features than channels, Gram-Schmidt factors diag(r)^-1/2 C as Q R. That reduces y to n observations
z = Q' y / sqrt(r) of R x, each with unit noise, and a residual that says nothing of x. Row k of R reaches
only the first k + 1 channels. Otherwise, and wherever that would cancel, the rows are the features
themselves.

A missing feature has the r `MISSING`. A lane that sees nothing on a frame is not `LIVE`, and keeps its
reduction for the frames to come. `which` is 0 for the filter's sensor, and 1 for that of a backward pass.
"""

import math
from typing import Any

from ldmtorch._backend.numba.block import is_set, zero
from ldmtorch._backend.numba.jit import inline, out_of_line, subroutine
from ldmtorch._backend.numba.simd import exceeds, log, split_exponent, sqrt, where
from ldmtorch.ops._kalman.joint.memory import CONSTANT, INCOMING, LIVE, MADE_FOR, MISSING, NOISE, ROWS, SCALE
from ldmtorch.ops._kalman.joint.rows import add_scaled, clear, dot, fetch

LOG_2 = math.log(2)
_TWO_PI = 2 * math.pi
# The reduction needs this share of each feature's noise left in the residual, and of each column's square
# left by the other columns.
_LEAST_RESIDUAL, _LEAST_INDEPENDENCE = 1e-6, 1e-12


@inline
def is_reduced(work: Any, which: int) -> bool:
    return work.status[which, ROWS] < work.y.shape[2]


@subroutine
def has_changed(work: Any, which: int, t: int, count: int) -> bool:
    """Whether frame `t`, with `count` sequences running, needs `rebuild`. Most frames repeat the last."""
    out_of_line()
    f, features, is_varying = work.features[which], work.y.shape[2], work.loading.shape[1] > 1
    is_new = is_varying or work.status[which, MADE_FOR] != count
    if not is_new and work.noise_variance.shape[1] == 1:
        return False
    fetch(f[INCOMING], work, work.noise_variance, t, 0, count, MISSING)
    live = differs = zero(f)
    for d in range(features):
        live = where(f[INCOMING, d] - MISSING, 1.0, live)
        differs = where(f[INCOMING, d] - f[NOISE, d], 1.0, differs)
    f[LIVE, 0] = live
    return is_new or is_set(live * differs if is_reduced(work, which) else differs)


@subroutine
def _reduce(work: Any, which: int) -> bool:
    """Fill in Q' and R. Returns whether they can be trusted."""
    out_of_line()
    f, c, q, r = work.features[which], work.loadings[which], work.axes[which], work.reads[which]
    size, features, whole = work.size, work.y.shape[2], work.rows[0]
    clear(q, size, features)
    for d in range(features):
        f[SCALE, d] = where(f[NOISE, d] - MISSING, 1.0 / sqrt(f[NOISE, d]), 0.0)
        for i in range(size):
            q[i, d] = f[SCALE, d] * c[d * size + i]
    for i in range(size):
        whole[i] = dot(q[i], q[i], features)
    doubt = zero(f)
    for k in range(size - 1, -1, -1):
        square = dot(q[k], q[k], features)
        doubt += exceeds(_LEAST_INDEPENDENCE * whole[k] - square, 0.0)
        inverse = where(square, 1.0 / sqrt(square), 0.0)
        for d in range(features):
            q[k, d] = q[k, d] * inverse
        r[k, k], work.noises[which, k] = square * inverse, 1.0
        for j in range(k):
            r[k, j], r[j, k] = dot(q[k], q[j], features), 0.0
            add_scaled(q[j], -r[k, j], q[k], features)
    for d in range(features):
        leverage = zero(f)
        for k in range(size):
            leverage += q[k, d] * q[k, d]
        doubt += exceeds(leverage, 1.0 - _LEAST_RESIDUAL)
    return not is_set(doubt)


@subroutine
def rebuild(work: Any, which: int, t: int, count: int) -> None:
    """Take on the frame that `has_changed` last saw."""
    out_of_line()
    f, c, status = work.features[which], work.loadings[which], work.status[which]
    size, features, is_varying = work.size, work.y.shape[2], work.loading.shape[1] > 1
    is_new = is_varying or status[MADE_FOR] != count
    keeps = not is_new and is_reduced(work, which)
    if is_new:
        fetch(c, work, work.loading, t, 0, count, 0.0)
    for d in range(features):
        f[NOISE, d] = where(f[LIVE, 0], f[INCOMING, d], f[NOISE, d]) if keeps else f[INCOMING, d]
        for i in range(d * size, (d + 1) * size if is_varying else 0):
            c[i] = where(f[NOISE, d] - MISSING, c[i], 0.0)
    reduces = work.may_reduce and features > size and _reduce(work, which)
    status[MADE_FOR], status[ROWS] = count, size if reduces else features
    mantissa, exponent = zero(f) + 1.0, zero(f)
    for d in range(features):
        seen = f[NOISE, d] - MISSING
        factor = _TWO_PI * f[NOISE, d] if reduces else zero(f) + _TWO_PI
        mantissa, more = split_exponent(mantissa * where(seen, factor, 1.0))
        exponent += more
        if not reduces:
            work.noises[which, d] = where(seen, f[NOISE, d], 1.0)
            for i in range(size):
                work.reads[which, d, i] = where(seen, c[d * size + i], 0.0)
    f[CONSTANT, 0] = log(mantissa) + LOG_2 * exponent


@subroutine
def observe(work: Any, z: Any, left: Any, t: int, count: int) -> Any:
    """Fill in `z` and the residual `left`. Returns the part of -2 log p(y[t] | x[t]) that is free of x."""
    out_of_line()
    f, q, features = work.features[0], work.axes[0], work.y.shape[2]
    live = f[LIVE, 0]
    fetch(left, work, work.y, t, 0, count, 0.0)
    if not is_reduced(work, 0):
        for d in range(features):
            z[d] = where(live * (f[NOISE, d] - MISSING), left[d], 0.0)
        return live * f[CONSTANT, 0]
    for d in range(features):
        left[d] = where(live * f[SCALE, d], f[SCALE, d] * left[d], 0.0)
    for k in range(work.size - 1, -1, -1):
        z[k] = dot(q[k], left, features)
        add_scaled(left, -z[k], q[k], features)
    return live * f[CONSTANT, 0] + dot(left, left, features)
