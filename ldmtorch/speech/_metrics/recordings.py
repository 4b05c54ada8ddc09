"""Scoring one pair of audio files so that padding, delay, gain and bandwidth are no distortion."""

from dataclasses import replace
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np

from ldmtorch.speech._metrics import bands, timing
from ldmtorch.speech._metrics.distances import UtteranceScores, compare_frames, warp
from ldmtorch.speech._metrics.estoi import SAME_SECONDS, estoi
from ldmtorch.speech._metrics.pesq import pesq_scores
from ldmtorch.speech._signal.audio import read_audio, resample
from ldmtorch.speech._signal.features import FRAMES_PER_SECOND, VocoderSettings
from ldmtorch.speech._signal.vocoder import FULL_SCALE

Align = Literal["auto", "frames", "dtw"]

# Speech that goes on this long in one file, where the other has ended, is out of step.
_OVERHANG_FRAMES = 20
# A recorder's own filter against aliasing may start this early, as a share of half the sample rate.
_FULL_BAND = 0.85


class Compared(NamedTuple):
    """The scores of a pair, and what was taken out first.

    Attributes:
        delay: seconds by which the generated speech is later.
        gain: dB by which it is louder.
        bandwidths: of the reference and of the generated file, in Hz.
        band: the top of what was compared, in Hz, unless that was all that the sample rate holds.
        in_step: whether the two say each sound at the same time, once the delay is taken out.
    """

    scores: UtteranceScores
    delay: float
    gain: float
    bandwidths: tuple[float, float]
    band: float | None
    in_step: bool


class _Sound(NamedTuple):
    wave: np.ndarray  # at the rate of analysis, without the digital silence at its ends
    start: float  # seconds of that silence before it
    seconds: float  # this and the rest are of the file
    rate: int
    bandwidth: float


def _read(path: Path, rate: int) -> _Sound:
    wave, own_rate = read_audio(path)
    sounding = np.flatnonzero(wave)
    start, stop = (sounding[0], sounding[-1] + 1) if len(sounding) else (0, len(wave))
    seconds, wave = len(wave) / own_rate, wave[start:stop]
    resampled = resample(np.pad(wave, (0, max(0, own_rate // 100 - len(wave)))), own_rate, rate)
    return _Sound(resampled, start / own_rate, seconds, own_rate, bands.bandwidth(wave, own_rate))


def compare_recordings(reference: Path, generated: Path, settings: VocoderSettings, align: Align) -> Compared:
    """Score a pair at the rate of `settings`."""
    rate = settings.sample_rate
    sounds = _read(reference, rate), _read(generated, rate)
    natural, output = (sound.wave for sound in sounds)
    band = _shared_band(*sounds, rate)
    if band is not None:
        natural, output = (bands.low_passed(wave, rate, band) for wave in (natural, output))
    delay, in_step = _timing(sounds, natural, output, rate)
    gain = _gain(natural, output, rate)
    output = _without_rounding(natural, output, delay) / gain
    if align == "frames" or (align == "auto" and in_step):
        scores = _frame_by_frame(natural, timing.advanced(output, delay, len(natural)), settings, band)
    else:
        # Only the part of the delay that would put the two on different grids of frames.
        whole = round(delay * FRAMES_PER_SECOND / rate) * rate // FRAMES_PER_SECOND
        scores = _warped(natural, timing.advanced(output, delay - whole, len(output)), settings, band)
    # Noise makes speech seem to slip, so equal lengths count for more here than they do for MCD.
    in_step = in_step or align == "frames" or abs(sounds[0].seconds - sounds[1].seconds) <= SAME_SECONDS
    seconds = float(delay / rate + sounds[1].start - sounds[0].start)
    if in_step:
        whole_file, _ = read_audio(reference, rate)
        scores = replace(
            scores, estoi=estoi(whole_file, laid_over(generated, seconds, len(whole_file), rate), rate)
        )
    return Compared(
        scores,
        delay=seconds,
        gain=float(20 * np.log10(gain)),
        bandwidths=(sounds[0].bandwidth, sounds[1].bandwidth),
        band=band,
        in_step=in_step,
    )


def laid_over(path: Path, delay: float, length: int, rate: int) -> np.ndarray:
    """`length` samples of a file, less its delay in seconds. One under half a frame may be only a guess."""
    samples = round(delay * rate) if abs(delay) > 0.5 / FRAMES_PER_SECOND else 0
    return timing.advanced(read_audio(path, rate)[0], samples, length)


def _timing(
    sounds: tuple[_Sound, _Sound], natural: np.ndarray, output: np.ndarray, rate: int
) -> tuple[int, bool]:
    """The delay of `output` in samples, and whether it then keeps in step."""
    first, second = sounds
    if (delay := timing.find_delay(natural, output, rate)) is None:
        # The sound gives no sign, so the files' lengths must.
        if abs(first.seconds - second.seconds) <= SAME_SECONDS:
            return round((first.start - second.start) * rate), True
        return 0, abs(len(natural) - len(output)) <= SAME_SECONDS * rate
    outside = _overhang(output, delay, len(natural), rate) + _overhang(natural, -delay, len(output), rate)
    if outside > _OVERHANG_FRAMES:
        return delay, False
    return delay, timing.keeps_in_step(natural, timing.advanced(output, delay, len(natural)), rate)


def _shared_band(first: _Sound, second: _Sound, rate: int) -> float | None:
    """The top of the band in which neither has rolled off, or None if that is all that `rate` holds."""
    narrowest = min(first.bandwidth, second.bandwidth)
    if narrowest >= rate / 2 * (_FULL_BAND if first.rate == second.rate else 1 / bands.FLAT_SHARE):
        return None
    return bands.FLAT_SHARE * narrowest


def _levels(wave: np.ndarray, rate: int) -> np.ndarray:
    """The level in dB around each frame."""
    energy = np.concatenate([[0], ((wave - wave.mean()) ** 2).cumsum()])
    centres = np.arange(len(wave) * FRAMES_PER_SECOND // rate + 1) * rate // FRAMES_PER_SECOND
    reach = rate // 80
    within = energy[(centres + reach).clip(max=len(wave))] - energy[(centres - reach).clip(0, len(wave))]
    return 10 * np.log10(within.clip(min=1e-20))


def _gain(reference: np.ndarray, generated: np.ndarray, rate: int) -> float:
    """The ratio of amplitudes in the frames within 30 dB of each one's peak; 1 if either is silent."""
    if not (np.ptp(reference) and np.ptp(generated)):
        return 1.0
    levels = [_levels(wave, rate) for wave in (reference, generated)]
    first, second = (np.mean(10 ** (level[level > level.max() - 30] / 10)) for level in levels)
    return float(np.sqrt(second / first))


def _without_rounding(reference: np.ndarray, generated: np.ndarray, delay: int) -> np.ndarray:
    """`generated`, made exact if it is a scaled copy of the reference to within one 16-bit step.

    Saving at a lower gain adds that much noise, which the log spectrum of a quiet sound would show.
    """
    shared = slice(max(delay, 0), min(len(generated), len(reference) + delay))
    copy = generated[shared]
    original = timing.advanced(reference, shared.start - delay, len(copy))
    if not len(copy) or not original.any():
        return generated
    scale = (copy @ original) / (original @ original)
    residue = np.std(copy - scale * original)
    if residue * FULL_SCALE > max(1.0, abs(scale)) or residue > 0.3 * np.std(copy):
        return generated
    exact = generated.copy()
    exact[shared] = scale * original
    return exact


def _overhang(wave: np.ndarray, delay: int, length: int, rate: int) -> int:
    """How many loud frames of a wave that is `delay` late lie outside another of `length` samples."""
    level = _levels(wave, rate)
    loud = np.flatnonzero(level > level.max() - 20) * rate // FRAMES_PER_SECOND - delay
    return int(((loud < 0) | (loud > length)).sum())


def _threshold(level: np.ndarray) -> float:
    """Speech stands 10 dB above the noise; but the threshold stays from 20 to 45 dB below the peak."""
    return float(np.clip(np.quantile(level, 0.05) + 10, level.max() - 45, level.max() - 20))


def _span(level: np.ndarray, threshold: float) -> slice:
    loud = np.flatnonzero(level >= min(threshold, level.max() - 20))
    return slice(int(loud[0]), int(loud[-1]) + 1)


def _frame_by_frame(
    reference: np.ndarray, generated: np.ndarray, settings: VocoderSettings, band: float | None
) -> UtteranceScores:
    natural, output = (bands.analyze_band(wave, settings, band) for wave in (reference, generated))
    level = _levels(reference, settings.sample_rate)
    frames = np.arange(len(natural))[_span(level, _threshold(level))]
    pesq = pesq_scores(reference, generated, settings.sample_rate, None)
    return compare_frames(natural, output, np.column_stack([frames, frames]), False, pesq)


def _warped(
    reference: np.ndarray, generated: np.ndarray, settings: VocoderSettings, band: float | None
) -> UtteranceScores:
    natural, output = (bands.analyze_band(wave, settings, band) for wave in (reference, generated))
    levels = [_levels(wave, settings.sample_rate) for wave in (reference, generated)]
    # Quiet padding lowers a file's own threshold, and must not turn its room noise into speech.
    threshold = _threshold(levels[0])
    first, second = _span(levels[0], threshold), _span(levels[1], max(threshold, _threshold(levels[1])))
    path = warp(natural.mcep[first], output.mcep[second]) + np.array([first.start, second.start])
    pesq = pesq_scores(reference, generated, settings.sample_rate, path)
    return compare_frames(natural, output, path, True, pesq)
