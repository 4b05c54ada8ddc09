"""Symmetric banded matrices, with features in the lanes: `band[t, k]` is A[t, t-k].

The subroutines work in place on float64 vectors, and never read an entry with k > t.
"""

from typing import Any

import numpy as np
from numpy import ndarray

from ldmtorch._backend.numba.jit import kernel, subroutine
from ldmtorch._backend.numba.lanes import lane_task
from ldmtorch._backend.numba.simd import LANES, as_vectors, gather, scatter, splat, sqrt


@subroutine
def factorize(band: ndarray, length: int) -> None:
    """A = L D L' with unit L: `band[t, k]` becomes L[t, t-k], and `band[t, 0]` becomes 1 / D[t]."""
    for t in range(length):
        reach = min(band.shape[1] - 1, t)
        for k in range(reach - 1, 0, -1):
            value = band[t, k]
            for j in range(k + 1, reach + 1):
                value -= band[t, j] * band[t - k, j - k]
            band[t, k] = value
        pivot = band[t, 0]
        for k in range(reach, 0, -1):
            entry = band[t, k] * band[t - k, 0]
            pivot -= entry * band[t, k]
            band[t, k] = entry
        band[t, 0] = 1.0 / pivot


@subroutine
def solve(factor: ndarray, x: ndarray, length: int) -> None:
    """x becomes A^-1 x."""
    width = factor.shape[1] - 1
    for t in range(length):
        value = x[t]
        for k in range(min(width, t), 0, -1):
            value -= factor[t, k] * x[t - k]
        x[t] = value
    for t in range(length - 1, -1, -1):
        value = x[t] * factor[t, 0]
        for k in range(min(width, length - 1 - t), 0, -1):
            value -= factor[t + k, k] * x[t + k]
        x[t] = value


@subroutine
def invert(factor: ndarray, inverse: ndarray, length: int) -> None:
    """Takahashi's recursion: `inverse[t, k]` becomes A^-1[t, t+k]."""
    for t in range(length - 1, -1, -1):
        reach = min(factor.shape[1] - 1, length - 1 - t)
        for j in range(reach, -1, -1):
            value = factor[t, 0] if j == 0 else splat(0.0)
            for k in range(1, reach + 1):
                value -= factor[t + k, k] * inverse[t + min(k, j), abs(k - j)]
            inverse[t, j] = value


@subroutine
def _cholesky(source: ndarray, at: Any, length: int, factor: ndarray) -> None:
    """A = L L', for the task `at`: `factor[t, k]` becomes L[t, t-k]."""
    b, d, count = at
    for t in range(length):
        for k in range(factor.shape[1]):
            factor[t, k] = gather(source, (b, t, d, k), count) if k <= t else splat(0.0)
    factorize(factor, length)
    for t in range(length):
        factor[t, 0] = sqrt(1.0 / factor[t, 0])
        for k in range(1, min(factor.shape[1], t + 1)):
            factor[t, k] *= factor[t - k, 0]


@kernel
def cholesky(first: int, last: int, band: ndarray, lengths: ndarray, out: ndarray) -> None:
    factor = as_vectors(np.empty((out.shape[1], out.shape[3], LANES)))
    for task in range(first, last):
        b, d, count = lane_task(task, out.shape[2])
        _cholesky(band, (b, d, count), lengths[b], factor)
        for t in range(lengths[b]):
            for k in range(out.shape[3]):
                scatter(out, (b, t, d, k), count, factor[t, k])


@kernel
def cholesky_gradient(
    first: int, last: int, grad: ndarray, band: ndarray, lengths: ndarray, out: ndarray
) -> None:
    """The steps of L[t, t-k] = (A[t, t-k] - sum_j L[t, t-j] L[t-k, t-j]) / L[t-k, t-k] in reverse."""
    size = out.shape[3]
    factor = as_vectors(np.empty((out.shape[1], size, LANES)))
    owed = as_vectors(np.empty((out.shape[1], size, LANES)))
    for task in range(first, last):
        b, d, count = lane_task(task, out.shape[2])
        _cholesky(band, (b, d, count), lengths[b], factor)
        for t in range(lengths[b]):
            for k in range(size):
                owed[t, k] = gather(grad, (b, t, d, k), count)
        for t in range(lengths[b] - 1, -1, -1):
            for k in range(size):
                g = splat(0.0)
                if k <= t:
                    g = owed[t, k] / factor[t - k, 0] * (0.5 if k == 0 else 1.0)
                    owed[t - k, 0] -= g * factor[t, k]
                    for j in range(k + 1, min(size, t + 1)):
                        owed[t, j] -= g * factor[t - k, j - k]
                        owed[t - k, j - k] -= g * factor[t, j]
                scatter(out, (b, t, d, k), count, g)
