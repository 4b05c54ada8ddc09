"""A word's letters as its phones, for languages that have no phonemiser."""

import re
import unicodedata

from ldmtorch.speech._labels.ipa import features
from ldmtorch.speech._labels.ipa_contexts import Phone

# Unicode's names for the vowels of most scripts.
_VOWEL = re.compile(
    r"VOWEL|SARA |JUNGSEONG|FATHA|DAMMA|KASRA|HEBREW POINT [HQPST](?!HIN|IN)|[AI]NA LETTER|SYLLABLE"
    r"|LETTER (Y?[AEIOU]+|YERU|ALPHA|EPSILON|ETA|IOTA|OMICRON|UPSILON|OMEGA)( WITH|$)"
)


def _is_vowel(letter: str) -> bool:
    base = unicodedata.normalize("NFD", letter)[0]
    return "vowel" in features(base) or bool(_VOWEL.search(unicodedata.name(base, "")))


def spell(word: str) -> list[Phone]:
    """A phone for each letter, digit and sign. Accents stay on their letters, and vowel signs stand alone.

    >>> [phone.name for phone in spell("Grüß'")], len(spell("한"))
    (['g', 'r', 'ü', 'ß'], 3)
    """
    letters: list[str] = []
    for character in unicodedata.normalize("NFD", word.replace("İ", "i").lower()):
        if letters and unicodedata.combining(character) and not _is_vowel(character):
            letters[-1] += character
        elif unicodedata.category(character)[0] in "LMNS" or character in "%&@":
            letters.append(character)
    return [Phone(unicodedata.normalize("NFC", letter), syllabic=_is_vowel(letter)) for letter in letters]
