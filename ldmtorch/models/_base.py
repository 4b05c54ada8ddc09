"""What every acoustic model offers to a voice, whether a network or decision trees give its context."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any, ClassVar, NamedTuple, Self

import torch
from torch import Tensor, nn

from ldmtorch.distributions import SequenceDistribution
from ldmtorch.errors import InputError
from ldmtorch.speech import Utterance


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
    side they cover mel-cepstra, log F0 and aperiodicity. `voicing` `[B, T]` is a probability.
    """

    streams: tuple[SequenceDistribution, ...]
    voicing: Tensor


class AcousticModel(nn.Module, ABC):
    """Maps a script to durations, and a script with durations to a distribution over vocoder features.

    A subclass of your own can be saved in a voice if `cls(**model.config())` rebuilds it.

    Args:
        num_features: continuous features in a frame: mel-cepstra, log F0 and aperiodicity.
        num_states: sub-phones `S` in a phone.

    Attributes:
        feature_mean, feature_std: `[num_features]`, the corpus's, by which predictions are z-scored.
    """

    kind: ClassVar[str] = "custom"
    feature_mean: Tensor
    feature_std: Tensor

    def __init__(self, num_features: int, num_states: int) -> None:
        super().__init__()
        self.num_states = num_states
        self.register_buffer("feature_mean", torch.zeros(num_features))
        self.register_buffer("feature_std", torch.ones(num_features))

    def standardize(self, features: Tensor) -> Tensor:
        """Z-score `[..., C]`, the first `C` of the continuous features; `C = M` is the mel-cepstra."""
        size = features.shape[-1]
        return (features - self.feature_mean[:size]) / self.feature_std[:size]

    def unstandardize(self, scored: Tensor) -> Tensor:
        """The inverse of `standardize`."""
        size = scored.shape[-1]
        return scored * self.feature_std[:size] + self.feature_mean[:size]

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
