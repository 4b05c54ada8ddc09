"""Label files: HTS and HTK labels, master label files, Festival's segment lists, and file-id lists."""

import re
import unicodedata
from collections.abc import Callable, Iterator
from functools import partial
from itertools import islice
from pathlib import Path

from ldmtorch._files import MAX_TEXT_BYTES, StrPath, file_name, find_files, read_text, write_text
from ldmtorch.errors import InputError
from ldmtorch.speech._labels.labels import Labels, is_full_context
from ldmtorch.speech._labels.segments import (
    MAX_SEGMENTS,
    TICKS_PER_FRAME,
    TICKS_PER_SECOND,
    Segment,
    assemble,
    raise_first,
)
from ldmtorch.speech._labels.textgrid import parse_textgrid
from ldmtorch.speech._signal.audio import AUDIO_SUFFIXES

LABEL_SUFFIXES = (".lab", ".textgrid", ".rec", ".segs", ".mlf")
MAX_MLF_BYTES = 1024 * 2**20

_MLF_MARK = "#!MLF!#"
_TIME = re.compile(r"[-+]?(?:[0-9]{1,20}(?:[.,][0-9]{0,40})?|\.[0-9]{1,40})(?:[eE][-+]?[0-9]{1,2})?")
_LINE = re.compile(r"^[^\S\n]*+(\S[^\n]*+)", re.MULTILINE)
_HTK_STATE = re.compile(r"s([0-9]{1,2})")

Row = tuple[str, list[str]]


def _rows(text: str, path: StrPath, line: int = 1) -> Iterator[Row]:
    """The place and the columns of each line that is not blank."""
    position = 0
    for match in _LINE.finditer(text):
        line += text.count("\n", position, match.start())
        position = match.start()
        yield f"{path}:{line}", match[1].split(maxsplit=8)


def _time(column: str) -> float | None:
    return float(column.replace(",", ".")) if _TIME.fullmatch(column) else None


def _unquote(label: str) -> str:
    return label[1:-1] if len(label) > 2 and label[0] == label[-1] and label[0] in "\"'" else label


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
            segments.append(Segment(place, _unquote(columns[0])))
        elif pair and pair[0] is not None and pair[1] is not None:
            label = _unquote(columns[2])
            # HVite -f names a state `s2`, and its model after the score of the model's first state.
            if state := _HTK_STATE.fullmatch(label):
                if len(columns) > 4 and state[1] == "2":
                    model = columns[4]
                label = f"{model}[{state[1]}]" if model else label
            segments.append(Segment(place, label, round(pair[0] * scale), round(pair[1] * scale)))
        else:
            problems.append(f"{place}: expected 'start end label' or 'label', got {' '.join(columns)!r:.60}")
    return segments


def _is_comment(columns: list[str]) -> bool:
    # `#` alone is a silence, and `#~...` begins a full-context label.
    return columns[0].startswith(("#", ";", "//")) and len(columns) > 1 and not is_full_context(columns[0])


def _parse_lines(text: str, path: StrPath, line: int = 1) -> Labels:
    rows = list(islice(_rows(text, path, line), 2 * MAX_SEGMENTS))
    if len(rows) > MAX_SEGMENTS:
        raise InputError(f"{path}: has more than the limit of {MAX_SEGMENTS:,} segments")
    rows = [row for row in rows if not _is_comment(row[1])]
    problems: list[str] = []
    # Festival's header ends with `#`, and no line of it starts with a time.
    body = next((index for index, (_, columns) in enumerate(rows) if _time(columns[0]) is not None), 0)
    if body and rows[body - 1][1] == ["#"] and len(rows[body][1]) > 1:
        return assemble(_festival_segments(rows[body:], problems), path, problems)
    return assemble(_htk_segments(rows, problems), path, problems)


def _parse(text: str, path: StrPath) -> Labels:
    text = unicodedata.normalize("NFC", text)
    if "ooTextFile" in text[:1000]:
        return parse_textgrid(text, path)
    return _parse_lines(text, path)


def _is_mlf(text: str) -> bool:
    return text[:1000].lstrip().startswith(_MLF_MARK)


def _utterance_name(entry: str) -> str:
    """The name in a path as any system spells it, with or without the suffix of a known kind of file."""
    name = _unquote(entry.strip()).replace("\\", "/").rpartition("/")[2]
    known = Path(name).suffix.lower() in (*AUDIO_SUFFIXES, *LABEL_SUFFIXES, ".mgc", ".cmp", ".htk", ".mfc")
    return file_name(name) if known else unicodedata.normalize("NFC", name)


def _mlf_entries(text: str, path: StrPath, problems: list[str]) -> dict[str, Callable[[], Labels]]:
    entries: dict[str, Callable[[], Labels]] = {}
    name, body, first, line, position = None, 0, 1, 1, 0

    def parse(start: int, stop: int, first_line: int) -> Labels:
        if stop - start > MAX_TEXT_BYTES or not text[start:stop].strip():
            cause = "is too long for one utterance" if stop - start > MAX_TEXT_BYTES else "holds no labels"
            raise InputError(f"{path}:{first_line}: this entry {cause}")
        return _parse_lines(unicodedata.normalize("NFC", text[start:stop]), path, first_line)

    for match in _LINE.finditer(text):
        line += text.count("\n", position, match.start())
        position, content = match.start(), match[1].rstrip()
        if name is not None:
            if content == ".":
                entries[name] = partial(parse, body, position, first)
                name = None
        elif content.startswith("#"):
            continue
        elif not re.fullmatch(r'"[^"]+"|[^"\s]+', content):
            raise InputError(*problems, f"{path}:{line}: expected a file name in quotes, got {content!r:.60}")
        else:
            name, body, first = _utterance_name(content), match.end(), line
            if name in entries:
                problems.append(f"{path}:{line}: a second entry for {name}")
            elif not name.strip(".") or not name.isprintable():
                raise InputError(*problems, f"{path}:{line}: {content!r:.60} does not name an utterance")
    if name is not None:
        problems.append(f"{path}:{first}: the entry for {name} has no closing '.'; is the file truncated?")
    elif not entries:
        problems.append(f"{path}: holds no labels")
    return entries


def read_labels(path: StrPath) -> Labels:
    """Read one utterance's labels: HTS or HTK (timed or not), Festival's segments, or a TextGrid.

    The format is told from the contents. Bare phones are given their neighbours as context.
    """
    text = read_text(path)
    if not _is_mlf(text):
        return _parse(text, path)
    found = collect_labels(path)
    if len(found) != 1:
        raise InputError(f"{path}: a master label file with {len(found)} utterances, where one was expected")
    return next(iter(found.values()))


def find_labels(source: StrPath, problems: list[str]) -> dict[str, tuple[Path, Callable[[], Labels]]]:
    """For each utterance in a file, folder or master label file: its file, and a function that reads it."""
    path = Path(source)
    files = find_files(path, LABEL_SUFFIXES, "label", problems) if path.is_dir() else {file_name(path): path}
    found: dict[str, tuple[Path, Callable[[], Labels]]] = {}
    for name, file in files.items():
        entries: dict[str, Callable[[], Labels]] = {name: partial(read_labels, file)}
        if file == path or file.suffix.lower() == ".mlf":
            text = read_text(
                file, MAX_TEXT_BYTES if file.suffix.lower() in LABEL_SUFFIXES[:-1] else MAX_MLF_BYTES
            )
            if _is_mlf(text):
                entries = _mlf_entries(text, file, problems)
            elif file.suffix.lower() == ".mlf":
                raise InputError(f"{file}:1: a master label file must start with {_MLF_MARK}")
        for entry, read in entries.items():
            if (first := found.setdefault(entry, (file, read))[0]) != file:
                problems.append(f"{file}: {entry} is also labelled in {first}")
    return dict(sorted(found.items()))


def collect_labels(source: StrPath, *, times: bool = True) -> dict[str, Labels]:
    """Read a label file, a folder of them or a master label file: labels by name, in sorted order."""
    problems: list[str] = []
    found = {}
    for name, (_, read) in find_labels(source, problems).items():
        try:
            found[name] = read() if times else Labels(read().contexts)
        except InputError as error:
            problems += error.problems
    InputError.raise_any(problems)
    return found


def write_labels(path: StrPath, labels: Labels) -> None:
    """Write an HTS label file: state-aligned, phone-aligned or untimed, as the labels are."""
    lines = list(labels.contexts)
    if labels.durations is not None:
        states = labels.durations.shape[1]
        if states > 1:
            lines = [f"{context}[{state + 2}]" for context in lines for state in range(states)]
        times = [0, *(labels.durations.cumsum() * TICKS_PER_FRAME).tolist()]
        lines = [f"{start} {end} {line}" for start, end, line in zip(times, times[1:], lines, strict=False)]
    write_text(path, "".join(line + "\n" for line in lines))


def read_file_list(path: StrPath) -> dict[str, str]:
    """The names in a file-id list, in order, each with its `path:line`. Entries may be paths."""
    names: dict[str, str] = {}
    problems = []
    for number, line in enumerate(read_text(path).split("\n"), 1):
        if line.strip() and not line.lstrip().startswith("#"):
            name, place = _utterance_name(line), f"{path}:{number}"
            if names.setdefault(name, place) != place:
                problems.append(f"{place}: {name} is listed twice")
    raise_first(problems if names else [f"{path}: lists no names"], path)
    return names
