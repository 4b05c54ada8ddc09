"""Full-context labels for any language, from phrases of words of phones.

    sil^h-a+l=oː@2_1/P:2_3_2/S:1_0_0_0_2_1_2_1_2_0_0/L:0_0_0_0_0/N:0_0_0_0_2/W:2_1_1_1_0_0_0_0/H:...

The head has the phone, two neighbours on each side, and its place in the syllable. `SECTIONS` names the rest.
A place is counted from 1, forwards and then backwards; 0 stands for what is not there. A silence has the
description of the phone before it, and the first one has that of the phone after it.
"""

import re
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import NamedTuple

from ldmtorch.speech._labels.ipa import features
from ldmtorch.speech._labels.labels import in_context

EDGE, PAUSE = "sil", "pau"
ENDINGS = ("none", "bracket", "comma", "colon", "dash", "stop", "question", "exclamation")
_SYLLABLE = ("stress", "tone_start", "tone_middle", "tone_end", "phones")
_WORD, _SIDES = ("syllables", "stress"), ("last", "next")
SECTIONS = {
    "P": ("phone", ("in_word", "in_word_back", "part")),
    "S": (
        "syllable",
        (*_SYLLABLE, "in_word", "in_word_back", "in_phrase", "in_phrase_back", "from_stress", "to_stress"),
    ),
    "L": ("last_syllable", _SYLLABLE),
    "N": ("next_syllable", _SYLLABLE),
    "W": (
        "word",
        (*_WORD, "in_phrase", "in_phrase_back", *(f"{side}_{name}" for side in _SIDES for name in _WORD)),
    ),
    "H": ("phrase", ("syllables", "words", "in_sentence", "in_sentence_back", "ending", "last_ending")),
    "U": ("sentence", ("syllables", "words", "ending")),
}
"""By its letter, what a section describes and its fields. A phone's `part` is onset, nucleus or coda."""

_LABEL = re.compile(r"[^/]+(@\d+_\d+" + "".join(rf"/{letter}:\w+" for letter in SECTIONS) + "(?:/.*)?)")


class Phone(NamedTuple):
    """A phone, with the `stress` (1 primary, 2 secondary) and the `tone` (digits) of its syllable, if any."""

    name: str
    stress: int = 0
    tone: str = ""
    syllabic: bool = False


class Phrase(NamedTuple):
    """Words, and which of `ENDINGS` the punctuation after them is. A silence follows."""

    words: Sequence[Sequence[Phone]]
    ending: str


def is_ipa_label(context: str) -> bool:
    """Whether a label is one of these."""
    return bool(_LABEL.fullmatch(context))


def with_phones(contexts: Sequence[str], phones: Sequence[str]) -> tuple[str, ...]:
    """The same labels about other phones."""
    return _spell(phones, [_LABEL.sub(r"\1", context) for context in contexts])


def _spell(phones: Sequence[str], tails: Sequence[str]) -> tuple[str, ...]:
    row = [EDGE, EDGE, *map(in_context, phones), EDGE, EDGE]
    return tuple("{}^{}-{}+{}={}".format(*row[at : at + 5]) + tail for at, tail in enumerate(tails))


def _sonority(phone: Phone) -> int:
    found = features(phone.name)
    if "nasal" in found:
        return 2
    return 3 + (not found & {"lateral", "rhotic"}) if found & {"sonorant", "rhotic"} else 0


def _syllables(word: Sequence[Phone]) -> list[Sequence[Phone]]:
    """Each nucleus takes the consonants before it for as long as they rise in sonority towards it."""
    starts = [0]
    for before, nucleus in pairwise(at for at, phone in enumerate(word) if phone.syllabic):
        start = max(before + 1, nucleus - 1)
        while start > before + 1 and _sonority(word[start - 1]) + 2 < _sonority(word[start]):
            start -= 1
        starts.append(start)
    return [word[start:end] for start, end in pairwise([*starts, len(word)])]


def _stress(phones: Sequence[Phone]) -> int:
    return min((phone.stress for phone in phones if phone.stress), default=0)


def _syllable_fields(syllable: Sequence[Phone]) -> tuple[object, ...]:
    tone = next((phone.tone for phone in syllable if phone.tone), "0")
    return _stress(syllable), tone[0], tone[1] if len(tone) > 2 else 0, tone[-1], len(syllable)


def _place(index: int, count: int) -> tuple[int, int]:
    return index + 1, count - index


def _around(items: Sequence[Sequence[Phone]], describe: Callable[..., tuple[object, ...]]) -> list[tuple]:
    """A description of each item, with that of nothing at both ends."""
    return [describe(item) for item in ((), *items, ())]


def _phrase_tails(phrase: Phrase, outer: dict[str, tuple[object, ...]]) -> list[str]:
    cut = [_syllables(word) for word in phrase.words]
    syllables = [syllable for word in cut for syllable in word]
    described = _around(syllables, _syllable_fields)
    words = _around(phrase.words, lambda word: (len(_syllables(word)) if word else 0, _stress(word)))
    stressed = [at for at, syllable in enumerate(syllables) if _stress(syllable) == 1]
    tails, at = [], 0
    for number, word in enumerate(cut):
        about_word = (*words[number + 1], *_place(number, len(cut)), *words[number], *words[number + 2])
        in_word = 0
        for index, syllable in enumerate(word):
            since = min((at - other for other in stressed if other < at), default=0)
            until = min((other - at for other in stressed if other > at), default=0)
            places = (*_place(index, len(word)), *_place(at, len(syllables)), since, until)
            nucleus = next((place for place, phone in enumerate(syllable) if phone.syllabic), len(syllable))
            for place in range(len(syllable)):
                part = 1 + (place >= nucleus) + (place > nucleus)
                sections = {
                    "P": (*_place(in_word + place, len(phrase.words[number])), part),
                    "S": (*described[at + 1], *places),
                    "L": described[at],
                    "N": described[at + 2],
                    "W": about_word,
                } | outer
                tails.append(
                    "@{}_{}".format(*_place(place, len(syllable)))
                    + "".join(f"/{key}:{'_'.join(map(str, values))}" for key, values in sections.items())
                )
            in_word, at = in_word + len(syllable), at + 1
    return tails


def sentence_contexts(phrases: Sequence[Phrase]) -> tuple[str, ...]:
    """The labels of a sentence, with silence around each phrase. No phrase or word may be empty."""
    sizes = [(sum(len(_syllables(word)) for word in each.words), len(each.words)) for each in phrases]
    sentence = (*map(sum, zip(*sizes, strict=True)), phrases[-1].ending)
    phones, tails = [EDGE], []
    for number, phrase in enumerate(phrases):
        endings = phrase.ending, phrases[number - 1].ending if number else 0
        about_phrase = (*sizes[number], *_place(number, len(phrases)), *endings)
        own = _phrase_tails(phrase, {"H": about_phrase, "U": sentence})
        phones += [*(phone.name for word in phrase.words for phone in word), PAUSE]
        tails += [*own, own[-1]]
    return _spell([*phones[:-1], EDGE], [tails[0], *tails])
