"""Kernels of linear recursions and of their covariances.

Histories are kept in float64 and shifted by the order K, so that `y[K + t]` is frame t and the rows before it
are the initial state.
"""

from typing import Any

import numpy as np
from numpy import ndarray

from ldmtorch._backend.numba.jit import inline, kernel, subroutine
from ldmtorch._backend.numba.lanes import lane_task
from ldmtorch._backend.numba.simd import (
    LANES,
    as_vectors,
    gather,
    load,
    load_pairs,
    scatter,
    splat,
    store,
    store_pairs,
)
from ldmtorch.ops._shortcuts import whole_vector

SLAB = 8  # The vectors of features in one task of the recursion, which reads each frame's in a row.


def slabs(features: int) -> int:
    """The tasks of the recursion in one sequence."""
    return -(-features // (SLAB * LANES))


def slab_work(lengths: ndarray, features: int, nanoseconds_per_vector: int) -> ndarray:
    """The cost of each task of the recursion, for `run_parallel`."""
    vectors = -(-features // LANES)
    return np.repeat(lengths * (nanoseconds_per_vector * min(vectors, SLAB)), slabs(features))


@inline
def _slab_task(task: int, features: int) -> tuple[int, int, int]:
    """The task's sequence, its first vector of features and its number of vectors."""
    vectors = (features + LANES - 1) // LANES
    tasks = max((vectors + SLAB - 1) // SLAB, 1)
    start = task % tasks * SLAB
    return task // tasks, start, min(SLAB, vectors - start)


@subroutine
def _recur(a: ndarray, x: ndarray, initial: ndarray, task: int, length: int, y: ndarray, out: Any) -> None:
    """y[t] = x[t] + sum_k a[t, k] y[t-1-k], for each vector of the task, and into `out` unless it is None."""
    features, order = a.shape[2:]
    b, start, vectors = _slab_task(task, features)
    for g in range(vectors):
        d, count = whole_vector(start + g, features)
        for k in range(order):
            y[order - 1 - k, g] = load(initial, (b, k, d), count)
    for t in range(length):
        for g in range(vectors):
            d, count = whole_vector(start + g, features)
            value = load(x, (b, t, d), count)
            if order == 2 and count == LANES:
                a1, a2 = load_pairs(a, (b, t, d, 0))
                value = value + a2 * y[t, g] + a1 * y[t + 1, g]
            else:
                for k in range(order - 1, -1, -1):
                    value += gather(a, (b, t, d, k), count) * y[order + t - 1 - k, g]
            y[order + t, g] = value
            if out is not None:
                store(out, (b, t, d), count, value)


@kernel
def recursion(
    first: int, last: int, a: ndarray, x: ndarray, initial: ndarray, lengths: ndarray, out: ndarray
) -> None:
    features, order = a.shape[2:]
    y = as_vectors(np.empty((order + out.shape[1], _slab_task(0, features)[2], LANES)))
    for task in range(first, last):
        _recur(a, x, initial, task, lengths[_slab_task(task, features)[0]], y, out)


@kernel
def recursion_gradient(
    first: int, last: int, grad: ndarray, a: ndarray, x: ndarray, initial: ndarray, lengths: ndarray,
    grad_a: ndarray, grad_x: ndarray, grad_initial: ndarray,
) -> None:  # fmt: skip
    """The adjoint z[t] = grad[t] + sum_k a[t+1+k, k] z[t+1+k] is the gradient of x[t]."""
    features, order = a.shape[2:]
    y = as_vectors(np.empty((order + grad_x.shape[1], _slab_task(0, features)[2], LANES)))
    owed = as_vectors(np.empty((SLAB, order + 1, LANES)))  # What later frames add to z[t], z[t-1], ...
    for task in range(first, last):
        b, start, vectors = _slab_task(task, features)
        _recur(a, x, initial, task, lengths[b], y, None)
        for g in range(vectors):
            for k in range(order + 1):
                owed[g, k] = splat(0.0)
        for t in range(lengths[b] - 1, -1, -1):
            for g in range(vectors):
                d, count = whole_vector(start + g, features)
                z = load(grad, (b, t, d), count) + owed[g, 0]
                store(grad_x, (b, t, d), count, z)
                if order == 2 and count == LANES:
                    a1, a2 = load_pairs(a, (b, t, d, 0))
                    store_pairs(grad_a, (b, t, d, 0), z * y[t + 1, g], z * y[t, g])
                    owed[g, 0], owed[g, 1] = owed[g, 1] + a1 * z, a2 * z
                    continue
                for k in range(order):
                    scatter(grad_a, (b, t, d, k), count, z * y[order + t - 1 - k, g])
                    owed[g, k] = owed[g, k + 1] + gather(a, (b, t, d, k), count) * z
        for g in range(vectors):
            d, count = whole_vector(start + g, features)
            for k in range(order):
                store(grad_initial, (b, k, d), count, owed[g, k])


@subroutine
def _covary(
    a: ndarray, q: ndarray, initial: ndarray, b: int, d: int, count: int, length: int, c: ndarray
) -> None:
    """c[t, j] = Cov(y[t], y[t-j]) for j <= K, when x[t] has variance q[t].

    c[t, j] = sum_k a[t, k] Cov(y[t-1-k], y[t-j]), plus q[t] if j = 0.
    """
    order = a.shape[3]
    for k in range(order):
        c[order - 1 - k, 0] = load(initial, (b, k, d), count)
        for j in range(order):
            c[order - 1 - k, j + 1] = splat(0.0)
    for t in range(length):
        for j in range(order, -1, -1):
            value = load(q, (b, t, d), count) if j == 0 else splat(0.0)
            for k in range(order):
                value += gather(a, (b, t, d, k), count) * c[order + t - min(k + 1, j), abs(k + 1 - j)]
            c[order + t, j] = value


@kernel
def covariance(
    first: int, last: int, a: ndarray, q: ndarray, initial: ndarray, lengths: ndarray, out: ndarray
) -> None:
    order = a.shape[3]
    c = as_vectors(np.empty((order + out.shape[1], order + 1, LANES)))
    for task in range(first, last):
        b, d, count = lane_task(task, out.shape[2])
        _covary(a, q, initial, b, d, count, lengths[b], c)
        for t in range(lengths[b]):
            for j in range(order + 1):
                scatter(out, (b, t, d, j), count, c[order + t, j])


@kernel
def covariance_gradient(
    first: int, last: int, grad: ndarray, a: ndarray, q: ndarray, initial: ndarray, lengths: ndarray,
    grad_a: ndarray, grad_q: ndarray, grad_initial: ndarray,
) -> None:  # fmt: skip
    """The steps of `_covary` in reverse; `owed` is the gradient of `c` through later steps."""
    order = a.shape[3]
    c = as_vectors(np.empty((order + grad_q.shape[1], order + 1, LANES)))
    sums = as_vectors(np.empty((order, LANES)))
    for task in range(first, last):
        b, d, count = lane_task(task, grad_q.shape[2])
        _covary(a, q, initial, b, d, count, lengths[b], c)
        owed = as_vectors(np.zeros((order + lengths[b], order + 1, LANES)))
        for t in range(lengths[b] - 1, -1, -1):
            for k in range(order):
                sums[k] = splat(0.0)
            for j in range(order + 1):
                g = gather(grad, (b, t, d, j), count) + owed[order + t, j]
                if j == 0:
                    store(grad_q, (b, t, d), count, g)
                for k in range(order):
                    row, lag = order + t - min(k + 1, j), abs(k + 1 - j)
                    sums[k] += g * c[row, lag]
                    owed[row, lag] += g * gather(a, (b, t, d, k), count)
            for k in range(order):
                scatter(grad_a, (b, t, d, k), count, sums[k])
        for k in range(order):
            store(grad_initial, (b, k, d), count, owed[order - 1 - k, 0])
