"""WORLD's synthesis for frames that arrive in chunks.

pyworld synthesizes only whole utterances: each call restarts the pitch phase and the noise, which clicks and
buzzes at joins. This is the same pulse-by-pulse overlap-add with the phase, the noise generator and the
unfinished tail carried over, so the sound does not depend on the chunking.
"""

from collections.abc import Iterable, Iterator

import numpy as np

from ldmtorch.speech._signal.audio import fit_samples
from ldmtorch.speech._signal.features import FRAMES_PER_SECOND, Features, VocoderSettings, check_features
from ldmtorch.speech._signal.limiter import limit_stream
from ldmtorch.speech._signal.vocoder import FULL_SCALE, world_parameters

_UNVOICED_PULSE_HZ = 500.0
_BLOCK_FRAMES = 100
_FIRST_BLOCK_FRAMES = 20  # a listener is waiting for these
_PULSE = np.dtype([("sample", np.int64), ("delay", np.float64), ("voiced", bool)])


def _minimum_phase(power: np.ndarray) -> np.ndarray:
    """The spectra of the causal filters with these power spectra [pulses, bins]."""
    cepstrum = np.fft.irfft(np.log(power) / 2)
    half = cepstrum.shape[1] // 2
    cepstrum[:, 1:half] *= 2
    cepstrum[:, half + 1 :] = 0
    return np.exp(np.fft.rfft(cepstrum))


class _Synthesizer:
    """Frames in, finished samples out. All positions count from the start of the stream."""

    def __init__(self, settings: VocoderSettings) -> None:
        self.settings, self.size = settings, settings.fft_size
        self.noise = np.random.default_rng(0)
        window = np.hanning(self.size + 2)[1:-1]
        self.dc_window = window / window.sum()
        # F0, power and aperiodicity of the frames still needed, from `first_frame` on.
        self.frames = [np.zeros(0), *[np.zeros((0, self.size // 2 + 1))] * 2]
        self.first_frame = 0
        self.next_sample, self.phase, self.was_voiced = 0, 0.0, False
        # A pulse's noise lasts until the next pulse, so the latest one waits.
        self.waiting = np.zeros(0, _PULSE)
        self.tail, self.tail_start = np.zeros(0), -self.size

    def _at(self, values: np.ndarray, samples: np.ndarray) -> np.ndarray:
        """Values of frames, interpolated to samples."""
        frame, remainder = np.divmod(samples * FRAMES_PER_SECOND, self.settings.sample_rate)
        weight = (remainder / self.settings.sample_rate).reshape(-1, *[1] * (values.ndim - 1))
        frame -= self.first_frame
        return (1 - weight) * values[frame] + weight * values[frame + 1]

    def _new_pulses(self) -> np.ndarray:
        """Advance the phase to the latest frame. A pulse lies at each sample after which it wraps."""
        f0 = self.frames[0]
        samples = np.arange(self.next_sample, self.settings.num_samples(self.first_frame + len(f0) - 1))
        voiced = self._at((f0 > 0).astype(float), samples) > 0.5
        step = (
            2
            * np.pi
            * np.where(voiced, self._at(f0, samples), _UNVOICED_PULSE_HZ)
            / self.settings.sample_rate
        )
        phase = np.concatenate([[self.phase], step]).cumsum()
        wrapped, voiced = phase % (2 * np.pi), np.concatenate([[self.was_voiced], voiced])
        before = np.flatnonzero(np.diff(wrapped) < 0)
        pulses = np.empty(len(before), _PULSE)
        pulses["sample"], pulses["voiced"] = self.next_sample - 1 + before, voiced[before]
        pulses["delay"] = (2 * np.pi - wrapped[before]) / step[before]
        self.next_sample, self.phase, self.was_voiced = self.next_sample + len(samples), phase[-1], voiced[-1]
        return pulses

    def _responses(self, pulses: np.ndarray, periods: np.ndarray) -> np.ndarray:
        """[pulses, fft_size], each centred on its pulse: a glottal pulse if voiced, and a period of noise."""
        half, power = self.size // 2, self._at(self.frames[1], pulses["sample"])
        noisy = self._at(self.frames[2].clip(0.001, 1 - 1e-12), pulses["sample"]) ** 2
        noisy[~pulses["voiced"]] = 1
        within = np.arange(self.size) < periods[:, None]
        noise = np.zeros(within.shape)
        noise[within] = self.noise.standard_normal(within.sum())
        noise -= within * (noise.sum(axis=1) / periods)[:, None]
        responses = np.fft.fftshift(np.fft.irfft(np.fft.rfft(noise) * _minimum_phase(power * noisy)), axes=1)

        periodic = noisy[:, 0] <= 0.999
        delay = np.exp(-1j * pulses["delay"][periodic, None] * np.linspace(0, np.pi, half + 1))
        spectrum = _minimum_phase(power[periodic] * (1 - noisy[periodic]) + 1e-12) * delay
        glottal = np.fft.irfft(spectrum)[:, :half] * np.sqrt(periods[periodic, None])
        responses[periodic, half:] += glottal
        responses[periodic] -= glottal.sum(axis=1, keepdims=True) * self.dc_window
        return responses

    def push(self, features: Features) -> np.ndarray:
        """Take frames, and return the samples that no later frame can change."""
        new = world_parameters(features, self.settings)
        self.frames = [np.concatenate(pair) for pair in zip(self.frames, new, strict=True)]
        pulses = np.concatenate([self.waiting, self._new_pulses()])
        self.waiting = pulses[-1:]
        if len(pulses) < 2:
            return np.zeros(0)
        starts = pulses["sample"] - self.size // 2 + 1 - self.tail_start
        wave = fit_samples(self.tail, starts[-1] + self.size)
        responses = self._responses(pulses[:-1], np.diff(pulses["sample"]))
        for start, response in zip(starts, responses, strict=False):
            wave[start : start + self.size] += response
        finished = wave[: starts[-1]][max(0, -self.tail_start) :]
        self.tail, self.tail_start = wave[starts[-1] :], self.tail_start + starts[-1]
        needed = pulses["sample"][-1] * FRAMES_PER_SECOND // self.settings.sample_rate
        self.frames = [values[needed - self.first_frame :] for values in self.frames]
        self.first_frame = needed
        return finished / FULL_SCALE


def vocode_stream(
    chunks: Iterable[Features], settings: VocoderSettings, *, limit: bool = False
) -> Iterator[np.ndarray]:
    """Synthesize float64 audio while features arrive, in constant memory, with no joins to hear.

    Audio trails the frames by one frame, one pitch period and half a transform: about 40 ms at 16 kHz.
    In total it is as long as `vocode`'s, and sounds the same; its noise and pitch phase differ.
    `limit` is as in `vocode`, and adds 10 ms to the delay.

    >>> frames = Features(np.zeros((20, 60)), np.full(20, 5.0), np.ones(20, bool), np.full((20, 1), -20.0))
    >>> sum(len(audio) for audio in vocode_stream([frames, frames], VocoderSettings()))
    3200
    """
    audio = _vocode_chunks(chunks, settings)
    return limit_stream(audio, settings.sample_rate) if limit else audio


def _vocode_chunks(chunks: Iterable[Features], settings: VocoderSettings) -> Iterator[np.ndarray]:
    synthesizer, frames, samples, last = _Synthesizer(settings), 0, 0, None
    for chunk in chunks:
        check_features(chunk, settings, "chunk")
        frames += len(chunk)
        block = _BLOCK_FRAMES if samples else _FIRST_BLOCK_FRAMES
        for start in range(0, len(chunk), block):
            last = chunk[start : start + block]
            if len(audio := synthesizer.push(last)):
                samples += len(audio)
                yield audio
    if last is not None:
        # Holding the last frame for two transforms' time pushes out all that remains.
        held = last[np.full(2 * settings.fft_size * FRAMES_PER_SECOND // settings.sample_rate, -1)]
        yield fit_samples(synthesizer.push(held), settings.num_samples(frames) - samples)
