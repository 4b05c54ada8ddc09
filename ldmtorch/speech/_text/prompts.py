"""What `synthesize` is asked to say: sentences, or files of them."""

import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path

from ldmtorch._files import StrPath
from ldmtorch.errors import InputError
from ldmtorch.speech._text.transcripts import read_transcripts

_TEXT_SUFFIX = re.compile(r"\S\.(txt|text|data|csv|tsv|psv|lab|scp|list|lst|jsonl?)$", re.IGNORECASE)
_PATH_START = re.compile(r"(\.{0,2}|~)/[\w.]|\.{1,2}\\|[A-Za-z]:\\")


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
            found = read_transcripts(Path(each))
        else:
            found = {f"speech_{number:03}" if len(given) > 1 else "speech": str(each)}
        InputError.raise_any(f"{each}: a second prompt named {name}" for name in found if name in prompts)
        prompts |= found
    return prompts
