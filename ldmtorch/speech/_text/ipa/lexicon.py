"""Pronunciations that the user gives, in a lexicon or for one word."""

import re
import unicodedata
from collections.abc import Collection, Sequence

from ldmtorch._files import StrPath, read_text
from ldmtorch.errors import InputError
from ldmtorch.speech._labels.ipa import features, split_ipa
from ldmtorch.speech._labels.ipa_contexts import Phone
from ldmtorch.speech._labels.labels import SILENCES

_PAIRS = """aa ɑː ae æ ah ʌ ao ɔː aw aʊ ax ə axr ɚ ay aɪ eh ɛ er ɜː ey eɪ ih ɪ ix ᵻ iy iː ow oʊ oy ɔɪ
uh ʊ uw uː ux ʉ b b ch tʃ d d dh ð dx ɾ el l̩ em m̩ en n̩ f f g ɡ hh h hv ɦ jh dʒ k k l l m m n n ng ŋ nx ɾ̃
p p q ʔ r ɹ s s sh ʃ t t th θ v v w w wh ʍ y j z z zh ʒ""".split()  # noqa: SIM905
ARPABET = dict(zip(_PAIRS[::2], _PAIRS[1::2], strict=True))
"""ARPAbet's phones in the IPA, as espeak-ng writes them."""

_UNSTRESSED = {"ah": "ə", "er": "ɚ", "iy": "i"}
_NOISES = SILENCES | {"spn", "nsn"}
_TONE_LETTERS = str.maketrans("˩˨˧˦˥⁰¹²³⁴⁵⁶⁷⁸⁹", "123450123456789")
_TONE_ACCENTS = {"\u030b": "5", "\u0301": "4", "\u0304": "3", "\u0300": "2", "\u030f": "1"}
_TONE_ACCENTS |= {"\u030c": "15", "\u0302": "51"}
_PROBABILITY = re.compile(r"\d*[.,]\d+(e-?\d+)?|1|0")
_APOSTROPHES = str.maketrans("\u2019\u02bc\u2010\u2011", "''--", "\u200c\u200d")
_MAX_BYTES = 64 * 2**20


def key(word: str) -> str:
    """A word as a lexicon holds it."""
    return unicodedata.normalize("NFC", word).translate(_APOSTROPHES)


def _is_arpabet(names: Collection[str]) -> bool:
    """In lower case, only the digits of stress tell it from the IPA."""
    known = sum(name.lower().rstrip("012") in ARPABET for name in names)
    marked = any(name.isupper() or name[-1] in "012" and len(name) > 2 for name in names)  # noqa: RUF021
    return marked and known > 0.9 * len(names)


def _from_arpabet(name: str) -> str:
    base, stress = name.lower().rstrip("012"), name[-1]
    ipa = _UNSTRESSED.get(base) if stress == "0" else None
    return {"1": "ˈ", "2": "ˌ"}.get(stress, "") + (ipa or ARPABET.get(base, name))


def to_phones(names: Sequence[str]) -> list[Phone]:
    """Take the marks of stress and tone off phones. Either may also stand alone.

    >>> [tuple(phone) for phone in to_phones(["ˈm", "a", "˧˥"])]
    [('m', 0, '', False), ('a', 1, '35', True)]
    """
    phones: list[Phone] = []
    stress = 0
    for written in names:
        stress = 1 if written[0] in "ˈ'" else 2 if written[0] == "ˌ" else stress
        name = written.lstrip("ˈˌ'").translate(_TONE_LETTERS).replace("g", "ɡ")
        name = re.sub("[\u0361\u035c]", "", unicodedata.normalize("NFD", name)).strip(".-")
        # A digit that stands alone is a phone in X-SAMPA.
        tone = (
            "" if written.isascii() and len(written) == 1 else "".join(re.findall(r"(?a)\d+(?=ˀ?\d*$)", name))
        )
        name = re.sub(r"(?a)\d+(?=ˀ?\d*$)", "", name) if tone else name
        if "vowel" in features(name) and (accents := [mark for mark in name if mark in _TONE_ACCENTS]):
            tone = "".join(map(_TONE_ACCENTS.__getitem__, accents))
            name = "".join(symbol for symbol in name if symbol not in _TONE_ACCENTS)
        name = unicodedata.normalize("NFC", name)
        if name and name.lower() not in _NOISES:
            syllabic = "syllabic" in features(name)
            phones.append(Phone(name, stress if syllabic else 0, tone, syllabic))
            stress = 0 if syllabic else stress
        elif tone and phones:
            phones[-1] = phones[-1]._replace(tone=tone)
    return phones


def given_phones(text: str, known: Collection[str]) -> list[Phone]:
    """One word's phones: the `known` ones or ARPAbet with spaces between them, or else any IPA."""
    names = text.split()
    if names and _is_arpabet(names) and not set(names) <= set(known):
        return to_phones([_from_arpabet(name) for name in names])
    whole = [phone.name in known for name in names for phone in to_phones([name])]
    return to_phones(names if whole and all(whole) else split_ipa(text))


def _entry(line: str) -> tuple[str, list[str]]:
    """The word on a line and its phones, without MFA's probabilities and CMUdict's numbers and comments."""
    word, *names = re.split(r"\s#(?:\s|$)", line)[0].split()
    if "\t" in line and " " in (first := line.split("\t")[0].strip()):
        word, names = first, names[len(first.split()) - 1 :]
    while len(names) > 1 and _PROBABILITY.fullmatch(names[0]):
        del names[0]
    if len(names) > 2 and names[0] == names[-1] == '"':
        names = names[1:-1]
    return key(re.sub(r"(?<=.)\(\d+\)$", "", word)), names


def read_lexicon(path: StrPath) -> dict[str, str]:
    """Each word's phones, with spaces between them. Of several pronunciations, the first is kept."""
    entries: dict[str, list[str]] = {}
    problems = []
    for number, line in enumerate(read_text(path, _MAX_BYTES).split("\n"), 1):
        line = line.strip()
        if not line or line.startswith((";;;", "# ", "##")) or line == "#":
            continue
        word, names = _entry(line)
        if not names:
            problems.append(
                f"{path}:{number}: expected a word, a space or a tab, and its phones; got {line!r:.60}"
            )
        elif not set(map(str.lower, names)) <= _NOISES:
            entries.setdefault(word, names)
    InputError.raise_any(problems or ([] if entries else [f"{path}: holds no pronunciations"]))
    if _is_arpabet([name for names in entries.values() for name in names]):
        return {word: " ".join(map(_from_arpabet, names)) for word, names in entries.items()}
    # Dictionaries write a word's IPA in one piece, and several pronunciations with commas between them.
    if 2 * sum(len(names) == 1 or names[0].endswith(",") for names in entries.values()) > len(entries):
        return {word: " ".join(split_ipa(" ".join(names).split(",")[0])) for word, names in entries.items()}
    return {word: " ".join(names).strip("/[] ") for word, names in entries.items()}
