"""What is said in each recording, in the layouts that speech corpora come in."""

import re
from collections.abc import Iterator, Mapping
from pathlib import Path

from ldmtorch._files import StrPath, find_files, read_text
from ldmtorch._pairing import pair, routes_of
from ldmtorch.errors import InputError
from ldmtorch.speech._labels.files import _utterance_name

_PROMPT = re.compile(r'\(\s*([^\s"]+)\s*"((?:[^"\\]|\\.)*+)"\s*\)')
_PROMPT_WITH_BARE_QUOTES = re.compile(r'\(\s*([^\s"]+)\s*"((?:(?!"\s*\)\s*\().)*)"\s*\)')
_SKIPPED = re.compile(r"[\s|,;]*|[;#].*|sep=.\W*")  # empty rows, comments and Excel's first line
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


def _separator(line: str) -> str:
    """A name holds no space, comma or semicolon, unless a bar or a tab shows where it ends."""
    for mark in "|\t":
        if mark in line:
            return mark
    match = re.match(r'("[^"]*"|file name|[^\s,;]+) *([,;])', line, re.IGNORECASE)
    return match[2] if match else " "


def _fields(line: str, separator: str) -> list[str]:
    """Split as a spreadsheet would, except that quotes which do not enclose a field are part of it.

    LJSpeech has many of those, and they need not be balanced.
    """
    mark = re.escape(separator)
    pattern = f'(?:^|{mark})(?: *"((?:[^"]|"")*+)" *(?={mark}|$)|([^{mark}]*))'
    if line.startswith(separator):
        line = '""' + line
    return [bare or quoted.replace('""', '"') for quoted, bare in re.findall(pattern, line)]


def _table(path: Path, lines: list[tuple[int, str]]) -> Iterator[_Entry]:
    separator = _separator(lines[0][1])
    rows = [(number, line, _fields(line, separator)) for number, line in lines]
    headings = [field.strip().lower().replace(" ", "_") for field in rows[0][2]]
    names = [index for index, heading in enumerate(headings) if heading in _NAME_HEADINGS]
    texts = [index for index, heading in enumerate(headings) if heading in _TEXT_HEADINGS]
    has_header = bool(names and texts)
    # Commas and spaces also occur in sentences. They make columns only where every line has the same ones.
    regular = len(rows) > 1 and all(
        len(fields) == len(headings) and not any(field.startswith(" ") for field in fields)
        for *_, fields in rows
    )
    has_columns = separator in "|\t" or (separator != " " and regular) or (has_header and len(headings) > 2)
    for number, line, fields in rows[has_header:]:
        where = f"{path}:{number}"
        if not has_columns and len(fields) > 2:
            fields = [fields[0], line.split(separator, 1)[1]]
        if len(fields) < 2:
            yield where, None, f"expected a name, {separator!r} and the text, got {line[:60]!r}"
        elif has_header and len(fields) != len(headings):
            yield where, None, f"expected the {len(headings)} columns of the header, got {len(fields)}"
        elif not has_header and any(field.strip() for field in fields[3:]):
            yield where, None, f"has {len(fields)} columns; add a header line that names `id` and `text`"
        else:
            first, *others = (fields[index] for index in texts) if has_header else fields[1:]
            # The last text is the normalised one. A bare number after the text is a speaker's.
            spoken = [text for text in others if text.strip() and not text.strip().isdigit()]
            yield where, fields[names[-1] if has_header else 0], spoken[-1] if spoken else first


def _listing(path: Path) -> Iterator[_Entry]:
    lines = [(number, line.strip(" ")) for number, line in enumerate(read_text(path).split("\n"), 1)]
    lines = [(number, line) for number, line in lines if not _SKIPPED.fullmatch(line)]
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
    a name and its text with a tab, a comma, a semicolon or a space between them. A table may have a header,
    with columns such as `id` and `text`.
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


def transcripts_for(
    recordings: Mapping[str, Path], text: StrPath | Mapping[str, str], problems: list[str]
) -> dict[str, str]:
    """The text of each of the `recordings`. Those that have none are added to `problems`."""
    texts = text if isinstance(text, Mapping) else read_transcripts(text)
    partners = pair(routes_of(recordings), {name: (name,) for name in texts}).partners
    problems += [
        f"{path}: there is no transcript for {name}"
        for name, path in recordings.items()
        if name not in partners
    ]
    return {name: texts[partner] for name, partner in partners.items()}
