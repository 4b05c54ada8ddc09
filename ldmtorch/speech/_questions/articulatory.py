"""The questions about IPA labels. They ask how phones are articulated, so every language has the same."""

import json
from collections import Counter
from collections.abc import Iterable

from ldmtorch.speech._labels.ipa import FEATURES, features
from ldmtorch.speech._labels.ipa_contexts import ENDINGS, SECTIONS
from ldmtorch.speech._labels.labels import in_context, phone_of
from ldmtorch.speech._questions.fields import HEAD, PHONES, Field

_NEIGHBOURS = (*(Field(PHONES, "\t\t\t", position) for position in range(4)), Field(HEAD, "@_", 0))
# All that is asked of the phones that are two places away.
_BROAD = (
    *("silence", "vowel", "sonorant", "voiced", "stop", "fricative", "nasal", "lateral", "rhotic"),
    *("labial", "coronal", "dorsal", "front", "back", "rounded", "near_close", "open_mid", "long"),
)
_DIGITS = tuple("123456789")
# The fields that hold kinds. The others hold counts.
_KINDS = {"stress": ("1", "2"), "part": ("1", "2", "3"), "ending": ENDINGS}
_KINDS |= {"tone_start": _DIGITS, "tone_end": _DIGITS}
_SMALL_COUNTS = ("1", "2")
_MOST_SYMBOLS = 300


def _line(kind: str, name: str, field: Field, value: str | None) -> str:
    return f"{kind} {json.dumps([name, *field, value], ensure_ascii=False)}\n"


def _place_questions() -> list[str]:
    fields = {"phone_in_syllable": Field(HEAD, "@_", 1), "phone_in_syllable_back": Field(HEAD, "@_", 2)}
    for letter, (subject, names) in SECTIONS.items():
        separators = "_" * (len(names) - 1)
        fields |= {f"{subject}_{name}": Field(letter, separators, at) for at, name in enumerate(names)}
    lines = []
    for name, field in fields.items():
        values = next((values for kind, values in _KINDS.items() if name.endswith(f"_{kind}")), None)
        if values is None or name.endswith(("from_stress", "to_stress")):
            lines.append(_line("FQS", name, field, None))
            values = () if name.startswith("sentence") or name.endswith("middle") else _SMALL_COUNTS
        lines += [_line("FQS", f"{name}=={value}", field, value) for value in values]
    return lines


def articulatory_questions(contexts: Iterable[str]) -> str:
    """A question file for these labels.

    It ends with questions of their own only if they have symbols that the IPA lacks, such as the letters of
    another script, or phones that the chart does not tell apart.
    """
    lines = [
        _line("IQS", f"{field.name}:{feature}", field, feature)
        for field in _NEIGHBOURS
        for feature in (FEATURES if len(field.name) == 1 else _BROAD)
    ]
    lines += _place_questions()
    phones = Counter(in_context(phone_of(context)) for context in contexts)
    symbols: Counter[str] = Counter()
    first: dict[frozenset[str], str] = {}
    for phone, count in sorted(phones.items(), key=lambda item: (-item[1], item[0])):
        found = features(phone)
        symbols.update(dict.fromkeys(sorted(found.difference(FEATURES)), count))
        if first.setdefault(found, phone) != phone and "silence" not in found:
            lines += [_line("FQS", f"{field.name}=={phone}", field, phone) for field in _NEIGHBOURS[1:4]]
    for symbol in sorted(symbol for symbol, _ in symbols.most_common(_MOST_SYMBOLS)):
        lines += [_line("IQS", f"{field.name}:{symbol}", field, symbol) for field in _NEIGHBOURS]
    return "".join(lines)
