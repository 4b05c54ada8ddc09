"""The numbers that a `CQS` captures: counts, decimals, and the notes and intervals of singing voices."""

import re

MISSING_SIGNED = -50
"""What a signed question answers where there is no value. It is nnmnkwii's choice."""

_SIGNED, _INTERVAL, _NOTE = r"(-?+[0-9]++)", r"([pm][0-9]++)", r"([A-G][b#]?+[0-9]{1,2}+)"
# Each capture that the files of Merlin, nnmnkwii and NNSVS use, and a form of it that cannot backtrack.
_CAPTURES = {
    r"(\d+)": r"([0-9]++)",
    r"([\d\.]+)": r"([0-9]++(?:\.[0-9]++)?+)",
    r"([\d.]+)": r"([0-9]++(?:\.[0-9]++)?+)",
    r"([-\d]+)": _SIGNED,
    r"(-?\d+)": _SIGNED,
    r"([-\d\.]+)": r"(-?+[0-9]++(?:\.[0-9]++)?+)",
    r"([-\d.]+)": r"(-?+[0-9]++(?:\.[0-9]++)?+)",
    r"([pm]\d+)": _INTERVAL,
    r"(\NOTE)": _NOTE,
    r"([A-Z][b]?[0-9]+)": _NOTE,
}
_SEMITONES = {"C": 0, "D": 2, "E": 4, "F": 5, "G": 7, "A": 9, "B": 11}
_LARGEST = 1e9


def is_open_ended(pattern: str) -> bool:
    """Whether nothing in a pattern says what follows its number, as in Merlin's `-(\\d+)`."""
    return "*" not in pattern and pattern.endswith(tuple(_CAPTURES)) and pattern not in _CAPTURES


def compile_capture(pattern: str, last: bool = False) -> re.Pattern[str]:
    """The expression for a `CQS` pattern. A pattern that is not understood raises `ValueError`.

    With `last`, it reads the label's last field if the text before that fits, and otherwise the first match.
    """
    for written, capture in _CAPTURES.items():
        before, found, after = pattern.partition(written)
        if found and "*" not in before.lstrip("*") + after.rstrip("*") and "(\\d" not in after:
            start = r"\A" if "*" in pattern and not pattern.startswith("*") else ""
            end = r"\Z" if "*" in pattern and not pattern.endswith("*") else ""
            before, after = (re.escape(text.strip("*")).replace(r"\?", ".") for text in (before, after))
            if last:
                start = rf"\A(?:.*(?={before}-?+[A-Za-z0-9.]{{1,40}}+\Z))?+.*?"
            return re.compile(start + (before or "(?<![0-9])") + capture + after + end)
    raise ValueError(
        r"a CQS needs one pattern with one (\d+), ([-\d]+), ([\d\.]+), (\NOTE) or ([pm]\d+), "
        f"and * only at its ends; got {pattern!r:.60}"
    )


def is_signed(capture: re.Pattern[str]) -> bool:
    """Whether -1 is among the values that it can capture."""
    return "(-?+" in capture.pattern or _INTERVAL in capture.pattern


def value_of(text: str) -> float:
    """What was captured, as a number. A note is its MIDI number, and an interval is in semitones.

    >>> [value_of(text) for text in ("-2", "A4", "Db5", "p2", "m3")]
    [-2.0, 69.0, 73.0, 2.0, -3.0]
    """
    if text[0] in _SEMITONES:
        accidental = text.count("#") - text.count("b")
        return 12 * (float(text[1:].lstrip("b#")) + 1) + _SEMITONES[text[0]] + accidental
    if text[0] in "pm":
        text = text.replace("p", "").replace("m", "-")
    return max(-_LARGEST, min(float(text) + 0, _LARGEST))
