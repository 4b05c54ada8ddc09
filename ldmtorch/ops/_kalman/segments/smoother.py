"""The E-step for segments that each start afresh: the model and the tables are those of `filter`.

Going backwards, x[t-K] given the stacked state at t is Gaussian, with a regression and a variance that the
filter tabulated. Means are smoothed segment by segment. Covariances are linear in those of the later frame,
so their sum over all of a state's segments takes a single pass.

Layout: the segments of the state `present[k]` are `first[k]` up to `first[k + 1]`, longest first. Sums fill
the lower triangle only, over z = (x[t], x[t-1], ..., x[t-K], 1, [t = 1]) for t > 0 and (x[0], 1) for t = 0.
"""

import numpy as np

from ldmtorch._backend.numba.jit import kernel, subroutine
from ldmtorch.ops._kalman.segments.filter import (
    SegmentModel,
    add_product,
    collapse,
    coupled_step,
    independent_step,
    of_state,
)
from ldmtorch.ops._kalman.segments.tables import coupled_tables, independent_tables

Segments = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]  # present, first, starts, lengths


@subroutine
def _add_outer(z: np.ndarray, sums: np.ndarray) -> None:
    for p in range(len(sums)):
        value = z[p]
        for q in range(p + 1):
            sums[p, q] += value * z[q]


@kernel
def coupled_sums(
    low: int,
    high: int,
    models: SegmentModel,
    segments: Segments,
    y: np.ndarray,
    strains: np.ndarray,
    log_likelihood: np.ndarray,
    dynamics: np.ndarray,
    initial: np.ndarray,
    observed: np.ndarray,
) -> None:
    """`observed` [S, n + 2, D] gets the sums of y times x, of y, and of its square."""
    present, first, starts, lengths = segments
    M, n = models.taps.shape[1:]
    z, frame, work = np.zeros(n + M + 2), np.empty(y.shape[1] + 1), np.empty((2, n + y.shape[1]))
    for k in range(low, high):
        s, L = present[k], lengths[first[k]]
        model = of_state(models, s)
        gains, constants, filtered, back, spread, strains[k] = coupled_tables(model, L, L > 1)
        oldest, predicted, ending = np.empty((L, M)), np.empty((L, n)), np.zeros(L)
        for segment in range(first[k], first[k + 1]):
            start, length = starts[segment], lengths[segment]
            ending[length - 1] += 1.0
            for t in range(length):
                collapse(model, y[start + t], frame, work[1])
                square = coupled_step(model, gains[t], t, frame, z, work)
                log_likelihood[s] += constants[t] - 0.5 * square
                for p in range(M):
                    oldest[t, p] = z[p]
                for i in range(n):
                    predicted[t, i] = work[0, i]
            for t in range(length - 1, -1, -1):
                for i in range(n + 2):
                    value = z[i] if i < n else 1.0
                    for d in range(y.shape[1]):
                        observed[s, i, d] += y[start + t, d] * (value if i <= n else y[start + t, d])
                if t == 0:
                    z[n] = 1.0
                    _add_outer(z, initial[s])
                    break
                for i in range(n):
                    work[0, i] = oldest[t - 1, M - n + i]
                for p in range(M):
                    change = z[p] - (predicted[t, p] if p < n else oldest[t - 1, p - n])
                    for i in range(n):
                        work[0, i] += change * back[t, p, i]
                for i in range(n):
                    z[M + i] = work[0, i]
                z[n + M], z[n + M + 1] = 1.0, 1.0 if t == 1 else 0.0
                _add_outer(z, dynamics[s])
                for p in range(M):
                    z[p] = z[n + p]
        stacked, joint, running = np.zeros((M, M)), np.zeros((n + M, n + M)), 0.0
        for t in range(L - 1, -1, -1):
            running += ending[t]
            for p in range(M):
                for q in range(p + 1):
                    total = joint[n + p, n + q] + ending[t] * filtered[t, p, q]
                    stacked[p, q] = stacked[q, p] = total
            if t == 0:
                break
            cross, old = np.zeros((n, M)), np.zeros((n, n))
            add_product(back[t], stacked, cross)
            for i in range(n):
                for p in range(M):
                    value = joint[M + i, p] = cross[i, p]
                    for j in range(n):
                        old[i, j] += value * back[t, p, j]
                for j in range(i + 1):
                    joint[M + i, M + j] = old[i, j] + running * spread[t, i, j]
            for p in range(n + M):
                for q in range(p + 1):
                    if p < M:
                        joint[p, q] = stacked[p, q]
                    dynamics[s, p, q] += joint[p, q]
        for i in range(n):
            for j in range(i + 1):
                initial[s, i, j] += stacked[i, j]


@kernel
def independent_sums(
    low: int,
    high: int,
    models: SegmentModel,
    segments: Segments,
    y: np.ndarray,
    strains: np.ndarray,
    log_likelihood: np.ndarray,
    dynamics: np.ndarray,
    initial: np.ndarray,
    noise: np.ndarray,
) -> None:
    """Channels lie along the last axis of the sums. `noise` [S, n] gets that of (y - x)^2."""
    present, first, starts, lengths = segments
    n = y.shape[1]
    z, work = np.ones((5, n)), np.empty((2, n))
    state = z.reshape(5 * n)
    for k in range(low, high):
        s, L = present[k], lengths[first[k]]
        model = of_state(models, s)
        gains, constants, filtered, back, spread, strains[k] = independent_tables(model, L)
        means, predicted, ending = np.empty((L, 2, n)), np.empty((L, n)), np.zeros(L)
        for segment in range(first[k], first[k + 1]):
            start, length = starts[segment], lengths[segment]
            ending[length - 1] += 1.0
            for t in range(length):
                log_likelihood[s] += constants[t] - 0.5 * independent_step(
                    model, gains[t], t, y[start + t], state, work
                )
                for i in range(n):
                    means[t, 0, i], means[t, 1, i], predicted[t, i] = z[0, i], z[1, i], work[0, i]
            for t in range(length - 1, -1, -1):
                for i in range(n):
                    error = y[start + t, i] - z[0, i]
                    noise[s, i] += error * error
                if t == 0:
                    break
                for i in range(n):
                    change = back[t, 0, i] * (z[0, i] - predicted[t, i])
                    z[2, i] = means[t - 1, 1, i] + change + back[t, 1, i] * (z[1, i] - means[t - 1, 0, i])
                for p in range(5 if t == 1 else 4):
                    for q in range(p + 1):
                        for i in range(n):
                            dynamics[s, p, q, i] += z[p, i] * z[q, i]
                for p in range(2):
                    for i in range(n):
                        z[p, i] = z[p + 1, i]
            for i in range(n):
                initial[s, 0, 0, i] += z[0, i] * z[0, i]
                initial[s, 1, 0, i] += z[0, i]
                initial[s, 1, 1, i] += 1.0
        for i in range(n):
            c00 = c01 = c11 = running = 0.0
            for t in range(L - 1, -1, -1):
                running += ending[t]
                c00 += ending[t] * filtered[t, 0, i]
                c01 += ending[t] * filtered[t, 1, i]
                c11 += ending[t] * filtered[t, 2, i]
                noise[s, i] += c00
                if t == 0:
                    break
                b0, b1 = back[t, 0, i], back[t, 1, i]
                c02, c12 = b0 * c00 + b1 * c01, b0 * c01 + b1 * c11
                c22 = b0 * c02 + b1 * c12 + running * spread[t, 0, i]
                dynamics[s, 0, 0, i] += c00
                dynamics[s, 1, 0, i] += c01
                dynamics[s, 1, 1, i] += c11
                dynamics[s, 2, 0, i] += c02
                dynamics[s, 2, 1, i] += c12
                dynamics[s, 2, 2, i] += c22
                c00, c01, c11 = c11, c12, c22
            initial[s, 0, 0, i] += c00
