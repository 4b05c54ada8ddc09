"""What `synthesize` is asked to say: sentences, or files of them."""

import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path

from ldmtorch._files import StrPath, file_name, read_text
from ldmtorch.errors import InputError
from ldmtorch.speech._labels.names import has_suffix
from ldmtorch.speech._text.markup import is_ssml
from ldmtorch.speech._transcripts.columns import is_known_header
from ldmtorch.speech._transcripts.tables import read_table
from ldmtorch.speech._transcripts.transcripts import find_transcripts, is_json, is_prompt_list, tidy

_TEXT_SUFFIX = re.compile(r"\S\.(txt|text|data|csv|tsv|psv|lab|scp|list|lst|jsonl?|ssml|xml)$", re.IGNORECASE)
_PATH_START = re.compile(r"(\.{0,2}|~)/[\w.]|\.{1,2}\\|[A-Za-z]:\\")
_IDENTIFIER = re.compile(r"[^\W\d][\w./-]*[\d_][\w.-]*|0\d+|\d+([_-]\d+){2,}|\d+_\w+")


def _is_path(text: StrPath) -> bool:
    """Whether a text is meant as a path, even a mistyped one."""
    if not isinstance(text, str) or os.path.isfile(text):  # noqa: PTH113 (`Path` raises for a long text)
        return True
    if os.path.isdir(text):  # noqa: PTH112
        # A single word is spoken, though a folder has that name, unless there are prompts in it.
        return not text.isalpha() or any(Path(text).glob("*.txt")) or any(Path(text).glob("*.lab"))
    first, *others = text.split() or [""]
    if others:
        return bool("/" in first and _TEXT_SUFFIX.search(text) and len(others) < 4)
    in_folder = "/" in first and os.path.isdir(first.partition("/")[0])  # noqa: PTH112
    return bool(_TEXT_SUFFIX.search(first) or _PATH_START.match(first) or in_folder)


def _has_names(lines: Sequence[str]) -> bool:
    """Whether a file's lines start with names. The first word of a sentence must not be taken for one."""
    if is_prompt_list(lines) or is_json(lines):
        return True
    table = read_table(lines, lambda cell: False)
    if table is None or 2 * sum(len(row.cells) > 1 for row in table.rows) <= len(table.rows):
        return False
    names = [table.cell(row, table.name) for row in table.rows]
    if table.separator in "|\t" or is_known_header(table.headings):
        return 2 * sum(map(bool, names)) > len(names)
    if table.separator in ",;" and all(re.match(r"[^\s\d]", "".join(row.cells[1:])) for row in table.rows):
        return True  # a comma with no space after it is no part of a sentence
    if [name.rstrip(".)").lstrip("0") for name in names[:3]] == ["1", "2", "3"][: len(names)]:
        return len(names) > 1 or table.separator != " "
    return all(has_suffix(name) or _IDENTIFIER.fullmatch(name) for name in names)


def _read_file(path: Path, problems: list[str]) -> dict[str, str]:
    text = "" if path.is_dir() else read_text(path)
    lines = text.split("\n")
    if is_ssml(text):
        if len(re.findall("(?m)^[ \t]*<speak", text)) < 2:  # or else each line is a prompt
            return {file_name(path): text}
    elif path.is_dir() or _has_names([line.strip() for line in lines]):
        entries = find_transcripts(path, (), problems).entries
        problems += [f"{each.place}: {each.problem}" for each in entries.values() if each.problem]
        # A list may be numbered `1.` or `1)`.
        return {
            re.sub(r"^(\d+)[.)]$", r"\1", name): each.text
            for name, each in entries.items()
            if not each.problem
        }
    sentences = [tidy(line) for line in lines if any(map(str.isalnum, line))]
    if not sentences:
        raise InputError(f"{path}: no text in it")
    name = file_name(path)
    return {f"{name}_{n:03}" if len(sentences) > 1 else name: each for n, each in enumerate(sentences, 1)}


def read_prompts(
    text: StrPath | Sequence[StrPath] | Mapping[str, str], *, problems: list[str] | None = None
) -> dict[str, str]:
    """The sentences to speak, by the name of the recording that each becomes.

    Args:
        text: a sentence, a file or folder of prompts, several of either, or sentences by name. A file is
            whatever `read_transcripts` reads, or has one sentence a line, named `FILE_001` and so on,
            or is one SSML document. A path that leads nowhere is an error, and is never read out.
        problems: if given, prompts that cannot be read are described here and left out, and raise no error.

    >>> read_prompts("Hello."), read_prompts(["One.", "Two."])
    ({'speech': 'Hello.'}, {'speech_001': 'One.', 'speech_002': 'Two.'})
    """
    if isinstance(text, Mapping):
        return dict(text)
    given = [text] if isinstance(text, str | os.PathLike) else list(text)
    prompts: dict[str, str] = {}
    unread = [] if problems is None else problems
    for number, each in enumerate(given, 1):
        if not isinstance(each, str | os.PathLike):
            raise InputError(f"text must be a sentence or a path, got {type(each).__name__}")
        found = {f"speech_{number:03}" if len(given) > 1 else "speech": str(each)}
        try:
            found = _read_file(Path(each), unread) if _is_path(each) else found
        except InputError as error:
            unread += error.problems
            continue
        unread += [f"{each}: a second prompt named {name}" for name in found if name in prompts]
        prompts |= {name: prompt for name, prompt in found.items() if name not in prompts}
    if problems is None:
        InputError.raise_any(unread)
    return prompts
