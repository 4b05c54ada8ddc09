"""A look-ahead peak limiter: it turns the level down smoothly around a sample that would clip."""

from collections.abc import Iterable, Iterator

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

CEILING = 0.98
# The gain falls over twice this time before a peak, and recovers over as long after it.
_REACH_SECONDS = 0.005


def limit_peaks(wave: np.ndarray, rate: int) -> np.ndarray:
    """Keep samples within the ceiling. Those more than 10 ms from a peak above it stay as they are."""
    if np.abs(wave).max(initial=0) <= CEILING:
        return wave
    reach = round(_REACH_SECONDS * rate)
    cut = np.pad(1 - CEILING / np.abs(wave).clip(min=CEILING), 2 * reach)
    # Every value that the window averages is at least the cut which its middle sample needs.
    held = sliding_window_view(cut, 2 * reach + 1).max(axis=1)
    window = np.hanning(2 * reach + 1)
    return wave * (1 - np.convolve(held, window / window.sum(), "valid"))


def limit_stream(chunks: Iterable[np.ndarray], rate: int) -> Iterator[np.ndarray]:
    """`limit_peaks` of chunks as they arrive, 10 ms behind them."""
    context = 2 * round(_REACH_SECONDS * rate)
    kept = np.zeros(context)  # that many finished samples, then the unfinished ones
    for chunk in chunks:
        kept = np.concatenate([kept, chunk])
        if len(kept) > 2 * context:
            yield limit_peaks(kept, rate)[context:-context]
            kept = kept[-2 * context :]
    if len(kept) > context:
        yield limit_peaks(kept, rate)[context:]
