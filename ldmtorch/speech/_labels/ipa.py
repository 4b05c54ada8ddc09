"""The IPA chart: how each phone is articulated, which is the same in every language.

Stored voices ask their questions through `features`, so what it answers for a phone must never change.
"""

import re
import unicodedata
from collections.abc import Collection
from functools import lru_cache

from ldmtorch.speech._labels.labels import SILENCES

_PLACES = (
    "labial",
    "labial dental",
    "coronal dental",
    "coronal",
    "coronal postalveolar",
    "coronal postalveolar retroflex",
    "coronal postalveolar palatal",
    "dorsal palatal",
    "dorsal velar",
    "dorsal uvular",
    "guttural pharyngeal",
    "guttural",
)
# A column for each of the places, with the voiceless sound and then the voiced one.
_CONSONANTS = {
    "stop": "pb .. .. td .. ʈɖ ȶȡ cɟ kɡ qɢ ʡ. ʔ.",
    "stop implosive": ".ɓ .. .. .ɗ .. .ᶑ .. .ʄ .ɠ .ʛ .. ..",
    "stop click": "ʘ. .. ǀ. ǃ. ǂ. .. .. .. .. .. .. ..",
    "stop click lateral": ".. .. .. ǁ. .. .. .. .. .. .. .. ..",
    "fricative": "ɸβ fv θð sz ʃʒ ʂʐ ɕʑ çʝ xɣ χʁ ħʕ hɦ",
    "fricative lateral": ".. .. .. ɬɮ .. .. .. .. .. .. .. ..",
    "fricative trill": ".. .. .. .. .. .. .. .. .. .. ʜʢ ..",
    "sonorant nasal": ".m .ɱ .. .n .. .ɳ .ȵ .ɲ .ŋ .ɴ .. ..",
    "sonorant trill": ".ʙ .. .. .r .. .. .. .. .. .ʀ .. ..",
    "sonorant tap": ".. .ⱱ .. .ɾ .. .ɽ .. .. .. .. .. ..",
    "sonorant tap lateral": ".. .. .. .ɺ .. .. .. .. .. .. .. ..",
    "sonorant approximant": ".. .ʋ .. .ɹ .. .ɻ .. .j .ɰ .. .. ..",
    "sonorant approximant lateral": ".. .. .. .l .. .ɭ .. .ʎ .ʟ .. .. ..",
}
# From close to open. The columns are front, central and back, each unrounded and then rounded.
_VOWELS = ("iy ɨʉ ɯu", "ɪʏ ᵻᵿ .ʊ", "eø ɘɵ ɤo", ".. ə. ..", "ɛœ ɜɞ ʌɔ", "æ. ɐ. ..", "aɶ .. ɑɒ")
_HEIGHTS = ("close", "near_close", "close_mid", "open_mid", "near_open", "open")
# Symbols for one of those above with something more.
_VARIANTS = {
    "w": "ɰ labial rounded",
    "ɥ": "j labial rounded",
    "ʍ": "x labial rounded",
    "ɧ": "x postalveolar",
    "ɫ": "l retracted",
    "ɚ": "ə rhotic",
    "ɝ": "ɜ rhotic",
    "g": "ɡ",
}
_MARKS = {
    "long": "ːˑ:",
    "short": "\u0306\u031a",
    "aspirated": "ʰʱ\u0324",
    "nasal": "\u0303ⁿᵐᵑ",
    "palatal": "ʲ",
    "rounded": "ʷᵝᶣ\u0339",
    "retracted": "ˠˤˁ\u0334\u0320\u0319",
    "advanced": "\u031f\u0318",
    "centralized": "\u0308\u033d\u031c",
    "raised": "\u031d",
    "lowered": "\u031e",
    "glottalized": "ʼˀ\u0330\u0348",
    "dental": "\u032a\u033b",
    "retroflex": "\u0322\u033a",
    "rhotic": "˞",
    "lateral": "ˡ",
    "syllabic": "\u0329\u030d",
    "voiced": "\u032c",
    "-voiced": "\u0325\u030a",
    "-syllabic": "\u032f\u0311",
}
_MARK_FEATURES = {mark: feature for feature, marks in _MARKS.items() for mark in marks}
_TIES = "\u0361\u035c"
_LIGATURES = str.maketrans({"ʦ": "ts", "ʣ": "dz", "ʧ": "tʃ", "ʤ": "dʒ", "ʨ": "tɕ", "ʥ": "dʑ"})
_GLIDES = {"j": "i", "w": "u", "ɥ": "y", "ɰ": "ɯ"}
_TARGETS = ("near_close", "open_mid", "front", "back", "rounded")


def _chart() -> dict[str, frozenset[str]]:
    chart: dict[str, str] = {}
    for manner, row in _CONSONANTS.items():
        for place, (voiceless, voiced) in zip(_PLACES, map(tuple, row.split()), strict=True):
            chart |= {voiceless: f"{manner} {place}", voiced: f"{manner} {place} voiced"}
    for level, row in enumerate(_VOWELS):
        # A vowel has every height from its own to the middle, so that neighbours differ by one feature.
        height = " ".join(_HEIGHTS[level:3] + _HEIGHTS[3:level])
        for column, (plain, rounded) in zip(("front", "", "back"), map(tuple, row.split()), strict=True):
            common = f"vowel syllabic sonorant voiced {height} {column}"
            chart |= {plain: common, rounded: f"{common} rounded"}
    del chart["."]
    for feature, symbols in (("sibilant", "szʃʒʂʐɕʑ"), ("rhotic", "rɾɽɺɹɻʀʁ")):
        chart |= {symbol: f"{chart[symbol]} {feature}" for symbol in symbols}
    chart |= {symbol: chart[like[0]] + like[1:] for symbol, like in _VARIANTS.items()}
    return {symbol: frozenset(names.split()) for symbol, names in chart.items()}


_CHART = _chart()
FEATURES = (
    *sorted(set().union(*_CHART.values(), (name for name in _MARKS if name[0] != "-"))),
    *("silence", "diphthong", *(f"to_{name}" for name in _TARGETS)),
)
"""All that the chart says of phones."""

# What it costs to differ in a feature, where that is not 1.
_WEIGHTS = {"vowel": 4, "syllabic": 2, "sonorant": 1.5, "stop": 2, "nasal": 2, "rhotic": 2.5, "lateral": 2}
_WEIGHTS |= {"voiced": 1.6, "labial": 1.5, "front": 1.5, "back": 1.5, "rounded": 1.2, "long": 0.7}
_WEIGHTS |= dict.fromkeys(
    ("trill", "tap", "approximant", "dental", "velar", "uvular", "close", "diphthong"), 0.6
)
_WEIGHTS |= dict.fromkeys((f"to_{name}" for name in _TARGETS), 0.5)


def _symbols(phone: str) -> str:
    """Each base and each mark as a character of its own."""
    return unicodedata.normalize("NFD", phone).replace("c\u0327", "ç").translate(_LIGATURES)


def is_mark(character: str) -> bool:
    """Whether a character modifies the one before it."""
    return character in _MARK_FEATURES or unicodedata.category(character) in ("Mn", "Lm", "Sk")


def _joined(first: set[str], symbol: str) -> set[str]:
    """The features of a phone that begins as `first` and goes on to `symbol`."""
    second = _CHART[_GLIDES.get(symbol, symbol) if "vowel" in first else symbol]
    if "vowel" in first and "vowel" in second:
        if second <= first and first - second <= {"long", *_MARKS}:
            return first | {"long"}
        targets = {f"to_{name}" for name in _TARGETS if name in second}
        return first | {"long" if "diphthong" in first else "diphthong"} | targets | second & {"rhotic"}
    if "vowel" in first:
        return first | second & {"nasal", "lateral", "rhotic"}
    if symbol == "h":
        return first | {"aspirated"}
    if "stop" in first and "fricative" in second:
        return first - {"coronal", "dental"} | second
    return first | {"long"} if second <= first else first | second


@lru_cache(maxsize=4096)
def features(phone: str) -> frozenset[str]:
    """Those of `FEATURES` that a phone has, and any of its characters that the chart lacks.

    >>> sorted(features("tʃʰ"))
    ['aspirated', 'coronal', 'fricative', 'postalveolar', 'sibilant', 'stop']
    """
    if phone.lower() in SILENCES:
        return frozenset({"silence"})
    found: set[str] = set()
    bases = 0
    for symbol in _symbols(phone):
        if symbol in _CHART:
            found = _joined(found, symbol) if bases else found | _CHART[symbol]
            bases += 1
        elif (feature := _MARK_FEATURES.get(symbol, symbol)) in ("-voiced", "-syllabic"):
            # In a diphthong, the mark is about its second half only.
            found -= {feature[1:]} if bases == 1 else set()
        elif symbol not in _TIES:
            found.add(feature)
    return frozenset(found)


def nearest(phone: str, candidates: Collection[str]) -> str | None:
    """The candidate that is articulated most like `phone`, or None if none has anything in common with it.

    >>> nearest("θ", ["a", "t", "s", "m"]), nearest("yː", ["a", "u", "i", "j"])
    ('s', 'i')
    """
    own = features(phone)

    def distance(other: str) -> tuple[float, int, str]:
        # A letter that the chart lacks says more than any mark on it does.
        weights = (
            4 if len(name) == 1 and not is_mark(name) else _WEIGHTS.get(name, 1)
            for name in sorted(own ^ features(other))
        )
        return round(sum(weights), 3), len(other), other

    spoken = [other for other in candidates if "silence" not in features(other)]
    if own.isdisjoint(FEATURES):
        spoken = [other for other in spoken if not own.isdisjoint(features(other))]
    return min(spoken, key=distance, default=None)


def split_ipa(text: str) -> list[str]:
    """IPA as phones, each with the stress mark before it and the tone after it.

    An affricate is one phone, and so is a vowel that glides to a closer one, unless a space divides it.

    >>> split_ipa("ˈtsaɪ̯.tʊŋ"), split_ipa("ma˧˥")
    (['ˈts', 'aɪ̯', 't', 'ʊ', 'ŋ'], ['m', 'a˧˥'])
    """
    phones: list[str] = []
    prefix, apart = "", True
    for symbol in _symbols(re.sub(r"[/\[\]()‿]", "", text).replace("'", "ˈ")):
        if symbol in "ˈˌ":
            prefix, apart = symbol, True
        elif symbol.isspace() or symbol in ".-|‖":
            apart = True
        elif not apart and (is_mark(symbol) or symbol.isdigit() or _goes_on(phones[-1], symbol)):
            phones[-1] += symbol
        elif is_mark(symbol) and not phones:
            prefix += symbol
        else:
            phones.append(prefix + symbol)
            prefix, apart = "", False
    return [unicodedata.normalize("NFC", phone) for phone in phones]


def _goes_on(phone: str, symbol: str) -> bool:
    bare = phone.lstrip("ˈˌ")
    if phone[-1] in _TIES or (bare in ("t", "d") and "sibilant" in features(symbol)) or bare + symbol == "pf":
        return True
    return (
        len(bare) == 1
        and "vowel" in features(bare)
        and "near_close" not in features(bare)
        and symbol in "ɪʊʏ"
    )
