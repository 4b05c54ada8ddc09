"""Telling that text is plainly not in the language that it is read as."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping

from ldmtorch.errors import InputWarning
from ldmtorch.speech._parallel import spread
from ldmtorch.speech._text.ipa.language import LETTERS, Language, normal_code
from ldmtorch.speech._text.sentences import excerpt

# By how many nats another language must be likelier: in all, and for each byte. In 1,200 German and English
# sentences no wrong language gained more than 16, and the right one gained a median 1.6 a byte on the other.
_MARGIN, _MARGIN_A_BYTE = 25, 0.7
_SAMPLE = 1000
_MACROLANGUAGES = {"cmn": "zh", "hak": "zh", "nb": "no"}
_COMMON_WORDS = 150
_FEWEST_WORDS, _USUAL_SHARE = 4, 0.2
_COMMON_IN_ENGLISH = frozenset(
    "the a of and to in is was it that he she i you we they for on with as at by his her be had have has not "  # noqa: SIM905
    "but this from are were or an my me your will would can there what all no so if do one".split()
)


def _words(text: str) -> list[str]:
    return re.findall(r"[^\s\d!-/:-@\[-`{-~]+", text.lower())


def common_words(texts: Iterable[str]) -> tuple[str, ...]:
    """The words that these texts use most, and more than once."""
    counts = Counter(word for text in texts for word in _words(text))
    return tuple(word for word, count in counts.most_common(_COMMON_WORDS) if count > 1)


def iso_code(code: str | None) -> str | None:
    """The short code that other tools have for one of ours. No code means English, and `letters` has none."""
    stem = "en" if code is None else normal_code(code).split("-")[0]
    return None if stem == LETTERS else _MACROLANGUAGES.get(stem, stem)


def _other_language(text: str, code: str | None) -> str | None:
    if (
        iso_code(code) is None or "latn" in (code or "").lower()
    ):  # The identifier does not know romanised forms.
        return None
    try:
        import py3langid
    except ImportError:  # An exported voice speaks with as few packages as possible.
        return None
    ranked = py3langid.rank(text)
    best, score = ranked[0]
    own = dict(ranked).get(iso_code(code), score)
    plain = score - own > max(_MARGIN, _MARGIN_A_BYTE * len(text.encode(errors="replace")))
    return best if plain and best != "zxx" else None  # zxx is no language at all


def _read_as(code: str | None) -> str:
    return "English" if code is None else f"--language {code}"


def warn_of_other_language(text: str, language: Language | None) -> None:
    """Warn if a voice is asked to say a sentence in another language. None is Festival's English.

    The identifier takes most of a second to load, so text that is full of the usual words does not reach it.
    """
    words, usual = _words(text), _COMMON_IN_ENGLISH if language is None else language.common_words
    if len(words) < _FEWEST_WORDS or sum(word in usual for word in words) >= _USUAL_SHARE * len(words):
        return
    code = language.code if language else None
    if other := _other_language(text, code):
        InputWarning.warn_each(
            [
                f"the text {excerpt(text)} looks like the language {other!r}, and this voice reads it as "
                f"{_read_as(code)}; it needs a voice that was prepared with --language {other}"
            ]
        )


def warn_of_other_transcripts(texts: Mapping[str, str], code: str | None) -> None:
    """Warn of transcripts, given by their places, that are in another language: once, if many are."""
    places = spread(list(texts), _SAMPLE)
    found = {place: other for place in places if (other := _other_language(texts[place], code))}
    if len(found) > max(1, len(places) // 4):
        other = Counter(found.values()).most_common(1)[0][0]
        message = f"the transcripts look like the language {other!r}, and are read as {_read_as(code)}"
        InputWarning.warn_each([f"{next(iter(found))} and others: {message}; give --language {other}"])
    else:
        InputWarning.warn_each(
            f"{place}: looks like the language {other!r}, and is read as {_read_as(code)}; --language chooses"
            for place, other in found.items()
        )
