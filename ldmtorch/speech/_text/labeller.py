"""Which front end labels the transcripts of a corpus."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Self

from ldmtorch._files import StrPath
from ldmtorch.errors import InputError, InputWarning
from ldmtorch.speech._labels.ipa_contexts import is_ipa_label
from ldmtorch.speech._labels.labels import Labels
from ldmtorch.speech._questions.questions import QuestionSet
from ldmtorch.speech._text.festival import Festival
from ldmtorch.speech._text.ipa.identify import common_words, warn_of_other_transcripts
from ldmtorch.speech._text.ipa.language import Language
from ldmtorch.speech._text.ipa.reader import IpaReader
from ldmtorch.speech._text.ipa.tokens import Token, add_tokens
from ldmtorch.speech._text.spellings import asks_hts_spelling, in_hts_spelling

_ENGLISH = "en-us"


class Labeller:
    """The front end that the options `language` and `lexicon` ask for, and by default one for English.

    Attributes:
        language: what the corpus's voices will read text with; None for Festival.
    """

    def __init__(self, language: str | None, lexicon: StrPath | None, questions: QuestionSet | None) -> None:
        self._festival, self._questions = Festival(), questions
        self.language = None if language is None else Language._from_options(language, lexicon)
        if language is None and lexicon is not None:
            self._read_english("Festival takes no --lexicon", lexicon)

    def _read_english(self, cause: str, lexicon: StrPath | None = None) -> None:
        self.language = Language._from_options(_ENGLISH, lexicon)
        message = f"{cause}, so espeak-ng reads the text as English; --language chooses the language"
        warnings.warn(message, InputWarning, stacklevel=2)

    def start(self, texts: Mapping[str, str]) -> None:
        """Get ready for these transcripts, which are given by their places."""
        if self.language is None:
            try:
                self._festival.start()
            except InputError as error:
                if self._questions is not None:  # They were written for Festival's labels.
                    raise
                try:
                    self._read_english("Festival with its slt voice is not installed")
                except InputError as second:
                    raise InputError(*second.problems, f"or, for English alone: {error}") from None
        warn_of_other_transcripts(texts, self.language.code if self.language else None)
        if self.language is not None:
            self._check_lexicon(self.language, texts)
            self.language = replace(self.language, common_words=common_words(texts.values()))
        self._reader = self._festival if self.language is None else IpaReader(self.language)
        self._respell = (
            not self.language and self._questions is not None and asks_hts_spelling(self._questions)
        )

    @staticmethod
    def _check_lexicon(language: Language, texts: Mapping[str, str]) -> None:
        def uses_it(text: str) -> bool:
            tokens: list[Token] = []
            add_tokens(tokens, text, language._lists)
            return any(language._lists(token.text) for token in tokens)

        if language.lexicon and not any(map(uses_it, texts.values())):
            example = next(iter(language.lexicon))
            message = f"--lexicon: none of its words, such as {example!r:.40}, is in the transcripts"
            warnings.warn(message, InputWarning, stacklevel=2)

    def labels(self, text: str) -> Labels:
        """The untimed labels of a transcript."""
        labels = self._reader.labels(text)
        return in_hts_spelling(labels) if self._respell else labels

    def check_given(self, labels: Labels, place: str) -> None:
        """A voice can read text only into labels like those that it was trained on."""
        is_ipa = all(map(is_ipa_label, labels.contexts))
        if self.language and not is_ipa:
            raise InputError(
                f"{place}: --language and --lexicon go with --text, or with the labels that "
                "`ldmtorch align --language` writes, and these are others"
            )
        if is_ipa and not self.language:
            message = (
                f"{place}: these labels were made with --language; give it again for a voice that reads text"
            )
            warnings.warn(message, InputWarning, stacklevel=2)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._festival.close()
