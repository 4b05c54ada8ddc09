"""What `synthesize` is asked to say: sentences, or files of them."""

import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path

from ldmtorch._files import StrPath, file_name, read_text
from ldmtorch.errors import InputError
from ldmtorch.speech._labels.names import has_suffix
from ldmtorch.speech._transcripts.columns import is_known_header
from ldmtorch.speech._transcripts.tables import read_table
from ldmtorch.speech._transcripts.transcripts import is_json, is_prompt_list, read_transcripts, tidy

_TEXT_SUFFIX = re.compile(r"\S\.(txt|text|data|csv|tsv|psv|lab|scp|list|lst|jsonl?)$", re.IGNORECASE)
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


def _read_file(path: Path) -> dict[str, str]:
    lines = [] if path.is_dir() else read_text(path).split("\n")
    if path.is_dir() or _has_names([line.strip() for line in lines]):
        # A list may be numbered `1.` or `1)`.
        return {re.sub(r"^(\d+)[.)]$", r"\1", name): text for name, text in read_transcripts(path).items()}
    sentences = [tidy(line) for line in lines if any(map(str.isalnum, line))]
    if not sentences:
        raise InputError(f"{path}: no text in it")
    name = file_name(path)
    return {f"{name}_{n:03}" if len(sentences) > 1 else name: each for n, each in enumerate(sentences, 1)}


def read_prompts(text: StrPath | Sequence[StrPath] | Mapping[str, str]) -> dict[str, str]:
    """The sentences to speak, by the name of the recording that each becomes.

    Args:
        text: a sentence, a file or folder of prompts, several of either, or sentences by name. A file is
            whatever `read_transcripts` reads, or has one sentence a line, named `FILE_001` and so on.
            A path that leads nowhere is an error, and is never read out.

    >>> read_prompts("Hello."), read_prompts(["One.", "Two."])
    ({'speech': 'Hello.'}, {'speech_001': 'One.', 'speech_002': 'Two.'})
    """
    if isinstance(text, Mapping):
        return dict(text)
    given = [text] if isinstance(text, str | os.PathLike) else list(text)
    prompts: dict[str, str] = {}
    for number, each in enumerate(given, 1):
        if not isinstance(each, str | os.PathLike):
            raise InputError(f"text must be a sentence or a path, got {type(each).__name__}")
        if _is_path(each):
            found = _read_file(Path(each))
        else:
            found = {f"speech_{number:03}" if len(given) > 1 else "speech": str(each)}
        InputError.raise_any(f"{each}: a second prompt named {name}" for name in found if name in prompts)
        prompts |= found
    return prompts
