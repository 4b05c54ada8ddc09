"""What is said in each recording, in the layouts that speech corpora come in."""

import contextlib
import json
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from ldmtorch._files import StrPath, list_files, read_text
from ldmtorch._pairing import Route, loosely, name_routes, nothing_pairs, pair, route_of, routes_of
from ldmtorch.errors import InputError
from ldmtorch.speech._labels.labels import is_full_context
from ldmtorch.speech._labels.names import written_route
from ldmtorch.speech._transcripts.columns import Ambiguous, is_known_header, name_column, text_columns
from ldmtorch.speech._transcripts.rows import Row
from ldmtorch.speech._transcripts.tables import MOST_COLUMNS, Line, Table, read_table

_PROMPT_START = re.compile(r'\s*\(\s*([^\s"]+)\s*"')
_PROMPT = re.compile(r'\(\s*([^\s"]+)\s*"((?:[^"\\]|\\.)*+)"\s*\)')
_PROMPT_WITH_BARE_QUOTES = re.compile(r'\(\s*([^\s"]+)\s*"((?:(?!"\s*\)\s*\().)*)"\s*\)')
_TIMED_LABEL = re.compile(r"^\s*\d[\d.]*\s+\d[\d.]*\s+\S", re.MULTILINE)
# Of several files for one recording, the first is read. LibriTTS has the first and the last, MFA the third.
_ENDINGS = (".normalized.txt", ".txt", ".lab", ".original.txt")
_NOT_TRANSCRIPTS = re.compile(r"(?i)readme|licen[cs]e|copying|log|speaker-info|speakers|chapters")
_HOLDS_LABELS = "holds the labels of phones, not a transcript"


class Transcript(NamedTuple):
    """What one recording says, or the `problem` that keeps it from being known. `place` is for messages."""

    place: str
    route: Route
    text: str
    problem: str = ""
    speaker: str = ""


class Transcripts(NamedTuple):
    """Transcripts by name. `column` says which column of a table they were taken from."""

    entries: dict[str, Transcript]
    column: str = ""


def tidy(text: str) -> str:
    """With single spaces, composed accents, and none of a terminal's colour codes."""
    return unicodedata.normalize("NFC", " ".join(re.sub(r"\x1b\[[0-9;]*m", "", text).split()))


def _prompts(lines: Sequence[str]) -> Iterator[Line]:
    """Festival's `( name "text" )`, below any title."""
    started = False
    for number, line in enumerate(map(str.strip, lines), 1):
        started |= line.startswith("(")
        if match := _PROMPT.fullmatch(line) or _PROMPT_WITH_BARE_QUOTES.fullmatch(line):
            yield Line(number, match[1], re.sub(r'\\(["\\])', r"\1", match[2]))
        elif started and line and not line.startswith((";", "#", "```")):
            name = start[1] if (start := _PROMPT_START.match(line)) else ""
            yield Line(number, name, "", f'expected ( name "text" ), got {line[:60]!r}')


def _json_records(
    path: Path, lines: Sequence[str], problems: list[str]
) -> Iterator[tuple[int, dict[str, Any]]]:
    """The objects in a JSON file, or one on each line as NeMo has them, with their line numbers."""
    with contextlib.suppress(ValueError, RecursionError):
        whole = json.loads("\n".join(lines))
        if isinstance(whole, dict) and not is_known_header(list(whole)):
            whole = [
                {"id": name, **(each if isinstance(each, dict) else {"text": each})}
                for name, each in whole.items()
            ]
        if isinstance(whole, list) and all(isinstance(each, dict) for each in whole):
            yield from enumerate(whole, 1)  # their numbers stand in for lines
            return
    for number, line in enumerate(map(str.strip, lines), 1):
        if line and not line.startswith(("#", "//", "```")):
            try:
                yield number, dict(json.loads(re.sub(r",(\s*\})$", r"\1", line.rstrip(","))).items())
            except (ValueError, AttributeError, RecursionError):
                problems.append(f"{path}:{number}: expected one JSON object, got {line[:60]!r}")


def _json_table(path: Path, lines: Sequence[str], problems: list[str]) -> Table | None:
    records = list(_json_records(path, lines, problems))
    keys = list(dict.fromkeys(key for _, record in records for key in record))[:MOST_COLUMNS]
    rows = [
        Row(number, [str("" if record.get(key) is None else record[key]) for key in keys])
        for number, record in records
    ]
    return Table(",", rows, keys, 0) if keys else None


def is_json(lines: Sequence[str]) -> bool:
    """Whether lines are JSON, after any comments."""
    start = (line for line in lines[:20] if not line.lstrip().startswith(("#", "//", "```")))
    return bool(re.match(r'\s*(\[\s*)?\{\s*"', "".join(start)))


def is_prompt_list(lines: Sequence[str]) -> bool:
    """Whether lines are in Festival's form."""
    filled = [line for line in lines if line.strip() and not line.lstrip().startswith((";", "#", "```"))]
    return 2 * sum(bool(_PROMPT_START.match(line)) for line in filled) >= len(filled) > 0


def _usual_spellings(names: Iterable[str]) -> dict[str, str]:
    """For each name, the commonest of those that differ from it only in case, width or a final point."""
    usual: dict[str, str] = {}
    return {
        name: usual.setdefault(unicodedata.normalize("NFKC", name).casefold().rstrip("."), name)
        for name, _ in Counter(names).most_common()
    }


def _listing(path: Path, recordings: Iterable[Route], problems: list[str]) -> tuple[list[Transcript], str]:
    known = {loosely(route[-1]) for route in recordings}

    def is_recording(cell: str) -> bool:
        return bool(known) and loosely(written_route(cell)[-1]) in known

    lines, column = read_text(path).split("\n"), ""
    found: Iterable[Line] = ()
    if is_prompt_list(lines):
        found = _prompts(lines)
    else:
        if not is_json(lines):
            table = read_table(lines, is_recording)
        elif table := _json_table(path, lines, problems):
            table.name = name_column(table.sample(), table.headings, is_recording)
        if table:
            try:
                texts = text_columns(table.sample(), table.headings, table.name)
            except Ambiguous as doubt:
                raise InputError(f"{path}: {doubt}; add a header line that names `id` and `text`") from None
            found, column = table.lines(texts), table.describe(texts)
    entries = [
        Transcript(
            f"{path}:{each.number}", written_route(each.name), each.text, each.problem, tidy(each.speaker)
        )
        for each in found
    ]
    spelling = _usual_spellings(each.speaker for each in entries)
    entries = [each._replace(speaker=spelling[each.speaker]) for each in entries]
    if len({(each.route, each.speaker) for each in entries}) > len({each.route for each in entries}):
        # Speakers share names, so their recordings must be in folders of their own.
        entries = [each._replace(route=(*each.route[:-1], each.speaker, each.route[-1])) for each in entries]
    return entries, column


def _single(path: Path, route: Route) -> Transcript:
    try:
        text = read_text(path)
    except InputError as error:
        place, _, cause = str(error).rpartition(": ")
        return Transcript(place, route, "", cause)
    words = text.split()
    one_a_line = path.suffix.lower() == ".lab" and 2 < len(words) == len(text.strip().split("\n"))
    if one_a_line or len(_TIMED_LABEL.findall(text)) > 1 or (words and all(map(is_full_context, words))):
        return Transcript(str(path), route, "", _HOLDS_LABELS)
    return Transcript(str(path), route, text)


def _folder(folder: Path, recordings: Iterable[Route], problems: list[str]) -> list[Transcript]:
    """One file for each recording, or LibriSpeech's one `.trans.txt` for each chapter."""
    known = {route[-1] for route in recordings}
    found: list[Transcript] = []
    best: dict[Route, tuple[int, Path]] = {}
    for path in list_files(folder, (".txt", ".lab"), "transcript", problems):
        *folders, name = route_of(path)
        if path.name.endswith(".trans.txt"):
            found += _listing(path, (), problems)[0]
        elif name in known or not _NOT_TRANSCRIPTS.fullmatch(name):
            ending = max((each for each in _ENDINGS if path.name.lower().endswith(each)), key=len)
            tag = len(ending) - len(path.suffix)
            route, choice = (*folders, name[: len(name) - tag]), (_ENDINGS.index(ending), path)
            best[route] = min(best.get(route, choice), choice)
    found += [_single(path, route) for route, (_, path) in sorted(best.items())]
    # Labels may lie in a folder of their own below the transcripts.
    said = {each.route[-1] for each in found if each.problem != _HOLDS_LABELS}
    return [each for each in found if each.problem != _HOLDS_LABELS or each.route[-1] not in said]


def find_transcripts(
    source: StrPath | Mapping[str, str], recordings: Iterable[Route], problems: list[str]
) -> Transcripts:
    """The transcripts in a file, a folder or a mapping. The `recordings` help to find a table's columns.

    What is wrong with a transcript stays in its entry. Lines that name no recording go to `problems`.
    """
    if isinstance(source, Mapping):
        return Transcripts({name: Transcript(name, (name,), text) for name, text in source.items()})
    path = Path(source)
    found, column = (
        (_folder(path, recordings, problems), "") if path.is_dir() else _listing(path, recordings, problems)
    )
    names = name_routes([each.route for each in found if each.route[-1]])
    entries: dict[str, Transcript] = {}
    for each in found:
        name, each = names.get(each.route, ""), each._replace(text=tidy(each.text))
        if not name or (each.problem and name in entries):
            problems.append(f"{each.place}: {each.problem or 'the recording has no name'}")
        elif name not in entries:
            empty = not each.text and not each.problem
            entries[name] = each._replace(problem=f"the text of {name} is empty") if empty else each
        elif each.text != entries[name].text:
            entries[name] = each._replace(
                problem=f"{name} already has a transcript, at {entries[name].place}"
            )
    if not entries:
        raise InputError(*problems[:10], f"{path}: no transcripts in it")
    return Transcripts(entries, column)


def read_transcripts(path: StrPath) -> dict[str, str]:
    """The text of each recording, by the recording's name.

    `path` is a folder with a `.txt` or `.lab` file for each recording, or a file with a line for each:
    `( name "text" )` as in ARCTIC, or a table with bars, tabs, commas, semicolons, colons or spaces between
    its columns. The columns are told from a header, or else from their contents. Of a text and its normalised
    form, as in LJSpeech, the second is taken. A table that could be read in two ways raises `InputError`.
    """
    problems: list[str] = []
    entries = find_transcripts(path, (), problems).entries
    problems += [f"{each.place}: {each.problem}" for each in entries.values() if each.problem]
    InputError.raise_any(sorted(problems, key=_line_number))
    return {name: each.text for name, each in entries.items()}


def _line_number(problem: str) -> int:
    return int(match[1]) if (match := re.search(r":(\d+): ", problem)) else 0


def transcripts_for(
    recordings: Mapping[str, Path], text: StrPath | Mapping[str, str], problems: list[str]
) -> dict[str, str]:
    """The text of each of the `recordings`. Those that have none are added to `problems`."""
    routes, unread = routes_of(recordings), list[str]()
    entries = find_transcripts(text, routes.values(), unread).entries
    pairing = pair(routes, {name: each.route for name, each in entries.items()})
    texts = {}
    for name, path in recordings.items():
        if name not in pairing.partners:
            problems.append(f"{path}: there is no transcript for {name}{pairing.doubt(name)}")
        elif (entry := entries[pairing.partners[name]]).problem:
            problems.append(f"{entry.place}: {entry.problem}")
        else:
            texts[name] = entry.text
    if len(pairing.partners) < len(recordings):
        problems += unread
    if not pairing.partners:
        problems.append(nothing_pairs({"recording": recordings, "transcript": entries}))
    return texts
