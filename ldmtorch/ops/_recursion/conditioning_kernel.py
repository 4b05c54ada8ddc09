"""The pass of `conditioning.py`, whose symbols these are, and its reverse. Features are in the lanes.

J moves up its diagonal by one place a frame, so entry (s, s + m) of what frame t adds ends up in the first
row of frame t-1-s, at m. `future[K + t]` holds that row, then the zero that pads p, and last h[0].
"""

from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray

from ldmtorch._backend.numba.jit import inline, kernel, subroutine
from ldmtorch._backend.numba.lanes import lane_task
from ldmtorch._backend.numba.simd import LANES, as_vectors, gather, load, scatter, splat, store, where


class Steps(NamedTuple):
    """A recursion's a `[B, T, D, K]`, c and q `[B, T, D]`, or their gradients."""

    a: ndarray
    c: ndarray
    q: ndarray


@inline
def _frame(prior: Steps, y: ndarray, mask: ndarray, at: Any, count: int, row: Any, terms: Any) -> Any:
    """Put a, u and a* into `terms`. Return (observed, c, q, y, g, w), where u = w a + g p."""
    b, t, d = at
    observed, q = load(mask, at, count), load(prior.q, at, count)
    inverse = 1.0 / where(observed, q, 1.0 + q * row[0])
    g, w = where(observed, 0.0, inverse), where(observed, inverse, inverse * row[0])
    for k in range(len(terms)):
        a, p = gather(prior.a, (b, t, d, k), count), row[k + 1]
        terms[k, 0], terms[k, 1], terms[k, 2] = a, w * a + g * p, g * (a - q * p)
    return observed, load(prior.c, at, count), q, where(observed, load(y, at, count), 0.0), g, w


@subroutine
def _look_ahead(
    prior: Steps, y: ndarray, mask: ndarray, task: int, length: int, future: Any, terms: Any, out: Steps
) -> None:
    """Fill in `future`, and write the conditioned recursion to `out`."""
    (b, d, count), order = lane_task(task, out.c.shape[2]), len(terms)
    for t in range(order + length):
        for m in range(order + 2):
            future[t, m] = splat(0.0)
    for t in range(length - 1, -1, -1):
        row, at = future[order + t], (b, t, d)
        _, c, q, seen, g, _ = _frame(prior, y, mask, at, count, row, terms)
        h = row[order + 1]
        store(out.c, at, count, g * (c + q * h) + seen)
        store(out.q, at, count, g * q)
        for s in range(order):
            earlier, a, u, pulled, p = order + t - 1 - s, terms[s, 0], terms[s, 1], terms[s, 2], row[s + 1]
            scatter(out.a, (b, t, d, s), count, pulled)
            future[earlier, order + 1] += pulled * h + u * (seen - c) - p * seen
            for m in range(order - s):
                future[earlier, m] += a * terms[s + m, 1] + p * terms[s + m, 2]


@kernel
def condition(
    first: int, last: int, prior: Steps, y: ndarray, mask: ndarray, lengths: ndarray, out: Steps
) -> None:
    _, frames, features, order = out.a.shape
    future = as_vectors(np.empty((order + frames, order + 2, LANES)))
    terms = as_vectors(np.empty((order, 3, LANES)))
    for task in range(first, last):
        _look_ahead(prior, y, mask, task, lengths[lane_task(task, features)[0]], future, terms, out)


@kernel
def condition_gradient(
    first: int, last: int, prior: Steps, y: ndarray, mask: ndarray, lengths: ndarray, grad: Steps, out: Steps,
    grad_y: ndarray,
) -> None:  # fmt: skip
    """The same steps in reverse. Each row of `future`, once it has been read, makes way for its gradient."""
    _, frames, features, order = out.a.shape
    future = as_vectors(np.empty((order + frames, order + 2, LANES)))
    terms = as_vectors(np.empty((order, 3, LANES)))
    zero = splat(0.0)
    for task in range(first, last):
        b, d, count = lane_task(task, features)
        _look_ahead(prior, y, mask, task, lengths[b], future, terms, out)
        for t in range(order):
            for m in range(order + 2):
                future[t, m] = zero
        for t in range(lengths[b]):
            row, at = future[order + t], (b, t, d)
            observed, c, q, seen, g, w = _frame(prior, y, mask, at, count, row, terms)
            j, h = row[0], row[order + 1]
            of_bias, of_noise = load(grad.c, at, count), load(grad.q, at, count)
            of_c, of_y, of_h = g * of_bias, of_bias, g * q * of_bias
            of_q = g * g * (of_bias * (h - j * c) + of_noise)
            of_j = -g * g * q * (of_bias * (c + q * h) + of_noise * q)
            # Entry k reads p[s] for s <= k, so that going down leaves those not yet overwritten.
            for k in range(order - 1, -1, -1):
                earlier, u, pulled = order + t - 1 - k, terms[k, 1], terms[k, 2]
                passed = future[earlier, order + 1]
                of_a, of_p, of_u = zero, -passed * seen, passed * (seen - c)
                of_pulled = gather(grad.a, (b, t, d, k), count) + passed * h
                for m in range(order - k):
                    of_a += future[earlier, m] * terms[k + m, 1]
                    of_p += future[earlier, m] * terms[k + m, 2]
                for s in range(k + 1):
                    of_u += future[order + t - 1 - s, k - s] * terms[s, 0]
                    of_pulled += future[order + t - 1 - s, k - s] * row[s + 1]
                direct, through = w * of_u + g * of_pulled, g * (of_u - q * of_pulled)
                scatter(out.a, (b, t, d, k), count, of_a + direct)
                of_c, of_y, of_h = of_c - passed * u, of_y + passed * (u - row[k + 1]), of_h + passed * pulled
                of_q, of_j = of_q - u * direct, of_j + through * pulled
                row[k + 1] = of_p + through
            row[0], row[order + 1] = of_j, of_h
            store(out.c, at, count, of_c)
            store(out.q, at, count, of_q)
            store(grad_y, at, count, where(observed, of_y, 0.0))
