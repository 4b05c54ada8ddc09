"""Gibbs sampling of a sequence whose windowed values each follow a mixture of Gaussians.

    p(y) is proportional to prod_{t,w} sum_c weight[t,w,c] N(z[t,w]; mean[t,w,c], variance[t,w,c])
    z[t,w] = sum_k taps[w,k] y[t + k - half]

If one frame moves by s, a factor that touches it moves to z + slope * s, so it is a mixture in s. The product
of these mixtures is the frame's conditional. It is held as a table with one row (log scale, h, J) for each
term exp(log scale + h s - J s^2 / 2). Where the table would outgrow `MAX_TERMS`, a factor first draws one of
its components at s = 0; that is a Gibbs step too, so the distribution stays the same.

Parameters are [B, D, T, W, C] and chains [N, B, D, T], all float64. Components with no weight are skipped.
`pinned` [B, D, T] marks the frames that keep their values.
"""

import numpy as np

from ldmtorch._backend.numba.jit import kernel, subroutine

MAX_TERMS = 64


@subroutine
def _choose(scores: np.ndarray, count: int) -> int:
    """Draw an index in proportion to exp(scores[:count]), which is overwritten."""
    best, total = -np.inf, 0.0
    for c in range(count):
        best = max(best, scores[c])
    for c in range(count):
        total += np.exp(scores[c] - best)
        scores[c] = total
    point = np.random.random() * total
    for c in range(count - 1):
        if point < scores[c]:
            return c
    return count - 1


@subroutine
def _multiply(table: np.ndarray, terms: int, factor: np.ndarray, count: int, scores: np.ndarray) -> int:
    """Multiply the first `terms` rows of `table` by `count` rows of `factor`, and count the rows again."""
    first = 0
    if terms * count > MAX_TERMS:
        for c in range(count):
            scores[c] = factor[c, 0]
        first, count = _choose(scores, count), 1
    for c in range(count - 1, -1, -1):
        for term in range(terms):
            for column in range(3):
                table[c * terms + term, column] = table[term, column] + factor[first + c, column]
    return terms * count


@subroutine
def _redraw(
    y: np.ndarray,
    i: int,
    log_scales: np.ndarray,
    means: np.ndarray,
    precisions: np.ndarray,
    taps: np.ndarray,
    ring: bool,
    table: np.ndarray,
    factor: np.ndarray,
    scores: np.ndarray,
) -> None:
    """Draw y[i] given the other frames."""
    length, width = len(y), taps.shape[1]
    half, terms = width // 2, 1
    table[0, 0] = table[0, 1] = table[0, 2] = 0.0
    for w in range(len(taps)):
        # In a ring shorter than the window, further shifts come round to the same factors.
        for shift in range(min(width, length) if ring else width):
            t = (i + half - shift) % length if ring else i + half - shift
            if not 0 <= t < length:
                continue
            z, slope, inside = 0.0, 0.0, True
            for k in range(width):
                if taps[w, k] != 0:
                    j = (t + k - half) % length if ring else t + k - half
                    inside = inside and 0 <= j < length
                    if inside:
                        z += taps[w, k] * y[j]
                        slope += taps[w, k] if j == i else 0.0
            if not inside or slope == 0:
                continue
            count = 0
            for c in range(means.shape[2]):
                if log_scales[t, w, c] > -np.inf:
                    miss, precision = means[t, w, c] - z, precisions[t, w, c]
                    factor[count, 0] = log_scales[t, w, c] - 0.5 * precision * miss * miss
                    factor[count, 1] = precision * slope * miss
                    factor[count, 2] = precision * slope * slope
                    count += 1
            terms = _multiply(table, terms, factor, count, scores)
    for term in range(terms):
        h, precision = table[term, 1], table[term, 2]
        scores[term] = table[term, 0] + 0.5 * (h * h / precision - np.log(precision))
    term = _choose(scores, terms)
    y[i] += table[term, 1] / table[term, 2] + np.random.standard_normal() / np.sqrt(table[term, 2])


@kernel
def gibbs_sweeps(
    first: int,
    last: int,
    chains: np.ndarray,
    seeds: np.ndarray,
    lengths: np.ndarray,
    log_scales: np.ndarray,
    means: np.ndarray,
    precisions: np.ndarray,
    taps: np.ndarray,
    ring: bool,
    pinned: np.ndarray,
    sweeps: int,
) -> None:
    """Advance chains `first` to `last` in place. Each has its own seed, so threads change nothing."""
    _, batch, features, _ = chains.shape
    components = means.shape[4]
    table, factor = np.empty((MAX_TERMS, 3)), np.empty((components, 3))
    scores = np.empty(max(MAX_TERMS, components))
    for chain in range(first, last):
        n, b, d = chain // (batch * features), chain // features % batch, chain % features
        y = chains[n, b, d, : lengths[b]]
        parameters = (log_scales[b, d], means[b, d], precisions[b, d])
        np.random.seed(seeds[chain])
        for _ in range(sweeps * len(y)):
            i = int(np.random.random() * len(y))
            if not pinned[b, d, i]:
                _redraw(y, i, *parameters, taps, ring, table, factor, scores)
