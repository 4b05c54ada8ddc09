"""x[t] = drive[t] + sum_k a[t, k] x[t-1-k], and its gradient.

With DAMPED, `a` and `drive` hold phi and the target, and the coefficients are formed here, in float64.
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


@triton.jit
def dynamics(
    a: tl.tuple, drive: tl.tuple, lane: tl.tuple, t: tl.tensor, K: tl.constexpr, DAMPED: tl.constexpr
) -> tl.tuple:
    """A frame's K coefficients, and its bias."""
    taps: tl.tuple = ()
    bias = load(drive, lane, t, 0)
    if DAMPED:
        phi = load(a, lane, t, 0)
        taps, bias = (2.0 * phi, -phi * phi), (1.0 - phi) * (1.0 - phi) * bias
    else:
        for k in tl.static_range(K):
            taps = taps + (load(a, lane, t, k),)
    return taps, bias


@triton.jit
def store_dynamics_gradient(
    a: tl.tuple, drive: tl.tuple, grad_a: tl.tuple, grad_drive: tl.tuple, lane: tl.tuple, t: tl.tensor,
    of_taps: tl.tuple, of_bias: tl.tensor, DAMPED: tl.constexpr,
) -> None:  # fmt: skip
    """The reverse of `dynamics`."""
    if DAMPED:
        phi, target = load(a, lane, t, 0), load(drive, lane, t, 0)
        store(grad_a, lane, t, 0, 2.0 * (of_taps[0] - phi * of_taps[1] - (1.0 - phi) * target * of_bias))
        store(grad_drive, lane, t, 0, (1.0 - phi) * (1.0 - phi) * of_bias)
    else:
        for k in tl.static_range(len(of_taps)):
            store(grad_a, lane, t, k, of_taps[k])
        store(grad_drive, lane, t, 0, of_bias)


@triton.jit
def _recur(
    a: tl.tuple, drive: tl.tuple, initial: tl.tuple, out: tl.tuple, lane: tl.tuple, length: tl.tensor,
    SHIFT: tl.constexpr, K: tl.constexpr, DAMPED: tl.constexpr,
) -> None:  # fmt: skip
    """Frame t goes to `out[SHIFT + t]`."""
    past: tl.tuple = ()
    for k in tl.static_range(K):
        past = past + (load(initial, lane, k, 0),)
    t = first_frame()
    while t < length:
        taps, x = dynamics(a, drive, lane, t, K, DAMPED)
        for k in tl.static_range(K - 1, -1, -1):
            x += taps[k] * past[k]
        store(out, lane, SHIFT + t, 0, x)
        past = push(x, past)
        t += 1


@triton.jit
def _forward(
    batch: tl.tuple, a: tl.tuple, drive: tl.tuple, initial: tl.tuple, out: tl.tuple, K: tl.constexpr,
    DAMPED: tl.constexpr,
) -> None:  # fmt: skip
    lane, length = start(batch)
    _recur(a, drive, initial, out, lane, length, 0, K, DAMPED)
    clear(out, batch, lane, length, 1)


@triton.jit
def _backward(
    batch: tl.tuple, grad: tl.tuple, a: tl.tuple, drive: tl.tuple, initial: tl.tuple, x: tl.tuple,
    grad_a: tl.tuple, grad_drive: tl.tuple, grad_initial: tl.tuple, K: tl.constexpr, DAMPED: tl.constexpr,
) -> None:  # fmt: skip
    """`x` is room for the initial state and the path. `owed[k]` is what later frames give frame t - k."""
    lane, length = start(batch)
    for k in tl.static_range(K):
        store(x, lane, K - 1 - k, 0, load(initial, lane, k, 0))
    _recur(a, drive, initial, x, lane, length, K, K, DAMPED)
    tl.debug_barrier()
    owed, t = repeat(zero(), K), length - 1
    while t >= 0:
        g, taps = load(grad, lane, t, 0) + owed[0], dynamics(a, drive, lane, t, K, DAMPED)[0]
        of_taps: tl.tuple = ()
        passed: tl.tuple = ()
        for k in tl.static_range(K):
            of_taps = of_taps + (g * load(x, lane, K + t - 1 - k, 0),)
            passed = passed + (g * taps[k] + owed[k + 1] if k + 1 < K else g * taps[k],)
        store_dynamics_gradient(a, drive, grad_a, grad_drive, lane, t, of_taps, g, DAMPED)
        owed = passed
        t -= 1
    for k in tl.static_range(K):
        store(grad_initial, lane, k, 0, owed[k])
    clear(grad_a, batch, lane, length, 1 if DAMPED else K)
    clear(grad_drive, batch, lane, length, 1)


def linear_recursion(a: Tensor, drive: Tensor, initial: Tensor, lengths: Tensor) -> Tensor:
    (out,) = empty_like(drive)
    launch(_forward, drive, lengths, a, drive, initial, out, K=initial.shape[1], DAMPED=a.ndim == 3)
    return out


def linear_recursion_gradient(
    grad: Tensor, a: Tensor, drive: Tensor, initial: Tensor, lengths: Tensor
) -> list[Tensor]:
    outs, order = empty_like(a, drive, initial), initial.shape[1]
    tensors = grad, a, drive, initial, scratch(drive, 1, order), *outs
    launch(_backward, drive, lengths, *tensors, K=order, DAMPED=a.ndim == 3)
    return outs


# The two operators differ only in that phi has no axis of lags.
damped_recursion, damped_recursion_gradient = linear_recursion, linear_recursion_gradient
