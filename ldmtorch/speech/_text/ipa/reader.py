"""Sentences to IPA labels: each word's phones come from the text itself, the lexicon, or the language."""

import re
import warnings
from collections.abc import Collection, Iterator, Sequence
from functools import cached_property
from itertools import groupby, pairwise

from ldmtorch.errors import InputError, InputWarning
from ldmtorch.speech._labels.ipa import nearest
from ldmtorch.speech._labels.ipa_contexts import (
    PAUSE,
    Phrase,
    is_ipa_label,
    sentence_contexts,
    with_phones,
)
from ldmtorch.speech._labels.labels import SILENCES, Labels
from ldmtorch.speech._labels.sentence import Break, Part, Pronounced, Sentence, Word
from ldmtorch.speech._text.ipa import espeak
from ldmtorch.speech._text.ipa.language import LETTERS, Language
from ldmtorch.speech._text.ipa.letters import spell
from ldmtorch.speech._text.ipa.lexicon import given_phones, to_phones
from ldmtorch.speech._text.ipa.sharing import Spoken, share_out
from ldmtorch.speech._text.ipa.tokens import Token, add_tokens
from ldmtorch.speech._text.sentences import NothingToSay, excerpt, split_sentences

# A letter that espeak-ng cannot read is spoken as its script and its name, which takes this many phones.
_NAMED_LETTER = 7


def _warn(message: str) -> None:
    warnings.warn(message, InputWarning, stacklevel=3)


class IpaReader:
    """Reads text in a `language`. With a voice's `phones`, it gives no others."""

    def __init__(self, language: Language, phones: Collection[str] | None = None) -> None:
        self._language, self._phones = language, phones

    @cached_property
    def _voice(self) -> str:
        voice = espeak.find_voice(self._language.code)
        if self._language.phonemizer not in (None, installed := espeak.version()):
            _warn(
                f"the voice was prepared with {self._language.phonemizer}, and this is {installed}; "
                "some words may be pronounced otherwise"
            )
        return voice

    @cached_property
    def _drops_minus(self) -> bool:
        signed, plain = espeak.pronounce(self._voice, ["-3", "3"])
        return sum(map(len, signed)) == sum(map(len, plain))

    def labels(self, text: str) -> Labels:
        """The labels of a transcript, with one pause between its sentences."""
        sentences = [each for each in split_sentences(text) if any(map(str.isalnum, each))] or [text]
        first, *others = (self.sentence([each]).labels for each in sentences)
        contexts, phones = list(first.contexts), list(first.phones)
        for labels in others:
            contexts += labels.contexts[1:]
            phones[-1:] = [PAUSE, *labels.phones[1:]]
        return Labels(with_phones(contexts, phones))

    def sentence(self, parts: Sequence[Part]) -> Sentence:
        """Label one sentence. One with nothing to speak raises `NothingToSay`."""
        tokens, breaks = self._tokens(parts)
        phrases: list[Phrase] = []
        words, silences, count = [], {0: 0}, 1  # `silences` has the one that follows so many tokens
        ends = [at + 1 for at, token in enumerate(tokens) if token.ending]
        for start, end in pairwise([0, *ends]):
            spoken = [self._in_own_phones(each) for each in self._pronounce(tokens[start:end])]
            for token, own in zip(tokens[start:end], spoken, strict=True):
                if size := sum(map(len, own)):
                    words.append(Word(token.text, count, count + size))
                    count += size
            if any(spoken):
                phrases.append(
                    Phrase([word for each in spoken for word in each], str(tokens[end - 1].ending))
                )
                count += 1
            silences[end] = count - 1
        if not phrases:
            text = "".join(part if isinstance(part, str) else getattr(part, "text", "") for part in parts)
            raise NothingToSay(
                f"the text {excerpt(text)} has no words to speak with --language {self._language.code}"
                if text.strip()
                else "the text is empty"
            )
        return Sentence(
            Labels(sentence_contexts(phrases)), tuple(words), tuple(silences[at] for at in breaks)
        )

    def nearest(self, labels: Labels) -> Labels:
        """IPA labels with the nearest of the voice's phones in place of any that it has not heard."""
        if not all(map(is_ipa_label, labels.contexts)):
            return labels
        phones = [
            phone if phone.lower() in SILENCES else self._own(phone) or phone for phone in labels.phones
        ]
        return Labels(with_phones(labels.contexts, phones), labels.durations)

    def _tokens(self, parts: Sequence[Part]) -> tuple[list[Token], list[int]]:
        """The written words, and how many come before each break."""
        tokens: list[Token] = []
        breaks = []
        for is_text, group in groupby(parts, lambda part: isinstance(part, str)):
            for part in ["".join(map(str, group))] if is_text else group:
                if isinstance(part, Pronounced):
                    tokens.append(Token(" ".join(part.text.split()), given=part.phones))
                elif isinstance(part, Break):
                    breaks.append(len(tokens))
                    for token in tokens[-1:]:
                        token.ending = token.ending or "comma"
                else:
                    add_tokens(tokens, part, self._language._lists)
        for token, following in pairwise(tokens):
            if token.after == ". " and token.text.isdigit() and not self._is_ordinal(token, following):
                token.end_phrase("stop")
        for token in tokens[-1:]:
            token.end_phrase("stop" if token.after == ". " else "none")
            token.after = ""
        return tokens, breaks

    def _is_ordinal(self, number: Token, following: Token) -> bool:
        """Whether the language reads a number otherwise when it has a dot."""
        if self._language.code == LETTERS or following.text[:1].islower():
            return True
        plain, dotted = espeak.pronounce(self._voice, [f"{number.text}{dot} a" for dot in ("", ".")])
        sounds = [[phone.name for word in each[:-1] for phone in word] for each in (plain, dotted)]
        return len(number.text) < 4 and sounds[0] != sounds[1]

    def _pronounce(self, tokens: Sequence[Token]) -> list[Spoken]:
        """What is said for each token of a phrase."""
        given = [self._given(token) for token in tokens]
        if self._language.code == LETTERS or all(given):
            return [each or self._spelt(token) for token, each in zip(tokens, given, strict=True)]
        # The whole phrase decides each word's form and stress. The words alone show which phones are whose.
        texts = [token.text if token.given is None else _letters_of(token.text) for token in tokens]
        if len(tokens) > 2 and "".join(texts).isupper():  # or short words would be spelt out
            texts = [text.lower() for text in texts]
        whole, *alone = espeak.pronounce(self._voice, ["".join(_in_phrase(tokens, texts)), *texts])
        for text, own, each in zip(texts, alone, given, strict=True):
            foreign = text.isalpha() and not text.isascii() and not each
            if foreign and sum(map(len, own)) >= _NAMED_LETTER * len(text):
                _warn(f"--language {self._language.code} cannot read {text!r}, and names its letters instead")
            elif not own and not each and any(map(str.isalnum, text)):
                _warn(f"--language {self._language.code} cannot read {text!r}, and leaves it out")
            elif re.match(r"-\.?\d", text) and not each and self._drops_minus:
                _warn(f"--language {self._language.code} has no word for the minus in {text!r}; write it out")
        return [each or own for each, own in zip(given, share_out(whole, alone), strict=True)]

    def _given(self, token: Token) -> Spoken:
        if token.given is None:
            phones = to_phones((self._language._look_up(token.text) or "").split())
        elif not (phones := given_phones(token.given, self._phones or ())):
            raise InputError(f"the pronunciation {token.given!r:.50} of {token.text!r:.50} has no phones")
        return [phones] if phones else []

    def _spelt(self, token: Token) -> Spoken:
        phones = spell(token.text)
        if any(phone.name.isnumeric() and not phone.name.isalpha() for phone in phones):
            _warn(
                f"--language {LETTERS} cannot read the number {token.text!r}; "
                "write it out, or put it in the lexicon"
            )
        return [phones] if phones else []

    def _in_own_phones(self, spoken: Spoken) -> Spoken:
        words = (
            [phone._replace(name=name) for phone in word if (name := self._own(phone.name))]
            for word in spoken
        )
        return [word for word in words if word]

    def _own(self, phone: str) -> str | None:
        if self._phones is None or phone in self._phones:
            return phone
        if other := nearest(phone, self._phones):
            _warn(f"the voice has not heard the phone {phone!r}, and says {other!r} instead")
        else:
            _warn(
                f"the voice has heard nothing like {phone!r} "
                f"with --language {self._language.code}, and leaves it out"
            )
        return other


def _letters_of(text: str) -> str:
    return re.sub(r"[\W_]+", "", text)[:30] or "a"


def _in_phrase(tokens: Sequence[Token], texts: Sequence[str]) -> Iterator[str]:
    dotted = False
    for token, text in zip(tokens, texts, strict=True):
        # espeak-ng takes a dot before a capital for the end of a sentence.
        yield (text.lower() if dotted and text.istitle() else text) + token.after
        dotted = token.after == ". "
