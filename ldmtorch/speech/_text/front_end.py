"""From text of any length, or from labels, to labels in the spelling that a voice was trained on."""

import re
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

from ldmtorch.errors import InputError
from ldmtorch.speech._labels.escapes import as_htk_writes
from ldmtorch.speech._labels.labels import SILENCES, Labels, in_context, is_full_context
from ldmtorch.speech._labels.sentence import Break, Part, Sentence, Word
from ldmtorch.speech._questions.questions import QuestionSet
from ldmtorch.speech._text.festival import Festival
from ldmtorch.speech._text.ipa.identify import warn_of_other_language
from ldmtorch.speech._text.ipa.language import Language
from ldmtorch.speech._text.ipa.reader import IpaReader
from ldmtorch.speech._text.markup import WrittenSentence, written_sentences
from ldmtorch.speech._text.phone_sets import in_phone_set, phone_set_of
from ldmtorch.speech._text.sentences import NothingToSay, excerpt
from ldmtorch.speech._text.spellings import asks_hts_spelling, in_hts_spelling


class LabelledSentence(NamedTuple):
    """A sentence as `FrontEnd.sentences` gives it."""

    labels: Labels
    words: Sequence[Word]
    silences: Mapping[int, float]


class FrontEnd:
    """Turns what a voice is asked to say into labels like those that it was trained on.

    Args:
        questions: the voice's. They show whether it knows Merlin's label spelling or the HTS demo's.
        phones: those that it heard in training.
        language: what its corpus was prepared with. With none, text is English, the phones must be Festival's
            or ARPAbet, and one Festival process starts with the first text.
    """

    _language: Language | None = None

    def __init__(
        self, questions: QuestionSet, phones: Iterable[str], language: Language | None = None
    ) -> None:
        self._questions, self._phones, self._language = questions, frozenset(phones), language
        self._festival = Festival()

    @cached_property
    def _ipa(self) -> IpaReader | None:
        return IpaReader(self._language, self._phones) if self._language else None

    def labels(self, text: str | Labels) -> Labels:
        """Untimed labels for text. Labels keep their times, and get the voice's own name for silence.

        A phone that the voice has not heard becomes its nearest if there is a `language`, or is an error.
        """
        if isinstance(text, Labels):
            return self._known(text)
        return Labels(tuple(context for each in self.sentences(text) for context in each.labels.contexts))

    def sentences(
        self, text: str | Labels, pause: float | None = None, paragraph_pause: float | None = None
    ) -> Iterator[LabelledSentence]:
        """Label plain text or SSML a sentence at a time, as `(labels, words, silences)`.

        Each word is `(text, first phone, end phone)`. `silences` has the seconds that a silent phone must
        last, by its index: those of SSML's breaks, and half of each pause on either side of it.

        Args:
            text: what to say. Labels count as one sentence with no words.
            pause, paragraph_pause: the seconds between sentences and between paragraphs, if any are wanted.
        """
        if isinstance(text, Labels):
            return iter([LabelledSentence(self._known(text), (), {})])
        if not isinstance(text, str):
            raise InputError(f"text must be a str or Labels, got {type(text).__name__}")
        english = self._language is None or self._language.code.split("-")[0] == "en"
        return self._label_each(written_sentences(text, english, pause, paragraph_pause), text)

    def _label_each(self, written: Sequence[WrittenSentence], text: str) -> Iterator[LabelledSentence]:
        plain = (item.strip() for each in written[:20] for item in each.items if isinstance(item, str))
        warn_of_other_language(" ".join(plain), self._language)
        spoken = False
        for items, before, after in written:
            try:
                sentence = self._read([Break() if isinstance(item, float) else item for item in items])
            except NothingToSay:
                continue
            silences: dict[int, float] = {}
            breaks = zip(sentence.breaks, (item for item in items if isinstance(item, float)), strict=True)
            for phone, seconds in [(0, before), *breaks, (len(sentence.labels) - 1, after)]:
                if seconds is not None:
                    silences[phone] = silences.get(phone, 0) + seconds
            spoken = True
            yield LabelledSentence(self._known(sentence.labels), sentence.words, silences)
        if not spoken:
            raise InputError(
                f"the text {excerpt(text)} has no words to speak" if text.strip() else "the text is empty"
            )

    def _read(self, parts: Sequence[Part]) -> Sentence:
        if self._ipa:
            return self._ipa.sentence(parts)
        phone_set, sentence = phone_set_of(self._phones), self._festival._sentence(parts)
        labels = Labels(tuple(in_phone_set(sentence.labels, phone_set, self._phones)))
        return sentence._replace(labels=in_hts_spelling(labels) if self._knows_hts_spelling else labels)

    def _known(self, labels: Labels) -> Labels:
        if not any(map(is_full_context, labels.contexts)):  # bare phones, as `read_labels` takes them
            labels = Labels.from_phones(labels.contexts, labels.durations)
        labels = self.respell(self._ipa.nearest(labels) if self._ipa else labels)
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

    @cached_property
    def _knows_hts_spelling(self) -> bool:
        return asks_hts_spelling(self._questions)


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
