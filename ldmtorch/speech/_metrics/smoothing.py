"""Over-smoothing: the movement that generated mel-cepstra lack, which distortion rewards leaving out."""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import ArrayLike

from ldmtorch.speech._metrics.distances import checked_mceps
from ldmtorch.speech._signal.features import FRAMES_PER_SECOND

_WINDOW_FRAMES = 64
# Faster movement than this is mostly the noise of the analysis.
_TOP_HERTZ = 50
# A coefficient that does not move at all counts as 60 dB too smooth, and not as infinitely so.
_LEAST_RATIO = 1e-6


class OverSmoothing(NamedTuple):
    """Generated over natural, in dB, averaged from c1 up. 0 is as lively as speech, and less is smoother.

    Attributes:
        global_variance: of the variance over the utterance.
        modulation_spectrum: of the power of the trajectories, averaged over 3 to 50 Hz.
        hertz, by_frequency: `[32]`, modulation frequencies up to 100 Hz, and that ratio of power at each.
    """

    global_variance: float
    modulation_spectrum: float
    hertz: np.ndarray
    by_frequency: np.ndarray


def over_smoothing(reference: ArrayLike, generated: ArrayLike) -> OverSmoothing:
    """Compare how much two utterances' mel-cepstra `[T, M]` move. They need not be aligned.

    >>> natural = np.random.default_rng(0).normal(size=(400, 60))
    >>> halved = over_smoothing(natural, natural / 2)
    >>> round(halved.global_variance, 2), round(halved.modulation_spectrum, 2)
    (-6.02, -6.02)
    """
    natural, output = (mcep[:, 1:] for mcep in checked_mceps(reference, generated))
    window = min(_WINDOW_FRAMES, len(natural), len(output))
    hertz = np.fft.rfftfreq(_WINDOW_FRAMES, 1 / FRAMES_PER_SECOND)[1:]
    by_frequency = _decibels(_power(output, window), _power(natural, window)).mean(0)
    return OverSmoothing(
        global_variance=float(_decibels(output.var(0), natural.var(0)).mean()),
        modulation_spectrum=float(by_frequency[hertz <= _TOP_HERTZ].mean()),
        hertz=hertz,
        by_frequency=by_frequency,
    )


def _power(mcep: np.ndarray, window: int) -> np.ndarray:
    """Welch's estimate `[M, frequencies]` of each coefficient's modulation spectrum, without 0 Hz."""
    pieces = sliding_window_view(mcep - mcep.mean(0), window, axis=0)[:: max(1, window // 4)]
    taper = np.hanning(window + 1)[:-1]
    return (np.abs(np.fft.rfft(pieces * taper, _WINDOW_FRAMES)[..., 1:]) ** 2).mean(0)


def _decibels(generated: np.ndarray, natural: np.ndarray) -> np.ndarray:
    tiny = 1e-20
    return 10 * np.log10(((generated + tiny) / (natural + tiny)).clip(_LEAST_RATIO, 1 / _LEAST_RATIO))
