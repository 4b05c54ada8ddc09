"""Which columns of a table hold the names and the transcripts, by their headings or their contents."""

import re
from collections.abc import Callable, Sequence

from ldmtorch.speech._labels.names import has_suffix

Column = Sequence[str]

_NAME_HEADING = re.compile(
    r"(?:(?:audio|wav|wave|file|utt|utterance|clip|recording|sound)_?)+(?:id|name|path|filepath)?|id|name|path|key"
)
_TEXT_HEADING = re.compile(r"(?:\w+_)?(?:text|transcript|transcription|sentence|prompt)s?(?:_normali[sz]ed)?")
_PLAIN_TEXT_HEADING = re.compile(r"(?:normali[sz]ed_|norm_|raw_|original_)?[a-z]+(?:_normali[sz]ed)?")
_NUMBER = re.compile(r"[-+(]?[$€£]?\d[\d\s.,:/eE+-]*(?:s|ms|sec|[kK]?Hz|%|\))?")
_UNIT = re.compile(
    r"(?i)[(\[{][^\d]{0,20}[)\]}]|[\W_]*|(?:in )?(?:[mµ]?s|m?secs?|(?:milli)?seconds?|min(?:ute)?s?"
    r"|k?hz|db(?:fs)?|[km]?b(?:ytes|its?|ps)?|samples|frames|chars|characters|words|count|years|n/?a|none|units?"
    r"|id|text|name|file|path|wav|str(?:ing)?|int(?:eger)?|float|number|h+:mm(?::ss)?|mm:ss|y+-mm-dd)"
)
_DECIMAL = re.compile(r"\d+[.,]\d+")
_SPEAKER_HEADINGS = (re.compile(r"(?:speaker|spkr?)_?(?:id|name)?"), re.compile(r"style_?(?:id|name)?"))
_OTHER_HEADING = re.compile(r"speaker|spk|duration|gender|emotion|lang")
# Chinese and Japanese have no spaces, so each character counts as a word.
_WORD = re.compile(r"[\u3040-\u30ff\u3400-\u9fff]|[^\W\d_\u3040-\u30ff\u3400-\u9fff]+")
_SENTENCE_END = re.compile(r"[.?!\u3002\uff01\uff1f\u2026\u0964]\W{0,2}$")


class Ambiguous(ValueError):
    """The table does not show which column holds its transcripts."""


def _heading(cell: str) -> str:
    return re.sub(r"\W+", "_", cell.lower()).strip("_")


def is_known_header(cells: Sequence[str]) -> bool:
    """Whether a row holds the usual headings of both a name and a text."""
    headings = [_heading(cell) for cell in cells if not _SENTENCE_END.search(cell)]
    return any(map(_NAME_HEADING.fullmatch, headings)) and any(map(_TEXT_HEADING.fullmatch, headings))


def speaker_columns(headings: Sequence[str]) -> list[int]:
    """The first column that is headed as a speaker's, and the first that is headed as a style's."""
    found = (
        [i for i, cell in enumerate(headings) if kind.fullmatch(_heading(cell))] for kind in _SPEAKER_HEADINGS
    )
    return [indices[0] for indices in found if indices]


def could_be_heading(cell: str) -> bool:
    """Whether a cell is as short and plain as a heading."""
    return len(cell.split()) <= 3 and len(cell) <= 40 and not _SENTENCE_END.search(cell.strip())


def could_be_units(cells: Sequence[str]) -> bool:
    """Whether a row holds nothing but units, names of types and marks for "none", as under a heading."""
    return all(_UNIT.fullmatch(cell.strip()) for cell in cells)


def most(column: Column, test: Callable[[str], object]) -> bool:
    """Whether more than half of the cells that are not empty pass a test."""
    cells = [cell for cell in column if cell]
    return 2 * sum(bool(test(cell)) for cell in cells) > len(cells)


def _is_varied(column: Column) -> bool:
    return len(set(column) - {""}) > max(1, len(column) / 2)


def name_column(
    columns: Sequence[Column], headings: Sequence[str], is_recording: Callable[[str], bool]
) -> int:
    """The column that names the most recordings; failing that, the one that looks most like names."""

    def evidence(index: int) -> tuple[int, ...]:
        column = columns[index]
        headed = index < len(headings) and bool(_NAME_HEADING.fullmatch(_heading(headings[index])))
        numbered = most(column, lambda cell: " " not in cell and re.search(r"\d", cell))
        counts_rows = most(column, lambda cell: cell.isdecimal() and (cell == "0" or cell[0] != "0"))
        return (
            len({cell for cell in column if cell and is_recording(cell)}),
            most(column, has_suffix),
            headed and (_is_varied(column) or len(column) == 1),
            headed and not counts_rows,
            numbered and _is_varied(column) and not most(column, _NUMBER.fullmatch),
            _is_varied(column) and not most(column, _SENTENCE_END.search),
            any(column),
            -index,
        )

    return max(range(len(columns)), key=evidence)


def _words(cell: str) -> list[str]:
    return _WORD.findall(cell.casefold())


def _is_rewording(first: Column, second: Column) -> bool:
    """Whether the second column has most words of the first, as a normalised text has."""
    pairs = [(_words(a), set(_words(b))) for a, b in zip(first, second, strict=True) if a and b]
    kept = sum(word in others for words, others in pairs for word in words)
    return kept >= 0.6 * sum(len(words) for words, _ in pairs) > 0


def _marks_of_speech(column: Column) -> frozenset[str]:
    marks = {
        "varied": _is_varied(column),
        "long": most(column, lambda cell: len(_words(cell)) > 1 and (" " in cell or not cell.isascii())),
        "punctuated": most(column, _SENTENCE_END.search),
    }
    return frozenset(mark for mark, present in marks.items() if present)


def text_columns(columns: Sequence[Column], headings: Sequence[str], name: int) -> list[int]:
    """The column of transcripts, then any that stand in where one of its cells is empty.

    A normalised text is taken before the text as it was written.
    """
    others = [index for index in range(len(columns)) if index != name]
    named = {index: _heading(headings[index]) for index in others if index < len(headings)}
    headed = [index for index, heading in named.items() if _TEXT_HEADING.fullmatch(heading)]
    if headed := [index for index in headed if _PLAIN_TEXT_HEADING.fullmatch(named[index])] or headed:
        headed.sort(key=lambda index: ("norm" in named[index], "_" not in named[index], index), reverse=True)
        if (
            len(headed) == 1
            or "norm" in named[headed[0]]
            or _is_rewording(*(columns[i] for i in headed[1::-1]))
        ):
            return headed
    filled = [index for index in headed or others if any(columns[index])] or others[:1]
    worded = [
        index
        for index in filled
        if not most(
            columns[index], lambda cell: _NUMBER.fullmatch(cell) or (has_suffix(cell) and " " not in cell)
        )
    ]
    groups: list[list[int]] = []
    for index in worded or filled:
        group = next((each for each in groups if _is_rewording(columns[each[0]], columns[index])), None)
        if group is None:
            groups.append([index])
        else:
            group.insert(0, index)
    marks = [frozenset().union(*(_marks_of_speech(columns[index]) for index in group)) for group in groups]
    best = max(range(len(groups)), key=lambda index: len(marks[index]))
    for index, own in enumerate(marks):
        # Punctuation alone does not tell a transcript from a translation or a remark.
        if index != best and (not own < marks[best] or own >= {"varied", "long"}):
            first, second = sorted((groups[best][0], groups[index][0]))
            raise Ambiguous(f"column {first + 1} or column {second + 1} could be the transcript")
    # Of a text and its rewording, the one with fewer digits is the normalised one, whichever comes first.
    chosen = sorted(groups[best], key=lambda index: sum(map(str.isdigit, "".join(columns[index]))))
    column = columns[chosen[0]]
    plain = len(columns) > 2 and len(column) > 2 and not marks[best]
    if plain or most(column, _DECIMAL.fullmatch) or _OTHER_HEADING.match(named.get(chosen[0], "")):
        raise Ambiguous("no column looks like a transcript")
    return chosen
