"""When each phone of a sentence is said, and where the voice rests."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from ldmtorch.errors import InputError
from ldmtorch.speech import Labels, VocoderSettings

MAX_SECONDS = 30 * 60
_LONGEST_RUN = 1000  # frames of rest at a time

Word = tuple[str, int, int]
"""A word's text, its first phone and the phone after its last."""


def check_length(seconds: float) -> None:
    """Refuse speech that is too long."""
    if seconds > MAX_SECONDS:
        raise InputError(f"{seconds:.0f} s of speech or more; an utterance must last up to 30 minutes")


@dataclass(frozen=True)
class Plan:
    """A sentence that is ready for a model.

    A model has heard no silence of several seconds, and would not make one. So it makes at most the silence
    that it expects, and a rest, which has no sound at all, fills the remaining time.

    Attributes:
        labels: with the durations that the model is given.
        words: their text and their phones.
        rests: `[P, S]`, the frames of rest before each sub-phone. In the last phone, they come at the end.
    """

    labels: Labels
    words: Sequence[Word]
    rests: np.ndarray

    @classmethod
    def of(cls, labels: Labels, words: Sequence[Word], silences: Mapping[int, float]) -> Self:
        """The plan of timed `labels`, in which each phone in `silences` is to last so many seconds."""
        durations = np.array(labels.durations)
        rests, last = np.zeros_like(durations), len(labels) - 1
        for phone, seconds in silences.items():
            check_length(seconds)
            wanted, own = round(seconds / VocoderSettings.frame_period), durations[phone].sum()
            if wanted < own:
                durations[phone] = np.diff(durations[phone].cumsum() * wanted // own, prepend=0)
            else:
                rests[phone, {0: 0, last: -1}.get(phone, rests.shape[1] // 2)] = wanted - own
        return cls(Labels(labels.contexts, durations), words, rests)

    @property
    def durations(self) -> np.ndarray:
        """`[P, S]`: the frames that the model makes in each sub-phone."""
        return np.asarray(self.labels.durations)

    @property
    def num_frames(self) -> int:
        """The frames that are heard, with the rests."""
        return int(self.durations.sum() + self.rests.sum())

    def _rests(self) -> list[tuple[int, int]]:
        """For each rest, the model's frames before it, and its own."""
        places = self.durations.cumsum().reshape(self.rests.shape) - self.durations
        places[-1] = self.durations.sum()
        return list(zip(places[self.rests > 0].tolist(), self.rests[self.rests > 0].tolist(), strict=True))

    def heard_frames(self) -> np.ndarray:
        """`[T]`: where each of the model's frames is among those that are heard."""
        frames = np.arange(self.durations.sum())
        for place, length in self._rests():
            frames[place:] += length
        return frames

    def with_rests(self, chunks: Iterable[np.ndarray]) -> Iterator[tuple[np.ndarray, bool]]:
        """The model's frames, and between them the rests: the nearest frame repeated, and marked True."""
        rests, start = self._rests(), 0
        for chunk in filter(len, chunks):
            done = 0
            while rests and (place := rests[0][0] - start) <= len(chunk):
                if place > done:
                    yield chunk[done:place], False
                length, done = rests.pop(0)[1], place
                for first in range(0, length, _LONGEST_RUN):
                    yield chunk[np.full(min(_LONGEST_RUN, length - first), max(0, place - 1))], True
            if done < len(chunk):
                yield chunk[done:], False
            start += len(chunk)


def timings(plans: Iterable[Plan]) -> tuple[Labels, list[Word]]:
    """The labels and the words of sentences as they are heard, one after another."""
    contexts: list[str] = []
    durations, words = [], []
    for plan in plans:
        words += [(text, len(contexts) + first, len(contexts) + end) for text, first, end in plan.words]
        contexts += plan.labels.contexts
        durations.append(plan.durations + plan.rests)
    return Labels(tuple(contexts), np.concatenate(durations)), words
