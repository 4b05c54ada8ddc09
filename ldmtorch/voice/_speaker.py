"""The one path of speaking: text or labels, plans of sentences, a model's frames, features, sound.

A voice supplies the model. Nothing here may import torch, since an exported voice speaks without it.
"""

import math
import re
import warnings
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping, Sequence
from copy import copy
from dataclasses import replace
from functools import cached_property
from itertools import chain
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ldmtorch import speech
from ldmtorch._files import StrPath
from ldmtorch.errors import InputError, InputWarning
from ldmtorch.speech import (
    Enhancement,
    Features,
    FrontEnd,
    Labels,
    Language,
    QuestionSet,
    Stream,
    VocoderSettings,
)
from ldmtorch.voice._options import Method, Options
from ldmtorch.voice._plan import MAX_SECONDS, Plan, check_length, timings

# More than anyone says: read English has about 12. Text is measured by this before any of it is labelled.
_MOST_LETTERS_A_SECOND = 20
_NEED_AUDIO = ("postfilter", "enhance", "pitch", "vary_intonation", "retake", "pitch_shift", "volume")
_REST_C0 = -15.0  # far under the last bit of 16-bit audio

Run = tuple[np.ndarray, bool]
"""Frames `[T, D + 1]` in their own units (WORLD's, the user's, voicing), and whether they are a rest."""


class Speaker(ABC):
    """What a voice and an exported voice share.

    Attributes:
        speakers: the names of its speakers or styles, if it was trained with any.
        speaker: the one that it speaks as, if that is settled. See `for_speaker`.
    """

    settings: VocoderSettings
    questions: QuestionSet
    phones: frozenset[str]
    num_states: int
    language: Language | None = None
    speakers: tuple[str, ...]
    speaker: str | None
    _own_streams: Mapping[str, Stream]
    _has_audio: bool

    @abstractmethod
    def _expected_durations(self, phones: tuple[str, ...], answers: np.ndarray) -> np.ndarray:
        """The frames `[P, S]` that the model expects in each sub-phone."""

    @abstractmethod
    def _frames(self, plans: Sequence[Plan], options: Options) -> Iterator[np.ndarray]:
        """The model's frames `[T, D + 1]` of each plan in turn, as in a `Run`."""

    def _chunks(self, plan: Plan) -> Iterator[np.ndarray]:
        """The mean frames of a plan, as early as the model can give them."""
        return self._frames([plan], Options())

    @abstractmethod
    def _become(self, speaker: str) -> None:
        """Make this copy of a voice speak as one of its speakers."""

    def _measure_enhancement(self) -> Enhancement:
        raise InputError("this voice was stored without its enhancement")

    def _check(self, options: Options) -> None:
        """Refuse the options that this voice cannot follow."""
        if options.method == "gv" or options.given(*_NEED_AUDIO):
            self._check_audio()

    def _check_audio(self) -> None:
        if not self._has_audio:
            raise InputError(
                f"this voice was trained with no audio, on the streams {', '.join(self._own_streams)}, "
                "so it cannot speak; `synthesize --write-features` and `generate_streams` give those"
            )

    def for_speaker(self, speaker: str | None) -> Self:
        """A voice that shares this one's weights and speaks as `speaker`. None will do if that is settled."""
        if speaker in (None, self.speaker) and (self.speaker is not None or not self.speakers):
            return self
        if not self.speakers:
            raise InputError(f"this voice has no speaker {speaker!r}: it was trained without --speakers")
        if speaker not in self.speakers:
            cause = "has several speakers" if speaker is None else f"has no speaker {speaker!r}"
            raise InputError(
                f"this voice {cause}; give --speaker (or speaker=) one of {', '.join(self.speakers)}"
            )
        view = copy(self)
        view._front_end, view._enhancements = self._front_end, self._enhancements
        vars(view).pop("enhancement", None)
        view._become(str(speaker))
        return view

    @cached_property
    def _enhancements(self) -> dict[str | None, Enhancement]:
        """By speaker, and shared by all the voices that `for_speaker` makes."""
        return {}

    @cached_property
    def enhancement(self) -> Enhancement:
        """What `enhance=True` applies. A voice that was stored without it measures it on first use."""
        self.for_speaker(None)._check_audio()
        if self.speaker not in self._enhancements:
            self._enhancements[self.speaker] = self._measure_enhancement()
        return self._enhancements[self.speaker]

    @property
    def sample_rate(self) -> int:
        """Samples a second of the audio that the voice makes."""
        return self.settings.sample_rate

    @cached_property
    def _front_end(self) -> FrontEnd:
        return FrontEnd(self.questions, self.phones, self.language)

    def _header(self) -> dict[str, Any]:
        """What both kinds of file store alike. The version is the lowest that holds it all."""
        newer = {
            "language": self.language and self.language.to_dict(),
            "speakers": {
                name: {"vocoder": self.for_speaker(name).settings.to_dict()} for name in self.speakers
            },
            "streams": {name: stream.to_dict() for name, stream in self._own_streams.items()},
            "streams_only": not self._has_audio,
        }
        newer = {key: value for key, value in newer.items() if value}
        return {
            "format_version": 2 if newer else 1,
            "vocoder": self.settings.to_dict(),
            "questions": self.questions.to_text(),
            "phones": sorted(self.phones),
            **newer,
        }

    def _add_enhancements(self, header: dict[str, Any]) -> None:
        """Add to a `_header` the enhancement of the voice, or that of each speaker."""
        for name, entry in header.get("speakers", {None: header}).items() if self._has_audio else ():
            entry["enhancement"] = self.for_speaker(name).enhancement.to_dict()

    def _adopt(self, header: Mapping[str, Any]) -> None:
        """The inverse of `_header`, with any enhancements."""
        self.settings = VocoderSettings.from_dict(header["vocoder"])
        self.questions = QuestionSet.from_text(header["questions"], stored=True)
        self.phones = frozenset(header["phones"])
        if "language" in header:
            self.language = Language.from_dict(header["language"])
        for name, entry in header.get("speakers", {None: header}).items():
            if "enhancement" in entry:
                self._enhancements[name] = Enhancement.from_dict(entry["enhancement"])
                if len(self._enhancements[name].scale) != self.settings.num_mcep:
                    raise ValueError("its enhancement has the wrong size")

    def generate(
        self,
        text: str | Labels,
        *,
        method: Method = "mean",
        rate: float = 1.0,
        noise_scale: float = 1.0,
        postfilter: bool = False,
        rho: float | None = None,
        seed: int = 0,
        enhance: bool = False,
        pitch: StrPath | ArrayLike | None = None,
        vary_intonation: bool = False,
        retake: Sequence[tuple[float, float, int]] = (),
        pitch_shift: float = 0.0,
        volume: float = 1.0,
        pause: float | None = None,
        speaker: str | None = None,
    ) -> Features:
        """The vocoder features of plain `text`, SSML or labels. Labels that have times keep them.

        An exported voice has only the mean, and so takes no `rho`, `pitch`, `vary_intonation` or `retake`.

        Args:
            text: what to say.
            method: the `"mean"`; a `"sample"`; `"gv"`, which also restores the variance that natural
                mel-cepstra have over an utterance; or `"em"`, which treats the state sequence as hidden.
            rate: speaking rate; 2 is twice as fast.
            noise_scale: of a sample's departure from the mean.
            postfilter: sharpen the formants with Merlin's post-filter.
            rho: for an LDM that restarts, a segment opens at `rho * initial_mean + (1 - rho) * last state`.
            seed: of a sample.
            enhance: the best-sounding speech: the mean with natural variance and sharper formants.
            pitch: `(seconds, Hz)` points for F0 to pass through, or a table or Praat PitchTier of them.
            vary_intonation: draw F0 alone, by `seed` and `noise_scale`.
            retake: `(start, end, seed)` spans in seconds. F0 is drawn again inside each, in turn; every other
                frame stays as it was.
            pitch_shift: semitones to raise F0 by; -12 is an octave lower.
            volume: a factor on the samples; 0.5 is 6 dB quieter.
            pause: seconds of silence between sentences. The default is 0.4, and 0.8 between paragraphs,
                divided by `rate`.
            speaker: one of `speakers`; needed if there are several.
        """
        options = Options(**{name: value for name, value in locals().items() if name in Options.names()})
        voice = self._speaking(options)
        return voice._joined(voice._runs(list(voice._plans(text, options)), options), options)

    def generate_streams(self, text: str | Labels, **options: Any) -> dict[str, NDArray[np.float32]]:
        """The streams of your own that the voice was trained on, by name, with `generate`'s options.

        Each has the frame rate and the layout of the files that it was prepared from.
        """
        checked = Options(**options)
        voice = self.for_speaker(checked.speaker)
        return voice._streams(voice._runs(list(voice._plans(text, checked)), checked))

    def speak(self, text: str | Labels, **options: Any) -> NDArray[np.float64]:
        """The waveform of plain `text`, SSML or labels, within full scale, with `generate`'s options."""
        checked = Options(**options)
        voice = self._speaking(checked)
        plans = list(voice._plans(text, checked))
        wave, start = np.empty(self.settings.num_samples(sum(plan.num_frames for plan in plans))), 0
        for part in voice._sound(voice._runs(plans, checked), checked):
            wave[start : start + len(part)] = part
            start += len(part)
        return wave

    def stream(
        self,
        text: str | Labels,
        *,
        rate: float = 1.0,
        postfilter: bool = False,
        enhance: bool = False,
        pitch_shift: float = 0.0,
        volume: float = 1.0,
        pause: float | None = None,
        speaker: str | None = None,
    ) -> Iterator[NDArray[np.float64]]:
        """Yield the waveform of the mean in chunks, within full scale. The options are those of `generate`.

        A sentence is labelled when its turn comes. A model that does not look ahead then runs a phone at a
        time; any other, and an exported one, runs a sentence at a time.
        """
        options = Options(**{name: value for name, value in locals().items() if name in Options.names()})
        voice = self._speaking(options)
        sentences = (plan.with_rests(voice._chunks(plan)) for plan in voice._plans(text, options))
        runs = chain(next(sentences), chain.from_iterable(sentences))  # What cannot be spoken fails at once.
        louder, quieter = _gains(options)
        features = (voice._features(run, options, louder) for run in runs)
        return (quieter * part for part in speech.vocode_stream(features, voice.settings, limit=True))

    def timed_labels(
        self, text: str | Labels, *, rate: float = 1.0, pause: float | None = None, speaker: str | None = None
    ) -> Labels:
        """The labels of `text` with the times at which the voice says them, sub-phone by sub-phone."""
        return timings(self.for_speaker(speaker)._plans(text, Options(rate=rate, pause=pause)))[0]

    def timed_words(
        self, text: str, *, rate: float = 1.0, pause: float | None = None, speaker: str | None = None
    ) -> list[tuple[str, float, float]]:
        """Each word that the voice says for `text`, with the seconds at which it starts and ends."""
        labels, words = timings(self.for_speaker(speaker)._plans(text, Options(rate=rate, pause=pause)))
        times = (np.append(0, labels.phone_frames.cumsum()) * self.settings.frame_period).round(6).tolist()
        return [(word, times[first], times[end]) for word, first, end in words]

    def respell(self, labels: Labels) -> Labels:
        """The same labels in the spelling that the voice was trained on, such as `sil` for `pau`."""
        return self._front_end.respell(labels)

    def _speaking(self, options: Options) -> Self:
        self._check_audio()
        return self.for_speaker(options.speaker)

    def _plans(self, text: str | Labels, options: Options) -> Iterator[Plan]:
        """The plan of each sentence, made when it is asked for."""
        self._check(options)
        if isinstance(text, str):
            _check_letters(text, options.rate)
        frames = 0
        for labels, words, silences in self._front_end.sentences(text, *options.pauses):
            plan = Plan.of(self._timed(labels, options.rate), words, silences)
            check_length((frames := frames + plan.num_frames) * self.settings.frame_period)
            if not plan.num_frames:
                raise InputError("0 s of speech; an utterance must last at least one frame")
            yield plan

    def _timed(self, labels: Labels, rate: float) -> Labels:
        if not len(labels):
            raise InputError("the labels have no phones")
        answers = self.questions.answer(labels.contexts)
        unanswered = (answers == self.questions.no_answer)[:, self.questions.numeric]
        if unanswered.size and unanswered.all():
            message = (
                "these labels answer none of the voice's numeric questions; are they spelt as in training?"
            )
            warnings.warn(message, InputWarning, stacklevel=4)
        given = labels.durations
        if given is not None and given.shape[1] == self.num_states:
            expected = given
        else:
            expected = np.asarray(self._expected_durations(labels.phones, answers), np.float64).clip(min=1e-3)
            if given is not None:
                expected *= given.sum(1, keepdims=True) / expected.sum(1, keepdims=True)
        return Labels(labels.contexts, speech.whole_frames(expected, rate, keep_phones=given is None))

    def _runs(self, plans: Sequence[Plan], options: Options) -> Iterator[Run]:
        """All the frames that are heard, a sentence or less at a time."""
        for plan, frames in zip(plans, self._frames(plans, options), strict=True):
            yield from plan.with_rests([frames])

    def _features(self, run: Run, options: Options, gain: float = 1.0) -> Features:
        """The features of frames, with all that the options do to each frame by itself."""
        matrix, is_rest = run
        world = [*range(self.settings.num_features - 1), -1]
        features = Features.from_matrix(matrix[:, world], self.settings)
        mcep = features.mcep
        if is_rest:
            mcep = np.zeros_like(mcep)
            mcep[:, 0] = _REST_C0
        elif options.postfilter:
            mcep = speech.postfilter(mcep, self.settings).astype(matrix.dtype)
        elif options.enhance:
            mcep = self.enhancement.apply(features, self.settings).mcep
        mcep = np.column_stack([mcep[:, 0] + math.log(max(gain, 1e-12)), mcep[:, 1:]])
        voiced = features.voiced & (not is_rest)
        return replace(features, mcep=mcep, log_f0=features.log_f0 + options.log_f0_shift, voiced=voiced)

    def _joined(self, runs: Iterable[Run], options: Options) -> Features:
        parts = [self._features(run, options, options.volume).to_matrix() for run in runs]
        return Features.from_matrix(np.concatenate(parts), self.settings)

    def _streams(self, runs: Iterable[Run]) -> dict[str, np.ndarray]:
        widths = [stream.width for stream in self._own_streams.values()]
        frames = np.concatenate([matrix[:, -1 - sum(widths) : -1] for matrix, _ in runs])
        parts = zip(
            self._own_streams.items(), np.split(frames, np.cumsum(widths, dtype=int), axis=1), strict=False
        )
        return {name: stream.restore(part) for (name, stream), part in parts}

    def _sound(self, runs: Iterable[Run], options: Options) -> Iterator[np.ndarray]:
        """The samples of each run. Runs meet in silence, so each is vocoded by itself."""
        (louder, quieter), frames, samples = _gains(options), 0, 0
        for run in runs:
            wave = speech.vocode(self._features(run, options, louder), self.settings, limit=True)
            # At 22.05 kHz a frame has no whole number of samples, and the remainders must not add up.
            frames += len(run[0])
            missing = self.settings.num_samples(frames) - samples - len(wave)
            samples += len(wave) + missing
            yield np.pad(quieter * wave, (0, missing), mode="edge")


def _gains(options: Options) -> tuple[float, float]:
    """The volume before the limiter and after it: quieter speech is then exactly a share of the usual."""
    return max(options.volume, 1.0), min(options.volume, 1.0)


def _check_letters(text: str, rate: float) -> None:
    most = round(MAX_SECONDS * _MOST_LETTERS_A_SECOND * rate)
    if len(text) > most and (letters := sum(map(str.isalnum, re.sub("<[^<>]*>", "", text)))) > most:
        raise InputError(
            f"a text of {len(text):,} characters takes over {letters / most * 30:.0f} minutes to say, and an "
            "utterance must last up to 30 minutes; split it into several prompts"
        )
