"""Filling damaged spans of a recording: the model's frames given the sound around them, spliced in."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import ArrayLike
from torch import Tensor

from ldmtorch import speech
from ldmtorch.errors import InputError
from ldmtorch.models import AcousticModel, Prediction
from ldmtorch.speech import Enhancement, Features, Labels, VocoderSettings
from ldmtorch.voice._edits import checked_spans, frames_in
from ldmtorch.voice._pitch import PitchModel

# All in seconds.
_FADE = 0.010  # new sound fades in and out over this, on either side of a span
_GUARD = 0.015  # a frame this near a span has part of it in its analysis window
_MATCH = 0.020  # pitch pulses are compared over this, on either side
_SHIFT = 0.007  # and moved by up to this: half the period of a low voice
_MISMATCH = 2.0  # labels that differ more in length are another recording's

_LEAD_FRAMES = 20
_CYCLE_STEPS = 12
# The weight, in frames, of the belief that a recording has the level and the colour of the corpus.
_PRIOR_FRAMES = 50

Span = tuple[float, float]


class Damaged(NamedTuple):
    """A recording's `samples` `[N, channels]` at `rate`, which are zero in its `spans`."""

    samples: np.ndarray
    rate: int
    spans: list[Span]

    @classmethod
    def of(cls, wave: ArrayLike, rate: int, spans: object, labels: Labels) -> "Damaged":
        """Check and copy a recording. Spans whose fades would meet become one."""
        array = np.asarray(wave)
        if array.dtype in (np.int16, np.int32):
            array = array / -float(np.iinfo(array.dtype).min)
        if (
            array.dtype.kind != "f"
            or array.ndim not in (1, 2)
            or not array.size
            or array[0].size > len(array)
        ):
            raise InputError(
                f"wave must be float [samples] or [samples, channels], got {array.dtype} {list(array.shape)}"
            )
        samples = array.astype(np.float64).reshape(len(array), -1)
        seconds, labelled = len(samples) / rate, labels.num_frames * VocoderSettings.frame_period
        if abs(seconds - labelled) > _MISMATCH:
            raise InputError(f"the recording lasts {seconds:g} s at {rate} Hz, and its labels {labelled:g} s")
        joined: list[Span] = []
        for start, end in sorted(checked_spans(spans, min(seconds, labelled), "a span to fill")):
            if joined and start - joined[-1][1] < 2 * _FADE:
                start, end = joined[-1][0], max(end, joined.pop()[1])
            joined.append((start, end))
            samples[_samples_in((start, end), rate)] = 0
        if not np.isfinite(samples).all():
            raise InputError("wave must be finite outside the spans to fill, got NaN or infinity")
        return cls(samples, rate, joined)


class _Patch(NamedTuple):
    """New `samples` at `rate`, which begin `start` seconds into the recording."""

    samples: np.ndarray
    rate: int
    start: float

    def fits(self, wave: np.ndarray, span: Span) -> np.ndarray:
        """For each shift of the patch, its correlations with `wave` before and after the span, summed."""
        inside, origin = _samples_in(span, self.rate), round(self.start * self.rate)
        match, shift = round(_MATCH * self.rate), round(_SHIFT * self.rate)
        total = np.zeros(2 * shift + 1)
        for first in (inside.start - match, inside.stop):
            if 0 <= first <= len(wave) - match:
                natural = wave[first : first + match]
                near = self.samples[first - origin - shift : first - origin + match + shift]
                stretches = sliding_window_view(near, match)
                total += (
                    stretches
                    @ natural
                    / (np.linalg.norm(stretches, axis=1) * np.linalg.norm(natural) + 1e-12)
                )
        return total


@dataclass(frozen=True)
class Repair:
    """Fills recordings of one utterance, from a `model`'s `prediction` for its timed `labels`."""

    model: AcousticModel
    prediction: Prediction
    labels: Labels
    settings: VocoderSettings

    def __call__(self, damaged: Damaged, enhancement: Enhancement | None) -> np.ndarray:
        """The repaired samples `[N, channels]`."""
        channels, frames = damaged.samples.T.copy(), np.arange(self.labels.num_frames)
        for wave in channels if damaged.spans else ():
            at_voice_rate = speech.resample(wave, damaged.rate, self.settings.sample_rate)
            heard = speech.analyze(at_voice_rate, self.settings)
            known = frames < len(heard)
            for start, end in damaged.spans:
                known[frames_in(start - _GUARD, end + _GUARD)] = False
            features = self._infer(heard[frames.clip(max=len(heard) - 1)], torch.from_numpy(known))
            if enhancement is not None:
                features = _blend_into_gaps(features, enhancement.apply(features, self.settings), known)
            for span in damaged.spans:
                _splice(wave, damaged.rate, _sound_of(span, features, at_voice_rate, self.settings), span)
        return np.ascontiguousarray(channels.T)

    def _infer(self, heard: Features, known: Tensor) -> Features:
        """The expected frames, given the `known` ones of those `heard`."""
        streams, f0 = self.prediction.streams, self.settings.num_mcep
        values = self.model.standardize(torch.from_numpy(heard.to_matrix()[:, :-1]))
        voiced = known & torch.from_numpy(heard.voiced)
        offset = self._offset(values, known, voiced)
        centred = (values - offset)[None]
        parts = centred.split([stream.event_shape[1] for stream in streams], dim=-1)
        try:
            means = [s.condition(y, known[None]).mean[0] for s, y in zip(streams, parts, strict=True)]
        except (NotImplementedError, ValueError) as error:
            raise InputError(f"this voice cannot fill a gap: {error}") from None
        filled = torch.cat(means, dim=1)
        # In unvoiced frames log F0 is only a line between its neighbours.
        pitch = PitchModel(self.prediction, f0).recorded()
        filled[:, f0] = pitch.condition(centred[..., f0, None].double(), voiced[None]).mean[0, :, 0]
        voicing = torch.where(known, voiced, self.prediction.voicing[0] > 0.5)
        matrix = torch.cat([self.model.unstandardize(filled + offset), voicing[:, None]], dim=1)
        return Features.from_matrix(matrix.numpy(), self.settings)

    def _offset(self, values: Tensor, known: Tensor, voiced: Tensor) -> Tensor:
        """`[D]`: how much louder, duller or higher than the model the whole recording is."""
        spoken = torch.from_numpy(np.repeat(~self.labels.is_silence, self.labels.phone_frames))
        counted = (known & spoken)[:, None].repeat(1, values.shape[1])
        counted[:, self.settings.num_mcep] = voiced
        residual = values - torch.cat([stream.mean[0] for stream in self.prediction.streams], dim=1)
        return (residual * counted).sum(0) / (counted.sum(0) + _PRIOR_FRAMES)


def _samples_in(span: Span, rate: int) -> slice:
    """Every sample that a span touches."""
    return slice(math.floor(span[0] * rate + 1e-6), math.ceil(span[1] * rate - 1e-6))


def _blend_into_gaps(features: Features, other: Features, known: np.ndarray) -> Features:
    """Move the mel-cepstra to those of `other`, over the first and last 30 ms of each gap."""
    window = np.hanning(13)
    depth = np.convolve(np.pad(~known, 6, mode="edge"), window / window.sum(), "valid")
    weight = (2 * depth - 1).clip(min=0)[:, None]
    return replace(features, mcep=features.mcep + weight * (other.mcep - features.mcep))


def _sound_of(span: Span, features: Features, heard: np.ndarray, settings: VocoderSettings) -> _Patch:
    """Vocode the frames of a span so that their pitch pulses can meet those `heard` at both its ends.

    Pulses that were out of step would partly cancel in the fades. A shift lines them up at one end; for the
    other, F0 is bent so that the span holds up to half a cycle more or less.
    """
    frames = frames_in(*span)
    first = frames.start - _LEAD_FRAMES
    around = features[np.arange(first, frames.stop + _LEAD_FRAMES).clip(0, len(features) - 1)]
    bend = np.pad(np.hanning(frames.stop - frames.start + 6), _LEAD_FRAMES - 3) * around.voiced

    def bent(cycles: float) -> _Patch:
        f0 = np.exp(around.log_f0) + cycles * bend / (max(bend.sum(), 1) * settings.frame_period)
        wave = speech.vocode(replace(around, log_f0=np.log(f0.clip(min=1))), settings, limit=True)
        return _Patch(wave, settings.sample_rate, first * settings.frame_period)

    if bend.sum() <= 1:
        return bent(0)
    # Of two fits that are alike, the one that bends less wins.
    trials = np.arange(_CYCLE_STEPS) / _CYCLE_STEPS - 0.5
    return bent(max(trials, key=lambda cycles: bent(cycles).fits(heard, span).max() - 0.2 * abs(cycles)))


def _splice(wave: np.ndarray, rate: int, patch: _Patch, span: Span) -> None:
    """Replace a `span` of `wave`, fading to the patch and back outside it."""
    patch = _Patch(speech.resample(patch.samples, patch.rate, rate), rate, patch.start)
    fits = patch.fits(wave, span)
    origin = round(patch.start * rate) - (int(fits.argmax()) - len(fits) // 2) * bool(fits.any())
    inside, fade = _samples_in(span, rate), round(_FADE * rate)
    places = np.arange(max(0, inside.start - fade), min(len(wave), inside.stop + fade))
    outside = np.maximum(inside.start - places, places - inside.stop + 1).clip(min=0)
    weight = np.cos(np.pi / 2 * outside / (fade + 1)) ** 2
    wave[places] += weight * (patch.samples[places - origin].clip(-1, 1) - wave[places])
