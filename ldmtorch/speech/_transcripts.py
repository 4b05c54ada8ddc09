"""What is said in each recording, in the layouts that speech corpora come in."""

import csv
import re
from collections.abc import Iterator
from pathlib import Path

from ldmtorch._files import StrPath, find_files, read_text
from ldmtorch.errors import InputError
from ldmtorch.speech._label_files import _utterance_name

_PROMPT = re.compile(r'\(\s*([^\s"]+)\s*"((?:[^"\\]|\\.)*+)"\s*\)')
_PROMPT_WITH_BARE_QUOTES = re.compile(r'\(\s*([^\s"]+)\s*"((?:(?!"\s*\)\s*\().)*)"\s*\)')
_NAME_HEADINGS = {"id", "name", "file", "filename", "file_name", "path", "audio", "audio_file", "wav"}
_TEXT_HEADINGS = {
    "text",
    "transcript",
    "transcription",
    "sentence",
    "normalized_text",
    "normalized_transcription",
}

# Where it was found, the recording's name (None if the line cannot be read), and the text or the cause.
_Entry = tuple[str, str | None, str]


def _prompt(line: str) -> tuple[str | None, str]:
    match = _PROMPT.fullmatch(line) or _PROMPT_WITH_BARE_QUOTES.fullmatch(line)
    if match is None:
        return None, f'expected ( name "text" ), got {line[:60]!r}'
    return match[1], re.sub(r'\\(["\\])', r"\1", match[2])


def _heading(field: str) -> str:
    return field.strip().strip('"').lower().replace(" ", "_")


def _table(path: Path, lines: list[tuple[int, str]]) -> Iterator[_Entry]:
    first = lines[0][1]
    # A name holds neither spaces nor commas, unless a bar or a tab shows where it ends.
    separator = (
        "|" if "|" in first else "\t" if "\t" in first else "," if re.match(r"[^\s,]+,", first) else " "
    )

    def split(line: str) -> list[str]:
        if separator == "|":  # LJSpeech's quotes are part of the text, and need not be balanced
            return line.split("|")
        return next(csv.reader([line], skipinitialspace=True)) if separator == "," else line.split(separator)

    headings = [_heading(field) for field in split(first)]
    names = [index for index, heading in enumerate(headings) if heading in _NAME_HEADINGS]
    texts = [index for index, heading in enumerate(headings) if heading in _TEXT_HEADINGS]
    has_header = bool(names and texts)
    for number, line in lines[has_header:]:
        where = f"{path}:{number}"
        try:
            fields = split(line)
        except csv.Error as error:
            yield where, None, str(error)
            continue
        if has_header and len(fields) == len(headings):
            name, columns = fields[names[-1]], [fields[index] for index in texts]
        elif len(fields) < 2:
            yield where, None, f"expected a name, {separator!r} and the text, got {line[:60]!r}"
            continue
        elif separator in ", " and len(headings if has_header else ()) <= 2:
            name, columns = fields[0], [fields[1] if len(fields) == 2 else line.split(separator, 1)[1]]
        elif has_header or len(fields) > 3:
            yield (
                where,
                None,
                f"expected {len(headings) if has_header else '2 or 3'} columns, got {len(fields)}",
            )
            continue
        else:
            name, columns = fields[0], fields[1:]
        # The last text is the normalised one. A bare number after the text is a speaker's.
        spoken = [text for text in columns[1:] if text.strip() and not text.strip().isdigit()]
        yield where, name, spoken[-1] if spoken else columns[0]


def _listing(path: Path) -> Iterator[_Entry]:
    lines = [(number, line.strip(" ")) for number, line in enumerate(read_text(path).split("\n"), 1)]
    lines = [(number, line) for number, line in lines if line.strip() and line[0] not in ";#"]
    if lines and lines[0][1].lstrip().startswith("("):
        yield from ((f"{path}:{number}", *_prompt(line.strip())) for number, line in lines)
    elif lines:
        yield from _table(path, lines)


def _folder(folder: Path, problems: list[str]) -> Iterator[_Entry]:
    for name, path in find_files(folder, (".txt",), "transcript", problems).items():
        try:
            yield str(path), name, read_text(path)
        except InputError as error:
            problems += error.problems


def read_transcripts(path: StrPath) -> dict[str, str]:
    """The text of each recording, by the recording's name.

    `path` is a folder with one `name.txt` for each recording, or a file with one line for each:
    `( name "text" )` as in ARCTIC, `name|text|normalised text` as in LJSpeech (the last text is taken), or
    a name and its text with a tab, a comma or a space between them.
    """
    path = Path(path)
    texts: dict[str, str] = {}
    places: dict[str, str] = {}
    problems: list[str] = []
    for where, given, text in _folder(path, problems) if path.is_dir() else _listing(path):
        if given is None:
            problems.append(f"{where}: {text}")
            continue
        name = _utterance_name(given)
        if not name:
            problems.append(f"{where}: the recording has no name")
        elif name in places:
            problems.append(f"{where}: {name} already has a transcript, at {places[name]}")
        elif not text.strip():
            problems.append(f"{where}: the text of {name} is empty")
        places.setdefault(name, where)
        texts[name] = " ".join(text.split())
    InputError.raise_any(problems)
    if not texts:
        raise InputError(f"{path}: no transcripts in it")
    return texts
