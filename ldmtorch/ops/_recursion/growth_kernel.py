"""The kernels of the growth limit, one sequence per task. `growth.py` states the rule.

A state is `[B, rows, n]`. Row 0 is each channel's age, and row 1 its floor. The other rows hold the
covariance P of the last K values, most recent first:

- Independent channels keep P = L D L', with D[i] in row `2 + i K + i` and L[i, j] in row `2 + i K + j`. With
  three poles near 1, P itself would lose every digit within a few thousand frames.
- Coupled channels keep P as it is, `[K n, K n]`.
"""

from typing import Any

import numpy as np
from numpy import ndarray

from ldmtorch._backend.numba.jit import inline, kernel
from ldmtorch._backend.numba.simd import LANES, as_vectors, exceeds, gather, load, splat, store, total, where

LIMIT = 1e12  # four thousand times the energy of a double pole at 0.999
QUIET = 1e4
SLACK = 16.0  # On its way from QUIET to LIMIT, an exponential reaches about 19 times its floor.


@inline
def _judge(energy: Any, age: Any, floor: Any) -> tuple[Any, Any, Any]:
    """1 in the lanes whose coefficients go, and the new age and floor. A NaN is left to show."""
    older = age + 1.0
    cube = older * older * older
    level = energy / (cube * cube * cube)
    dropped = where(exceeds(splat(LIMIT), energy), 0.0, exceeds(level, SLACK * floor))
    lowest = where(age, where(exceeds(level, floor), floor, level), level)
    is_loud = where(dropped, 0.0, exceeds(energy, QUIET))
    return dropped, where(is_loud, older, 0.0), where(is_loud, lowest, 0.0)


@inline
def _advance(s: ndarray, g: int, f: ndarray, k: ndarray, order: int) -> None:
    """Put the new value `f' w + noise` at the head of L D L', where w has the variances D (Bierman)."""
    last = order - 1
    alpha = 1.0 + f[last] * f[last] * s[g, 2 + last * order + last]
    inverse = 1.0 / alpha if order > 2 else alpha
    for j in range(last - 1, -1, -1):
        variance = s[g, 2 + j * order + j]
        k[j] = f[j] * variance
        for i in range(j + 1, last):
            entry = s[g, 2 + i * order + j]
            s[g, 2 + (i + 1) * order + j + 1] = entry - f[j] * inverse * k[i]
            k[i] += k[j] * entry
        variance *= alpha
        alpha += f[j] * k[j]
        inverse = 1.0 / alpha
        s[g, 2 + (j + 1) * order + j + 1] = variance * inverse
    s[g, 2] = alpha
    for i in range(last):
        s[g, 2 + (i + 1) * order] = k[i] * inverse


@inline
def _mark(dropped: ndarray, at: Any, count: int, drop: Any, flags: ndarray) -> None:
    if total(drop, count) > 0:
        store(flags, (0,), LANES, drop)
        for lane in range(count):
            dropped[at[0], at[1], at[2] + lane] = flags[lane] > 0


@kernel
def independent(
    first: int, last: int, taps: ndarray, lengths: ndarray, state: ndarray, dropped: ndarray
) -> None:
    """`taps` is [B, T, n, K]."""
    rows, (n, order) = state.shape[1], taps.shape[2:]
    groups = (n + LANES - 1) // LANES
    s = as_vectors(np.empty((groups, rows, LANES)))
    f, k, flags = as_vectors(np.empty((order, LANES))), as_vectors(np.empty((order, LANES))), np.empty(LANES)
    for b in range(first, last):
        for g in range(groups):
            for row in range(rows):
                s[g, row] = load(state, (b, row, g * LANES), min(LANES, n - g * LANES))
        for t in range(lengths[b]):
            for g in range(groups):
                d, count, energy = g * LANES, min(LANES, n - g * LANES), splat(1.0)
                for j in range(order - 1, -1, -1):
                    k[j] = value = gather(taps, (b, t, d, j), count)
                    for i in range(j + 1, order):
                        value += k[i] * s[g, 2 + i * order + j]
                    f[j], energy = value, energy + value * value * s[g, 2 + j * order + j]
                if total(exceeds(energy, QUIET), count) > 0:
                    drop, s[g, 0], s[g, 1] = _judge(energy, s[g, 0], s[g, 1])
                    _mark(dropped, (b, t, d), count, drop, flags)
                    for j in range(order):
                        f[j] = where(drop, 0.0, f[j])
                else:
                    s[g, 0] = s[g, 1] = splat(0.0)
                _advance(s, g, f, k, order)
        for g in range(groups):
            for row in range(rows):
                store(state, (b, row, g * LANES), min(LANES, n - g * LANES), s[g, row])


@kernel
def damped(first: int, last: int, poles: ndarray, lengths: ndarray, state: ndarray, dropped: ndarray) -> None:
    """`independent` for double poles [B, T, n], with the state in registers."""
    n, flags = poles.shape[2], np.empty(LANES)
    for b in range(first, last):
        for d in range(0, n, LANES):
            count = min(LANES, n - d)
            age, floor = load(state, (b, 0, d), count), load(state, (b, 1, d), count)
            newer, slope = load(state, (b, 2, d), count), load(state, (b, 4, d), count)
            older = load(state, (b, 5, d), count)
            for t in range(lengths[b]):
                pole = load(poles, (b, t, d), count)
                square = pole * pole
                f, alpha = 2.0 * pole - square * slope, 1.0 + square * square * older
                energy = alpha + f * f * newer
                if total(exceeds(energy, QUIET), count) > 0:
                    drop, age, floor = _judge(energy, age, floor)
                    _mark(dropped, (b, t, d), count, drop, flags)
                    f, alpha, energy = where(drop, 0.0, f), where(drop, 1.0, alpha), where(drop, 1.0, energy)
                else:
                    age = floor = splat(0.0)
                share = newer / energy
                newer, slope, older = energy, f * share, alpha * share
            store(state, (b, 0, d), count, age)
            store(state, (b, 1, d), count, floor)
            store(state, (b, 2, d), count, newer)
            store(state, (b, 4, d), count, slope)
            store(state, (b, 5, d), count, older)


@kernel
def coupled(first: int, last: int, taps: ndarray, lengths: ndarray, state: ndarray, dropped: ndarray) -> None:
    """`taps` is [B, T, n, n, K]. The newest block of P is A P A' + I."""
    n, order = taps.shape[3:]
    size = order * n
    A, AP = np.empty((n, size)), np.empty((n, size))
    for b in range(first, last):
        P = state[b, 2:].reshape(size, size)
        for t in range(lengths[b]):
            own = taps[b if taps.shape[0] > 1 else 0, t if taps.shape[1] > 1 else 0]
            for i in range(n):
                for p in range(size):
                    A[i, p], AP[i, p] = own[i, p % n, p // n], 0.0
                for p in range(size):
                    tap = A[i, p]
                    for q in range(size):
                        AP[i, q] += tap * P[p, q]
                energy = 1.0
                for p in range(size):
                    energy += AP[i, p] * A[i, p]
                drop, age, floor = _judge(splat(abs(energy)), splat(state[b, 0, i]), splat(state[b, 1, i]))
                state[b, 0, i], state[b, 1, i] = total(age, 1), total(floor, 1)
                if total(drop, 1) > 0:
                    dropped[b, t, i] = True
                    for p in range(size):
                        A[i, p] = AP[i, p] = 0.0
            for p in range(size - 1, n - 1, -1):
                for q in range(n, size):
                    P[p, q] = P[p - n, q - n]
            for i in range(n):
                for p in range(n, size):
                    P[i, p] = P[p, i] = AP[i, p - n]
                for j in range(i + 1):
                    entry = 1.0 if i == j else 0.0
                    for p in range(size):
                        entry += AP[i, p] * A[j, p]
                    P[i, j] = P[j, i] = entry
