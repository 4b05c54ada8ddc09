"""The sounds of a comparison, all at one loudness."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyloudnorm
import torch

from ldmtorch.errors import InputError
from ldmtorch.models import Script
from ldmtorch.report._page import Card
from ldmtorch.report._pictures import spectrogram, write_spectrogram
from ldmtorch.report._systems import System
from ldmtorch.speech import Utterance, read_audio, resample, vocode, write_audio
from ldmtorch.voice import Voice

_LOUDNESS = -23.0  # LUFS, as in EBU R 128
_HIGHEST_PEAK = 10 ** (-1 / 20)
_OVERSAMPLING = 4  # finds the peaks between samples, which a player's converter would clip


class _Sound(NamedTuple):
    wave: np.ndarray
    rate: int
    title: str
    system: int | None = None
    enhanced: bool = False

    def card(self, stem: Path) -> Card:
        tag = self.title.lower() if self.system is None else f"{self.system + 1}{'-enhanced' * self.enhanced}"
        path = stem.with_name(f"{stem.name}-{tag}.wav")
        note = "" if self.system is None else "enhanced" if self.enhanced else "plain mean"
        return Card(self.title, self.system, path.with_suffix(".png"), path, note)


@torch.no_grad()
def spoken(voice: Voice, utterance: Utterance, *, enhance: bool) -> np.ndarray:
    """The mean, with the recording's durations."""
    voice = voice.for_speaker(utterance.speaker if voice.model.speakers else None)
    prediction = voice.model.predict(Script.of(utterance), voice.model.natural_durations(utterance))
    features = voice.mean_features(prediction)
    if enhance:
        features = voice.enhancement.apply(features, voice.settings)
    return vocode(features, voice.settings, limit=enhance)


def _sounds(systems: Sequence[System], name: str) -> Iterator[_Sound]:
    """Natural, vocoded and generated speech of one utterance."""
    tested = {i: s for i, s in enumerate(systems) if s.first.scores and name in s.first.scores.frames}
    having = {index: system for index, system in tested.items() if system.first.has_audio}
    if corpora := [s.first.corpus for s in having.values() if s.first.corpus is not None]:
        corpus, rate = corpora[0], corpora[0].settings.sample_rate
        yield _Sound(corpus.audio(name), rate, "Natural")
        yield _Sound(vocode(corpus[name].features, corpus.settings), rate, "Vocoded")
    for index, system in having.items():
        entry = system.first
        if entry.voice is not None and entry.corpus is not None:
            wave = spoken(entry.voice, entry.corpus[name], enhance=True)
            yield _Sound(wave, entry.voice.sample_rate, system.name, index, enhanced=True)
        try:
            yield _Sound(*read_audio(entry.run.root / "test" / f"{name}.wav"), system.name, index)
        except InputError:
            entry.missing.append(f"no audio of {name} (run `ldmtorch test` again)")


def equally_loud(sounds: Sequence[tuple[np.ndarray, int]]) -> list[np.ndarray]:
    """Waves with their rates, at one loudness (ITU-R BS.1770): -23 LUFS, or less if any would then clip."""
    waves, highest = [], _HIGHEST_PEAK
    for wave, rate in sounds:
        meter = pyloudnorm.Meter(rate)
        wave = wave / (np.abs(wave).max() or 1)  # The meter's gate is absolute.
        # It needs one whole block.
        loudness = meter.integrated_loudness(np.pad(wave, (0, max(0, rate // 2 - len(wave)))))
        waves.append(wave * 10 ** ((_LOUDNESS - loudness) / 20) if np.isfinite(loudness) else 0 * wave)
        between = resample(waves[-1], rate, _OVERSAMPLING * rate)
        highest = max(highest, np.abs(waves[-1]).max(), np.abs(between).max())
    return [wave * (_HIGHEST_PEAK / highest) for wave in waves]


def write_clips(systems: Sequence[System], names: Sequence[str], folder: Path) -> Mapping[str, list[Card]]:
    """Write the sounds of each utterance, with spectrograms on the scale of its first."""
    sounds = {name: list(_sounds(systems, name)) for name in names}
    waves = iter(equally_loud([(sound.wave, sound.rate) for each in sounds.values() for sound in each]))
    cards: dict[str, list[Card]] = {}
    for number, name in enumerate(names, 1):
        peak = None
        for sound, wave in zip(sounds[name], waves, strict=False):
            cards.setdefault(name, []).append(card := sound.card(folder / f"speech{number}"))
            decibels = spectrogram(wave, sound.rate)
            peak = decibels.max() if peak is None else peak
            write_audio(card.picture.with_suffix(".wav"), wave, sound.rate)
            write_spectrogram(card.picture, decibels, peak)
    return cards
