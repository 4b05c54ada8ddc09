"""A causal limit on the growth of a time-varying linear recursion.

Filters that are each stable can still diverge when they take turns. Driven by unit noise, the recursion
x[t] = A[t] (x[t-1], ..., x[t-K]) + noise has a state covariance P[t] whose newest block is

    A[t] P[t-1] A[t]' + I.

Its diagonal is the energy of all the impulse responses that reach frame t. Dropping A[t] on each frame where
that would pass `LIMIT` keeps P bounded, which makes the recursion exponentially stable.

Layout: P is [K, K, n] for independent channels, and [K n, K n] for coupled ones, most recent first.
"""

import numpy as np
import torch
from torch import Tensor

from ldmtorch._backend.dispatch import define_op
from ldmtorch._backend.jit import as_array, as_lengths, kernel, run_parallel
from ldmtorch.ops._kalman.damped import damped_transition
from ldmtorch.ops._recursion.linear import recursion_covariance

LIMIT = 1e12  # four thousand times the gain of a double pole at 0.999


@kernel
def _independent(
    first: int, last: int, taps: np.ndarray, lengths: np.ndarray, state: np.ndarray, keep: np.ndarray
) -> None:
    """`taps` is [B, T, n, K], or [B, T, n, 1] for a double pole when the state is of order 2."""
    K, n = state.shape[2:]
    A, AP, energy = np.empty((K, n)), np.empty((K, n)), np.empty(n)
    for b in range(first, last):
        P = state[b]
        for t in range(lengths[b]):
            if taps.shape[3] < K:
                poles = taps[b, t].reshape(n)
                for i in range(n):
                    pole = np.float64(poles[i])
                    A[0, i], A[1, i] = 2.0 * pole, -pole * pole
            else:
                for k in range(K):
                    for i in range(n):
                        A[k, i] = taps[b, t, i, k]
            for i in range(n):
                energy[i] = 0.0
            for k in range(K):
                for i in range(n):
                    AP[k, i] = 0.0
                for j in range(K):
                    for i in range(n):
                        AP[k, i] += A[j, i] * P[j, k, i]
                for i in range(n):
                    energy[i] += AP[k, i] * A[k, i]
            for k in range(K - 1, 0, -1):
                for j in range(K - 1, 0, -1):
                    for i in range(n):
                        P[k, j, i] = P[k - 1, j - 1, i]
            for k in range(1, K):
                for i in range(n):
                    P[0, k, i] = P[k, 0, i] = 0.0 if abs(energy[i]) > LIMIT else AP[k - 1, i]
            for i in range(n):
                dropped = abs(energy[i]) > LIMIT
                keep[b, t, i] = not dropped
                P[0, 0, i] = 1.0 if dropped else 1.0 + energy[i]


@kernel
def _coupled(
    first: int, last: int, taps: np.ndarray, lengths: np.ndarray, state: np.ndarray, keep: np.ndarray
) -> None:
    n, K = taps.shape[3:]
    M = K * n
    A, AP = np.empty((n, M)), np.empty((n, M))
    for b in range(first, last):
        P = state[b]
        for t in range(lengths[b]):
            for i in range(n):
                for p in range(M):
                    A[i, p], AP[i, p] = taps[b, t, i, p % n, p // n], 0.0
                for p in range(M):
                    tap = A[i, p]
                    for q in range(M):
                        AP[i, q] += tap * P[p, q]
                energy = 0.0
                for p in range(M):
                    energy += AP[i, p] * A[i, p]
                if abs(energy) > LIMIT:
                    keep[b, t, i] = False
                    for p in range(M):
                        A[i, p] = AP[i, p] = 0.0
            for p in range(M - 1, n - 1, -1):
                for q in range(n, M):
                    P[p, q] = P[p - n, q - n]
            for i in range(n):
                for p in range(n, M):
                    P[i, p] = P[p, i] = AP[i, p - n]
                for j in range(i + 1):
                    total = 1.0 if i == j else 0.0
                    for p in range(M):
                        total += AP[i, p] * A[j, p]
                    P[i, j] = P[j, i] = total


def _outputs(taps: Tensor, lengths: Tensor, state: Tensor | None) -> tuple[Tensor, Tensor]:
    B, n, K = taps.shape[0], taps.shape[2], 2 if taps.ndim == 3 else taps.shape[-1]
    shape = (B, K * n, K * n) if taps.ndim == 5 else (B, K, K, n)
    after = taps.new_zeros(shape, dtype=torch.float64) if state is None else state.clone()
    return taps.new_ones(taps.shape[:3], dtype=torch.bool), after


@define_op(_outputs)
def _growth_mask(taps: Tensor, lengths: Tensor, state: Tensor | None) -> tuple[Tensor, Tensor]:
    keep, after = _outputs(taps, lengths, state)
    counts = as_lengths(lengths, taps.shape[1])
    array = as_array(taps[..., None] if taps.ndim == 3 else taps)
    work = counts * (after.shape[1:].numel() * (taps.shape[2] if taps.ndim == 5 else 1))
    run_parallel(
        _coupled if taps.ndim == 5 else _independent, work, array, counts, after.numpy(), keep.numpy()
    )
    return keep, after


def limit_growth(taps: Tensor, lengths: Tensor | None, state: Tensor | None) -> tuple[Tensor, Tensor]:
    """Zero a recursion's coefficients wherever they would amplify noise a million times.

    Args:
        taps: coefficients `[B, T, n, K]` or `[B, T, n, n, K]`, or double poles `[B, T, n]`.
        lengths: `[B]`.
        state: what the call for the preceding frames returned.

    Returns:
        The taps, and the state with which to continue. The check itself runs on the CPU.
    """
    counts = torch.full(taps.shape[:1], taps.shape[1], device="cpu") if lengths is None else lengths.cpu()
    keep, state = _growth_mask(taps.detach().cpu(), counts, state)
    return taps * keep.to(taps.device).reshape(*keep.shape, *[1] * (taps.ndim - 3)), state


def cut_growth(taps: Tensor, lengths: Tensor | None) -> Tensor:
    """`limit_growth` for a whole sequence by a scan, which needs no copy to the host.

    The two agree until the limit is first passed. A scan cannot start afresh there, so the channel, or all
    coupled channels, then stay without coefficients to the end.
    """
    found, full = taps.detach(), taps.ndim == 5
    coefficients = damped_transition(found, found, lengths)[0] if taps.ndim == 3 else found
    noise = coefficients.new_ones(taps.shape[:3])
    energy = recursion_covariance(coefficients, noise.diag_embed() if full else noise, lengths, full=full)[
        ..., 0
    ]
    energy = energy.diagonal(dim1=2, dim2=3).amax(2, keepdim=True) if full else energy
    keep = (~(energy.abs() <= LIMIT + 1)).cumsum(1) == 0
    return taps * keep.reshape(*keep.shape, *[1] * (taps.ndim - 3))
