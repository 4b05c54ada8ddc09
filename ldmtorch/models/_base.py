"""What every acoustic model offers to a voice, whether a network or decision trees give its context."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from copy import deepcopy
from typing import Any, ClassVar, NamedTuple, Self

import torch
from torch import Tensor, nn

from ldmtorch.distributions import SequenceDistribution
from ldmtorch.errors import InputError
from ldmtorch.models._speakers import SpeakerTable
from ldmtorch.speech import Stream, Utterance


class Script(NamedTuple):
    """What is to be said: `P` phones by name, and their answers `[P, Q]` to the voice's questions."""

    phones: tuple[str, ...]
    answers: Tensor

    @classmethod
    def of(cls, utterance: Utterance) -> Self:
        """The script of a recorded utterance."""
        return cls(tuple(utterance.labels.phones), torch.as_tensor(utterance.answers))


class Prediction(NamedTuple):
    """A model's view of a batch of utterances.

    `streams` are distributions over z-scored features. The first covers the mel-cepstra exactly; side by
    side they cover mel-cepstra, log F0 and aperiodicity. One for each of the model's `own_streams` follows,
    and a model with no audio has only those. `voicing` `[B, T]` is a probability.
    """

    streams: tuple[SequenceDistribution, ...]
    voicing: Tensor


class AcousticModel(nn.Module, ABC):
    """Maps a script to durations, and a script with durations to a distribution over vocoder features.

    A subclass of your own can be saved in a voice if `cls(**model.config())` rebuilds it.

    Args:
        num_features: continuous features in a frame: mel-cepstra, log F0, aperiodicity and `own_streams`.
        num_states: sub-phones `S` in a phone.

    Attributes:
        feature_mean, feature_std: `[num_features]`, the corpus's, by which predictions are z-scored.
        speakers: the names of its speakers or styles, if its corpus named any. See `for_speaker`.
        speaker: the one that it speaks as, if that is settled.
        speaker_table: with `speakers`, what it keeps for each.
        own_streams: the user's streams by name, in the order of their columns.
        has_audio: whether it predicts WORLD's features.
    """

    kind: ClassVar[str] = "custom"
    feature_mean: Tensor
    feature_std: Tensor
    speakers: tuple[str, ...] = ()
    speaker: str | None = None
    speaker_table: SpeakerTable
    own_streams: Mapping[str, Stream] = {}
    has_audio: bool = True

    def __init__(self, num_features: int, num_states: int) -> None:
        super().__init__()
        self.num_states = num_states
        self.register_buffer("feature_mean", torch.zeros(num_features))
        self.register_buffer("feature_std", torch.ones(num_features))

    def for_speaker(self, speaker: str | None) -> Self:
        """A model that shares these weights and speaks as `speaker`. None will do if there is no choice."""
        settled = self.speaker is not None or not self.speakers
        if settled and speaker in (None, self.speaker):
            return self
        row = self._row(speaker)
        view = deepcopy(self, {id(shared): shared for shared in (*self.children(), *self.parameters())})
        view.speaker = speaker
        view.feature_mean, view.feature_std = self.speaker_table.mean[row], self.speaker_table.std[row]
        return view

    def _row(self, speaker: str | None) -> int:
        """A speaker's row in the table."""
        if speaker in self.speakers:
            return self.speakers.index(speaker)
        if not self.speakers:
            raise InputError(f"this voice has no speaker {speaker!r}: it was trained without --speakers")
        cause = "has several speakers" if speaker is None else f"has no speaker {speaker!r}"
        raise InputError(f"this voice {cause}; choose one of {', '.join(self.speakers)}")

    def feature_statistics(self, speakers: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """`feature_mean` and `feature_std`, or those of `speakers`, long `[B]`, as `[B, 1, features]`."""
        if speakers is None:
            return self.feature_mean, self.feature_std
        return self.speaker_table.mean[speakers, None], self.speaker_table.std[speakers, None]

    def standardize(self, features: Tensor, speakers: Tensor | None = None) -> Tensor:
        """Z-score `[..., C]`, the first `C` of the continuous features; `C = M` is the mel-cepstra.

        With `speakers`, long `[B]`, each utterance of `[B, T, C]` is scored as its speaker's.
        """
        mean, std = (each[..., : features.shape[-1]] for each in self.feature_statistics(speakers))
        return (features - mean) / std

    def unstandardize(self, scored: Tensor, speakers: Tensor | None = None) -> Tensor:
        """The inverse of `standardize`."""
        mean, std = (each[..., : scored.shape[-1]] for each in self.feature_statistics(speakers))
        return scored * std + mean

    def own_predictions(self, prediction: Prediction) -> dict[str, tuple[SequenceDistribution, slice]]:
        """For each of `own_streams`, its distribution in `prediction` and its columns among the features."""
        found, end = {}, len(self.feature_std)
        for name, distribution in zip(
            reversed(list(self.own_streams)), prediction.streams[::-1], strict=False
        ):
            found[name] = distribution, slice(end - self.own_streams[name].width, end)
            end -= self.own_streams[name].width
        return dict(reversed(found.items()))

    @abstractmethod
    def config(self) -> dict[str, Any]:
        """JSON values with which the constructor rebuilds a model that accepts this one's `state_dict`."""

    @abstractmethod
    def predict_durations(self, script: Script) -> Tensor:
        """Expected frames in each sub-phone, float `[P, S]`."""

    @abstractmethod
    def natural_durations(self, utterance: Utterance) -> Tensor:
        """This model's sub-phones within a recording's phone boundaries, long `[P, S]`."""

    @abstractmethod
    def predict(self, script: Script, durations: Tensor, *, rho: float | None = None) -> Prediction:
        """Predict one utterance with `durations`, long `[P, S]`, as a batch of one.

        `rho` blends the state at segment boundaries, for an LDM that restarts there.
        """

    @abstractmethod
    def num_parameters(self) -> int:
        """Free parameters of the acoustic model, leaving out those that predict durations."""

    def refine_durations(self, script: Script, durations: Tensor, iterations: int) -> Prediction:
        """Predict by the EM generation algorithm, with the sub-phones hidden and the phone lengths given."""
        raise InputError("method 'em' needs a voice with hidden states, such as 'hmm' or 'arhmm'")

    def stream(self, script: Script, durations: Tensor) -> Iterator[Tensor]:
        """Yield the mean phone by phone: `[frames, num_features + 1]`, z-scored, then the voicing."""
        raise InputError("this voice cannot stream: its model looks ahead")
