"""From expected durations to whole frames."""

import numpy as np
from numpy.typing import ArrayLike


def whole_frames(expected: ArrayLike, rate: float = 1.0, *, keep_phones: bool = True) -> np.ndarray:
    """Round the frames `[P, S]` of each sub-phone at speaking `rate`, carrying the remainders on.

    With `keep_phones`, a phone that would vanish gets one frame.

    >>> whole_frames([[1.4, 1.4, 1.4], [0.1, 0.0, 0.1]]).tolist()
    [[1, 2, 1], [0, 1, 0]]
    """
    exact = np.asarray(expected, np.float64) / rate
    if exact.ndim != 2 or not (np.isfinite(exact) & (exact >= 0)).all():
        raise ValueError(f"expected must be [P, S], finite and not negative, got {exact!r:.60}")
    frames = np.diff(exact.cumsum().round().astype(np.int64), prepend=0).reshape(exact.shape)
    if keep_phones:
        frames[frames.sum(1) == 0, exact.shape[1] // 2] = 1
    return frames
