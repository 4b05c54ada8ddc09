"""log N(y[t] - c[t] - sum_k a[t, k] y[t-1-k]; 0, q[t]), and its gradient."""

# ruff: noqa: RUF005 (Triton joins tuples with + alone)

import triton
import triton.language as tl
from torch import Tensor

from ldmtorch.ops._triton.program import (
    LOG_TWO_PI,
    clear,
    empty_like,
    first_frame,
    launch,
    load,
    load_if,
    repeat,
    scratch,
    start,
    store,
    zero,
)


@triton.jit
def _residual(
    y: tl.tuple, a: tl.tuple, c: tl.tuple, lane: tl.tuple, t: tl.tensor, K: tl.constexpr
) -> tl.tensor:
    value = load(y, lane, t, 0) - load(c, lane, t, 0)
    for k in tl.static_range(K):
        value -= load_if(t > k, a, lane, t, k) * load_if(t > k, y, lane, t - 1 - k, 0)
    return value


@triton.jit
def _forward(
    batch: tl.tuple, y: tl.tuple, a: tl.tuple, c: tl.tuple, q: tl.tuple, out: tl.tuple, K: tl.constexpr
) -> None:
    lane, length = start(batch)
    t = first_frame()
    while t < length:
        residual, variance = _residual(y, a, c, lane, t, K), load(q, lane, t, 0)
        store(out, lane, t, 0, -0.5 * (residual * residual / variance + tl.log(variance) + LOG_TWO_PI))
        t += 1
    clear(out, batch, lane, length, 1)


@triton.jit
def _backward(
    batch: tl.tuple, grad: tl.tuple, y: tl.tuple, a: tl.tuple, c: tl.tuple, q: tl.tuple, grad_y: tl.tuple,
    grad_a: tl.tuple, grad_c: tl.tuple, grad_q: tl.tuple, K: tl.constexpr,
) -> None:  # fmt: skip
    """`owed[k]` is what later frames add to the gradient of y[t - k]. Its last entry stays zero."""
    lane, length = start(batch)
    owed, t = repeat(zero(), K + 1), length - 1
    while t >= 0:
        weight, precision = load(grad, lane, t, 0), 1.0 / load(q, lane, t, 0)
        score = _residual(y, a, c, lane, t, K) * precision
        of_c = weight * score
        store(grad_c, lane, t, 0, of_c)
        store(grad_q, lane, t, 0, 0.5 * weight * (score * score - precision))
        store(grad_y, lane, t, 0, owed[0] - of_c)
        passed: tl.tuple = ()
        for k in tl.static_range(K):
            store(grad_a, lane, t, k, of_c * load_if(t > k, y, lane, t - 1 - k, 0))
            passed = passed + (owed[k + 1] + of_c * load(a, lane, t, k),)
        owed = passed + (zero(),)
        t -= 1
    clear(grad_y, batch, lane, length, 1)
    clear(grad_a, batch, lane, length, K)
    clear(grad_c, batch, lane, length, 1)
    clear(grad_q, batch, lane, length, 1)


def autoregressive_log_prob(y: Tensor, a: Tensor, c: Tensor, q: Tensor, lengths: Tensor) -> Tensor:
    terms = scratch(y, 1)
    launch(_forward, y, lengths, y, a, c, q, terms, K=a.shape[3])
    return terms.sum((2, 3)).to(y.dtype)


def autoregressive_log_prob_gradient(
    grad: Tensor, y: Tensor, a: Tensor, c: Tensor, q: Tensor, lengths: Tensor
) -> list[Tensor]:
    outs = empty_like(y, a, c, q)
    launch(_backward, y, lengths, grad, y, a, c, q, *outs, K=a.shape[3])
    return outs
