"""Symmetric banded matrices A = L D L' with M diagonals, in float64 scratch memory.

Row t of a factor is (1 / D[t], L[t, t-1], ..., L[t, t-M+1]), with zeros where that reaches before the start.
"""

# ruff: noqa: RUF005 (Triton joins tuples with + alone)

import triton
import triton.language as tl

from ldmtorch.ops._triton.program import first_frame, load, load_if, push, repeat, store, zero


@triton.jit
def factor_row(band: tl.tuple, above: tl.tuple, M: tl.constexpr) -> tl.tuple:
    """A row of the factor, from (A[t, t], A[t, t-1], ...) and the rows `above`, nearest first."""
    pivot = band[0]
    scaled: tl.tuple = ()
    entries: tl.tuple = ()
    for k in tl.static_range(M - 1, 0, -1):
        value = band[k]
        for j in tl.static_range(1, M - k):
            value -= scaled[j - 1] * above[k - 1][j]
        entry = value * above[k - 1][0]
        pivot -= entry * value
        scaled, entries = (value,) + scaled, (entry,) + entries
    return (1.0 / pivot,) + entries


@triton.jit
def column_below(
    factor: tl.tuple, lane: tl.tuple, t: tl.tensor, length: tl.tensor, M: tl.constexpr
) -> tl.tuple:
    """(1 / D[t], L[t+1, t], L[t+2, t], ...), with zeros past the end."""
    entries: tl.tuple = ()
    for k in tl.static_range(M):
        entries = entries + (load_if(t + k < length, factor, lane, t + k, k),)
    return entries


@triton.jit
def solve(
    factor: tl.tuple, rhs: tl.tuple, x: tl.tuple, lane: tl.tuple, length: tl.tensor, M: tl.constexpr
) -> None:
    """x = A^-1 rhs. The two may be the same memory."""
    near, t = repeat(zero(), M), first_frame()
    while t < length:
        value = load(rhs, lane, t, 0)
        for k in tl.static_range(M - 1, 0, -1):
            value -= load(factor, lane, t, k) * near[k - 1]
        store(x, lane, t, 0, value)
        near = push(value, near)
        t += 1
    tl.debug_barrier()
    near, t = repeat(zero(), M), length - 1
    while t >= 0:
        column = column_below(factor, lane, t, length, M)
        value = load(x, lane, t, 0) * column[0]
        for k in tl.static_range(M - 1, 0, -1):
            value -= column[k] * near[k - 1]
        store(x, lane, t, 0, value)
        near = push(value, near)
        t -= 1
    tl.debug_barrier()


@triton.jit
def invert(factor: tl.tuple, inverse: tl.tuple, lane: tl.tuple, length: tl.tensor, M: tl.constexpr) -> None:
    """Takahashi's recursion: `inverse[t, k]` becomes A^-1[t, t+k]."""
    below, t = repeat(repeat(zero(), M), M), length - 1
    while t >= 0:
        column = column_below(factor, lane, t, length, M)
        diagonal = column[0]
        beside: tl.tuple = ()
        for j in tl.static_range(1, M):
            value = zero()
            for k in tl.static_range(1, M):
                value -= column[k] * (below[k - 1][j - k] if k < j else below[j - 1][k - j])
            store(inverse, lane, t, j, value)
            diagonal -= column[j] * value
            beside = beside + (value,)
        store(inverse, lane, t, 0, diagonal)
        below = push((diagonal,) + beside, below)
        t -= 1
    tl.debug_barrier()
