"""The noiseless critically damped recursion and its gradient, with features in the lanes."""

from typing import Any

import numpy as np
from numpy import ndarray

from ldmtorch._backend.numba.jit import inline, kernel, subroutine
from ldmtorch._backend.numba.lanes import lane_task
from ldmtorch._backend.numba.simd import LANES, as_vectors, load, splat, store


@inline
def damped(phi: Any, target: Any) -> Any:
    """The kernels' form of `damped_transition`: (a1, a2, c)."""
    return 2.0 * phi, -phi * phi, (1.0 - phi) * (1.0 - phi) * target


@inline
def damped_gradient(phi: Any, target: Any, of_a1: Any, of_a2: Any, of_c: Any) -> Any:
    """The gradients of phi and the target."""
    return 2.0 * (of_a1 - phi * of_a2 - (1.0 - phi) * target * of_c), (1.0 - phi) * (1.0 - phi) * of_c


@subroutine
def _follow(
    phi: ndarray, target: ndarray, initial: ndarray, b: int, d: int, count: int, length: int, x: ndarray
) -> None:
    """Frame t goes to `x[t + 2]`, after the initial state."""
    x1, x2 = load(initial, (b, 0, d), count), load(initial, (b, 1, d), count)
    x[0], x[1] = x2, x1
    for t in range(length):
        a1, a2, drive = damped(load(phi, (b, t, d), count), load(target, (b, t, d), count))
        x1, x2 = a1 * x1 + (a2 * x2 + drive), x1
        x[t + 2] = x1


@kernel
def damped_recursion(
    first: int, last: int, phi: ndarray, target: ndarray, initial: ndarray, lengths: ndarray, out: ndarray
) -> None:
    x = as_vectors(np.empty((out.shape[1] + 2, LANES)))
    for task in range(first, last):
        b, d, count = lane_task(task, out.shape[2])
        _follow(phi, target, initial, b, d, count, lengths[b], x)
        for t in range(lengths[b]):
            store(out, (b, t, d), count, x[t + 2])


@kernel
def damped_recursion_gradient(
    first: int, last: int, grad: ndarray, phi: ndarray, target: ndarray, initial: ndarray, lengths: ndarray,
    grad_phi: ndarray, grad_target: ndarray, grad_initial: ndarray,
) -> None:  # fmt: skip
    x = as_vectors(np.empty((grad_phi.shape[1] + 2, LANES)))
    for task in range(first, last):
        b, d, count = lane_task(task, grad_phi.shape[2])
        _follow(phi, target, initial, b, d, count, lengths[b], x)
        g1 = g2 = splat(0.0)
        for t in range(lengths[b] - 1, -1, -1):
            at = (b, t, d)
            g, pole = load(grad, at, count) + g1, load(phi, at, count)
            of_phi, of_target = damped_gradient(pole, load(target, at, count), g * x[t + 1], g * x[t], g)
            store(grad_phi, at, count, of_phi)
            store(grad_target, at, count, of_target)
            g1, g2 = 2.0 * pole * g + g2, -pole * pole * g
        store(grad_initial, (b, 0, d), count, g1)
        store(grad_initial, (b, 1, d), count, g2)
