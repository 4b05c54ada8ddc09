"""Character and word errors in any language. They know no language's numbers or abbreviations."""

import re
import unicodedata
from collections.abc import Sequence

import numpy as np

# The combining classes of Hebrew's and Arabic's vowel points, which writers may leave out.
_OPTIONAL_MARKS = range(10, 36)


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
    """The words of a text without case or punctuation. An ideograph or a kana counts as a word.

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
