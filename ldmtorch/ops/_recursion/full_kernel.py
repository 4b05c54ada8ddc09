"""The kernels of `kernel.py` for matrix coefficients, one sequence per task."""

import numpy as np
from numpy import ndarray

from ldmtorch._backend.numba.jit import kernel, subroutine


@subroutine
def _recur(a: ndarray, x: ndarray, initial: ndarray, length: int, y: ndarray) -> None:
    """y[t] = x[t] + sum_k a[t, :, :, k] @ y[t-1-k], for one sequence. `a` may have one frame for all."""
    size, order = a.shape[2:]
    for k in range(order):
        for i in range(size):
            y[order - 1 - k, i] = initial[k, i]
    for t in range(length):
        row = t if a.shape[0] > 1 else 0
        for i in range(size):
            value = np.float64(x[t, i])
            for k in range(order):
                for j in range(size):
                    value += a[row, i, j, k] * y[order + t - 1 - k, j]
            y[order + t, i] = value


@kernel
def recursion(
    first: int, last: int, a: ndarray, x: ndarray, initial: ndarray, lengths: ndarray, out: ndarray
) -> None:
    size, order = a.shape[3:]
    y = np.empty((order + out.shape[1], size))
    for b in range(first, last):
        _recur(a[b if a.shape[0] > 1 else 0], x[b], initial[b], lengths[b], y)
        for t in range(lengths[b]):
            for i in range(size):
                out[b, t, i] = y[order + t, i]


@kernel
def recursion_gradient(
    first: int, last: int, grad: ndarray, a: ndarray, x: ndarray, initial: ndarray, lengths: ndarray,
    grad_a: ndarray, grad_x: ndarray, grad_initial: ndarray,
) -> None:  # fmt: skip
    size, order = a.shape[3:]
    y = np.empty((order + x.shape[1], size))
    for b in range(first, last):
        own = a[b if a.shape[0] > 1 else 0]
        _recur(own, x[b], initial[b], lengths[b], y)
        owed = np.zeros((order + lengths[b], size))
        for t in range(lengths[b] - 1, -1, -1):
            row = t if own.shape[0] > 1 else 0
            for i in range(size):
                g = grad[b, t, i] + owed[order + t, i]
                grad_x[b, t, i] = g
                for k in range(order):
                    for j in range(size):
                        grad_a[b, t, i, j, k] = g * y[order + t - 1 - k, j]
                        owed[order + t - 1 - k, j] += own[row, i, j, k] * g
        for k in range(order):
            for i in range(size):
                grad_initial[b, k, i] = owed[order - 1 - k, i]


@subroutine
def _covary(a: ndarray, q: ndarray, initial: ndarray, length: int, c: ndarray) -> None:
    """c[t, j] = Cov(y[t], y[t-j]) = sum_k a[t, :, :, k] @ Cov(y[t-1-k], y[t-j]), plus q[t] if j = 0.

    `c` starts at zero.
    """
    size, order = a.shape[2:]
    for k in range(order):
        for i in range(size):
            c[order - 1 - k, 0, i, i] = initial[k, i]
    for t in range(length):
        own = a[t if a.shape[0] > 1 else 0]
        for j in range(order, -1, -1):
            value = c[order + t, j]
            for k in range(order):
                known = c[order + t - min(k + 1, j), abs(k + 1 - j)]
                for i in range(size):
                    for m in range(size):
                        for n in range(size):
                            value[i, n] += own[i, m, k] * (known[m, n] if k < j else known[n, m])
        value = c[order + t, 0]
        for i in range(size):
            for n in range(i + 1):  # Left alone, the asymmetry that rounding leaves can grow.
                value[i, n] = value[n, i] = 0.5 * (value[i, n] + value[n, i] + q[t, i, n] + q[t, n, i])


@kernel
def covariance(
    first: int, last: int, a: ndarray, q: ndarray, initial: ndarray, lengths: ndarray, out: ndarray
) -> None:
    size, order = a.shape[3:]
    for b in range(first, last):
        c = np.zeros((order + lengths[b], order + 1, size, size))
        _covary(a[b if a.shape[0] > 1 else 0], q[b], initial[b], lengths[b], c)
        for t in range(lengths[b]):
            for i in range(size):
                for n in range(size):
                    for j in range(order + 1):
                        out[b, t, i, n, j] = c[order + t, j, i, n]


@kernel
def covariance_gradient(
    first: int, last: int, grad: ndarray, a: ndarray, q: ndarray, initial: ndarray, lengths: ndarray,
    grad_a: ndarray, grad_q: ndarray, grad_initial: ndarray,
) -> None:  # fmt: skip
    """The steps of `_covary` in reverse; `owed` is the gradient of `c`."""
    size, order = a.shape[3:]
    for b in range(first, last):
        c = np.zeros((order + lengths[b], order + 1, size, size))
        owed = np.zeros((order + lengths[b], order + 1, size, size))
        _covary(a[b if a.shape[0] > 1 else 0], q[b], initial[b], lengths[b], c)
        for t in range(lengths[b] - 1, -1, -1):
            own, of_a = a[b if a.shape[0] > 1 else 0, t if a.shape[1] > 1 else 0], grad_a[b, t]
            for i in range(size):
                for n in range(size):
                    for j in range(order + 1):
                        owed[order + t, j, i, n] += grad[b, t, i, n, j]
            g = owed[order + t, 0]
            for i in range(size):
                for n in range(i + 1):
                    g[i, n] = g[n, i] = grad_q[b, t, i, n] = grad_q[b, t, n, i] = 0.5 * (g[i, n] + g[n, i])
            for j in range(order + 1):
                g = owed[order + t, j]
                for k in range(order):
                    row, lag = order + t - min(k + 1, j), abs(k + 1 - j)
                    for i in range(size):
                        for m in range(size):
                            total = 0.0 if j == 0 else of_a[i, m, k]
                            for n in range(size):
                                at = (row, lag, m, n) if k < j else (row, lag, n, m)
                                total += g[i, n] * c[at]
                                owed[at] += own[i, m, k] * g[i, n]
                            of_a[i, m, k] = total
        for k in range(order):
            for i in range(size):
                grad_initial[b, k, i] = owed[order - 1 - k, 0, i, i]
