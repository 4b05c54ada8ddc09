"""The one way to find files, read a text file, write a file atomically and check a format version."""

import codecs
import errno
import json
import os
import threading
import unicodedata
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from ldmtorch._pairing import name_routes, route_of
from ldmtorch.errors import InputError

StrPath = str | os.PathLike[str]

MAX_TEXT_BYTES = 16 * 2**20
CORPUS_HEADER = "corpus.json"
ALIGNMENT_REPORT = "alignment.tsv"

# UTF-32 comes first: its little-endian mark begins with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def _encoding(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # Unmarked UTF-16 shows as a zero in every other byte of its ASCII characters.
    head = data[:4096]
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) // 8 and min(even, odd) <= max(even, odd) // 8:
        return "utf-16-le" if odd > even else "utf-16-be"
    return "utf-8"


def read_text(path: StrPath, max_bytes: int = MAX_TEXT_BYTES) -> str:
    """Read UTF-8, UTF-16 or UTF-32 text, with no byte-order mark and with LF line ends."""
    try:
        with Path(path).open("rb") as file:
            size = os.fstat(file.fileno()).st_size
            data = b"" if size > max_bytes else file.read(size or max_bytes + 1)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    if max(size, len(data)) > max_bytes:
        raise InputError(f"{path}: larger than the limit of {max_bytes / 2**20:g} MiB for this kind of file")
    encoding = _encoding(data)
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(
            f"{path}:{line}: byte 0x{data[error.start]:02x} is not {encoding.upper()}; save the file as UTF-8"
        ) from None
    if "\0" in text:
        raise InputError(f"{path}: binary data, where text was expected")
    return text.replace("\ufeff", "").replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


def _flush(path: Path) -> None:
    """Put a file's bytes on the disk. A rename can get there first, and a power cut then leaves it empty."""
    with path.open("r+b") as file:
        try:
            os.fsync(file.fileno())
        except OSError as error:
            if error.errno not in (errno.EINVAL, errno.ENOTSUP, errno.ENOSYS):  # some mounts cannot
                raise


@contextmanager
def atomic(path: StrPath) -> Iterator[Path]:
    """Give a temporary path that replaces `path` only if the block finishes.

    The temporary name is hidden and keeps the suffix, for writers that choose a format by it.
    """
    path = Path(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".partial-{os.getpid()}-{threading.get_native_id()}-{path.name[-50:]}")
    try:
        yield partial
        _flush(partial)
        partial.replace(path)
    except OSError as error:
        if error.errno is not None and error.filename in (None, str(partial)):
            raise OSError(error.errno, error.strerror, str(path)) from error
        raise
    finally:
        partial.unlink(missing_ok=True)


@contextmanager
def locked(folder: Path, activity: str) -> Iterator[None]:
    """Keep other writers out of a folder, and clear what an interrupted `atomic` left in it."""
    import filelock  # here, since `ldmtorch --help` loads this module

    folder.mkdir(parents=True, exist_ok=True)
    try:
        lock = filelock.FileLock(folder / ".lock", timeout=0).acquire()
    except filelock.Timeout:
        raise InputError(f"{folder}: another process is {activity}") from None
    with lock:
        for leftover in folder.rglob(".partial-*"):
            leftover.unlink()
        yield


def write_bytes(path: StrPath, data: bytes) -> None:
    """Write a file atomically."""
    with atomic(path) as partial:
        partial.write_bytes(data)


def write_text(path: StrPath, text: str) -> None:
    """Write UTF-8 text atomically."""
    write_bytes(path, text.encode())


def write_json(path: StrPath, value: Any) -> None:
    """Write strict JSON atomically: a missing number is None, never NaN."""
    write_text(path, json.dumps(value, indent=1, ensure_ascii=False, allow_nan=False) + "\n")


def read_json(path: StrPath) -> dict[str, Any]:
    """Read a file that holds one JSON object."""
    try:
        value = json.loads(read_text(path, 16 * MAX_TEXT_BYTES))
    except json.JSONDecodeError as error:
        raise InputError(f"{path}:{error.lineno}: damaged JSON ({error.msg})") from None
    except RecursionError:
        raise InputError(f"{path}: damaged JSON (nested too deeply)") from None
    if not isinstance(value, dict):
        raise InputError(f"{path}: expected a JSON object, got {type(value).__name__}")
    return value


def check_format(header: Mapping[str, Any], kind: str, newest: int, path: StrPath) -> None:
    """Refuse a stored `kind` (corpus, run, voice) whose `format_version` this release cannot read."""
    version = header.get("format_version")
    if not isinstance(version, int) or version < 1:
        raise InputError(f"{path}: not an ldmtorch {kind} (it has no format_version)")
    if version > newest:
        raise InputError(
            f"{path}: this {kind} has format version {version}, and this ldmtorch reads up to {newest}; "
            "upgrade ldmtorch"
        )


def file_name(path: StrPath) -> str:
    """The name that pairs a file with its partners: no folder, no suffix, and composed accents."""
    return unicodedata.normalize("NFC", Path(path).stem)


class Problem(str):
    """A problem that concerns one utterance, so that a file list which leaves that out can pass over it."""

    name: str

    @classmethod
    def about(cls, name: str, message: str) -> "Problem":
        problem = cls(message)
        problem.name = name
        return problem


def list_files(
    folder: StrPath, suffixes: Collection[str], kind: str | None, problems: list[str]
) -> list[Path]:
    """The files under `folder` with one of the lower-case `suffixes`.

    Hidden files, hidden folders and prepared corpora below `folder` are passed over.
    Finding none is an error if their `kind` is named.
    """
    if not Path(folder).is_dir():
        raise InputError(f"{folder}: {'not a folder' if Path(folder).exists() else 'no such folder'}")
    paths: list[Path] = []
    visited: set[str] = set()

    def report(error: OSError) -> None:
        problems.append(f"{error.filename}: {error.strerror}")

    for parent, folders, files in os.walk(folder, onerror=report, followlinks=True):
        if (real := os.path.realpath(parent)) in visited or (
            visited and CORPUS_HEADER in files and "analysis" in folders
        ):
            folders.clear()
            continue
        visited.add(real)
        folders[:] = sorted(name for name in folders if not name.startswith((".", "__MACOSX")))
        for path in (Path(parent, name) for name in sorted(files) if not name.startswith(".")):
            if path.suffix.lower() not in suffixes:
                continue
            if not path.name.isprintable():
                problems.append(f"{str(path)!a}: the name holds control characters or is not UTF-8")
            else:
                paths.append(path)
    if kind and not paths:
        raise InputError(*problems, f"{folder}: no {kind} files ({', '.join(suffixes)})")
    return paths


def find_files(
    folder: StrPath, suffixes: Collection[str], kind: str | None, problems: list[str]
) -> dict[str, Path]:
    """What `list_files` finds, by name, in sorted order. Two files with one name are added to `problems`.

    If a name occurs in several folders, all names start with their folders: `chapter1_001`.
    """
    paths = list_files(folder, suffixes, kind, problems)
    routes = [route_of(path) for path in paths]
    names = name_routes(routes)
    found: dict[str, Path] = {}
    for path, route in zip(paths, routes, strict=True):
        if (first := found.setdefault(names[route], path)) != path:
            problems.append(Problem.about(names[route], f"{path}: has the same name as {first}"))
    return dict(sorted(found.items()))
