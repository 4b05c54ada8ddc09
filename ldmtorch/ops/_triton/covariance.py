"""c[t, j] = Cov(x[t], x[t-j]) for j <= K, when the recursion's drive has variance q[t]; and its gradient.

c[t, j] = sum_k a[t, k] c[t - min(k+1, j), |k+1 - j|],   plus q[t] if j = 0
"""

# ruff: noqa: RUF005 (Triton joins tuples with + alone)

import triton
import triton.language as tl
from torch import Tensor

from ldmtorch.ops._triton.program import (
    clear,
    empty_like,
    first_frame,
    launch,
    load,
    push,
    repeat,
    scratch,
    start,
    store,
    zero,
)
from ldmtorch.ops._triton.recursion import dynamics


@triton.jit
def _covary(
    a: tl.tuple, q: tl.tuple, initial: tl.tuple, out: tl.tuple, lane: tl.tuple, length: tl.tensor,
    SHIFT: tl.constexpr, K: tl.constexpr,
) -> None:  # fmt: skip
    """Frame t goes to `out[SHIFT + t]`. `past[k]` is the row of frame t - 1 - k."""
    past: tl.tuple = ()
    for k in tl.static_range(K):
        past = past + ((load(initial, lane, k, 0),) + repeat(zero(), K),)
    t = first_frame()
    while t < length:
        taps, variance = dynamics(a, q, lane, t, K, False)
        lagged: tl.tuple = ()
        for j in tl.static_range(K):
            value = zero()
            for k in tl.static_range(K):
                value += taps[k] * (past[k][j - k] if k < j else past[j][k - j])
            lagged = lagged + (value,)
            variance += taps[j] * value
            store(out, lane, SHIFT + t, j + 1, value)
        store(out, lane, SHIFT + t, 0, variance)
        past = push((variance,) + lagged, past)
        t += 1


@triton.jit
def _forward(
    batch: tl.tuple, a: tl.tuple, q: tl.tuple, initial: tl.tuple, out: tl.tuple, K: tl.constexpr
) -> None:
    lane, length = start(batch)
    _covary(a, q, initial, out, lane, length, 0, K)
    clear(out, batch, lane, length, K + 1)


@triton.jit
def _pass_back(owed: tl.tuple, taps: tl.tuple, g: tl.tuple, K: tl.constexpr) -> tl.tuple:
    """What is owed to the rows before this one, given the gradients `g` of its lags 1 to K."""
    rows: tl.tuple = ()
    for k in tl.static_range(K):
        row: tl.tuple = ()
        for lag in tl.static_range(K + 1):
            value = owed[k + 1][lag] if k + 1 < K else zero()
            if k + lag < K:
                value += taps[k] * g[k + lag]
                if lag > 0:
                    value += taps[k + lag] * g[k]
            row = row + (value,)
        rows = rows + (row,)
    return rows


@triton.jit
def _backward(
    batch: tl.tuple, grad: tl.tuple, a: tl.tuple, q: tl.tuple, initial: tl.tuple, c: tl.tuple,
    grad_a: tl.tuple, grad_q: tl.tuple, grad_initial: tl.tuple, K: tl.constexpr,
) -> None:  # fmt: skip
    """`c` is room for the rows of the initial state and of every frame."""
    lane, length = start(batch)
    for k in tl.static_range(K):
        for j in tl.static_range(K + 1):
            store(c, lane, K - 1 - k, j, load(initial, lane, k, 0) if j == 0 else zero())
    _covary(a, q, initial, c, lane, length, K, K)
    tl.debug_barrier()
    owed, t = repeat(repeat(zero(), K + 1), K), length - 1
    while t >= 0:
        taps, of_q = dynamics(a, q, lane, t, K, False)[0], load(grad, lane, t, 0) + owed[0][0]
        g: tl.tuple = ()
        for j in tl.static_range(K):
            g = g + (load(grad, lane, t, j + 1) + owed[0][j + 1] + of_q * taps[j],)
        for k in tl.static_range(K):
            of_tap = of_q * load(c, lane, K + t, k + 1)
            for j in tl.static_range(K):
                of_tap += g[j] * load(c, lane, K + t - 1 - (k if k < j else j), j - k if k < j else k - j)
            store(grad_a, lane, t, k, of_tap)
        store(grad_q, lane, t, 0, of_q)
        owed = _pass_back(owed, taps, g, K)
        t -= 1
    for k in tl.static_range(K):
        store(grad_initial, lane, k, 0, owed[k][0])
    clear(grad_a, batch, lane, length, K)
    clear(grad_q, batch, lane, length, 1)


def recursion_covariance(a: Tensor, q: Tensor, initial: Tensor, lengths: Tensor) -> Tensor:
    out = q.new_empty(*q.shape, a.shape[3] + 1)
    launch(_forward, q, lengths, a, q, initial, out, K=a.shape[3])
    return out


def recursion_covariance_gradient(
    grad: Tensor, a: Tensor, q: Tensor, initial: Tensor, lengths: Tensor
) -> list[Tensor]:
    outs, order = empty_like(a, q, initial), a.shape[3]
    launch(_backward, q, lengths, grad, a, q, initial, scratch(q, order + 1, order), *outs, K=order)
    return outs
