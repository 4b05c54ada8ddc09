"""The first row of J in `conditioning.py`, whose symbols these are. One sequence is a task.

J moves up its diagonal by one place a frame, so entry (s, s + m) of what frame t adds ends up in
`row[t-1-s, m]`. Arrays are [B, T, D, K] or [B, T, D], in float64. Padding has zero coefficients.
"""

import numpy as np
from numpy import ndarray

from ldmtorch._backend.numba.jit import inline, kernel


@inline
def _terms(
    a: ndarray, q: float, observed: bool, row: ndarray, p: ndarray, u: ndarray, pulled: ndarray
) -> float:
    """Fill in one frame's p, u and a*, and return its g."""
    g = 0.0 if observed else 1.0 / (1.0 + q * row[0])
    for k in range(len(a)):
        p[k] = row[k + 1] if k + 1 < len(a) else 0.0
        u[k] = a[k] / q if observed else g * (row[0] * a[k] + p[k])
        pulled[k] = g * (a[k] - q * p[k])
    return g


@kernel
def future_precision(first: int, last: int, a: ndarray, q: ndarray, mask: ndarray, row: ndarray) -> None:
    """`row` starts at zero."""
    _, frames, features, order = a.shape
    p, u, pulled = np.empty(order), np.empty(order), np.empty(order)
    for b in range(first, last):
        for t in range(frames - 1, 0, -1):
            for d in range(features):
                _terms(a[b, t, d], q[b, t, d], mask[b, t, d], row[b, t, d], p, u, pulled)
                for s in range(min(order, t)):
                    tap, pull = a[b, t, d, s], p[s]
                    for m in range(order - s):
                        row[b, t - 1 - s, d, m] += tap * u[s + m] + pull * pulled[s + m]


@kernel
def future_precision_gradient(
    first: int, last: int, a: ndarray, q: ndarray, mask: ndarray, row: ndarray, owed: ndarray,
    grad_a: ndarray, grad_q: ndarray,
) -> None:  # fmt: skip
    """The same steps in reverse. `owed` starts as the gradient of `row`, and gains that of its later uses."""
    _, frames, features, order = a.shape
    p, u, pulled = np.empty(order), np.empty(order), np.empty(order)
    of_p, of_u, of_pulled = np.empty(order), np.empty(order), np.empty(order)
    for b in range(first, last):
        for t in range(1, frames):
            for d in range(features):
                variance, j = q[b, t, d], row[b, t, d, 0]
                g = _terms(a[b, t, d], variance, mask[b, t, d], row[b, t, d], p, u, pulled)
                for k in range(order):
                    of_p[k] = of_u[k] = of_pulled[k] = 0.0
                for s in range(min(order, t)):
                    for m in range(order - s):
                        weight = owed[b, t - 1 - s, d, m]
                        grad_a[b, t, d, s] += weight * u[s + m]
                        of_p[s] += weight * pulled[s + m]
                        of_u[s + m] += weight * a[b, t, d, s]
                        of_pulled[s + m] += weight * p[s]
                for k in range(order):
                    if mask[b, t, d]:
                        grad_a[b, t, d, k] += of_u[k] / variance
                        grad_q[b, t, d] -= of_u[k] * u[k] / variance
                        continue
                    # a* = a - q u, so that everything else goes through u.
                    through = of_u[k] - variance * of_pulled[k]
                    grad_a[b, t, d, k] += g * (j * of_u[k] + of_pulled[k])
                    grad_q[b, t, d] -= g * u[k] * (j * of_u[k] + of_pulled[k])
                    owed[b, t, d, 0] += g * through * pulled[k]
                    if k + 1 < order:
                        owed[b, t, d, k + 1] += of_p[k] + g * through
