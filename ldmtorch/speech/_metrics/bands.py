"""The band that a recording fills, and mel-cepstra of the band that two recordings share."""

from dataclasses import replace

import numpy as np
import pyworld
from numpy.lib.stride_tricks import sliding_window_view

from ldmtorch.speech._signal.audio import fit_samples
from ldmtorch.speech._signal.features import FRAMES_PER_SECOND, Features, VocoderSettings
from ldmtorch.speech._signal.vocoder import FULL_SCALE, analyze

# Resamplers and codecs start to roll off above this share of their band.
FLAT_SHARE = 0.9

_BIN_HERTZ = 50
_LOWEST_EDGE = 3000
# A filter's edge loses this much within this share of its frequency, and never recovers. No voice does.
_EDGE_DECIBELS, _EDGE_SHARE = 20, 0.08
_BLOCK_FRAMES = 4000


def bandwidth(wave: np.ndarray, rate: int) -> float:
    """In Hz: half the sample rate, or less if the sound was upsampled or low-pass filtered."""
    size = rate // _BIN_HERTZ
    if len(wave) < 8 * size:
        return rate / 2
    pieces = sliding_window_view(wave, size)[:: max(size // 2, len(wave) // 4000)]
    power = (np.abs(np.fft.rfft(pieces * np.kaiser(size, 12))) ** 2).mean(0)
    level = 10 * np.log10(power + 1e-30)
    highest_above = np.maximum.accumulate(level[::-1])[::-1]
    edges = np.arange(_LOWEST_EDGE // _BIN_HERTZ, int(0.97 * len(level) / (1 + _EDGE_SHARE)))
    for edge in edges:
        width = round(_EDGE_SHARE * edge)
        passed = np.median(level[edge - width : edge + 1])
        if highest_above[edge + width] < passed - _EDGE_DECIBELS:
            half_power = edge + int((highest_above[edge:] < passed - 6).argmax())
            return float(half_power * rate / size)
    return rate / 2


def low_passed(wave: np.ndarray, rate: int, hertz: float) -> np.ndarray:
    """The wave, flat up to `hertz` and fading to nothing by `hertz / FLAT_SHARE`, with no delay."""
    size = 1 << (len(wave) + rate // 10).bit_length()
    along = (np.fft.rfftfreq(size, 1 / rate) / hertz - 1) / (1 / FLAT_SHARE - 1)
    gain = np.cos(np.pi / 2 * along.clip(0, 1)) ** 2
    return np.fft.irfft(np.fft.rfft(wave, size) * gain, size)[: len(wave)]


def analyze_band(wave: np.ndarray, settings: VocoderSettings, hertz: float | None) -> Features:
    """`analyze`, but the mel-cepstra describe the envelope up to `hertz` only, in the same detail."""
    features = analyze(wave, settings)
    if hertz is None:
        return features
    rate, f0 = settings.sample_rate, features.f0
    samples = fit_samples(wave * FULL_SCALE, max(len(wave), rate // 5))
    transform, times = _band_transform(settings, hertz), np.arange(len(f0)) / FRAMES_PER_SECOND
    mcep = []
    for start in range(0, len(f0), _BLOCK_FRAMES):
        block = slice(start, start + _BLOCK_FRAMES)
        power = pyworld.cheaptrick(samples, f0[block], times[block], rate, fft_size=settings.fft_size)
        mcep.append(np.log(power.clip(min=1e-4)) @ transform)
    return replace(features, mcep=np.concatenate(mcep))


def _band_transform(settings: VocoderSettings, hertz: float) -> np.ndarray:
    """`[bins, M]`: from log power to a cosine series over the warped band. The higher terms are zero."""
    frequency, alpha = np.linspace(0, np.pi, settings.fft_size // 2 + 1), settings.alpha
    warped = frequency + 2 * np.arctan2(alpha * np.sin(frequency), 1 - alpha * np.cos(frequency))
    inside = warped[frequency <= 2 * np.pi * hertz / settings.sample_rate]
    terms = max(2, round(settings.num_mcep * inside[-1] / np.pi))
    basis = 2 * np.cos(np.pi * np.outer(inside / inside[-1], np.arange(terms)))
    weight = np.sqrt(np.gradient(inside))
    transform = np.zeros((len(frequency), settings.num_mcep))
    transform[: len(inside), :terms] = (np.linalg.pinv(basis * weight[:, None]) * weight).T
    return transform
