"""Kalman kernels for independent channels. `steps` has the algebra and the names.

A task is one sequence and one vector of features. With `is_damped`, the arrays `a` and `c` hold phi and the
target, and the coefficients are formed in float64. `mean` is `[B, K, D]`. `variance` has a row for each of
its rows, and perhaps a third for their covariance. Moments are laid out as in `Answer`.
"""

import math
from typing import Any, NamedTuple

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
from ldmtorch.ops._kalman.channel import steps, wishes
from ldmtorch.ops._kalman.channel.steps import Belief, Hindsight, Quadratic, Step
from ldmtorch.ops._kalman.channel.wishes import Lost
from ldmtorch.ops._kalman.model import ALL, END, PAST, PRESENT
from ldmtorch.ops._recursion.damped_kernel import damped, damped_gradient
from ldmtorch.ops._shortcuts import whole_vector

_RECORD = 12  # For each frame, the `Belief` before it and its `Step`. The last belief follows them.


class Arrays(NamedTuple):
    """The numbers of `Inputs`, or their gradients. One that is empty is not wanted.

    Kernels take them as a plain tuple, since Numba is slow to recognise a named one on each call.
    """

    y: ndarray
    a: ndarray
    c: ndarray
    q: ndarray
    r: ndarray
    mean: ndarray
    variance: ndarray
    first: ndarray  # `a` without its last axis, if that has size 1, so that whole vectors can be moved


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
    model: Arrays, mask: ndarray, is_damped: bool, b: int, d: int, count: int, length: int, record: ndarray
) -> float:
    """The log likelihood of one task. A `record` of one entry gets the last belief alone."""
    y, a, c, q, r, mean, variance, first = model
    m2 = p22 = p12 = zero = splat(0.0)
    if mean.shape[1] == 2:
        m2, p22 = load(mean, (b, 1, d), count), load(variance, (b, 1, d), count)
    if variance.shape[1] == 3:
        p12 = load(variance, (b, 2, d), count)
    belief = steps.from_covariance(
        load(mean, (b, 0, d), count), m2, load(variance, (b, 0, d), count), p22, p12
    )
    squares, mantissa, exponent, is_kept = zero, splat(1.0), zero, record.shape[0] > 1
    frames = zero
    for t in range(length):
        at = (b, t, d)
        a1, a2, drive = (
            load(first, at, count) if a.shape[3] == 1 else gather(a, (b, t, d, 0), count),
            zero,
            load(c, at, count),
        )
        if is_damped:
            a1, a2, drive = damped(a1, drive)
        elif a.shape[3] == 2:
            a2 = gather(a, (b, t, d, 1), count)
        seen = load(mask, at, count)
        after, step, spread = steps.advance(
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
    first: int, last: int, arrays: Any, mask: ndarray, lengths: ndarray, is_damped: bool, out: ndarray,
    final_mean: ndarray, final_variance: ndarray,
) -> None:  # fmt: skip
    """The final state is laid out like the initial one. Its arrays may be empty."""
    model = Arrays(*arrays)
    record = as_vectors(np.empty((1, _RECORD, LANES)))
    for task in range(first, last):
        b, d, count = lane_task(task, model.y.shape[2])
        out[task] = _filter(model, mask, is_damped, b, d, count, lengths[b], record)
        m1, m2, p, slope, rest = _belief(record, 0)
        means, variances = (m1, m2), (p, slope * slope * p + rest, slope * p)
        for row in range(final_mean.shape[1]):
            store(final_mean, (b, row, d), count, means[row])
        for row in range(final_variance.shape[1]):
            store(final_variance, (b, row, d), count, variances[row])


@inline
def _no_hindsight() -> Hindsight:
    zero, one = splat(0.0), splat(1.0)
    return Hindsight(zero, zero, one, zero, zero, one)


@kernel
def moments(
    first: int, last: int, arrays: Any, mask: ndarray, lengths: ndarray, is_damped: bool, when: int,
    out: ndarray, means: ndarray, spreads: ndarray,
) -> None:  # fmt: skip
    """For every frame. The covariances are none, or all those among the entries of `means`."""
    model = Arrays(*arrays)
    record = as_vectors(np.empty((means.shape[1] + 1, _RECORD, LANES)))
    for task in range(first, last):
        b, d, count = lane_task(task, model.y.shape[2])
        out[task] = _filter(model, mask, is_damped, b, d, count, lengths[b], record)
        later, after = _no_hindsight(), _belief(record, lengths[b])
        spread = after.p, splat(0.0), after.d
        for t in range(lengths[b] - 1, -1, -1):
            before, step, q = _belief(record, t), _step(record, t), load(model.q, (b, t, d), count)
            mean, variance = after.m1, after.p
            if when == PAST:
                drive, alpha = load(model.c, (b, t, d), count), step.a1 + step.a2 * before.slope
                drive = damped(0.5 * step.a1, drive)[2] if is_damped else drive
                mean = step.a1 * before.m1 + (step.a2 * before.m2 + drive)
                variance = alpha * alpha * before.p + step.a2 * step.a2 * before.d + q
            elif when == ALL:
                mean, variance = mean + after.p * later.gx, spread[0]
                later = steps.look_back(later, before, step, after.slope, q)
                spread, rows = steps.smooth(spread, before, step, after.slope, q)
                change = before.p * later.gx
                centre = mean, before.m1 + change, before.m2 + before.slope * change + before.d * later.ge
                for i in range(means.shape[2] if means.shape[2] > 1 else 0):
                    store(means, (b, t, i, d), count, centre[i])
                    for j in range(means.shape[2]):
                        store(spreads, (b, t, i * means.shape[2] + j, d), count, rows[i][j])
            store(means, (b, t, 0, d), count, mean)
            if spreads.shape[2]:
                store(spreads, (b, t, 0, d), count, variance)
            after = before


@inline
def _read(array: ndarray, b: int, t: int, row: int, d: int, count: int) -> Any:
    """A gradient of moments, or zero if there is no such row."""
    return load(array, (b, t, row, d), count) if row < array.shape[2] else splat(0.0)


@inline
def _nothing() -> Quadratic:
    zero = splat(0.0)
    return Quadratic(zero, zero, zero, zero, zero)


@subroutine
def _lagged_terms(
    of_means: ndarray, of_spreads: ndarray, q: Any, b: int, t: int, d: int, count: int, record: ndarray
) -> Any:
    """What the gradients of a frame's lagged moments are in its sources."""
    lags, before = max(of_means.shape[2], int(math.sqrt(of_spreads.shape[2]))), _belief(record, t)

    def mean(i: int) -> Any:
        return _read(of_means, b, t, i, d, count)

    def spread(i: int, j: int) -> Any:
        pair = _read(of_spreads, b, t, i * lags + j, d, count) + _read(
            of_spreads, b, t, j * lags + i, d, count
        )
        return (0.5 if j < lags else 0.0) * pair

    old = steps.plus(_nothing(), before.slope, mean(1), mean(2), spread(1, 1), spread(1, 2), spread(2, 2))
    own = mean(0), spread(0, 0), spread(0, 1), spread(0, 2)
    return wishes.in_sources(old, own, before, _step(record, t), _belief(record, t + 1).slope, q)


@kernel
def gradient(
    first: int, last: int, arrays: Any, mask: ndarray, lengths: ndarray, is_damped: bool, weights: ndarray,
    when: int, of_means: Any, of_spreads: Any, outs: Any,
) -> None:  # fmt: skip
    """From the gradients of the log likelihood `[B]` and of the moments, which may both be None."""
    model, out, frames, zero = Arrays(*arrays), Arrays(*outs), 0, splat(0.0)
    for length in lengths:
        frames = max(frames, length)
    record = as_vectors(np.empty((frames + 1, _RECORD, LANES)))
    past = as_vectors(np.empty((frames if when == ALL else 0, 14, LANES)))  # the wish, own terms, and `Lost`
    for task in range(first, last):
        b, d, _ = lane_task(task, model.y.shape[2])
        d, count = whole_vector(d // LANES, model.y.shape[2])
        _filter(model, mask, is_damped, b, d, count, lengths[b], record)
        weight, slope, later = splat(weights[b]), _belief(record, lengths[b]).slope, _no_hindsight()
        adjoint, curvature, of_mean, of_variance, has_lags = _nothing(), _nothing(), zero, zero, False
        if of_means is not None:
            wish, has_lags = _nothing(), of_means.shape[2] > 1 or of_spreads.shape[2] > 1
            for t in range(lengths[b] if when == ALL else 0):
                own = Quadratic(
                    _read(of_means, b, t, 0, d, count), zero, _read(of_spreads, b, t, 0, d, count), zero, zero
                )
                if has_lags:
                    q = load(model.q, (b, t, d), count)
                    own, lost = _lagged_terms(of_means, of_spreads, q, b, t, d, count, record)
                    past[t, 10], past[t, 11], past[t, 12], past[t, 13] = lost
                past[t, 0], past[t, 1], past[t, 2], past[t, 3], past[t, 4] = wish
                past[t, 5], past[t, 6], past[t, 7], past[t, 8], past[t, 9] = own
                wish = wishes.carry_wish(
                    wish, own, _belief(record, t), _step(record, t), _belief(record, t + 1)
                )
            if when == END:
                of_1, of_2 = _read(of_means, b, 0, 0, d, count), _read(of_means, b, 0, 1, d, count)
                of_11, of_22 = _read(of_spreads, b, 0, 0, d, count), _read(of_spreads, b, 0, 1, d, count)
                of_12 = 0.5 * _read(of_spreads, b, 0, 2, d, count)
                adjoint = steps.plus(adjoint, slope, of_1, of_2, of_11, of_12, of_22)
        for t in range(lengths[b] - 1, -1, -1):
            at, before, step = (b, t, d), _belief(record, t), _step(record, t)
            if of_means is not None:
                if when == ALL:
                    own = Quadratic(past[t, 5], past[t, 6], past[t, 7], past[t, 8], past[t, 9])
                    adjoint = wishes.with_own(adjoint, own, later)
                elif when != END:
                    of_mean = _read(of_means, b, t, 0, d, count)
                    of_variance = _read(of_spreads, b, t, 0, d, count)
                if when == PRESENT:
                    adjoint = steps.plus(adjoint, slope, of_mean, zero, of_variance, zero, zero)
                    of_mean = of_variance = zero
            adjoint, of = steps.retreat(adjoint, before, step, slope, weight, of_mean, of_variance)
            if of_means is not None:  # noqa: SIM102 (Numba drops the branch only if it stands alone.)
                if when == ALL:
                    q, wish = (
                        load(model.q, at, count),
                        Quadratic(past[t, 0], past[t, 1], past[t, 2], past[t, 3], past[t, 4]),
                    )
                    if has_lags:
                        lost = Lost(past[t, 10], past[t, 11], past[t, 12], past[t, 13])
                        adjoint, of = wishes.with_lost(adjoint, of, lost, later, before, step, slope, q)
                    later = steps.look_back(later, before, step, slope, q)
                    of, curvature = wishes.with_wish(of, wish, curvature, later, before, step, slope)
            slope, of_a1, of_c = before.slope, of.a1, of.c
            if is_damped:
                of_a1, of_c = damped_gradient(0.5 * step.a1, load(model.c, at, count), of.a1, of.a2, of.c)
            if out.a.shape[3] == 2:
                scatter(out.a, (b, t, d, 0), count, of_a1)
                scatter(out.a, (b, t, d, 1), count, of.a2)
            elif out.a.shape[1]:
                store(out.first, at, count, of_a1)
            if out.y.shape[1]:
                store(out.y, at, count, of.y)
            if out.c.shape[1]:
                store(out.c, at, count, of_c)
            if out.q.shape[1]:
                store(out.q, at, count, of.q)
            if out.r.shape[1]:
                store(out.r, at, count, of.r)
        of_initial = steps.initial_gradient(adjoint, slope)
        for row in range(out.mean.shape[1]):
            store(out.mean, (b, row, d), count, of_initial[row])
        for row in range(out.variance.shape[1]):
            store(out.variance, (b, row, d), count, of_initial[2 + row])
