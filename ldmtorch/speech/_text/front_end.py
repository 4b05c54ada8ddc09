"""From text of any length, or from labels, to labels in the spelling that a voice was trained on."""

import re
import textwrap
from collections.abc import Collection, Iterable
from functools import cached_property

from ldmtorch.errors import InputError
from ldmtorch.speech._labels.escapes import as_htk_writes
from ldmtorch.speech._labels.labels import SILENCES, Labels, in_context
from ldmtorch.speech._questions.questions import QuestionSet
from ldmtorch.speech._text.festival import Festival, paragraphs
from ldmtorch.speech._text.phone_sets import in_phone_set, phone_set_of
from ldmtorch.speech._text.spellings import asks_hts_spelling, in_hts_spelling

# Labels count the words and phrases of their utterance, so a paragraph is best labelled a sentence at a time.
_LONGEST = 300
_SENTENCE_END = re.compile(r"(?<=[a-z0-9]{3}[.!?])\s+(?=\W?[A-Z])")


class FrontEnd:
    """Turns what a voice is asked to say into labels like those that it was trained on.

    Text is English, and is labelled by one Festival process, which starts with the first text.

    Args:
        questions: the voice's. They show whether it knows Merlin's label spelling or the HTS demo's.
        phones: those that it heard in training: Festival's or ARPAbet, if it is to speak text.
    """

    def __init__(self, questions: QuestionSet, phones: Iterable[str]) -> None:
        self._questions, self._phones = questions, frozenset(phones)
        self._festival = Festival()

    def labels(self, text: str | Labels) -> Labels:
        """Untimed labels for text. Labels keep their times, and get the voice's own name for silence.

        A phone that the voice was not trained on raises `InputError`.
        """
        if not isinstance(text, str | Labels):
            raise InputError(f"text must be a str or Labels, got {type(text).__name__}")
        labels = self.respell(self._from_text(text) if isinstance(text, str) else text)
        spoken = {phone for phone in labels.phones if phone.lower() not in SILENCES}
        if unknown := sorted(spoken - self._phones):
            raise InputError(
                f"unknown phone {', '.join(map(repr, unknown))}: the voice was not trained on it"
            )
        return labels

    def respell(self, labels: Labels) -> Labels:
        """The same labels, with the voice's own name for any kind of silence that it has not heard."""
        if any(as_htk_writes(phone) in self._phones for phone in set(labels.phones) - self._phones):
            # A stored voice may know its phones only in the octal of the files that it was trained on.
            labels = Labels(tuple(map(as_htk_writes, labels.contexts)), labels.durations)
        return _with_known_silence(labels, self._phones)

    def _from_text(self, text: str) -> Labels:
        phone_set = phone_set_of(self._phones)
        contexts: list[str] = []
        for piece in _utterances(text):
            contexts += in_phone_set(self._festival.labels(piece), phone_set, self._phones)
        labels = Labels(tuple(contexts))
        return in_hts_spelling(labels) if self._knows_hts_spelling else labels

    @cached_property
    def _knows_hts_spelling(self) -> bool:
        return asks_hts_spelling(self._questions)


def _utterances(text: str) -> list[str]:
    """The pieces that are labelled one by one. Each begins and ends in silence."""
    pieces = []
    for paragraph in paragraphs(text):
        if len(paragraph) <= _LONGEST:
            pieces.append(paragraph)
        else:
            sentences = _SENTENCE_END.split(paragraph)
            pieces += [piece for sentence in sentences for piece in textwrap.wrap(sentence, _LONGEST)]
    return [piece for piece in pieces if any(map(str.isalnum, piece))] or [text]


def _with_known_silence(labels: Labels, phones: Collection[str]) -> Labels:
    """Rename the kinds of silence that are not among a voice's `phones` to one that is."""
    known = sorted((phone for phone in phones if phone.lower() in SILENCES), key=lambda p: (p != "pau", p))
    unknown = {phone for phone in labels.phones if phone.lower() in SILENCES and phone not in phones}
    if not (known and unknown):
        return labels
    pattern = re.compile(
        rf"(?<![^-^~+=])({'|'.join(re.escape(in_context(phone)) for phone in unknown)})(?=[-^~+=@:]|$)"
    )
    parts = (context.partition("/") for context in labels.contexts)
    contexts = tuple(pattern.sub(in_context(known[0]), names) + slash + rest for names, slash, rest in parts)
    return Labels(contexts, labels.durations)
