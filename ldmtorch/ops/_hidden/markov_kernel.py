"""The compiled passes over a Markov chain with any transition matrix.

    predicted[t, j] = log sum_i exp(alpha[t, i]) A[t, i, j]
    alpha[t+1, j]   = predicted[t, j] + emissions[t+1, j] - (the largest of these over j)

The sum is a plain matrix product. Only where that comes near underflow is it done again in logarithms, so a
state that is a million nats behind can still win later. The backward pass hands probability down the shares
R[t, i, j] = P(state i at t | state j at t+1, the frames up to t).

Layout: emissions are [B, T, S], with the initial probabilities already in frame 0. A, its logarithm and its
counts are [B or 1, T or 1, S, S]. `record[t]` holds the rows ALPHA, WEIGHT, SUM and PREDICTED.
"""

import math

import numpy as np
from numpy import ndarray

from ldmtorch._backend.numba.jit import inline, kernel, subroutine

ALPHA, WEIGHT, SUM, PREDICTED = range(4)

_DROPPED_NATS = -600.0  # such a weight is left out of the plain product
_TRUSTED_SUM = 1e-200  # next to which the dropped weights are lost in rounding


@inline
def _at(array: ndarray, b: int, t: int) -> tuple[int, int]:
    """The index `b, t` of the array, in which an axis of size 1 is shared."""
    return b if array.shape[0] > 1 else 0, t if array.shape[1] > 1 else 0


@subroutine
def _predict(frame: ndarray, A: ndarray, log_A: ndarray) -> None:
    """Fill in a frame of the record from its alpha. A sum that is not to be trusted is left as 0."""
    S, sums = len(A), frame[SUM]
    for j in range(S):
        sums[j] = 0.0
    for i in range(S):
        weight = frame[WEIGHT, i] = math.exp(frame[ALPHA, i]) if frame[ALPHA, i] > _DROPPED_NATS else 0.0
        for j in range(S):
            sums[j] += weight * A[i, j]
    for j in range(S):
        if not sums[j] < _TRUSTED_SUM:
            frame[PREDICTED, j] = math.log(sums[j])
            continue
        sums[j], peak, total = 0.0, -np.inf, 0.0
        for i in range(S):
            peak = max(peak, frame[ALPHA, i] + log_A[i, j])
        for i in range(S):
            if frame[ALPHA, i] + log_A[i, j] > peak + _DROPPED_NATS:
                total += math.exp(frame[ALPHA, i] + log_A[i, j] - peak)
        frame[PREDICTED, j] = peak + math.log(total)


@subroutine
def _forward(emissions: ndarray, A: ndarray, log_A: ndarray, b: int, length: int, record: ndarray) -> float:
    """The log likelihood. If it is finite, the last frame's WEIGHT row is left holding its occupancy."""
    S, total = emissions.shape[2], 0.0
    for t in range(length):
        if t > 0:
            _predict(record[t - 1], A[_at(A, b, t - 1)], log_A[_at(A, b, t - 1)])
        peak = -np.inf
        for j in range(S):
            value = record[t, ALPHA, j] = emissions[b, t, j] + (record[t - 1, PREDICTED, j] if t > 0 else 0.0)
            if value > peak or value != value:
                peak = value
        if not math.isfinite(peak):
            return peak
        total += peak
        for j in range(S):
            record[t, ALPHA, j] -= peak
    last, mass = record[length - 1], 0.0
    for j in range(S):
        last[WEIGHT, j] = math.exp(last[ALPHA, j])
        mass += last[WEIGHT, j]
    for j in range(S):
        last[WEIGHT, j] /= mass
    return total + math.log(mass)


@subroutine
def _shares(frame: ndarray, A: ndarray, log_A: ndarray, scale: ndarray, R: ndarray) -> None:
    """R of a frame of the record. `scale` is room for S numbers."""
    S = len(A)
    for j in range(S):
        scale[j] = 1.0 / frame[SUM, j] if frame[SUM, j] > 0 else 0.0
    for i in range(S):
        weight = frame[WEIGHT, i]
        for j in range(S):
            R[i, j] = weight * A[i, j] * scale[j]
    for j in range(S):
        if frame[SUM, j] == 0 and frame[PREDICTED, j] > -np.inf:
            for i in range(S):
                exponent = frame[ALPHA, i] + log_A[i, j] - frame[PREDICTED, j]
                R[i, j] = math.exp(exponent) if exponent > _DROPPED_NATS else 0.0


@kernel
def posteriors(
    first: int, last: int, emissions: ndarray, A: ndarray, log_A: ndarray, lengths: ndarray, total: ndarray,
    occupancy: ndarray, counts: ndarray,
) -> None:  # fmt: skip
    """The outputs must start as zeros."""
    _, T, S = emissions.shape
    record, scale, R = np.empty((T, 4, S)), np.empty(S), np.empty((S, S))
    for b in range(first, last):
        length = lengths[b]
        if length == 0:
            continue
        total[b] = _forward(emissions, A, log_A, b, length, record)
        if not math.isfinite(total[b]):
            continue
        for j in range(S):
            occupancy[b, length - 1, j] = record[length - 1, WEIGHT, j]
        for t in range(length - 2, -1, -1):
            _shares(record[t], A[_at(A, b, t)], log_A[_at(A, b, t)], scale, R)
            pairs, after = counts[_at(counts, b, t)], occupancy[b, t + 1]
            for i in range(S):
                for j in range(S):
                    R[i, j] *= after[j]
                    pairs[i, j] += R[i, j]
            for j in range(S):
                for i in range(S):
                    occupancy[b, t, i] += R[i, j]


@kernel
def posteriors_gradient(
    first: int, last: int, emissions: ndarray, A: ndarray, log_A: ndarray, lengths: ndarray, g: ndarray,
    G: ndarray, of_emissions: ndarray, of_log_A: ndarray,
) -> None:  # fmt: skip
    """Given the gradients g of the occupancies and G of the counts. The outputs must start as zeros.

    Let f be the sum of g and G along a path. The gradient in a log weight is the covariance of f with the
    number of times that the path uses that weight. `so_far[t, j]` is E[f up to t | state j at t].
    """
    _, T, S = emissions.shape
    record, scale, R = np.empty((T, 4, S)), np.empty(S), np.empty((S, S))
    so_far, occupancy = np.empty((T, S)), np.empty((T, S))
    for b in range(first, last):
        length = lengths[b]
        if length == 0 or not math.isfinite(_forward(emissions, A, log_A, b, length, record)):
            continue
        for t in range(length):
            for j in range(S):
                so_far[t, j], occupancy[t, j] = g[b, t, j], 0.0
            if t > 0:
                _shares(record[t - 1], A[_at(A, b, t - 1)], log_A[_at(A, b, t - 1)], scale, R)
                step = G[_at(G, b, t - 1)]
                for i in range(S):
                    for j in range(S):
                        so_far[t, j] += R[i, j] * (so_far[t - 1, i] + step[i, j])
        end, mean = length - 1, 0.0
        for j in range(S):
            occupancy[end, j] = record[end, WEIGHT, j]
            mean += occupancy[end, j] * so_far[end, j]
        for j in range(S):
            of_emissions[b, end, j] = occupancy[end, j] * (so_far[end, j] - mean)
        for t in range(end - 1, -1, -1):
            _shares(record[t], A[_at(A, b, t)], log_A[_at(A, b, t)], scale, R)
            step, out = G[_at(G, b, t)], of_log_A[_at(G, b, t)]
            for i in range(S):
                for j in range(S):
                    excess = so_far[t, i] + step[i, j] + g[b, t + 1, j] - so_far[t + 1, j]
                    covariance = R[i, j] * (occupancy[t + 1, j] * excess + of_emissions[b, t + 1, j])
                    out[i, j] += covariance
                    of_emissions[b, t, i] += covariance
                    occupancy[t, i] += R[i, j] * occupancy[t + 1, j]


@kernel
def best_path(
    first: int, last: int, emissions: ndarray, log_A: ndarray, lengths: ndarray, states: ndarray
) -> None:
    """Viterbi. Ties go to the lower state. NaN beats everything, so that it reaches the path's score."""
    _, T, S = emissions.shape
    source, score, best = np.zeros((T, S), np.int32), np.empty(S), np.empty(S)
    for b in range(first, last):
        for t in range(lengths[b]):
            for j in range(S):
                best[j], source[t, j] = -np.inf if t > 0 else 0.0, 0
            if t > 0:
                step = log_A[_at(log_A, b, t - 1)]
                for i in range(S):
                    for j in range(S):
                        value = score[i] + step[i, j]
                        if value > best[j] or value != value:
                            best[j], source[t, j] = value, i
            for j in range(S):
                score[j] = best[j] + emissions[b, t, j]
        state = 0
        for j in range(S):
            if score[j] > score[state] or score[j] != score[j]:
                state = j
        for t in range(lengths[b] - 1, -1, -1):
            states[b, t] = state
            state = source[t, state]
