"""The compiled passes over a left-to-right semi-Markov model.

With gate[t, s] the weight of having explained t frames with the states before s, in the log semiring:

    gate[t, s+1] = sum over d >= 0 of  gate[t-d, s] duration[s, d] emission[t-d, s] ... emission[t-1, s]

The likelihood is gate[T, S]. The backward pass hands each gate's posterior down to the terms of its sum,
and passes over the many gates that have none. With `best`, the largest term takes all: Viterbi.

Layout: as for the HMM, gate[t, s] is stored at t * (W + 1) + s.
"""

import math

import numpy as np

from ldmtorch._backend.numba.jit import inline, kernel
from ldmtorch.ops._hidden.hmm_kernel import NEGLIGIBLE_NATS, NEGLIGIBLE_PROBABILITY


@inline
def _sum_over_durations(
    emissions: np.ndarray,
    band: np.ndarray,
    log_durations: np.ndarray,
    gate: np.ndarray,
    t: int,
    s: int,
    best: bool,
    terms: np.ndarray,
) -> tuple[float, float, int]:
    """gate[t, s+1] as (log scale, sum, count); `terms[:count]` are left holding the terms of that sum."""
    W = emissions.shape[1]
    peak = terms[0] = gate[t * (W + 1) + s] + log_durations[s, 0]
    emitted, count, winner = 0.0, 1, 0
    for d in range(1, min(t + 1, len(terms))):
        column = s - band[t - d]
        if column >= W or emissions[t - d, column] == -np.inf:
            break
        emitted += emissions[t - d, column]
        terms[d] = gate[(t - d) * (W + 1) + s] + log_durations[s, d] + emitted
        count += 1
        if terms[d] > peak:
            peak, winner = terms[d], d
    if math.isnan(emitted) or math.isnan(peak):
        return np.nan, 1.0, 0
    if peak == -np.inf:
        return peak, 1.0, 0
    total = 0.0
    for d in range(count):
        counted = d == winner if best else not terms[d] < peak - NEGLIGIBLE_NATS
        terms[d] = math.exp(terms[d] - peak) if counted else 0.0
        total += terms[d]
    return peak, total, count


@kernel
def _sequence(
    emissions: np.ndarray,
    band: np.ndarray,
    log_durations: np.ndarray,
    best: bool,
    occupancy: np.ndarray,
    counts: np.ndarray,
) -> float:
    """The log likelihood. Adds to `occupancy` [T, W] and to the `counts` [S, L+1] of the durations."""
    T, W = emissions.shape
    S = len(log_durations)
    terms = np.empty(log_durations.shape[1])
    gate = np.full(T * (W + 1) + S + 1, -np.inf)
    gate[0] = 0.0
    for t in range(T + 1):
        for s in range(band[t - 1] if t > 0 else 0, min(band[t] + W, S) if t < T else S):
            scale, total, _ = _sum_over_durations(emissions, band, log_durations, gate, t, s, best, terms)
            gate[t * (W + 1) + s + 1] = scale + math.log(total)
    if not math.isfinite(gate[-1]):
        return gate[-1]

    posterior = np.zeros_like(gate)
    posterior[-1] = 1.0
    for t in range(T, -1, -1):
        for s in range((min(band[t] + W, S) if t < T else S) - 1, (band[t - 1] if t > 0 else 0) - 1, -1):
            ending = posterior[t * (W + 1) + s + 1]
            if ending < NEGLIGIBLE_PROBABILITY:
                continue
            _, total, count = _sum_over_durations(emissions, band, log_durations, gate, t, s, best, terms)
            longer = 0.0
            for d in range(count - 1, -1, -1):
                probability = ending * terms[d] / total
                posterior[(t - d) * (W + 1) + s] += probability
                counts[s, d] += probability
                longer += probability
                if d > 0:
                    occupancy[t - d, s - band[t - d]] += longer
    return gate[-1]


@kernel
def semi_markov_batch(
    first: int,
    last: int,
    emissions: np.ndarray,
    log_durations: np.ndarray,
    band: np.ndarray,
    lengths: np.ndarray,
    num_states: np.ndarray,
    total: np.ndarray,
    occupancy: np.ndarray,
    counts: np.ndarray,
    best: bool,
) -> None:
    for b in range(first, last):
        T, S = lengths[b], num_states[b]
        total[b] = _sequence(emissions[b, :T], band[b], log_durations[b, :S], best, occupancy[b], counts[b])
