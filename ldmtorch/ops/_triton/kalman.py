"""The likelihood of independent channels, and its gradient. `_kalman/channel/steps.py` derives the algebra.

A belief is (m1, m2, p, slope, d), and an adjoint (gx, ge, hxx, hxe, hee). The backward pass records the
belief before each frame, and takes the frame's step again.
"""

# ruff: noqa: RUF005 (Triton joins tuples with + alone)

from typing import Any

import triton
import triton.language as tl
from torch import Tensor

from ldmtorch.ops._triton.program import (
    LOG_TWO_PI,
    clear,
    empty_like,
    feature_sums,
    first_frame,
    launch,
    load,
    repeat,
    scratch,
    start,
    store,
    zero,
)
from ldmtorch.ops._triton.recursion import dynamics, store_dynamics_gradient

_NEGLIGIBLE = tl.constexpr(1e-290)
_BELIEF = tl.constexpr(5)


@triton.jit
def _inverse(variance: tl.tensor) -> tl.tensor:
    return tl.where(variance <= _NEGLIGIBLE, 0.0, 1.0 / variance)


@triton.jit
def _first_belief(
    mean: tl.tuple, variance: tl.tuple, lane: tl.tuple, K: tl.constexpr, ROWS: tl.constexpr
) -> tl.tuple:
    m2 = load(mean, lane, 1, 0) if K == 2 else zero()
    p11 = load(variance, lane, 0, 0)
    p22 = load(variance, lane, 1, 0) if K == 2 else zero()
    p12 = load(variance, lane, 2, 0) if ROWS == 3 else zero()
    slope = p12 * _inverse(p11)
    d = p22 - slope * p12
    return load(mean, lane, 0, 0), m2, p11, slope, tl.where(d <= 0.0, 0.0, d)


@triton.jit
def _advance(
    before: tl.tuple, y: tl.tuple, a: tl.tuple, c: tl.tuple, q: tl.tuple, r: tl.tuple, mask: tl.tuple,
    lane: tl.tuple, t: tl.tensor, K: tl.constexpr, DAMPED: tl.constexpr,
) -> tl.tuple:  # fmt: skip
    """The belief after frame t, its step (a1, a2, beta, w, v, gain, keep), and -2 times its log density."""
    m1, m2, p, slope, d = before
    taps, bias = dynamics(a, c, lane, t, K, DAMPED)
    a1, a2 = taps[0], taps[1] if K == 2 else zero()
    seen, noise = load(mask, lane, t, 0) != 0.0, load(r, lane, t, 0)
    alpha, fresh = a1 + a2 * slope, a2 * a2 * d + load(q, lane, t, 0)
    s = alpha * alpha * p + fresh
    inverse = _inverse(s)
    beta = tl.where(inverse == 0.0, 1.0, fresh * inverse)
    predicted = a1 * m1 + (a2 * m2 + bias)
    w, v = tl.where(seen, 1.0 / (s + noise), 0.0), tl.where(seen, load(y, lane, t, 0) - predicted, 0.0)
    gain, keep = s * w, tl.where(seen, noise * w, 1.0)
    after = predicted + gain * v, m1 + alpha * p * w * v, s * keep, alpha * p * inverse, p * beta
    return (
        after,
        (a1, a2, beta, w, v, gain, keep),
        tl.where(seen, w * v * v + tl.log(s + noise) + LOG_TWO_PI, 0.0),
    )


@triton.jit
def _retreat(later: tl.tuple, before: tl.tuple, step: tl.tuple, next_slope: tl.tensor) -> tl.tuple:
    """The adjoint of `before`, and the frame's gradients in (y, a1, a2, c, q, r)."""
    gx, ge, hxx, hxe, hee = later
    m1, m2, p, slope, d = before
    a1, a2, beta, w, v, gain, keep = step
    score, curvature = w * v - gain * gx, w + gain * gain * hxx
    g, nxx, nxe = keep * gx + w * v, w + keep * keep * hxx, keep * hxe

    alpha = a1 + a2 * slope
    gx, gz = alpha * g + beta * ge, g - next_slope * ge
    upper, lower = nxx - next_slope * nxe, nxe - next_slope * hee
    hzz, hxz = upper - next_slope * lower, alpha * upper + beta * lower
    hxx = alpha * (alpha * nxx + 2.0 * beta * nxe) + beta * beta * hee

    through_x, of_q = p * (gz * gx - hxz), gz * gz - hzz
    of_a1, of_a2 = gz * m1 + through_x, gz * m2 + slope * through_x + a2 * d * of_q
    gradients = -score, of_a1, of_a2, gz, 0.5 * of_q, 0.5 * (score * score - curvature)
    return (gx, a2 * gz, hxx, a2 * hxz, a2 * a2 * hzz), gradients


@triton.jit
def _forward(
    batch: tl.tuple, y: tl.tuple, a: tl.tuple, c: tl.tuple, q: tl.tuple, r: tl.tuple, mean: tl.tuple,
    variance: tl.tuple, mask: tl.tuple, out: tl.tuple, K: tl.constexpr, ROWS: tl.constexpr,
    DAMPED: tl.constexpr,
) -> None:  # fmt: skip
    lane, length = start(batch)
    belief, total, t = _first_belief(mean, variance, lane, K, ROWS), zero(), first_frame()
    while t < length:
        belief, _, cost = _advance(belief, y, a, c, q, r, mask, lane, t, K, DAMPED)
        total += cost
        t += 1
    store(out, lane, 0, 0, -0.5 * total)


@triton.jit
def _backward(
    batch: tl.tuple, grad: tl.tuple, y: tl.tuple, a: tl.tuple, c: tl.tuple, q: tl.tuple, r: tl.tuple,
    mean: tl.tuple, variance: tl.tuple, mask: tl.tuple, record: tl.tuple, grad_y: tl.tuple, grad_a: tl.tuple,
    grad_c: tl.tuple, grad_q: tl.tuple, grad_r: tl.tuple, grad_mean: tl.tuple, grad_variance: tl.tuple,
    K: tl.constexpr, ROWS: tl.constexpr, DAMPED: tl.constexpr,
) -> None:  # fmt: skip
    lane, length = start(batch)
    belief, t = _first_belief(mean, variance, lane, K, ROWS), first_frame()
    slope = belief[3]
    while t < length:
        for i in tl.static_range(_BELIEF):
            store(record, lane, t, i, belief[i])
        belief = _advance(belief, y, a, c, q, r, mask, lane, t, K, DAMPED)[0]
        t += 1
    tl.debug_barrier()

    weight, adjoint, t = load(grad, lane, 0, 0), repeat(zero(), _BELIEF), length - 1
    while t >= 0:
        before: tl.tuple = ()
        for i in tl.static_range(_BELIEF):
            before = before + (load(record, lane, t, i),)
        after, step, _ = _advance(before, y, a, c, q, r, mask, lane, t, K, DAMPED)
        adjoint, gradients = _retreat(adjoint, before, step, after[3])
        of_y, of_a1, of_a2, of_c, of_q, of_r = gradients
        of_taps = (weight * of_a1, weight * of_a2) if K == 2 else (weight * of_a1,)
        store_dynamics_gradient(a, c, grad_a, grad_c, lane, t, of_taps, weight * of_c, DAMPED)
        store(grad_y, lane, t, 0, weight * of_y)
        store(grad_q, lane, t, 0, weight * of_q)
        store(grad_r, lane, t, 0, weight * of_r)
        t -= 1

    gx, ge, hxx, hxe, hee = adjoint
    g1, h12 = gx - slope * ge, hxe - slope * hee
    of_mean = g1, ge
    of_variance = 0.5 * (g1 * g1 - (hxx - slope * (hxe + h12))), 0.5 * (ge * ge - hee), g1 * ge - h12
    for k in tl.static_range(K):
        store(grad_mean, lane, k, 0, weight * of_mean[k])
    for k in tl.static_range(ROWS):
        store(grad_variance, lane, k, 0, weight * of_variance[k])
    clear(grad_y, batch, lane, length, 1)
    clear(grad_a, batch, lane, length, 1 if DAMPED else K)
    clear(grad_c, batch, lane, length, 1)
    clear(grad_q, batch, lane, length, 1)
    clear(grad_r, batch, lane, length, 1)


def _constants(tensors: list[Tensor], damped: bool) -> dict[str, int]:
    mean, variance = tensors[5:7]
    return {"K": mean.shape[1], "ROWS": variance.shape[1], "DAMPED": damped}


def channel_log_likelihood(*arguments: Any) -> Tensor:
    *tensors, lengths, damped = arguments
    y = tensors[0]
    sums = feature_sums(y)
    launch(_forward, y, lengths, *tensors, sums, **_constants(tensors, damped))
    return sums.sum((1, 2)).to(y.dtype)


def channel_log_likelihood_gradient(grad: Tensor, *arguments: Any) -> list[Tensor]:
    *tensors, lengths, damped = arguments
    y, outs = tensors[0], empty_like(*tensors[:7])
    record = scratch(y, _BELIEF.value)
    launch(_backward, y, lengths, grad, *tensors, record, *outs, **_constants(tensors, damped))
    return outs
