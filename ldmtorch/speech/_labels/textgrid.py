"""Praat TextGrids, long and short, as the Montreal Forced Aligner and others write them.

Both forms are the same sequence of numbers and quoted strings; the long one adds names that mean nothing.
"""

import re
from collections.abc import Iterator, Sequence

from ldmtorch._files import StrPath, write_text
from ldmtorch.errors import InputError
from ldmtorch.speech._labels.labels import Labels, is_full_context
from ldmtorch.speech._labels.segments import (
    MAX_SEGMENTS,
    TICKS_PER_FRAME,
    TICKS_PER_SECOND,
    Segment,
    assemble,
    is_silence,
)
from ldmtorch.speech._signal.features import FRAMES_PER_SECOND

_TOKEN = re.compile(r'"((?:[^"]++|"")*+)"|![^\n]*+|\[[^\]\n]{0,20}\]|([^\s="]++)')
_NUMBER = re.compile(r"[-+]?(?:[0-9]{1,20}(?:[.,][0-9]{0,40})?|\.[0-9]{1,40})(?:[eE][-+]?[0-9]{1,2})?")
# From the surest name down: MFA's and FAVE's, with or without a speaker; WebMAUS's, whose words are in
# `ORT-MAU`; SPPAS's; Praat's own; LaBB-CAT's.
_PHONE_TIERS = [
    re.compile(pattern)
    for pattern in (
        r"^phon(e|eme)s?$",
        r"(?<![a-z])phon(e|eme)s?$",
        r"^mau$|^phon ?align$",
        r"(?<![a-z])(phons?|phn|ph|segments?|segs?|phonalign|phonetic)$|(?<!ort-)(?<!kan-)(?<![a-z])mau$",
        r"^(phon(e|eme)?s?|phn)[^a-z]*(tier)?(?![a-z])",
    )
]


class _Values:
    """The values of a TextGrid in order, and the line that the last one came from."""

    def __init__(self, text: str, path: StrPath) -> None:
        self.path, self.line = path, 1
        self._values = self._scan(text)

    def _scan(self, text: str) -> Iterator[str | float]:
        position = 0
        for token in _TOKEN.finditer(text):
            self.line += text.count("\n", position, token.start())
            position = token.start()
            if token[1] is not None:
                yield token[1].replace('""', '"').strip()
            elif token[2] and _NUMBER.fullmatch(token[2]):
                yield float(token[2].replace(",", "."))

    @property
    def place(self) -> str:
        return f"{self.path}:{self.line}"

    def _unexpected(self, wanted: str, value: object) -> InputError:
        got = "the end of the file; is it truncated?" if value is None else f"{value!r:.40}"
        return InputError(f"{self.place}: expected {wanted}, got {got}")

    def number(self) -> float:
        if not isinstance(value := next(self._values, None), float):
            raise self._unexpected("a number", value)
        return value

    def count(self) -> int:
        if not 0 <= (value := self.number()) <= MAX_SEGMENTS or value % 1:
            raise self._unexpected(f"a count within the limit of {MAX_SEGMENTS:,}", value)
        return int(value)

    def ticks(self) -> int:
        return round(self.number() * TICKS_PER_SECOND)

    def text(self) -> str:
        if not isinstance(value := next(self._values, None), str):
            raise self._unexpected("text in quotes", value)
        return value


def _interval_tiers(values: _Values) -> list[tuple[str, list[Segment]]]:
    values.text()
    if (kind := values.text()) != "TextGrid":
        raise InputError(f"{values.place}: a Praat {kind!r:.40} file, not a TextGrid")
    origin, length = values.ticks(), values.ticks()
    length -= origin
    tiers = []
    for _ in range(values.count()):
        kind, name, _, _ = values.text(), values.text(), values.ticks(), values.ticks()
        segments = []
        for _ in range(values.count()):
            if kind == "IntervalTier":
                start, end, label = values.ticks() - origin, values.ticks() - origin, values.text()
                segments.append(Segment(values.place, label or "sil", start, end))
            else:
                values.number(), values.text()
        if kind == "IntervalTier":
            tiers.append((name, _to_the_end(segments, length)))
    return tiers


def _to_the_end(segments: list[Segment], length: int) -> list[Segment]:
    """A tier that stops before its grid does is silent from there. Full contexts have no label for that."""
    if not segments or (end := segments[-1].end or 0) >= length - TICKS_PER_FRAME:
        return segments
    if is_silence(last := segments[-1]):
        return [*segments[:-1], last._replace(end=length)]
    bare = not is_full_context(last.label) and not last.label.endswith("]")
    return [*segments, Segment(last.place, "sil", end, length)] if bare else segments


def parse_textgrid(text: str, path: StrPath, times: bool = True) -> Labels:
    """The phone tier of a TextGrid. Times count from the start of the grid, and blank intervals are `sil`."""
    tiers = _interval_tiers(_Values(text, path))
    fitting = ([tier for tier in tiers if pattern.search(tier[0].lower())] for pattern in _PHONE_TIERS)
    named = next(filter(None, fitting), [])
    if not named and len(tiers) == 1 and "word" not in tiers[0][0].lower():
        named = tiers
    if len(named) != 1:
        names = ", ".join(f"{name!r:.40}" for name, _ in tiers[:10]) or "none"
        raise InputError(f"{path}: needs exactly one interval tier named 'phones', and has {names}")
    return assemble(named[0][1], path, [], times)


def _tier(name: str, intervals: Sequence[tuple[str, int, int]], end: int) -> list[str]:
    """The lines of a tier of `(text, first frame, end frame)`. Praat needs the gaps as blank intervals."""
    filled, reached = [], 0
    for text, start, stop in [*intervals, ("", end, end)]:
        filled += [each for each in (("", reached, start), (text, start, stop)) if each[1] < each[2]]
        reached = stop
    lines = ['class = "IntervalTier"', f'name = "{name}"', "xmin = 0", f"xmax = {end / FRAMES_PER_SECOND}"]
    lines.append(f"intervals: size = {len(filled)}")
    for number, (text, start, stop) in enumerate(filled, 1):
        quoted = text.replace('"', '""')
        times = [f"    xmin = {start / FRAMES_PER_SECOND}", f"    xmax = {stop / FRAMES_PER_SECOND}"]
        lines += [f"intervals [{number}]:", *times, f'    text = "{quoted}"']
    return lines


def write_textgrid(path: StrPath, labels: Labels, words: Sequence[tuple[str, int, int]] = ()) -> None:
    """Write timed labels as a long TextGrid with the tier `phones`. Phones with no frames are left out.

    Args:
        words: `(text, first phone, end phone)` in order, for a tier `words` above it.
    """
    if not labels.num_frames:
        raise ValueError("labels must last at least one frame, got none")
    edges = [0, *(edge for _, first, end in words for edge in (first, end)), len(labels)]
    if edges != sorted(edges):
        raise ValueError(f"words must follow each other within the {len(labels)} phones, got {words!r:.60}")
    frames = [0, *labels.phone_frames.cumsum().tolist()]
    phones = [(phone, index, index + 1) for index, phone in enumerate(labels.phones)]
    tiers = {"words": words, "phones": phones} if words else {"phones": phones}
    lines = ['File type = "ooTextFile"', 'Object class = "TextGrid"', "", "xmin = 0"]
    lines += [
        f"xmax = {frames[-1] / FRAMES_PER_SECOND}",
        "tiers? <exists>",
        f"size = {len(tiers)}",
        "item []:",
    ]
    for number, (name, units) in enumerate(tiers.items(), 1):
        tier = _tier(name, [(text, frames[first], frames[end]) for text, first, end in units], frames[-1])
        lines += [f"    item [{number}]:", *(" " * 8 + line for line in tier)]
    write_text(path, "\n".join(lines) + "\n")
