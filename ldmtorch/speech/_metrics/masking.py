"""Maskers, and mixing one with speech at a given ratio. Everything here runs at `RATE`."""

from collections.abc import Iterable

import numpy as np

RATE = 16_000

# ITU-T P.56, method B: the envelope's time constant and hangover, and the level's margin over the threshold.
_SMOOTHING_SECONDS, _HANGOVER_SECONDS, _MARGIN_DECIBELS = 0.03, 0.2, 15.9
_SPEECH_LEVEL = 10 ** (-26 / 20)
_SHAPED_SECONDS, _SPECTRUM_SAMPLES = 60, 1024


def active_level(wave: np.ndarray) -> float:
    """The RMS of speech while it is active, so that pauses do not count. It is 0 for silence.

    Where P.56 interpolates between fixed thresholds, this tries every one, so the level scales with the wave.
    """
    from scipy import ndimage, signal

    if not len(wave) or not np.ptp(wave):
        return 0.0
    wave = wave - wave.mean()
    pole, envelope = np.exp(-1 / (_SMOOTHING_SECONDS * RATE)), np.abs(wave)
    for _ in range(2):
        envelope = signal.lfilter([1 - pole], [1, -pole], envelope)
    half = round(_HANGOVER_SECONDS * RATE / 2)
    held = ndimage.maximum_filter1d(envelope, 2 * half + 1, mode="constant", origin=half)
    # With the k-th highest of these as the threshold, k samples are active.
    thresholds = np.sort(held)[::-1]
    levels = np.sqrt(wave @ wave / np.arange(1, len(wave) + 1))
    within = np.flatnonzero(levels <= thresholds * 10 ** (_MARGIN_DECIBELS / 20))
    return float(levels[within[-1] if len(within) else -1])


def speech_shaped(references: Iterable[np.ndarray]) -> np.ndarray:
    """Steady Gaussian noise with the long-term spectrum of `references`, each brought to one level."""
    from scipy import signal

    power = np.zeros(_SPECTRUM_SAMPLES // 2 + 1)
    for wave in references:
        if level := active_level(wave):
            padded = np.pad((wave - wave.mean()) / level, _SPECTRUM_SAMPLES)
            power += len(padded) * signal.welch(padded, nperseg=_SPECTRUM_SAMPLES, detrend=False)[1]
    white = np.fft.rfft(np.random.default_rng(0).standard_normal(_SHAPED_SECONDS * RATE))
    shape = np.interp(np.linspace(0, 1, len(white)), np.linspace(0, 1, len(power)), power)
    return np.fft.irfft(white * np.sqrt(shape))


def mix(wave: np.ndarray, masker: np.ndarray, snr: float, seed: int) -> np.ndarray:
    """Speech at an active level of -26 dB, plus a stretch of `masker` whose RMS is `snr` dB below that.

    The `seed` says where the stretch starts. A masker that is too short repeats.
    """
    start = np.random.default_rng(seed).integers(len(masker))
    stretch = np.take(masker, start + np.arange(len(wave)), mode="wrap")
    if not stretch.any():  # a gap in the masker
        stretch = np.resize(masker, len(wave))
    noise = stretch / max(stretch.std(), 1e-30) * 10 ** (-snr / 20)
    return _SPEECH_LEVEL * (wave / (active_level(wave) or 1.0) + noise)
