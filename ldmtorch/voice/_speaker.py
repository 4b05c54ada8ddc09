"""All of speaking that needs no model: from text or labels to timed answers, and from frames to sound.

Nothing here may import torch, since an exported voice speaks without it.
"""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ldmtorch import speech
from ldmtorch.errors import InputError, InputWarning
from ldmtorch.speech import Enhancement, Features, FrontEnd, Labels, QuestionSet, VocoderSettings

_MAX_SECONDS = 30 * 60


class Plan(NamedTuple):
    """An utterance that is ready for a model: timed `labels`, and their `answers` `[P, Q]`."""

    labels: Labels
    answers: np.ndarray

    @property
    def durations(self) -> np.ndarray:
        """`[P, S]`: the frames of each sub-phone."""
        return np.asarray(self.labels.durations)


class Speaker(ABC):
    """What a voice and an exported voice share."""

    settings: VocoderSettings
    questions: QuestionSet
    phones: frozenset[str]
    num_states: int
    enhancement: Enhancement
    generate: Callable[..., Features]

    @abstractmethod
    def _expected_durations(self, phones: tuple[str, ...], answers: np.ndarray) -> np.ndarray:
        """The frames `[P, S]` that the model expects in each sub-phone."""

    @property
    def sample_rate(self) -> int:
        """Samples a second of the audio that the voice makes."""
        return self.settings.sample_rate

    @cached_property
    def _front_end(self) -> FrontEnd:
        return FrontEnd(self.questions, self.phones)

    def speak(self, text: str | Labels, **options: Any) -> NDArray[np.float64]:
        """The waveform of English `text` (needs Festival) or of labels, with the options of `generate`."""
        features = self.generate(text, **options)
        return speech.vocode(features, self.settings, limit=bool(options.get("enhance")))

    def timed_labels(self, text: str | Labels, *, rate: float = 1.0) -> Labels:
        """The labels of `text` with the times at which the voice says them, sub-phone by sub-phone."""
        return self._plan(text, rate).labels

    def respell(self, labels: Labels) -> Labels:
        """The same labels in the spelling that the voice was trained on, such as `sil` for `pau`."""
        return self._front_end.respell(labels)

    def _plan(self, text: str | Labels, rate: float) -> Plan:
        if not 0.1 <= rate <= 10:
            raise InputError(f"rate must be from 0.1 to 10, got {rate}")
        labels = self._front_end.labels(text)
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
        durations = speech.whole_frames(expected, rate, keep_phones=given is None)
        if not 0 < (seconds := durations.sum() * self.settings.frame_period) <= _MAX_SECONDS:
            raise InputError(f"{seconds:.0f} s of speech; an utterance must last up to 30 minutes")
        return Plan(Labels(labels.contexts, durations), answers)

    def _features(self, matrix: np.ndarray, postfilter: bool = False, enhance: bool = False) -> Features:
        """The features of a model's frames `[T, D + 1]`, in the vocoder's units and with voicing last."""
        self._check_filters(postfilter, enhance)
        features = Features.from_matrix(matrix, self.settings)
        if postfilter:
            sharp = speech.postfilter(features.mcep, self.settings)
            return replace(features, mcep=sharp.astype(matrix.dtype))
        return self.enhancement.apply(features, self.settings) if enhance else features

    @staticmethod
    def _check_filters(postfilter: bool, enhance: bool) -> None:
        if postfilter and enhance:
            raise InputError("enhance already includes the post-filter; give one of enhance and postfilter")
