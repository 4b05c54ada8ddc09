"""The growth limit for independent channels. `_recursion/growth.py` states the rule.

The covariance L D L' is carried by columns: column j is (D[j], L[j+1, j], ..., L[K-1, j]).
"""

# ruff: noqa: RUF005 (Triton joins tuples with + alone)

import torch
import triton
import triton.language as tl
from torch import Tensor

from ldmtorch.ops._recursion import growth_kernel
from ldmtorch.ops._triton.program import clear, first_frame, launch, load, start, store, zero
from ldmtorch.ops._triton.recursion import dynamics

_LIMIT, _QUIET, _SLACK = map(tl.constexpr, (growth_kernel.LIMIT, growth_kernel.QUIET, growth_kernel.SLACK))


@triton.jit
def _judge(energy: tl.tensor, age: tl.tensor, floor: tl.tensor) -> tl.tuple:
    """Which channels lose their coefficients, and the new age and floor. A NaN is left to show."""
    older = age + 1.0
    cube = older * older * older
    level = energy / (cube * cube * cube)
    dropped = (energy >= _LIMIT) & (level > floor * _SLACK)
    lowest = tl.where((age == 0.0) | (level <= floor), level, floor)
    is_quiet = dropped | (energy <= _QUIET)
    return dropped, tl.where(is_quiet, 0.0, older), tl.where(is_quiet, 0.0, lowest)


@triton.jit
def _advance(columns: tl.tuple, f: tl.tuple, K: tl.constexpr) -> tl.tuple:
    """Put the new value `f' w + noise` at the head of L D L', where w has the variances D (Bierman)."""
    alpha = 1.0 + f[K - 1] * f[K - 1] * columns[K - 1][0]
    later: tl.tuple = ()
    gains: tl.tuple = ()
    for j in tl.static_range(K - 2, -1, -1):
        gain = f[j] * columns[j][0]
        grown = alpha + f[j] * gain
        column: tl.tuple = (columns[j][0] * alpha / grown,)
        updated: tl.tuple = (gain,)
        for i in tl.static_range(K - 2 - j):
            column = column + (columns[j][i + 1] - f[j] / alpha * gains[i],)
            updated = updated + (gains[i] + gain * columns[j][i + 1],)
        alpha, gains, later = grown, updated, (column,) + later
    head: tl.tuple = (alpha,)
    for i in tl.static_range(K - 1):
        head = head + (gains[i] / alpha,)
    return (head,) + later


@triton.jit
def _given(state: tl.tuple, lane: tl.tuple, row: tl.constexpr) -> tl.tensor:
    return zero() if state is None else load(state, lane, row, 0)


@triton.jit
def _mask(
    batch: tl.tuple, a: tl.tuple, state: tl.tuple, out: tl.tuple, after: tl.tuple, K: tl.constexpr,
    DAMPED: tl.constexpr,
) -> None:  # fmt: skip
    lane, length = start(batch)
    age, floor, t = _given(state, lane, 0), _given(state, lane, 1), first_frame()
    columns: tl.tuple = ()
    for j in tl.static_range(K):
        column: tl.tuple = ()
        for i in tl.static_range(j, K):
            column = column + (_given(state, lane, 2 + i * K + j),)
        columns = columns + (column,)
    while t < length:
        taps, energy = dynamics(a, a, lane, t, K, DAMPED)[0], zero() + 1.0
        f: tl.tuple = ()
        for j in tl.static_range(K):
            value = taps[j]
            for i in tl.static_range(j + 1, K):
                value += taps[i] * columns[j][i - j]
            energy += value * value * columns[j][0]
            f = f + (value,)
        dropped, age, floor = _judge(energy, age, floor)
        store(out, lane, t, 0, dropped)
        kept: tl.tuple = ()
        for j in tl.static_range(K):
            kept = kept + (tl.where(dropped, 0.0, f[j]),)
        columns = _advance(columns, kept, K)
        t += 1
    clear(out, batch, lane, length, 1)
    store(after, lane, 0, 0, age)
    store(after, lane, 1, 0, floor)
    for j in tl.static_range(K):
        for i in tl.static_range(K):
            entry = columns[j][i - j] if i >= j else _given(state, lane, 2 + i * K + j)
            store(after, lane, 2 + i * K + j, 0, entry)


def dropped_by_growth(taps: Tensor, lengths: Tensor, state: Tensor | None) -> tuple[Tensor, Tensor]:
    batch, frames, channels = taps.shape[:3]
    order = 2 if taps.ndim == 3 else taps.shape[3]
    dropped = taps.new_empty(batch, frames, channels, dtype=torch.bool)
    after = taps.new_empty(batch, 2 + order**2, channels, dtype=torch.float64)
    launch(
        _mask, taps, lengths, taps, state, dropped.view(torch.uint8), after, K=order, DAMPED=taps.ndim == 3
    )
    return dropped, after
