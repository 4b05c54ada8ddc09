"""Telling the two kinds of voice file apart, so that each loader can name the right one."""

from pathlib import Path

from ldmtorch._files import StrPath

SUFFIX, PRODUCER = ".onnx", "ldmtorch"


def _start(path: StrPath) -> bytes:
    if not Path(path).is_file():
        return b""
    with Path(path).open("rb") as file:
        return file.read(64)


def is_exported(path: StrPath) -> bool:
    """Whether a file is named as ONNX, or begins as ours do: the IR's version, then the producer."""
    if _start(path)[2:].startswith(b"\x12\x08" + PRODUCER.encode()):
        return True
    return Path(path).suffix.lower() == SUFFIX and not Path(path).is_dir() and not is_torch_voice(path)


def is_torch_voice(path: StrPath) -> bool:
    """Whether a path is a run's folder, or a file that begins as safetensors do: a length, then JSON."""
    return (Path(path) / "run.json").is_file() or _start(path)[4:10] == b'\0\0\0\0{"'
