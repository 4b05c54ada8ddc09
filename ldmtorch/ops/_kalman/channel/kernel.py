"""Kalman kernels for independent channels. `steps` has the algebra and the names.

A task is one sequence and one vector of features. With `is_damped`, the arrays `a` and `c` hold phi and the
target, and the coefficients are formed in float64. `mean` is `[B, K, D]`. `variance` has a row for each of
its rows, and perhaps a third for their covariance.
"""

import math

import numpy as np
from numpy import ndarray

from ldmtorch._backend.numba.jit import inline, kernel, subroutine
from ldmtorch._backend.numba.lanes import lane_task
from ldmtorch._backend.numba.simd import (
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
)
from ldmtorch.ops._kalman.channel.steps import (
    Belief,
    Step,
    advance,
    damped,
    damped_gradient,
    from_covariance,
    initial_gradient,
    no_adjoint,
    retreat,
    smooth,
)

_RECORD = 12  # For each frame, the `Belief` before it and its `Step`. The last belief follows them.


@inline
def _keep_belief(record: ndarray, t: int, belief: Belief) -> None:
    record[t, 0], record[t, 1], record[t, 2], record[t, 3], record[t, 4] = belief


@inline
def _belief(record: ndarray, t: int) -> Belief:
    return Belief(record[t, 0], record[t, 1], record[t, 2], record[t, 3], record[t, 4])


@inline
def _keep_step(record: ndarray, t: int, step: Step) -> None:
    record[t, 5], record[t, 6], record[t, 7], record[t, 8], record[t, 9], record[t, 10], record[t, 11] = step


@inline
def _step(record: ndarray, t: int) -> Step:
    return Step(
        record[t, 5], record[t, 6], record[t, 7], record[t, 8], record[t, 9], record[t, 10], record[t, 11]
    )


@subroutine
def _filter(
    y: ndarray, a: ndarray, c: ndarray, q: ndarray, r: ndarray, mean: ndarray, variance: ndarray,
    mask: ndarray, is_damped: bool, b: int, d: int, count: int, length: int, record: ndarray,
) -> float:  # fmt: skip
    """The log likelihood of one task. A `record` of one entry gets the last belief alone."""
    m2 = p22 = p12 = zero = splat(0.0)
    if mean.shape[1] == 2:
        m2, p22 = load(mean, (b, 1, d), count), load(variance, (b, 1, d), count)
    if variance.shape[1] == 3:
        p12 = load(variance, (b, 2, d), count)
    belief = from_covariance(load(mean, (b, 0, d), count), m2, load(variance, (b, 0, d), count), p22, p12)
    squares, mantissa, exponent, is_kept = zero, splat(1.0), zero, record.shape[0] > 1
    frames = zero
    for t in range(length):
        at = (b, t, d)
        a1, a2, drive = gather(a, (b, t, d, 0), count), zero, load(c, at, count)
        if is_damped:
            a1, a2, drive = damped(a1, drive)
        elif a.shape[3] == 2:
            a2 = gather(a, (b, t, d, 1), count)
        seen = load(mask, at, count)
        after, step, spread = advance(
            belief, a1, a2, drive, load(q, at, count), load(r, at, count), load(y, at, count), seen
        )
        mantissa, scale = split_exponent(mantissa * spread)
        squares, exponent, frames = squares + step.w * step.v * step.v, exponent + scale, frames + seen
        if is_kept:
            _keep_belief(record, t, belief)
            _keep_step(record, t, step)
        belief = after
    _keep_belief(record, length if is_kept else 0, belief)
    logs = log(mantissa) + exponent * math.log(2.0) + frames * math.log(2.0 * math.pi)
    return -0.5 * total(squares + logs, count)


@kernel
def log_likelihood(
    first: int, last: int, y: ndarray, a: ndarray, c: ndarray, q: ndarray, r: ndarray, mean: ndarray,
    variance: ndarray, mask: ndarray, lengths: ndarray, is_damped: bool, out: ndarray, final_mean: ndarray,
    final_variance: ndarray,
) -> None:  # fmt: skip
    """The final state is laid out like the initial one. Its arrays may be empty."""
    record = as_vectors(np.empty((1, _RECORD, LANES)))
    for task in range(first, last):
        b, d, count = lane_task(task, y.shape[2])
        out[task] = _filter(y, a, c, q, r, mean, variance, mask, is_damped, b, d, count, lengths[b], record)
        m1, m2, p, slope, rest = _belief(record, 0)
        means, variances = (m1, m2), (p, slope * slope * p + rest, slope * p)
        for row in range(final_mean.shape[1]):
            store(final_mean, (b, row, d), count, means[row])
        for row in range(final_variance.shape[1]):
            store(final_variance, (b, row, d), count, variances[row])


@kernel
def log_likelihood_gradient(
    first: int, last: int, y: ndarray, a: ndarray, c: ndarray, q: ndarray, r: ndarray, mean: ndarray,
    variance: ndarray, mask: ndarray, lengths: ndarray, is_damped: bool, grad: ndarray, grad_y: ndarray,
    grad_a: ndarray, grad_c: ndarray, grad_q: ndarray, grad_r: ndarray, grad_mean: ndarray,
    grad_variance: ndarray,
) -> None:  # fmt: skip
    record = as_vectors(np.empty((grad_y.shape[1] + 1, _RECORD, LANES)))
    for task in range(first, last):
        b, d, count = lane_task(task, y.shape[2])
        _filter(y, a, c, q, r, mean, variance, mask, is_damped, b, d, count, lengths[b], record)
        weight, adjoint, slope = splat(grad[b]), no_adjoint(), _belief(record, lengths[b]).slope
        for t in range(lengths[b] - 1, -1, -1):
            at, before, step = (b, t, d), _belief(record, t), _step(record, t)
            adjoint, of = retreat(adjoint, before, step, slope)
            slope, of_a1, of_c = before.slope, of.a1, of.c
            if is_damped:
                of_a1, of_c = damped_gradient(0.5 * step.a1, load(c, at, count), of.a1, of.a2, of.c)
            elif a.shape[3] == 2:
                scatter(grad_a, (b, t, d, 1), count, weight * of.a2)
            scatter(grad_a, (b, t, d, 0), count, weight * of_a1)
            store(grad_y, at, count, weight * of.y)
            store(grad_c, at, count, weight * of_c)
            store(grad_q, at, count, weight * of.q)
            store(grad_r, at, count, weight * of.r)
        of_initial = initial_gradient(adjoint, slope)
        for row in range(mean.shape[1]):
            store(grad_mean, (b, row, d), count, weight * of_initial[row])
        for row in range(variance.shape[1]):
            store(grad_variance, (b, row, d), count, weight * of_initial[2 + row])


@kernel
def moments(
    first: int, last: int, y: ndarray, a: ndarray, c: ndarray, q: ndarray, r: ndarray, mean: ndarray,
    variance: ndarray, mask: ndarray, lengths: ndarray, is_damped: bool, smoothing: bool, out: ndarray,
    out_mean: ndarray, out_covariance: ndarray,
) -> None:  # fmt: skip
    """The mean `[B, T, D, K+1]` and covariance `[B, T, D, (K+1)^2]` of (x[t], ..., x[t-K])."""
    record = as_vectors(np.empty((out_mean.shape[1] + 1, _RECORD, LANES)))
    zero, size = splat(0.0), out_mean.shape[3]
    for task in range(first, last):
        b, d, count = lane_task(task, y.shape[2])
        out[task] = _filter(y, a, c, q, r, mean, variance, mask, is_damped, b, d, count, lengths[b], record)
        adjoint, spread = no_adjoint(), (zero, zero, zero)
        for t in range(lengths[b] - 1, -1, -1):
            before, step, after = _belief(record, t), _step(record, t), _belief(record, t + 1)
            if t == lengths[b] - 1 or not smoothing:
                adjoint, spread = no_adjoint(), (after.p, zero, after.d)
            newest = after.m1 + after.p * adjoint.gx
            adjoint = retreat(adjoint, before, step, after.slope)[0]
            spread, rows = smooth(spread, before, step, after.slope, load(q, (b, t, d), count))
            change = before.p * adjoint.gx
            centre = newest, before.m1 + change, before.m2 + before.slope * change + before.d * adjoint.ge
            for i in range(size):
                scatter(out_mean, (b, t, d, i), count, centre[i])
                for j in range(size):
                    scatter(out_covariance, (b, t, d, i * size + j), count, rows[i][j])
