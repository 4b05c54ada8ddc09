"""What a front end is given to say, and what it gives back."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from ldmtorch.speech._labels.labels import Labels


@dataclass(frozen=True)
class Pronounced:
    """A word whose `phones` are given: IPA, with or without spaces, or the voice's own names with spaces."""

    text: str
    phones: str


@dataclass(frozen=True)
class Break:
    """The end of a phrase, with one silence after it."""


Part = str | Pronounced | Break


class Word(NamedTuple):
    """A word as it was written. Its phones are those from `start` up to `end` in the labels."""

    text: str
    start: int
    end: int


class Sentence(NamedTuple):
    """Untimed `labels` with silence at both ends, their `words`, and the silent phone of each `Break`.

    Breaks with no word between them share a phone, and so do a break and the silence at either end.
    """

    labels: Labels
    words: tuple[Word, ...]
    breaks: tuple[int, ...] = ()


class SentenceReader(Protocol):
    """A front end for one kind of labels."""

    def sentence(self, parts: Sequence[Part]) -> Sentence:
        """Label one sentence. One with nothing to speak raises `InputError`."""
