"""Extended short-time objective intelligibility (Jensen and Taal, 2016), by `pystoi`."""

import threading

import numpy as np

from ldmtorch.speech._signal.audio import fit_samples

# A vocoder rounds a recording to whole frames.
SAME_SECONDS = 0.0101

_RATE, _FRAME, _SEGMENT_FRAMES, _RANGE_DECIBELS = 10_000, 256, 30, 40
_DRAWING = threading.Lock()


def estoi(reference: np.ndarray, generated: np.ndarray, rate: int) -> float | None:
    """About 0 for noise and 1 for the reference itself, for speech that keeps in step with it.

    None if their lengths differ, or the reference has under 0.4 s of speech.
    """
    from pystoi import stoi, utils  # here, since it imports scipy

    if abs(len(reference) - len(generated)) > SAME_SECONDS * rate:
        return None
    if len(reference) < rate // 4 or not np.ptp(reference):
        return None
    waves = (reference, fit_samples(generated, len(reference)))
    x, y = (w if rate == _RATE else utils.resample_oct(w, _RATE, rate) for w in waves)
    speech, _ = utils.remove_silent_frames(x, x, _RANGE_DECIBELS, _FRAME, _FRAME // 2)
    if len(speech) <= (_SEGMENT_FRAMES + 1) * _FRAME // 2:  # The library would return 1e-5.
        return None
    with _DRAWING:  # It dithers from NumPy's global generator, which decides the score of digital silence.
        state = np.random.get_state()
        np.random.seed(0)
        try:
            return float(stoi(x, y, _RATE, extended=True))
        finally:
            np.random.set_state(state)
