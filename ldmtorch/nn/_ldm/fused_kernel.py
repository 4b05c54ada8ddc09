"""Kernels for the default critically damped layer: its four links, and its likelihood with its gradient.

    phi = radius sigmoid(raw[0]),  target = raw[1],  q = exp(clamp(raw[2])),  r = exp(clamp(raw[3]))

Layout: `raw` is [B, T, 4 D], and a value or its gradient [B, T, D]. `steps` has the filter's algebra.
"""

import math
from typing import Any

import numpy as np
from numpy import ndarray

from ldmtorch._backend.numba.jit import inline, kernel
from ldmtorch._backend.numba.lanes import lane_task
from ldmtorch._backend.numba.simd import (
    LANES,
    as_vectors,
    exceeds,
    load,
    log,
    splat,
    split_exponent,
    store,
    total,
    where,
)
from ldmtorch.ops._kalman.channel.steps import (
    Belief,
    Step,
    advance,
    damped,
    damped_gradient,
    no_adjoint,
    retreat,
)

_SATURATED = 40.0  # from here on, the sigmoid is 0 or 1 to within 1e-17


@inline
def _exp(x: Any, limit: float) -> Any:
    """`exp(clamp(x, -limit, limit))` to float32's precision: a series for `x / 256`, squared 8 times."""
    x = where(exceeds(x, -limit), x, -limit)
    x = where(exceeds(splat(limit), x), x, limit) * (1 / 256)
    value = 1.0 + x * (1.0 + x * (1 / 2 + x * (1 / 6 + x * (1 / 24 + x * (1 / 120 + x * (1 / 720))))))
    for _ in range(8):
        value = value * value
    return value


@kernel
def links(
    first: int, last: int, raw: ndarray, radius: float, limit: float, phi: ndarray, target: ndarray,
    q: ndarray, r: ndarray,
) -> None:  # fmt: skip
    """A task is one frame, and the arrays have their first two axes flattened."""
    D = phi.shape[1]
    for t in range(first, last):
        for d in range(0, D, LANES):
            at, count = (t, d), min(LANES, D - d)
            store(phi, at, count, radius / (1.0 + _exp(-load(raw, at, count), _SATURATED)))
            store(target, at, count, load(raw, (t, D + d), count))
            store(q, at, count, _exp(load(raw, (t, 2 * D + d), count), limit))
            store(r, at, count, _exp(load(raw, (t, 3 * D + d), count), limit))


@inline
def _variance_slope(x: Any, limit: float) -> Any:
    return where(exceeds(splat(limit * limit), x * x), _exp(x, limit), 0.0)


@kernel
def links_gradient(
    first: int, last: int, raw: ndarray, radius: float, limit: float, of_phi: ndarray, of_target: ndarray,
    of_q: ndarray, of_r: ndarray, out: ndarray,
) -> None:  # fmt: skip
    D = of_phi.shape[1]
    for t in range(first, last):
        for d in range(0, D, LANES):
            at, at_q, at_r, count = (t, d), (t, 2 * D + d), (t, 3 * D + d), min(LANES, D - d)
            share = 1.0 / (1.0 + _exp(-load(raw, at, count), _SATURATED))
            store(out, at, count, load(of_phi, at, count) * (radius * share * (1.0 - share)))
            store(out, (t, D + d), count, load(of_target, at, count))
            store(out, at_q, count, load(of_q, at, count) * _variance_slope(load(raw, at_q, count), limit))
            store(out, at_r, count, load(of_r, at, count) * _variance_slope(load(raw, at_r, count), limit))


@kernel
def log_likelihood_and_gradient(
    first: int, last: int, phi: ndarray, target: ndarray, q: ndarray, r: ndarray, y: ndarray,
    lengths: ndarray, out: ndarray, slopes: ndarray,
) -> None:  # fmt: skip
    """A task is one sequence and one vector of features, and `out` gets a sum for each.

    `slopes` [B, 4 or 5, T, D] gets the gradients of the first four or five arrays.
    """
    zero, one = splat(0.0), splat(1.0)
    record = as_vectors(np.empty((y.shape[1], 8, LANES)))  # the `Belief` before each frame, and beta, w and v
    for task in range(first, last):
        b, d, count = lane_task(task, y.shape[2])
        belief, mantissa, exponent, squares = Belief(zero, zero, zero, zero, zero), one, zero, zero
        for t in range(lengths[b]):
            at = (b, t, d)
            record[t, 0], record[t, 1], record[t, 2], record[t, 3], record[t, 4] = belief
            a1, a2, c = damped(load(phi, at, count), load(target, at, count))
            drive, noise, value = load(q, at, count), load(r, at, count), load(y, at, count)
            belief, step, spread = advance(belief, a1, a2, c, drive, noise, value, one)
            record[t, 5], record[t, 6], record[t, 7] = step.beta, step.w, step.v
            mantissa, scale = split_exponent(mantissa * spread)
            squares, exponent = squares + step.w * step.v * step.v, exponent + scale
        logs = log(mantissa) + exponent * math.log(2.0) + lengths[b] * math.log(2.0 * math.pi)
        out[task] = -0.5 * total(squares + logs, count)

        adjoint, slope = no_adjoint(), belief.slope
        for t in range(lengths[b] - 1, -1, -1):
            at, w = (b, t, d), record[t, 6]
            pole, level, keep = load(phi, at, count), load(target, at, count), load(r, at, count) * w
            a1, a2, _ = damped(pole, level)
            belief = Belief(record[t, 0], record[t, 1], record[t, 2], record[t, 3], record[t, 4])
            adjoint, of = retreat(
                adjoint, belief, Step(a1, a2, record[t, 5], w, record[t, 7], 1.0 - keep, keep), slope
            )
            slope = belief.slope
            of_pole, of_level = damped_gradient(pole, level, of.a1, of.a2, of.c)
            store(slopes, (b, 0, t, d), count, of_pole)
            store(slopes, (b, 1, t, d), count, of_level)
            store(slopes, (b, 2, t, d), count, of.q)
            store(slopes, (b, 3, t, d), count, of.r)
            if slopes.shape[1] == 5:
                store(slopes, (b, 4, t, d), count, of.y)
