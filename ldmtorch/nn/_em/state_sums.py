"""Sums over the frames that each state occupies, and the densities of frames under a band of states.

Layout: `values` is [N, P, G], P numbers for each of G independent channels on N frames. `states` and
`weights` are [N, W]: the states that a frame may belong to, and its share in each.
"""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from ldmtorch._backend.dispatch import runs_on_cpu
from ldmtorch._backend.numba.jit import as_array, kernel, run_parallel


@kernel
def _accumulate(
    first: int, last: int, values: np.ndarray, states: np.ndarray, weights: np.ndarray, sums: np.ndarray
) -> None:
    """sums[s, p, q] += weight * values[p] * values[q], for the states from `first` up to `last`."""
    N, P, G = values.shape
    for n in range(N):
        for w in range(states.shape[1]):
            s, weight = states[n, w], weights[n, w]
            if weight == 0.0 or s < first or s >= last:
                continue
            for p in range(P):
                for q in range(p + 1):
                    for g in range(G):
                        sums[s, p, q, g] += weight * values[n, p, g] * values[n, q, g]


@kernel
def _score(
    first: int,
    last: int,
    values: np.ndarray,
    states: np.ndarray,
    filters: np.ndarray,
    constants: np.ndarray,
    scores: np.ndarray,
) -> None:
    _, P, G = values.shape
    terms = np.empty(G)
    for n in range(first, last):
        for w in range(states.shape[1]):
            s = states[n, w]
            for g in range(G):
                terms[g] = filters[s, 0, g] * values[n, 0, g]
            for p in range(1, P):
                for g in range(G):
                    terms[g] += filters[s, p, g] * values[n, p, g]
            for g in range(G):
                terms[g] = constants[s, g] * values[n, P - 1, g] - 0.5 * terms[g] * terms[g]
            a = b = c = d = 0.0  # four chains of additions overlap in the processor
            for g in range(G // 4):
                a, b, c, d = (
                    a + terms[4 * g],
                    b + terms[4 * g + 1],
                    c + terms[4 * g + 2],
                    d + terms[4 * g + 3],
                )
            for g in range(G - G % 4, G):
                a += terms[g]
            scores[n, w] = a + b + c + d


def channel_moments(values: Tensor, states: Tensor, weights: Tensor, num_states: int) -> Tensor:
    """Each state's weighted sum of outer products within each channel: float64 `[S, G, P, P]`."""
    _, P, G = values.shape
    sums = values.new_zeros(num_states, P, P, G, dtype=torch.float64)
    if runs_on_cpu(values):
        work = np.full(num_states, len(values) * P * P * G // num_states)
        arrays = as_array(values), as_array(states), as_array(weights.double())
        run_parallel(_accumulate, work, *arrays, sums.numpy())
        for p in range(1, P):
            sums[:, :p, p] = sums[:, p, :p]
    else:
        products = values[:, :, None].double() * values[:, None]
        for column, weight in zip(states.T, weights.T, strict=True):
            sums.index_add_(0, column, products * weight[:, None, None, None])
    return sums.permute(0, 3, 1, 2)


def channel_scores(values: Tensor, states: Tensor, filters: Tensor, constants: Tensor) -> Tensor:
    """`sum_g constants[s, g] values[-1, g] - (sum_p filters[s, p, g] values[p, g])^2 / 2`, as `[N, W]`.

    The last of the `P` values is 1 on a channel that counts. On one that does not, all are 0.
    """
    if not runs_on_cpu(values):
        columns = [
            constants[column] * values[:, -1] - 0.5 * (filters[column] * values).sum(1).square()
            for column in states.T
        ]
        return torch.stack([column.sum(-1) for column in columns], 1)
    scores = filters.new_empty(states.shape)
    work = np.full(len(values), states.shape[1] * filters[0].numel() // 4 + 1)
    run_parallel(_score, work, *map(as_array, (values, states, filters, constants)), scores.numpy())
    return scores


def by_state(states: Tensor, used: Tensor) -> Iterator[tuple[int, Tensor]]:
    """Each state that occurs where `used`, with its positions in the flattened `states`."""
    positions = used.flatten().nonzero()[:, 0]
    ordered, order = states.flatten()[positions].sort(stable=True)
    present, counts = ordered.unique_consecutive(return_counts=True)
    return zip(present.tolist(), positions[order].split(counts.tolist()), strict=True)


def joint_moments(left: Tensor, right: Tensor, states: Tensor, weights: Tensor, num_states: int) -> Tensor:
    """Each state's weighted sum of `outer(left [N, P], right [N, Q])`: float64 `[S, P, Q]`."""
    sums = left.new_zeros(num_states, left.shape[1], right.shape[1], dtype=torch.float64)
    flat, width = weights.flatten().double()[:, None], states.shape[1]
    for state, positions in by_state(states, weights != 0):
        frames = positions // width
        torch.mm(left[frames].double().T, right[frames] * flat[positions], out=sums[state])
    return sums
