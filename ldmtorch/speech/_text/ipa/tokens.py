"""Text as written words, and the punctuation that ends its phrases. Only Unicode's properties decide."""

import re
import unicodedata
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import lru_cache
from itertools import groupby

from ldmtorch.speech._labels.ipa_contexts import ENDINGS

# Words in the Unicode names of the marks that end a phrase.
_ENDINGS = {
    "question": "QUESTION|INTERROBANG",
    "exclamation": "EXCLAMATION",
    "dash": "DASH|ELLIPSIS|HORIZONTAL BAR",
    "stop": "FULL STOP|DANDA|SIGN KHAN|SIGN SECTION|MARK SHAD|SOF PASUQ",
    "colon": "COLON",
    "comma": "COMMA$|LITTLE SECTION",
    "bracket": "PARENTHESIS|SQUARE BRACKET",
}
_NO_SPACES = (
    "CJK",
    "IDEOGRAPHIC",
    "HIRAGANA",
    "KATAKANA",
    "THAI",
    "LAO",
    "KHMER",
    "MYANMAR",
    "TIBETAN",
    "YI ",
)
_SPOKEN_PUNCTUATION = "%‰&@#§"
# Thousands set apart by spaces, unless more groups of digits beside them make it a telephone number.
_SPACED_NUMBER = re.compile(r"(?<![\w+])(?<!\d[ .,:/])[1-9]\d{0,2}(?: \d{3})++(?! ?\d)")
_ELIDED = re.compile(r"['\u2019][^\W\d_](?![\w'\u2019])")  # one letter, as in 't
_LONGEST_WORD = 100
_LONGEST_ENTRY = 24


@dataclass
class Token:
    """A written word.

    Args:
        after: what follows it for the phonemiser: a space, a hyphen, the dot of an abbreviation, or nothing.
        ending: which of `ENDINGS` it is followed by, if it ends a phrase.
        given: its phones, where the text came with them.
    """

    text: str
    after: str = " "
    ending: str | None = None
    given: str | None = None

    def end_phrase(self, ending: str | None) -> None:
        """Of several marks, the strongest counts."""
        self.ending = max(filter(None, (self.ending, ending)), key=ENDINGS.index, default=None)


@lru_cache(maxsize=4096)
def _ending(character: str) -> str | None:
    name = unicodedata.name(character, "")
    if not unicodedata.category(character).startswith("P") or "INVERTED" in name:
        return None
    return next((ending for ending, words in _ENDINGS.items() if re.search(words, name)), None)


def _strongest(marks: str) -> str | None:
    endings = [_ending(mark) for mark in marks.replace("...", "\u2026").replace("--", "\u2014")]
    return max(filter(None, endings), key=ENDINGS.index, default=None)


def _plain(character: str) -> str:
    """A character without its choice of width or shape. Those that nobody sees or says are dropped."""
    category = unicodedata.category(character)
    if category == "Nd":
        return str(unicodedata.decimal(character))
    if category[0] == "Z" or character == "\u200b" or category in ("Cc", "Cs", "Co", "Cn"):
        return " "
    if (category == "Cf" and character not in "\u200c\u200d") or character in "\ufe0e\ufe0f\u0640":
        return ""
    shaped = character >= "\ufb00" and not _ending(character)
    return unicodedata.normalize("NFKC", character) if shaped else character


def _plain_text(text: str) -> str:
    """Numbers get the one spelling that espeak-ng reads in every language: no spaces, and `-` as the sign."""
    text = unicodedata.normalize("NFC", "".join(map(_plain, text)))
    return re.sub("\u2212(?! )", "-", _SPACED_NUMBER.sub(lambda match: match[0].replace(" ", ""), text))


def _is_silent(character: str) -> bool:
    category = unicodedata.category(character)
    return (category[0] == "P" and character not in _SPOKEN_PUNCTUATION) or character in "`´^|~\u200c\u200d"


def _chunks(text: str) -> list[str]:
    """The text cut at spaces, and after punctuation that ends a phrase even with no space behind it."""

    def spaced(match: re.Match[str]) -> str:
        mark, before, after = match[0], text[match.start() - 1 : match.start()], text[match.end() :][:1]
        in_number = before.isdigit() and after.isdigit() and not unicodedata.east_asian_width(mark[0]) in "WF"  # noqa: E713
        in_word = mark in (".", ":") or unicodedata.name(mark[0], "").startswith("ARMENIAN")
        return f"{mark} " if _strongest(mark) and not in_number and not in_word else mark

    return re.sub(r"\.{3,}|-{2,}|[^\w\s]", spaced, text).split()


def _script_pieces(word: str, listed: Callable[[str], bool]) -> Iterator[str]:
    """Where a script has no spaces: the lexicon's longest words, and single ideographs."""

    def is_unspaced(character: str) -> bool:
        return unicodedata.name(character, "").startswith(_NO_SPACES)

    for unspaced, characters in groupby(word, is_unspaced):
        run, rest = "".join(characters), ""
        while unspaced and run:
            ends = (
                n for n in range(min(len(run), _LONGEST_ENTRY), 0, -1) if not _is_combining(run[n : n + 1])
            )
            size = next((n for n in ends if listed(run[:n])), unicodedata.name(run[0], "").startswith("CJK"))
            if size:
                yield from filter(None, (rest, run[:size]))
            rest, run = "" if size else rest + run[0], run[size or 1 :]
        yield from filter(None, [rest + run])


def _is_combining(character: str) -> bool:
    return bool(character) and unicodedata.category(character)[0] == "M"


def _word_tokens(word: str, listed: Callable[[str], bool]) -> list[Token]:
    if listed(word):
        return [Token(word)]
    for match in re.finditer("['\u2019]", word):  # a lexicon may hold a clitic apart from its host
        for cut in match.span():
            if 0 < cut < len(word) and listed(word[:cut]) and listed(word[cut:]):
                return [Token(word[:cut], ""), Token(word[cut:])]
    tokens = []
    for part in re.split(r"(?<=[^\d-])[-\u2010\u2011](?=[^\W\d])", word):
        for piece in [part] if listed(part) else _script_pieces(part, listed):
            starts = range(0, len(piece), _LONGEST_WORD)
            tokens += [Token(piece[at : at + _LONGEST_WORD], " " * (len(starts) > 1)) for at in starts]
        tokens[-1].after = "-"
    tokens[-1].after = " "
    return tokens


def add_tokens(tokens: list[Token], text: str, listed: Callable[[str], bool]) -> None:
    """Add the words of some more of a sentence. `listed` tells whether the lexicon has a word.

    A single dot stays with its word, since inside a sentence it marks an abbreviation or an ordinal.
    """
    for chunk in _chunks(_plain_text(text)):
        spoken = [at for at, character in enumerate(chunk) if not _is_silent(character)]
        start, end = (spoken[0], spoken[-1] + 1) if spoken else (len(chunk), len(chunk))
        if sign := re.search(r"(?<![-.])-?\.?$", chunk[:start]) if chunk[start:end][:1].isdigit() else None:
            start = sign.start()
        if start and end == start + 1 and _ELIDED.match(chunk, start - 1):
            start -= 1
        for wider in ((start - 1, end), (start, end + 1)):  # an apostrophe or a dot may be part of an entry
            if spoken and wider[0] >= 0 and wider[1] <= len(chunk) and listed(chunk[slice(*wider)]):
                start, end = wider
                break
        if tokens:
            tokens[-1].end_phrase("dash" if chunk == "-" else _strongest(chunk[:start]))
        if spoken:
            tokens += _word_tokens(chunk[start:end], listed)
            if re.match(r"\.(?!\.)", marks := chunk[end:]):
                tokens[-1].after, marks = ". ", marks[1:]
            tokens[-1].end_phrase(_strongest(marks))
