"""Label files: HTS and HTK labels, master label files, and Festival's segment lists."""

import re
import unicodedata
from collections.abc import Iterator
from functools import partial
from itertools import islice, takewhile
from pathlib import Path
from typing import NamedTuple, Protocol

from ldmtorch._files import MAX_TEXT_BYTES, Problem, StrPath, list_files, read_text, write_text
from ldmtorch._pairing import Route, name_routes, route_of
from ldmtorch.errors import InputError
from ldmtorch.speech._labels.escapes import protect, unescape, unquote
from ldmtorch.speech._labels.labels import Labels, is_full_context
from ldmtorch.speech._labels.names import written_route
from ldmtorch.speech._labels.segments import (
    MAX_LABEL_CHARS,
    MAX_SEGMENTS,
    TICKS_PER_FRAME,
    TICKS_PER_SECOND,
    Segment,
    assemble,
)
from ldmtorch.speech._labels.textgrid import parse_textgrid

LABEL_SUFFIXES = (".lab", ".textgrid", ".rec", ".segs", ".mlf")
MAX_MLF_BYTES = 1024 * 2**20

_MLF_MARK = "#!MLF!#"
_TIME = re.compile(r"[-+]?(?:[0-9]{1,20}(?:[.,][0-9]{0,40})?|\.[0-9]{1,40})(?:[eE][-+]?[0-9]{1,2})?")
_LINE = re.compile(r"^[^\S\n]*+(\S[^\n]*+)", re.MULTILINE)
_HTK_STATE = re.compile(r"s([0-9]{1,2})")
_COLUMN = re.compile(r""""(?:[^"\\]|\\.)++"(?!\S)|\S+""")
_NO_TIME = frozenset({"x", "xx", "-", "?", "*", "nan", "na", "_na_", "none"})
_ALTERNATIVE = "///"

Row = tuple[str, list[str]]


class Reader(Protocol):
    """Reads one utterance's labels, with or without their times."""

    def __call__(self, *, times: bool = True) -> Labels: ...


class Labelled(NamedTuple):
    """Where an utterance's labels are, for messages and for pairing, and how to read them."""

    place: str
    route: Route
    read: Reader


def _rows(text: str, path: StrPath, line: int = 1) -> Iterator[Row]:
    """The place and the columns of each line that is not blank."""
    position = 0
    for match in _LINE.finditer(text):
        line += text.count("\n", position, match.start())
        position = match.start()
        yield (
            f"{path}:{line}",
            (
                [column[0] for column in islice(_COLUMN.finditer(match[1]), 9)]
                if '"' in match[1] and len(match[1]) < 2 * MAX_LABEL_CHARS
                else match[1].split(maxsplit=8)
            ),
        )


def _time(column: str) -> float | None:
    return float(column.replace(",", ".")) if _TIME.fullmatch(column) else None


def _name(column: str) -> str:
    return "_".join(unescape(unquote(column)).split()) or "sil"


def _festival_segments(rows: list[Row], problems: list[str]) -> list[Segment]:
    """Rows of `end colour phone`, in seconds."""
    segments, start = [], 0
    for place, columns in rows:
        if len(columns) < 3 or (seconds := _time(columns[0])) is None:
            problems.append(f"{place}: expected 'end colour phone', got {' '.join(columns)!r:.60}")
            continue
        end = round(seconds * TICKS_PER_SECOND)
        segments.append(Segment(place, columns[2], start, end))
        start = end
    return segments


def _htk_segments(rows: list[Row], problems: list[str]) -> list[Segment]:
    """Rows of `label` or `start end label`, then perhaps scores and the names of models."""
    times = [[_time(column) for column in columns[:2]] if len(columns) > 2 else [] for _, columns in rows]
    latest = max((time for pair in times for time in pair if time is not None), default=0)
    # In ticks, such times would not fill one frame. Whole numbers alone could as well be frames.
    in_seconds = latest < TICKS_PER_FRAME and any(
        not column.isdigit() for _, columns in rows if len(columns) > 2 for column in columns[:2]
    )
    scale = TICKS_PER_SECOND if in_seconds else 1
    segments, model = [], None
    for (place, columns), pair in zip(rows, times, strict=True):
        if len(columns) == 1:
            segments.append(Segment(place, _name(columns[0])))
        elif len(columns) > 2 and columns[0] == columns[1] and columns[0].lower() in _NO_TIME:
            segments.append(Segment(place, _name(columns[2])))
        elif pair and pair[0] is not None and pair[1] is not None:
            label = _name(columns[2])
            # HVite -f names a state `s2`, and its model after the score of the model's first state.
            if state := _HTK_STATE.fullmatch(label):
                if len(columns) > 4 and state[1] == "2":
                    model = _name(columns[4])
                label = f"{model}[{state[1]}]" if model else label
            segments.append(Segment(place, label, round(pair[0] * scale), round(pair[1] * scale)))
        else:
            hint = "; give transcripts as text" * (len(rows) < 3 and columns[0][0].isalpha())
            got = " ".join(columns)
            problems.append(f"{place}: expected 'start end label' or 'label', got {got!r:.60}{hint}")
    return segments


def _is_comment(columns: list[str]) -> bool:
    # `#` alone is a silence, and `#~...` begins a full-context label.
    return columns[0].startswith(("#", ";", "//")) and len(columns) > 1 and not is_full_context(columns[0])


def _parse_lines(text: str, path: StrPath, line: int = 1, *, times: bool) -> Labels:
    # Of several alternatives, HTK lists the best first.
    first = takewhile(lambda row: row[1] != [_ALTERNATIVE], _rows(text, path, line))
    rows = list(islice(first, 2 * MAX_SEGMENTS))
    if len(rows) > MAX_SEGMENTS:
        raise InputError(f"{path}: has more than the limit of {MAX_SEGMENTS:,} segments")
    rows = [row for row in rows if not _is_comment(row[1])]
    problems: list[str] = []
    # Festival's header ends with `#`, and no line of it starts with a time.
    body = next((index for index, (_, columns) in enumerate(rows) if _time(columns[0]) is not None), 0)
    if body and rows[body - 1][1] == ["#"] and len(rows[body][1]) > 1:
        return assemble(_festival_segments(rows[body:], problems), path, problems, times)
    return assemble(_htk_segments(rows, problems), path, problems, times)


def _parse(text: str, path: StrPath, times: bool) -> Labels:
    text = unicodedata.normalize("NFC", text)
    if "ooTextFile" in text[:1000]:
        return parse_textgrid(text, path, times)
    return _parse_lines(text, path, times=times)


def _is_mlf(text: str) -> bool:
    return text[:1000].lstrip().startswith(_MLF_MARK)


def _mlf_entries(text: str, path: Path, problems: list[str]) -> Iterator[Labelled]:
    route, body, first, line, position = None, 0, 1, 1, 0
    folder, empty, lost = route_of(path)[:-1], True, False

    def parse(start: int, stop: int, first_line: int, *, times: bool = True) -> Labels:
        if stop - start > MAX_TEXT_BYTES or not text[start:stop].strip():
            cause = "is too long for one utterance" if stop - start > MAX_TEXT_BYTES else "holds no labels"
            raise InputError(f"{path}:{first_line}: this entry {cause}")
        return _parse_lines(unicodedata.normalize("NFC", text[start:stop]), path, first_line, times=times)

    for match in _LINE.finditer(text):
        line += text.count("\n", position, match.start())
        position, content = match.start(), match[1].rstrip()
        if route is not None:
            if content == ".":
                yield Labelled(f"{path}:{first}", folder + route, partial(parse, body, position, first))
                route = None
        elif content.startswith("#"):
            continue
        elif re.fullmatch(r'"[^"]+"' if lost else r'"[^"]+"|[^"\s]+', content):
            route, body, first = written_route(content), match.end(), line
            empty = lost = False
            if not route[-1].strip(".") or not route[-1].isprintable():
                problems.append(f"{path}:{line}: {content!r:.60} does not name an utterance")
                route, lost = None, True
        elif not lost:  # The lines up to the next name are passed over.
            problems.append(f"{path}:{line}: expected a file name in quotes, got {content!r:.60}")
            empty, lost = False, True
    if route is not None:
        problems.append(
            f"{path}:{first}: the entry for {route[-1]} has no closing '.'; is the file truncated?"
        )
    elif empty:
        problems.append(f"{path}: holds no labels")


def read_labels(path: StrPath, *, times: bool = True) -> Labels:
    """Read one utterance's labels: HTS or HTK (timed or not), Festival's segments, or a TextGrid.

    The format is told from the contents. Bare phones are given their neighbours as context.

    Args:
        times: if False, the labels are untimed, and the file's times may be placeholders or overlap.
    """
    text = read_text(path)
    if not _is_mlf(text):
        return _parse(text, path, times)
    found = collect_labels(path, times=times)
    if len(found) != 1:
        raise InputError(f"{path}: a master label file with {len(found)} utterances, where one was expected")
    return next(iter(found.values()))


def _entries(file: Path, named_alone: bool, problems: list[str]) -> list[Labelled]:
    suffix = file.suffix.lower()
    if named_alone or suffix == ".mlf":
        text = read_text(file, MAX_TEXT_BYTES if suffix in LABEL_SUFFIXES[:-1] else MAX_MLF_BYTES)
        if _is_mlf(text):
            return list(_mlf_entries(text, file, problems))
        if suffix == ".mlf":
            raise InputError(f"{file}:1: a master label file must start with {_MLF_MARK}")
    return [Labelled(str(file), route_of(file), partial(read_labels, file))]


def find_labels(source: StrPath, problems: list[str]) -> dict[str, Labelled]:
    """Each utterance in a file, folder or master label file, by name, in sorted order."""
    path = Path(source)
    entries = [] if path.is_dir() else _entries(path, True, problems)
    for file in list_files(path, LABEL_SUFFIXES, "label", problems) if path.is_dir() else ():
        try:
            entries += _entries(file, False, problems)
        except InputError as error:
            problems += error.problems
    names = name_routes([entry.route for entry in entries])
    found: dict[str, Labelled] = {}
    for entry in entries:
        name = names[entry.route]
        if (first := found.setdefault(name, entry)) is not entry:
            problems.append(Problem.about(name, f"{entry.place}: {name} is also labelled in {first.place}"))
    return dict(sorted(found.items()))


def collect_labels(
    source: StrPath, *, times: bool = True, problems: list[str] | None = None
) -> dict[str, Labels]:
    """Read a label file, a folder of them or a master label file: labels by name, in sorted order.

    Args:
        times: as for `read_labels`.
        problems: if given, labels that cannot be read are described here and left out, and raise no error.
    """
    unread = [] if problems is None else problems
    found = {}
    for name, entry in find_labels(source, unread).items():
        try:
            found[name] = entry.read(times=times)
        except InputError as error:
            unread += error.problems
    if problems is None:
        InputError.raise_any(unread)
    return found


def write_labels(path: StrPath, labels: Labels) -> None:
    """Write an HTS label file: state-aligned, phone-aligned or untimed, as the labels are."""
    lines = [protect(context) for context in labels.contexts]
    if labels.durations is not None:
        states = labels.durations.shape[1]
        if states > 1:
            lines = [f"{context}[{state + 2}]" for context in lines for state in range(states)]
        times = [0, *(labels.durations.cumsum() * TICKS_PER_FRAME).tolist()]
        lines = [f"{start} {end} {line}" for start, end, line in zip(times, times[1:], lines, strict=False)]
    write_text(path, "".join(line + "\n" for line in lines))
