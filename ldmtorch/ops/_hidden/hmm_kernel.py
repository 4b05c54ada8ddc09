"""The compiled passes over a left-to-right HMM.

With gate[t, s] the weight of being about to enter state s at frame t, in the log semiring:

    gate[t, s]  = alpha[t-1, s-1] leave[s-1]  +  gate[t, r] skip[r]     (r + optional[r] = s)
    alpha[t, s] = (gate[t, s] enter[s]  +  alpha[t-1, s] stay[s]) emission[t, s]

Where `moves` [T, W, 2] is not empty, it multiplies stay and leave by weights of the frame being left.

The likelihood is gate[T, S]. The forward pass keeps the share that the second term has in each sum, so
the backward pass only hands probability down those shares. With `best`, the larger term takes all: Viterbi.

Layout: emissions are [T, W], and column w of frame t is state band[t] + w. The gates of frame t lie between
band[t-1] and band[t] + W, so t * (W + 1) + s indexes them in linear memory however far the band jumps.
"""

import math

import numpy as np

from ldmtorch._backend.numba.jit import inline, kernel

STAY, LEAVE, ENTER, SKIP = range(4)

NEGLIGIBLE_NATS = 37.0  # a term this far below another is lost in a float64 sum
NEGLIGIBLE_PROBABILITY = 1e-30  # dropped long before denormal numbers slow the products down


@inline
def _add(a: float, b: float, best: bool) -> tuple[float, float]:
    """log(exp(a) + exp(b)), and the share of b in the sum."""
    margin = 0.0 if best else NEGLIGIBLE_NATS
    if b <= a - margin:
        return a, 0.0
    if a <= b - margin:
        return b, 1.0
    ratio = math.exp(b - a)
    return a + math.log(1.0 + ratio), ratio / (1.0 + ratio)


@kernel
def _forward(
    emissions: np.ndarray,
    band: np.ndarray,
    transitions: np.ndarray,
    moves: np.ndarray,
    optional: np.ndarray,
    beam: float,
    best: bool,
    stay_share: np.ndarray,
    skip_share: np.ndarray,
    visited: np.ndarray,
) -> float:
    """Fill the shares, and `visited[t]` with the range of gates that frame t looked at."""
    T, W = emissions.shape
    S = len(optional)
    alpha = np.full(S, -np.inf)
    low = high = 0  # alpha is -inf outside [low, high)
    for t in range(T + 1):
        bottom, top = (band[t], min(band[t] + W, S) - 1) if t < T else (S, S)
        arriving = 0.0 if t == 0 else -np.inf
        skipping, landing = -np.inf, -1
        peak = -np.inf
        s = low
        while s <= min(high, top):
            gate, share = _add(arriving, skipping, best) if s == landing else (arriving, 0.0)
            skip_share[t * (W + 1) + s] = share
            if s == S:
                visited[t, 0], visited[t, 1] = low, S + 1
                return gate
            if optional[s] > 0:
                skipping, landing = gate + transitions[s, SKIP], s + optional[s]
                high = max(high, landing)
            staying, arriving = alpha[s] + transitions[s, STAY], alpha[s] + transitions[s, LEAVE]
            if len(moves) > 0 and alpha[s] != -np.inf:
                staying += moves[t - 1, s - band[t - 1], STAY]
                arriving += moves[t - 1, s - band[t - 1], LEAVE]
            alpha[s] = -np.inf
            if s >= bottom:
                total, share = _add(gate + transitions[s, ENTER], staying, best)
                stay_share[t, s - bottom] = share
                alpha[s] = total + emissions[t, s - bottom]
                peak = max(peak, alpha[s])
            s += 1
        visited[t, 0], visited[t, 1] = low, s
        high = s
        while low < high and alpha[low] <= peak - beam:
            alpha[low] = -np.inf
            low += 1
        while low < high and alpha[high - 1] <= peak - beam:
            high -= 1
            alpha[high] = -np.inf
        if low == high:
            break
    return -np.inf


@kernel
def _sequence(
    emissions: np.ndarray,
    band: np.ndarray,
    transitions: np.ndarray,
    moves: np.ndarray,
    optional: np.ndarray,
    beam: float,
    best: bool,
    occupancy: np.ndarray,
    counts: np.ndarray,
    move_counts: np.ndarray,
) -> float:
    """The log likelihood. Fills in `occupancy` [T, W] and the counts of the `transitions` and `moves`."""
    T, W = emissions.shape
    S = len(optional)
    stay_share = np.empty((T, W))
    skip_share = np.empty(T * (W + 1) + S + 1)
    visited = np.empty((T + 1, 2), np.int64)
    model, record = (emissions, band, transitions, moves, optional), (stay_share, skip_share, visited)
    total = _forward(*model, beam, best, *record)
    if total == -np.inf and beam < np.inf:  # the beam lost every path that reaches the end
        total = _forward(*model, np.inf, best, *record)
    if not math.isfinite(total):
        return total

    posterior = np.zeros(S + 1)  # of each state at frame t, replaced by that at t - 1 on the way down
    for t in range(T, -1, -1):
        leaving = skipping = 0.0
        for s in range(visited[t, 1] - 1, visited[t, 0] - 1, -1):
            gate, staying = (1.0 if s == S else 0.0), 0.0
            if posterior[s] > NEGLIGIBLE_PROBABILITY:
                occupancy[t, s - band[t]] = posterior[s]
                staying = posterior[s] * stay_share[t, s - band[t]]
                gate = posterior[s] - staying
                counts[s, STAY] += staying
                counts[s, ENTER] += gate
            if s < S and optional[s] > 0:
                counts[s, SKIP] += skipping
                gate += skipping
                skipping = 0.0
            posterior[s] = staying + leaving
            if len(moves) > 0 and t > 0 and s < S and 0 <= s - band[t - 1] < W:
                move_counts[t - 1, s - band[t - 1], STAY] = staying
                move_counts[t - 1, s - band[t - 1], LEAVE] = leaving
            skipped = gate * skip_share[t * (W + 1) + s]
            skipping += skipped
            leaving = gate - skipped
    for s in range(S):
        counts[s, LEAVE] = counts[s, ENTER]
    return total


@kernel
def hmm_batch(
    first: int,
    last: int,
    emissions: np.ndarray,
    transitions: np.ndarray,
    moves: np.ndarray,
    band: np.ndarray,
    lengths: np.ndarray,
    num_states: np.ndarray,
    total: np.ndarray,
    occupancy: np.ndarray,
    counts: np.ndarray,
    move_counts: np.ndarray,
    optional: np.ndarray,
    beam: float,
    best: bool,
) -> None:
    for b in range(first, last):
        T, S = lengths[b], num_states[b]
        model = emissions[b, :T], band[b], transitions[b], moves[b], optional[b, :S]
        total[b] = _sequence(*model, beam, best, occupancy[b], counts[b], move_counts[b])
