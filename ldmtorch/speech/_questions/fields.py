"""The fields of a full-context label, found from its punctuation alone.

A label is a head, `ll^l-c+r=rr@1_2`, and sections such as `/A:0_0_0`. Within each part, punctuation separates
fields. Values can hold punctuation too (the phone `@r`, the tone `L-H%`), so a part's separators are only
those that all labels of a corpus share, and the last field takes the rest. The head is read from the right
instead, because there the odd value, the last phone, comes first.

Ossian's labels, `-c+/0:value/1:value/`, have numbered sections of one field each.
"""

import json
import re
from collections import Counter, defaultdict
from collections.abc import Iterable
from itertools import takewhile
from typing import NamedTuple

from ldmtorch.speech._labels.labels import is_full_context
from ldmtorch.speech._questions.captures import MISSING_SIGNED

MAX_VALUES = 1000
HEAD, PHONES = "", "phones"

_SECTION = re.compile(r"/([A-Z][A-Z0-9]?)[:/]")
_NUMBERED_SECTION = re.compile(r"/([0-9]{1,4}):")
# A minus at the start of a field is a sign.
_SEPARATOR = re.compile(r"(?!(?<![^\W_])-[0-9])(?!(?<=[0-9])\.[0-9])[!-/:-@\[-`{-~]")
# Either mark may also end the name of a phone.
_BETWEEN_LEFT_PHONES = re.compile(r"[\^~](?![\^~])")
_NUMBER = re.compile(r"-?[0-9]{1,9}(\.[0-9]{1,20})?")
_PHONE_NAMES = ("LL", "L", "C", "R", "RR")


class Field(NamedTuple):
    """Field `position` of the part `section`, when that is cut at `separators`."""

    section: str
    separators: str
    position: int

    @property
    def name(self) -> str:
        if self.section == PHONES:
            return _PHONE_NAMES[self.position]
        if self.section == HEAD:
            return f"p{5 + self.position}" if self.position else "RR"
        return f"/{self.section}" if self.section.isdigit() else f"{self.section}{self.position + 1}"


def sections(context: str) -> dict[str, str]:
    """The parts of a label. The head is cut in two: PHONES up to the next phone, and HEAD from there."""
    numbered = context.startswith("-") and "+/0:" in context
    head, *rest = _NUMBERED_SECTION.split(context.removesuffix("/")) if numbered else _SECTION.split(context)
    parts = dict(zip(rest[0::2], rest[1::2], strict=True))
    if not is_full_context(head):
        return parts | {PHONES: f"\t\t{head}\t"}
    left, _, head = head.partition("-")
    phone, _, head = head.partition("+")
    right, _, head = head.partition("=")
    far_left, near_left = ["", *_BETWEEN_LEFT_PHONES.split(left, maxsplit=1)][-2:]
    return parts | {PHONES: "\t".join([far_left, near_left, phone, right]), HEAD: head}


def cut(text: str, section: str, separators: str) -> list[str]:
    """The values of a part's fields."""
    values = []
    if section == HEAD:
        for separator in reversed(separators):
            text, _, value = text.rpartition(separator)
            values.append(value)
        return [text, *reversed(values)]
    for separator in separators:
        sign = text[:1] == "-" and section != PHONES
        value, _, rest = text[sign:].partition(separator)
        values.append(text[:sign] + value)
        text = rest
    return [*values, text]


def number(value: str) -> float | None:
    """A field's value as a number, if it is one."""
    return float(value) if _NUMBER.fullmatch(value) else None


def _shared_separators(section: str, texts: Iterable[str]) -> str:
    if section == PHONES:
        return "\t\t\t"
    if section.isdigit():
        return ""
    step = -1 if section == HEAD else 1
    sequences = {"".join(_SEPARATOR.findall(text))[::step] for text in texts}
    shared = takewhile(lambda marks: len(set(marks)) == 1, zip(*sequences, strict=False))
    return "".join(marks[0] for marks in shared)[::step]


def derive_questions(contexts: Iterable[str]) -> str:
    """A question file that asks for every number in these labels, and about every other value."""
    texts: dict[str, Counter[str]] = defaultdict(Counter)
    for context in contexts:
        for section, text in sections(context).items():
            texts[section][text] += 1
    lines = []
    for section in sorted(
        texts, key=lambda name: (name != PHONES, name.zfill(4) if name.isdigit() else name)
    ):
        separators = _shared_separators(section, texts[section])
        fields: list[Counter[str]] = [Counter() for _ in range(len(separators) + 1)]
        for text, count in texts[section].items():
            for counts, value in zip(fields, cut(text, section, separators), strict=True):
                counts[value] += count
        for position, counts in enumerate(fields):
            field = Field(section, separators, position)
            if len(counts) > 1 or field.name == "C":
                lines += _field_questions(field, counts)
    return "".join(lines)


def _field_questions(field: Field, counts: Counter[str]) -> list[str]:
    words = {value for value in counts if number(value) is None}
    # One word among numbers is the mark for "does not apply". Phones are names even when spelled in digits.
    numeric = len(words) <= 1 and len(words) < len(counts) and field.name not in _PHONE_NAMES
    asked: list[str | None] = [None] if numeric else []
    asked += sorted(
        sorted(words if numeric else counts, key=lambda value: (-counts[value], value))[:MAX_VALUES]
    )
    rows = [[field.name if value is None else f"{field.name}=={value}", *field, value] for value in asked]
    lines = [f"FQS {json.dumps(row, ensure_ascii=False)}" for row in rows]
    if numeric and any(value.startswith("-") for value in counts.keys() - words):
        lines[0] += f" missing={MISSING_SIGNED}"
    return [line + "\n" for line in lines]
