"""WORLD: from audio to features and back."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pyworld
from numpy.typing import ArrayLike

from ldmtorch.speech._parallel import progress_map, spread
from ldmtorch.speech._signal.audio import as_wave, fit_samples, read_audio
from ldmtorch.speech._signal.cepstrum import mel_cepstrum, spectral_envelope
from ldmtorch.speech._signal.features import (
    FRAMES_PER_SECOND,
    Features,
    VocoderSettings,
    check_features,
    interpolate_log_f0,
)
from ldmtorch.speech._signal.limiter import limit_peaks

FULL_SCALE = 32768.0
_FRAME_MS = 1000 / FRAMES_PER_SECOND
_BLOCK_FRAMES = 4000
# 30 dB under the noise of 16-bit audio. Without it, digital silence is an outlier that sways every statistic.
_POWER_FLOOR = 1e-4
_F0_RECORDINGS = 24
_WIDEST_F0 = (40.0, 1100.0)


def analyze(wave: ArrayLike, settings: VocoderSettings) -> Features:
    """The features of mono samples in [-1, 1] at `settings.sample_rate`. Frame t is centred on t * 5 ms.

    >>> tone = 0.1 * np.sign(np.sin(2 * np.pi * 200 * np.arange(8000) / 16000 + 0.01))
    >>> features = analyze(tone, VocoderSettings())
    >>> features.mcep.shape, round(features.f0[50])
    ((101, 60), 200)
    """
    samples, rate = as_wave(wave) * FULL_SCALE, settings.sample_rate
    if not len(samples):
        raise ValueError("wave must hold at least one sample, got none")
    frames = len(samples) * FRAMES_PER_SECOND // rate + 1
    # DIO returns uninitialised memory for very short signals.
    samples = fit_samples(samples, max(len(samples), rate // 5))
    f0, times = pyworld.dio(samples, rate, settings.f0_floor, settings.f0_ceil, frame_period=_FRAME_MS)
    f0 = fit_samples(pyworld.stonemask(samples, f0, times, rate), frames)
    times = np.arange(frames) / FRAMES_PER_SECOND
    mcep, bap = [], []
    for start in range(0, frames, _BLOCK_FRAMES):
        block = (samples, f0[start : start + _BLOCK_FRAMES], times[start : start + _BLOCK_FRAMES], rate)
        power = pyworld.cheaptrick(*block, fft_size=settings.fft_size)
        mcep.append(mel_cepstrum(power.clip(min=_POWER_FLOOR), settings))
        bap.append(pyworld.code_aperiodicity(pyworld.d4c(*block, fft_size=settings.fft_size), rate))
    voiced = f0 > 0
    log_f0 = interpolate_log_f0(np.log(np.where(voiced, f0, 1)), voiced, settings)
    # D4C divides by zero in digital silence; 0 dB is pure noise.
    return Features(np.concatenate(mcep), log_f0, voiced, np.nan_to_num(np.concatenate(bap), neginf=0))


def _rough_f0(path: Path, rate: int) -> np.ndarray:
    """F0 of the voiced frames in the middle ten seconds, searched over every human voice's range."""
    wave, _ = read_audio(path, rate)
    start = max(0, len(wave) // 2 - 5 * rate)
    middle = wave[start : start + 10 * rate] * FULL_SCALE
    f0, _ = pyworld.dio(fit_samples(middle, max(len(middle), rate // 5)), rate, *_WIDEST_F0)
    return f0[f0 > 0]


def fit_f0_range(settings: VocoderSettings, recordings: Sequence[Path], jobs: int = 1) -> VocoderSettings:
    """Narrow the F0 search to a speaker, from a sample of their recordings.

    Quartiles are safe from octave errors. The range reaches two thirds of an octave below the lower one
    and an octave above the upper, and is rounded outwards to a third of an octave, so that adding a few
    recordings seldom changes it.
    """
    measure = partial(_rough_f0, rate=settings.sample_rate)
    tracks = progress_map(measure, spread(recordings, _F0_RECORDINGS), "finding the F0 range", jobs)
    values = np.concatenate([np.empty(0), *tracks])
    if len(values) < 50:
        return settings
    lower, upper = 3 * np.log2(np.quantile(values, [0.25, 0.75]) / 100)
    floor, ceil = (100 * 2 ** (np.array([np.floor(lower) - 2, np.ceil(upper) + 3]) / 3)).clip(*_WIDEST_F0)
    return replace(settings, f0_floor=float(round(floor)), f0_ceil=float(round(ceil)))


def world_parameters(features: Features, settings: VocoderSettings) -> tuple[np.ndarray, ...]:
    """F0 [T], power [T, bins] and aperiodicity [T, bins], held within what WORLD can synthesize."""
    # WORLD writes out of bounds when a period is longer than its transform.
    lowest = 2 * settings.sample_rate / settings.fft_size + 2
    log_f0 = features.log_f0.astype(np.float64).clip(np.log(lowest), np.log(2000))
    bap = np.ascontiguousarray(features.bap.clip(-100, 0), dtype=np.float64)
    aperiodicity = pyworld.decode_aperiodicity(bap, settings.sample_rate, settings.fft_size)
    power = np.ascontiguousarray(spectral_envelope(features.mcep, settings))
    return np.exp(log_f0) * features.voiced, power, aperiodicity


def vocode(features: Features, settings: VocoderSettings, *, limit: bool = False) -> np.ndarray:
    """Synthesize float64 samples, 5 ms for each frame. Full scale is 1.

    Peaks may exceed it. With `limit` they do not: the level dips smoothly for 10 ms around such a peak.
    """
    check_features(features, settings)
    if not len(features):
        return np.zeros(0)
    # WORLD extrapolates from the last two frames, which can make F0 negative; a repeated frame cannot.
    padded = features[np.arange(len(features) + 2).clip(max=len(features) - 1)]
    f0, power, aperiodicity = world_parameters(padded, settings)
    wave = pyworld.synthesize(f0, power, aperiodicity, settings.sample_rate, _FRAME_MS)
    wave = wave[: settings.num_samples(len(features))] / FULL_SCALE
    return limit_peaks(wave, settings.sample_rate) if limit else wave
