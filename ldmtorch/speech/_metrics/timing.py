"""Where one recording lies against another: its delay, and whether the two then keep in step.

Both are read from the rises and falls of a few frequency bands, which survive a vocoder as no waveform does.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ldmtorch.speech._signal.audio import fit_samples
from ldmtorch.speech._signal.features import FRAMES_PER_SECOND

_BAND_EDGES = (100, 300, 500, 750, 1000, 1300, 1700, 2200, 2800, 3500, 5000, 7000)
_RANGE_DECIBELS = 50
_TREND_FRAMES = 41
_BLOCK_FRAMES = 2000
# Waveforms that correlate this well are one signal, whose delay can be found to the sample.
_COHERENT = 0.6
# Movements that correlate less than this are of other words, or of no speech, and show no delay.
_ALIKE = 0.4
_PIECE_FRAMES, _SLIP_FRAMES = 60, 30
# How much better the pieces of a pair that is in step may fit when each takes a delay of its own.
_SLIP_GAIN = 1.3


def movement(wave: np.ndarray, rate: int) -> np.ndarray:
    """`[T, bands]`: each band's level in dB in every frame, less its trend. It ignores gain."""
    size = rate // 40
    centres = np.arange(len(wave) * FRAMES_PER_SECOND // rate + 1) * rate // FRAMES_PER_SECOND
    windows = sliding_window_view(np.pad(wave, (size // 2, size)), size)
    edges = np.searchsorted(np.fft.rfftfreq(size, 1 / rate), _BAND_EDGES)
    blocks = (centres[start : start + _BLOCK_FRAMES] for start in range(0, len(centres), _BLOCK_FRAMES))
    spectra = (np.abs(np.fft.rfft(windows[block] * np.hanning(size))) ** 2 for block in blocks)
    power = np.concatenate([np.add.reduceat(spectrum, edges, axis=1)[:, :-1] for spectrum in spectra])
    level = 10 * np.log10(1 + 10 ** (_RANGE_DECIBELS / 10) * power / max(power.max(), 1e-30))
    trend = sliding_window_view(np.pad(level, ((_TREND_FRAMES // 2,) * 2, (0, 0))), _TREND_FRAMES, axis=0)
    return level - trend.mean(2)


def _correlation(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Of sequences `[T, columns]`, at each delay of `second` from `1 - len(first)` to `len(second) - 1`."""
    count = len(first) + len(second) - 1
    size = 1 << count.bit_length()
    spectrum = np.fft.rfft(first[::-1], size, axis=0) * np.fft.rfft(second, size, axis=0)
    return np.fft.irfft(spectrum.sum(1), size)[:count]


def advanced(wave: np.ndarray, samples: int, length: int) -> np.ndarray:
    """`length` samples of a wave from `samples` on, with silence where it has none."""
    return fit_samples(np.pad(wave[max(samples, 0) :], (max(-samples, 0), 0)), length)


def find_delay(reference: np.ndarray, generated: np.ndarray, rate: int) -> int | None:
    """How many samples later the speech comes in `generated`; None if the two are too unlike to tell."""
    first, second = movement(reference, rate), movement(generated, rate)
    fit = np.pad(_correlation(first, second), 1, mode="edge")
    peak = int(fit[1:-1].argmax())
    before, at, after = fit[peak : peak + 3]
    if at <= _ALIKE * np.linalg.norm(first) * np.linalg.norm(second):
        return None
    between = 0.5 * (after - before) / max(2 * at - before - after, 1e-30)
    rough = round((peak + between - len(first) + 1) * rate / FRAMES_PER_SECOND)
    return _to_the_sample(reference, generated, rate, rough)


def _to_the_sample(reference: np.ndarray, generated: np.ndarray, rate: int, rough: int) -> int:
    """The delay within 10 ms of `rough` at which the waveforms agree, if they do, near the loudest moment."""
    start, reach = max(0, int(np.abs(reference).argmax()) - 2 * rate), rate // 100
    excerpt = reference[start : start + 4 * rate]
    near = advanced(generated, start + rough - reach, len(excerpt) + 2 * reach)
    fit = np.abs(_correlation(excerpt[:, None], near[:, None]))[len(excerpt) - 1 :][: 2 * reach + 1]
    is_coherent = fit.max() > _COHERENT * np.linalg.norm(excerpt) * np.linalg.norm(near)
    return rough - reach + int(fit.argmax()) if is_coherent else rough


def slip_gain(reference: np.ndarray, generated: np.ndarray, rate: int) -> float:
    """Of waves of one length: their misfit as they lie, over that when each 0.3 s may slip by 0.15 s."""
    first = movement(reference, rate)
    second = np.pad(movement(generated, rate), ((_SLIP_FRAMES, _SLIP_FRAMES), (0, 0)))
    pieces = np.arange(0, len(first), _PIECE_FRAMES)
    misfits = np.stack(
        [
            np.add.reduceat(np.square(first - second[slip : slip + len(first)]).sum(1), pieces)
            for slip in range(2 * _SLIP_FRAMES + 1)
        ]
    )
    negligible = 1e-2 * np.square(first).sum() + 1e-9
    return float((misfits[_SLIP_FRAMES].sum() + negligible) / (misfits.min(0).sum() + negligible))


def keeps_in_step(reference: np.ndarray, generated: np.ndarray, rate: int) -> bool:
    """Whether waves of one length, with no delay between them, say each sound at the same time."""
    return slip_gain(reference, generated, rate) < _SLIP_GAIN
