"""Utterances as lists and tables name them: by a bare name, or by a path as any system spells it."""

import re
import unicodedata
from typing import NamedTuple

from ldmtorch._files import StrPath, read_text
from ldmtorch._pairing import Route, name_routes
from ldmtorch.errors import InputError
from ldmtorch.speech._labels.escapes import unescape, unquote
from ldmtorch.speech._signal.audio import AUDIO_SUFFIXES

_SUFFIXES = frozenset(AUDIO_SUFFIXES) | {".lab", ".textgrid", ".rec", ".segs", ".mlf", ".txt", ".m4a"}
_SUFFIXES |= {".mgc", ".cmp", ".htk", ".mfc"}
_OCTAL_CHARACTER = re.compile(r"\\3[0-7]{2}(?:\\2[0-7]{2})+")


class Listed(NamedTuple):
    """One line of a file-id list. `place` is `path:line`."""

    place: str
    route: Route


def has_suffix(entry: str) -> bool:
    """Whether a name ends as a known kind of file does."""
    stem, dot, suffix = entry.rpartition(".")
    return bool(stem) and dot + suffix.lower() in _SUFFIXES


def written_route(entry: str) -> Route:
    r"""The folders and the name in a path, with or without the suffix of a known kind of file.

    >>> written_route(r'"wavs\one\a.1.WAV"'), written_route("*/a.1")
    (('wavs', 'one', 'a.1'), ('a.1',))
    """
    entry = _OCTAL_CHARACTER.sub(lambda match: unescape(match[0]), unquote(entry.strip()))
    *folders, name = unicodedata.normalize("NFC", entry).replace("\\", "/").split("/")
    name = name.rpartition(".")[0] if has_suffix(name) else name
    return (*(folder for folder in folders if folder not in ("", ".", "..", "*")), name)


def read_file_list(path: StrPath, problems: list[str]) -> dict[str, Listed]:
    """The names in a file-id list, in order. A line may be a path, or a table's row that starts with one."""
    lines = (
        re.split(r"[|\t]|[,;](?! )", line.strip(" \t,;"))[0].strip() for line in read_text(path).split("\n")
    )
    entries = [
        Listed(f"{path}:{number}", written_route(line))
        for number, line in enumerate(lines, 1)
        if line.strip('"') and not line.startswith(("#", "sep=", "```"))
    ]
    if not entries:
        raise InputError(f"{path}: lists no names")
    names = name_routes([entry.route for entry in entries])
    found: dict[str, Listed] = {}
    for entry in entries:
        if found.setdefault(name := names[entry.route], entry) is not entry:
            problems.append(f"{entry.place}: {name} is listed twice")
    return found
