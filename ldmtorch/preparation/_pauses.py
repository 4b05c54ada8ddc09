"""Where the labels of an utterance may pause, and their contexts once the pauses have moved.

Festival's labels, in the radio and the unilex spellings, name a phone's two neighbours on each side and
then describe its syllable, word and phrase in sections A to J. A pause changes the neighbours only: the
phrases stay as the text has them. So it is in IPA labels, where a silence is described as its neighbour is.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ldmtorch.speech import Labels

_HEAD = re.compile(r"(.+?)([~^])([^-]+)-([^+]+)\+([^=]+)=(.+?)([@:])(\d+|x+)_(\d+|x+)")
_SECTION = re.compile(r"(/[A-J][:/])")
_IPA_SECTIONS = re.compile(r"/P:(\d+)_\w+/S:\w+/L:\w+/N:\w+/W:.+")
_VALUE = re.compile(r"[A-Za-z0-9]+")


@dataclass(frozen=True)
class _Context:
    """One label, cut into the parts that a pause changes."""

    phones: tuple[str, ...]  # two before, the phone itself, two after
    marks: tuple[str, str]  # the spelling: what follows the first phone, and the last
    position: tuple[str, str]  # in the syllable, from each end
    sections: dict[str, str]  # by letter; each starts with its own "/A:"

    @classmethod
    def parse(cls, label: str) -> "_Context | None":
        if ipa := _IPA_SECTIONS.search(label):
            return _IpaContext.of(label[: ipa.start()], {"P": ipa[0]})
        head, *rest = _SECTION.split(label)
        sections = {start[1]: start + body for start, body in zip(rest[::2], rest[1::2], strict=True)}
        if "".join(sections) != "ABCDEFGHIJ" or (context := cls.of(head, sections)) is None:
            return None
        fewest = {"B": 16, "E": 8, "H": 5, "J": 3}
        return context if all(len(context.values(key)) >= count for key, count in fewest.items()) else None

    @classmethod
    def of(cls, head: str, sections: dict[str, str]) -> "_Context | None":
        if (match := _HEAD.fullmatch(head)) is None:
            return None
        return cls(match.group(1, 3, 4, 5, 6), (match[2], match[7]), (match[8], match[9]), sections)

    @property
    def nothing(self) -> str:
        return "xx" if self.marks[0] == "~" else "x"

    @property
    def starts_word(self) -> bool:
        return self.position[0] == "1" and self.values("B")[3] == "1"

    def values(self, letter: str) -> list[str]:
        return _VALUE.findall(self.sections[letter][3:])

    def section_with(self, letter: str, values: Sequence[str]) -> str:
        """The section, with its own punctuation, holding `values`; whatever follows them is dropped."""
        punctuation = _VALUE.split(self.sections[letter][3:])
        marks = [self.sections[letter][:3], *(mark[:1] for mark in punctuation[1:])]
        return "".join(mark + value for mark, value in zip(marks, values, strict=False))

    def spell(self, phones: Sequence[str]) -> str:
        first, before, phone, after, last = phones
        head = f"{first}{self.marks[0]}{before}-{phone}+{after}={last}{self.marks[1]}"
        return head + "_".join(self.position) + "".join(self.sections.values())


class _IpaContext(_Context):
    """A label that a `language` gave. Its sections are one string, with the place in the word first."""

    @property
    def nothing(self) -> str:
        return "sil"

    @property
    def starts_word(self) -> bool:
        return self.values("P")[0] == "1"


def _pause_between(before: _Context | None, after: _Context | None, like: _Context, name: str) -> _Context:
    """The label that Festival gives a pause. It describes the syllable, word and phrase on each side."""
    x = like.nothing
    if isinstance(like, _IpaContext):
        return replace(like, phones=(x, x, name, x, x))
    values = {"B": [x] * 16, "E": [x] * 8, "H": [x, x, "1", like.values("J")[2], "0"], "J": like.values("J")}
    for source, count, earlier, later in (("B", 3, "A", "C"), ("E", 2, "D", "F"), ("H", 2, "G", "I")):
        for letter, neighbour in ((earlier, before), (later, after)):
            values[letter] = neighbour.values(source)[:count] if neighbour else ["0"] * count
    sections = {letter: like.section_with(letter, values[letter]) for letter in like.sections}
    # The unilex vowel "@" has no letters, so the place of the last value is not always found.
    sections["B"] = like.section_with("B", [x] * 15) + f"|{x}"
    return _Context((x, x, name, x, x), like.marks, (x, x), sections)


class PausePlan:
    """An utterance as a row of units: its phones, and one silence wherever the speaker may have paused.

    That is at each end, where the labels have silence, and between words. Labels in an unknown spelling,
    whose contexts cannot be rewritten, keep exactly the silences they have; so do all if `fixed`.

    Attributes:
        lines: for each unit, the label lines it stands for: several for a run of silences, none for a
            pause that the labels lack.
        phones: for each unit, its phone, or None for silence.
        optional: bool for each unit, whether it may be left out.
    """

    def __init__(self, labels: Labels, *, fixed: bool = False) -> None:
        self._labels = labels
        self._contexts = [parsed for label in labels.contexts if (parsed := _Context.parse(label))]
        if len(self._contexts) < len(labels.contexts) or fixed:
            self._contexts = []
        self._neighbours_only = labels.contexts == Labels.from_phones(labels.phones).contexts
        bare = self._neighbours_only or labels.contexts == labels.phones
        movable = bool(self._contexts) or (bare and not fixed)

        self.lines: list[list[int]] = []
        self.phones: list[str | None] = []
        for line, (phone, silent) in enumerate(zip(labels.phones, labels.is_silence, strict=True)):
            after_silence = bool(self.phones) and self.phones[-1] is None
            if silent and after_silence:
                self.lines[-1].append(line)
                continue
            if movable and not silent and not after_silence and (line == 0 or self._starts_word(line)):
                self._add([], None)
            self._add([line], None if silent else phone)
        if movable and self.phones[-1] is not None:
            self._add([], None)
        self.optional = np.array([movable and phone is None for phone in self.phones])
        for end in (0, -1):
            self.optional[end] &= not self.lines[end]

    def _add(self, lines: list[int], phone: str | None) -> None:
        self.lines.append(lines)
        self.phones.append(phone)

    def _starts_word(self, line: int) -> bool:
        return bool(self._contexts) and self._contexts[line].starts_word

    def contexts(self, kept: Sequence[bool], pause: str = "pau") -> tuple[str, ...]:
        """The labels when only the `kept` units are spoken; a new silence is called `pause`."""
        spoken: list[tuple[int | None, int]] = []  # the line, None for a new pause, and the unit
        for unit, lines in enumerate(self.lines):
            if kept[unit]:
                spoken += [(line, unit) for line in lines] if lines else [(None, unit)]
        if self._neighbours_only:
            names = [pause if line is None else self._labels.phones[line] for line, _ in spoken]
            return Labels.from_phones(names).contexts
        if not self._contexts:
            return tuple(pause if line is None else self._labels.contexts[line] for line, _ in spoken)

        contexts = [
            self._new_pause(unit, pause) if line is None else self._contexts[line] for line, unit in spoken
        ]
        edge = [contexts[0].nothing] * 2
        phones = [*edge, *(context.phones[2] for context in contexts), *edge]
        order = [-2, -1, *(line for line, _ in spoken), len(self._contexts), len(self._contexts) + 1]
        labels = []
        for index, (context, (line, _)) in enumerate(zip(contexts, spoken, strict=True)):
            untouched = line is not None and order[index : index + 5] == list(range(line - 2, line + 3))
            labels.append(context.spell(context.phones if untouched else phones[index : index + 5]))
        return tuple(labels)

    def _new_pause(self, unit: int, name: str) -> _Context:
        before, after = (
            self._contexts[self.lines[index][0]] if 0 <= index < len(self.lines) else None
            for index in (unit - 1, unit + 1)
        )
        return _pause_between(before, after, before or after or self._contexts[0], name)
