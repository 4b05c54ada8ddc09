"""Pronunciations that the user gives, in a lexicon or for one word."""

import csv
import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from itertools import islice, takewhile

from ldmtorch._files import StrPath, read_text
from ldmtorch.errors import InputError, InputWarning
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
_WORDS, _PHONES = r"(words?|orth\w*|spelling|graphemes?)", r"(phone\w*|pron\w*|ipa|transcription)"
# Empty rows, comments, and a table's headings.
_NO_ENTRY = re.compile(rf"""[\s,;|"]*|(;;;|# |##|```|sep=).*|#|(?i:\W*{_WORDS}\W+{_PHONES}\b.*)""")
_SWAPPED = re.compile(rf"(?i)\W*{_PHONES}\W+{_WORDS}\b")
# A word of four letters or more, or a year. In the IPA or in ARPAbet a phone has fewer.
_NO_PHONE = re.compile(r"[(\"]?(?:[A-Za-zÀ-ÿ\u0400-\u04ff]{4,}|[0-9]{4}[0-9-]*)[)\",.:]*")
_MAX_BYTES, _LONGEST_LINE = 64 * 2**20, 4096
_MOST_TITLES, _SAMPLE = 5, 1000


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


def _separator(lines: Sequence[str]) -> str | None:
    """What stands between the columns of most lines, if that is not a space."""
    for mark in "\t;|,":
        before = "[^\t]*" if mark == "\t" else rf"[^\s{mark}]*|\"[^\"]*\""
        if 2 * sum(bool(re.match(rf"(?:{before})[{mark}]", line)) for line in lines) > len(lines):
            return mark
    return None


def _entry(line: str, separator: str | None) -> tuple[str, list[str]]:
    """The word on a line and its phones, without MFA's probabilities and CMUdict's numbers and comments."""
    line = re.split(r"(?<=\S)\s+#(?:\s|$)", line)[0]
    cells = [cell.strip() for cell in line.split(separator if separator and separator in line else None)]
    if separator and separator in line and re.search(rf'(^|[{separator}])"[^"]*"($|[{separator}])', line):
        cells = [cell.strip() for cell in next(csv.reader([line], delimiter=separator))]
    word, *rest = [cell for cell in cells if cell] or [""]
    while len(rest) > 1 and _PROBABILITY.fullmatch(rest[0]):
        del rest[0]
    # Further columns are remarks, unless each phone has a column.
    names = rest[0].split() if rest and " " in rest[0] else " ".join(rest).split()
    return key(re.sub(r"(?<=.)\(\d+\)$", "", word)), names


def _titles(lines: Mapping[int, str], separator: str | None) -> list[int]:
    """The numbers of the first lines, if they have other words where the rest have phones."""
    rows = {number: _entry(line[:_LONGEST_LINE], separator)[1] for number, line in lines.items()}
    uses = Counter(name for names in rows.values() for name in set(names))
    in_one_piece = _in_one_piece(list(rows.values())[1:])

    def is_title(number: int) -> bool:
        names = rows[number]
        if in_one_piece and _in_one_piece([names]) and (separator or "") in lines[number]:
            return False
        return not names or any(uses[name] == 1 and _NO_PHONE.fullmatch(name) for name in names)

    return list(takewhile(is_title, list(rows)[: min(_MOST_TITLES, len(rows) - 1)]))


def _in_one_piece(rows: Sequence[Sequence[str]]) -> bool:
    """Dictionaries write a word's IPA in one piece, and several pronunciations with commas between them."""
    return 2 * sum(len(names) == 1 or "".join(names[:1]).endswith(",") for names in rows) > len(rows)


def _read_entries(path: StrPath) -> dict[str, tuple[int, list[str]]]:
    """Each word's first line, and the names of its phones there."""
    numbered = enumerate(map(str.strip, read_text(path, _MAX_BYTES).split("\n")), 1)
    lines = {number: line for number, line in numbered if not _NO_ENTRY.fullmatch(line)}
    wrong_columns = f"{path}: the first column must hold single words, and the second their phones"
    if any(map(_SWAPPED.match, islice(lines.values(), _MOST_TITLES))):
        raise InputError(wrong_columns)
    separator = _separator(list(lines.values()))
    InputWarning.warn_each(
        f"{path}:{number}: {lines.pop(number)!r:.60} looks like a title, and is left out"
        for number in _titles(dict(islice(lines.items(), _SAMPLE)), separator)
    )
    entries: dict[str, tuple[int, list[str]]] = {}
    problems = []
    for number, line in lines.items():
        word, names = _entry(line[:_LONGEST_LINE], separator)
        if not names:
            problems.append(f"{path}:{number}: expected a word and then its phones, got {line!r:.60}")
        elif not set(map(str.lower, names)) <= _NOISES:
            entries.setdefault(word, (number, names))
    if 2 * sum(" " in word for word in entries) > len(entries):
        problems.append(wrong_columns)
    InputError.raise_any(problems or ([] if entries else [f"{path}: holds no pronunciations"]))
    return entries


def read_lexicon(path: StrPath) -> dict[str, str]:
    """Each word's phones, with spaces between them. Of several pronunciations, the first is kept."""
    entries = _read_entries(path)
    arpabet = _is_arpabet([name for _, names in entries.values() for name in names])
    in_one_piece = _in_one_piece([names for _, names in entries.values()])
    lexicon, unused = {}, []
    for word, (number, names) in entries.items():
        written = " ".join(names)
        if len(word.split()) != 1:
            unused.append(f"{path}:{number}: words are looked up one by one, so {word!r:.60} is left out")
        elif arpabet or (re.search(r"[A-Z]{2}[012]", written) and _is_arpabet(names)):
            lexicon[word] = " ".join(map(_from_arpabet, names))
        elif in_one_piece or (len(names) == 1 and len(split_ipa(written)) > 1 and len(word) > 2):
            lexicon[word] = " ".join(split_ipa(written.split(",")[0]))
        else:
            lexicon[word] = written.strip("/[] ")
    InputWarning.warn_each(unused)
    return lexicon
