"""Word errors: what a speech recogniser hears, against what was meant."""

import re
import unicodedata
from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from ldmtorch.speech._text import numbers
from ldmtorch.speech._text.normalize import plain_text

_ABBREVIATIONS = {"mr": "mister", "mrs": "missus", "dr": "doctor", "ok": "okay", "etc": "et cetera"}

_VALUES = {numbers.cardinal(value): value for value in (*range(20), *range(20, 100, 10))}
_SCALES = {numbers.cardinal(size).split()[1]: size for size in (100, 1000, 10**6, 10**9, 10**12)}
_NUMBER = rf"(?:{'|'.join(_VALUES)})\b"
_OTHER_READINGS = [
    (rf"\bnegative (?={_NUMBER}|point )", "minus "),
    (rf"\b(?:zero|nought|oh) (?=point {_NUMBER})", ""),
    (rf"\b(?:zero|o|nought)(?= (?:{_NUMBER}|oh\b))", "oh"),
    (rf"\b({_NUMBER}|oh|point) (?:zero|nought)\b", r"\1 oh"),
    (r"\b(hundred|thousand) and (?=(?:\w+ty )?(?:first|second|third|\w+th)\b)", r"\1 "),
    (r"\b(?:a|an) (?=(?:half|third|quarter|\w+th)\b)", "one "),
    (r"\bone (?=(?:half|hundredth|thousandth|millionth)\b)", ""),
    (r"\bper cent\b", "percent"),
    (r"(met|lit)re(s?)\b", r"\1er\2"),
]
# The combining classes of Hebrew's and Arabic's vowel points, which writers may leave out.
_OPTIONAL_MARKS = range(10, 36)


def _number_at(words: list[str], start: int) -> tuple[int, int]:
    """The value of the longest number that `words` spell from `start`, and where it ends."""
    total, group, end = 0, int(words[start] in _SCALES), start
    room = 100  # What comes next must be smaller than this, or it starts another number.
    for index in range(start, len(words)):
        word, following = words[index], "".join(words[index + 1 : index + 2])
        if word == "and" and end > start and words[index - 1] in _SCALES:
            continue
        value = 1 if word == "a" and index == start and following in _SCALES else _VALUES.get(word, 0)
        if 0 < value < room and not (group >= 100 and following == "hundred"):
            group, room = group + value, 10 if value >= 20 else 0
        elif word == "hundred" and 0 < group < 100:
            group, room = group * 100, 100
        elif word in _SCALES and word != "hundred" and group:
            total, group, room = total + group * _SCALES[word], 0, 100
        else:
            break
        end = index + 1
    return total + group, end


def _with_one_reading(words: list[str]) -> list[str]:
    """Say each number in one way, so that "fifteen hundred" is "a thousand five hundred"."""
    said, index = [], 0
    while index < len(words):
        value, end = _number_at(words, index)
        said += numbers.year(value).split() if end > index else [words[index]]
        index = max(end, index + 1)
    return said


def spoken_words(text: str) -> list[str]:
    """The words of a text, without what cannot be heard: case, punctuation, accents and how numbers are put.

    >>> spoken_words("Mr. O'Neil's 21st, in 1908!")
    ['mister', 'oneils', 'twenty', 'first', 'in', 'nineteen', 'oh', 'eight']
    """
    text = unicodedata.normalize("NFKD", plain_text(text)).casefold()
    text = re.sub("['\u2019]|(?<=[a-z])[\u0300-\u036f]+", "", text)
    text = unicodedata.normalize("NFC", text)
    text = "".join(each if unicodedata.category(each)[0] in "LMN" else " " for each in text)
    text = " ".join(_ABBREVIATIONS.get(word, word) for word in text.split())
    for pattern, usual in _OTHER_READINGS:
        text = re.sub(pattern, usual, text)
    return _with_one_reading(text.split())


def _spaced_as(meant: list[str], heard: list[str]) -> list[str]:
    """`heard`, with its words joined or split where `meant` has "today" for "to day", or the reverse."""
    words, pairs = set(meant), {first + second: [first, second] for first, second in pairwise(meant)}
    spaced: list[str] = []
    for word in heard:
        if spaced and spaced[-1] + word in words and spaced[-1] + word not in pairs:
            spaced[-1] += word
        else:
            spaced += [word] if word in words else pairs.get(word, [word])
    return spaced


def word_errors(reference: str, heard: str) -> tuple[int, int]:
    """The fewest words substituted, dropped or added in `heard`, and the words in `reference`.

    >>> word_errors("Two cats sat down.", "2 bats sat")
    (2, 4)
    """
    meant = spoken_words(reference)
    return fewest_edits(meant, _spaced_as(meant, spoken_words(heard))), len(meant)


def _heard_form(character: str) -> str:
    category = unicodedata.category(character)
    if category == "Nd":
        return str(unicodedata.decimal(character))
    if (
        category == "Cf"
        or character in "'\u2019\u0640"
        or unicodedata.combining(character) in _OPTIONAL_MARKS
    ):
        return ""
    return character if category[0] in "LMN" else " "


def written_words(text: str) -> list[str]:
    """The words of a text in any language, without case or punctuation. An ideograph or a kana is a word.

    >>> written_words("„Groß-Gerau“, 你好!")
    ['gross', 'gerau', '你', '好']
    """
    text = "".join(map(_heard_form, unicodedata.normalize("NFKC", text.replace("İ", "i").casefold())))
    return re.sub("[\u3040-\u30ff\u3400-\u9fff]", r" \g<0> ", text).split()


def fewest_edits(meant: Sequence[str], heard: Sequence[str]) -> int:
    """How many items must be substituted, dropped or added."""
    got = np.array(list(heard), object)
    errors = positions = np.arange(len(got) + 1)
    for item in meant:
        reached = np.concatenate([errors[:1] + 1, np.minimum(errors[1:] + 1, errors[:-1] + (got != item))])
        errors = np.minimum.accumulate(reached - positions) + positions
    return int(errors[-1])
