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

from ldmtorch._backend.numba.block import between, corner, is_set, zero
from ldmtorch._backend.numba.jit import inline, out_of_line, subroutine
from ldmtorch._backend.numba.simd import exceeds, log, split_exponent, sqrt, where
from ldmtorch.ops._kalman.joint.memory import (
    CONSTANT,
    INCOMING,
    LIVE,
    MADE_FOR,
    MISSING,
    NOISE,
    ROWS,
    SCALE,
)
from ldmtorch.ops._kalman.joint.rows import (
    FRESH,
    TRANSPOSED,
    add_combination,
    add_product,
    add_scaled,
    clear,
    deliver,
    dot,
    fetch,
    remove_and_dot,
    scaled,
    transpose,
)

LOG_2 = math.log(2)
_TWO_PI = 2 * math.pi
# The reduction needs this share of each feature's noise left in the residual, and of each column's square
# left by the other columns.
_LEAST_RESIDUAL, _LEAST_INDEPENDENCE = 1e-6, 1e-12


@inline
def is_reduced(work: Any, which: int) -> bool:
    return work.status[which, ROWS] < work.y.shape[2]


@subroutine
def _has_changed(work: Any, which: int, t: int, count: int) -> bool:
    """Whether frame `t`, with `count` sequences running, needs `_rebuild`. Most frames repeat the last."""
    out_of_line()
    f, features, is_varying = work.features[which], work.y.shape[2], work.loading.shape[1] > 1
    is_new = is_varying or work.status[which, MADE_FOR] != count
    if not is_new and work.noise_variance.shape[1] == 1:
        return False
    fetch(corner(f, (INCOMING, 0)), work, work.noise_variance, t, 0, count, features)
    live = differs = zero(f)
    is_running = between(f, 0, count)
    for d in range(features):
        f[INCOMING, d] = where(is_running, f[INCOMING, d], MISSING)
        live = where(f[INCOMING, d] - MISSING, 1.0, live)
        differs = where(f[INCOMING, d] - f[NOISE, d], 1.0, differs)
    f[LIVE, 0] = live
    return is_new or is_set(live * differs if is_reduced(work, which) else differs)


@subroutine
def _reduce(work: Any, which: int, places: Any) -> bool:
    """Fill in Q' and R. Returns whether they can be trusted."""
    out_of_line()
    f, c, q, r = work.features[which], work.loadings[which], work.axes[which], work.reads[which]
    size, features, whole = work.size, work.y.shape[2], work.rows[0]
    clear(q, size)
    clear(r, size)
    for d in range(features):
        for i in range(size):
            q[i, d] = f[SCALE, d] * c[d, i]
    for i in range(size):
        whole[i] = dot(q[i], q[i], features)
    doubt = zero(f)
    for k in range(size - 1, -1, -1):
        square = dot(q[k], q[k], features)
        doubt += exceeds(_LEAST_INDEPENDENCE * whole[k] - square, 0.0)
        inverse = where(square, 1.0 / sqrt(square), 0.0)
        for d in range(features):
            q[k, d] = q[k, d] * inverse
        r[k, places[k]], work.noises[which, k] = square * inverse, 1.0
        for j in range(k):
            r[k, places[j]] = dot(q[k], q[j], features)
            add_scaled(q[j], -r[k, places[j]], q[k], features)
    for d in range(features):
        leverage = zero(f)
        for k in range(size):
            leverage += q[k, d] * q[k, d]
        doubt += exceeds(leverage, 1.0 - _LEAST_RESIDUAL)
    return not is_set(doubt)


@subroutine
def _rebuild(work: Any, which: int, places: Any, t: int, count: int) -> None:
    """Take on the frame that `_has_changed` last saw."""
    out_of_line()
    f, c, status = work.features[which], work.loadings[which], work.status[which]
    size, features, is_varying = work.size, work.y.shape[2], work.loading.shape[1] > 1
    is_new = is_varying or status[MADE_FOR] != count
    keeps = not is_new and is_reduced(work, which)
    if is_new:
        fetch(c, work, work.loading, t, 0, count, size)
    for d in range(features):
        f[NOISE, d] = where(f[LIVE, 0], f[INCOMING, d], f[NOISE, d]) if keeps else f[INCOMING, d]
        f[SCALE, d] = where(f[NOISE, d] - MISSING, 1.0 / sqrt(f[NOISE, d]), 0.0)
        for i in range(size if is_varying else 0):
            c[d, i] = where(f[NOISE, d] - MISSING, c[d, i], 0.0)
    reduces = work.may_reduce and features > size and _reduce(work, which, places)
    reads = work.reads[which]
    clear(reads, 0 if reduces else features)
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
                reads[d, places[i]] = where(seen, c[d, i], 0.0)
    for k in range(status[ROWS]):
        used = work.stacked
        while used and not is_set(reads[k, used - 1]):
            used -= 1
        work.used[which, k] = used
    rows, weighted = min(status[ROWS], size), work.weighted_reads if which else work.gains
    for k in range(rows):
        scaled(weighted[k], 1.0 / work.noises[which, k], reads[k], size)
    add_product(work.information[which], zero(f) + 1.0, reads, weighted, size, rows, size, FRESH | TRANSPOSED)
    transpose(work.transposed_loading, c, size if which else 0, features)
    f[CONSTANT, 0] = log(mantissa) + LOG_2 * exponent


@subroutine
def observe(work: Any, z: Any, residuals: Any, t: int, count: int) -> Any:
    """Fill in `z` and the first of `residuals`. Returns the part of -2 log p(y | x) that is free of x."""
    out_of_line()
    f, q, features = work.features[0], work.axes[0], work.y.shape[2]
    live, left = f[LIVE, 0], residuals[0]
    fetch(residuals, work, work.y, t, 0, count, features)
    if not is_reduced(work, 0):
        for d in range(features):
            z[d] = where(live * (f[NOISE, d] - MISSING), left[d], 0.0)
        return live * f[CONSTANT, 0]
    for d in range(features):
        left[d] = where(live * f[SCALE, d], f[SCALE, d] * left[d], 0.0)
    value = dot(q[work.size - 1], left, features)
    for k in range(work.size - 1, -1, -1):
        z[k], value = value, remove_and_dot(left, value, q[k], q[k - 1] if k else left, features)
    return live * f[CONSTANT, 0] + value


@inline
def wants_gradient(work: Any) -> bool:
    return work.of_y.shape[1] + work.of_noise_variance.shape[1] + work.of_loading.shape[1] > 0


@inline
def look(work: Any, which: int, places: Any, t: int, count: int) -> None:
    """Make a sensor that of frame `t`, with its columns at those `places`."""
    if _has_changed(work, which, t, count):
        if which and work.status[1, MADE_FOR] >= 0 and wants_gradient(work):
            _settle(work)
        _rebuild(work, which, places, t, count)


@subroutine
def _settle(work: Any) -> None:
    """Move the `sums` into the gradients of C' and r. They wait because frames mostly share their sensor.

    The first is the gradient in the sensor's rows. The second is that in the covariance of their noise, which
    the covariance form leaves out as it follows from the first, and under it half the sum of the weights.
    """
    out_of_line()
    n, features, sums, out = work.size, work.y.shape[2], work.sums, work.sensor_gradient
    q, scale, halves, reduced = (
        work.axes[1],
        work.features[1, SCALE],
        sums[1, features, 0],
        is_reduced(work, 1),
    )
    row, factors, of_noise = work.rows[0], work.rows[1], work.rows[2]
    clear(work.rows, 3)
    for i in range(n):
        for k in range(n if reduced else features):
            factors[k] = sums[0, k, i]
        add_combination(row, factors, q, n if reduced else 0, features)
        for d in range(features):
            change = scale[d] * row[d] if reduced else factors[d]
            out[i, d], row[d] = out[i, d] + change, halves * q[i, d]
            if not work.is_complete:
                of_noise[d] = of_noise[d] - 0.5 * change * work.transposed_loading[i, d]
        if work.is_complete and reduced:
            add_combination(row, sums[1, i], q, n, features)
            for d in range(features):
                of_noise[d] = of_noise[d] + row[d] * q[i, d]
        clear(work.rows, 1)
    for d in range(features if reduced or not work.is_complete else 0):
        out[n, d] = out[n, d] + scale[d] * scale[d] * (of_noise[d] - halves)
    clear(sums[0], n if reduced else features)
    clear(sums[1], n if reduced else 0)
    sums[1, features, 0] = 0.0


@subroutine
def drain(work: Any, t: int, count: int) -> None:
    """Deliver the gradients of C and r if they are framed, or complete, and start them afresh."""
    out_of_line()
    gradient, n = work.sensor_gradient, work.size
    if t == work.begin or work.of_loading.shape[1] > 1 or work.of_noise_variance.shape[1] > 1:
        _settle(work)
    if t == work.begin or work.of_loading.shape[1] > 1:
        deliver(work.of_loading, work, gradient, t, 0, count, work.y.shape[2])
        clear(gradient, n)
    if t == work.begin or work.of_noise_variance.shape[1] > 1:
        deliver(work.of_noise_variance, work, corner(gradient, (n, 0)), t, 0, count, work.y.shape[2])
        clear(corner(gradient, (n, 0)), 1)
