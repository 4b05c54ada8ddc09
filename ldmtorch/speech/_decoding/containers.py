"""The length that a container states, against the bytes that it holds.

libsndfile stops where the header says, and says nothing when the file stops sooner. A header that states too
little, as a recorder that crashed or wrote to a pipe leaves it, is corrected here, in memory.
"""

import re
import struct
from collections.abc import Iterator
from mmap import mmap
from typing import NamedTuple

from ldmtorch.speech._decoding.tags import is_padding

# A writer that cannot seek back leaves a huge length in place of the true one.
_PLACEHOLDER = 0x7F000000
_CHUNK_NAME = re.compile(rb"[A-Za-z0-9_][ -~]{3}")
_TAGS = (b"ID3", b"TAG", b"APETAGEX")
_MOST_CHUNKS = 10_000
_SLACK_BYTES = 128  # of anything after the sound


class Truncated(ValueError):
    """A file ends before its sound does. The message says how that shows."""


class _Layout(NamedTuple):
    """How a format lays out its chunks: a name, a size, and the body."""

    first: int
    sound: bytes
    size_format: str
    name_bytes: int = 4
    alignment: int = 2
    size_includes_header: bool = False

    @property
    def header_bytes(self) -> int:
        return self.name_bytes + struct.calcsize(self.size_format)


_LAYOUTS = {
    b"RIFF": _Layout(12, b"data", "<I"),
    b"RIFX": _Layout(12, b"data", ">I"),
    b"RF64": _Layout(12, b"data", "<I"),
    b"FORM": _Layout(12, b"SSND", ">I"),
    b"riff": _Layout(40, b"data", "<Q", name_bytes=16, alignment=8, size_includes_header=True),
    b"caff": _Layout(8, b"data", ">Q", alignment=1),
}

SIGNATURES = (*_LAYOUTS, b".snd", b"dns.", b"NIST", b"fLaC", b"OggS")


class _Chunk(NamedTuple):
    name: bytes
    start: int  # of the body
    size: int


def _chunks(data: mmap, layout: _Layout, position: int) -> Iterator[_Chunk]:
    for _ in range(_MOST_CHUNKS):
        start = position + layout.header_bytes
        if start > len(data):
            return
        (size,) = struct.unpack_from(layout.size_format, data, position + layout.name_bytes)
        size = max(0, size - layout.header_bytes * layout.size_includes_header)
        yield _Chunk(data[position : position + 4], start, size)
        position = start + size + -size % layout.alignment


def _sound_ends_at(data: mmap, layout: _Layout, end: int) -> bool:
    """Whether what follows `end` is another chunk, a tag or padding, and so not more sound."""
    rest = len(data) - end
    if rest <= _SLACK_BYTES or is_padding(data, end):
        return True
    for position in {end, end + -end % layout.alignment}:  # not every writer pads
        chunk = next(_chunks(data, layout, position), None)
        if data[position : position + 8].startswith(_TAGS) or (
            chunk and _CHUNK_NAME.fullmatch(chunk.name) and chunk.size <= rest + 2**16
        ):
            return True
    return False


def _require(data: mmap, end: int) -> None:
    if end > len(data):
        raise Truncated(f"{end - len(data)} bytes of audio are missing")


def _mend_chunks(data: mmap, layout: _Layout) -> int:
    sound = next((chunk for chunk in _chunks(data, layout, layout.first) if chunk.name == layout.sound), None)
    if sound is None:
        return len(data)
    size_at, size_format = sound.start - layout.header_bytes + layout.name_bytes, layout.size_format
    size = sound.size
    if data[12:16] == b"ds64" and len(data) >= 36:
        size_at, size_format = 28, "<Q"
        (size,) = struct.unpack_from(size_format, data, size_at)
    if size < _PLACEHOLDER or sound.start + size <= len(data):
        _require(data, sound.start + size)
        if _sound_ends_at(data, layout, sound.start + size):
            return sound.start + size
    size = len(data) - sound.start + layout.header_bytes * layout.size_includes_header
    struct.pack_into(size_format, data, size_at, min(size, 2**32 - 1))
    return len(data)


def _end_of_bare_sound(data: mmap, start: int, size: int) -> int:
    """The end of a sound that is stated to have `size` bytes, and that nothing but padding may follow."""
    if not 0 < size < _PLACEHOLDER:
        return len(data)
    _require(data, start + size)
    return start + size if is_padding(data, start + size) else len(data)


def _mend_au(data: mmap) -> int:
    start, size = struct.unpack_from(">II" if data[:4] == b".snd" else "<II", data, 4)
    data[8:12] = b"\xff" * 4  # "to the end of the file"
    return _end_of_bare_sound(data, start, size)


def _check_sphere(data: mmap) -> int:
    """libsndfile takes the length of a NIST SPHERE file from its size."""
    numbers = dict(re.findall(rb"^(\w+) -(?:i|s\d) (\d{1,18})$", data[:1024], re.MULTILINE))
    if b"shorten" in data[:1024] or not (header := data[8:16].strip()).isdigit():
        return len(data)
    samples = int(numbers.get(b"sample_count", 0)) * int(numbers.get(b"channel_count", 1))
    return _end_of_bare_sound(data, int(header), samples * int(numbers.get(b"sample_n_bytes", 1)))


def mend_length(data: mmap) -> int:
    """Make the header of an uncompressed file cover all its sound. Returns where the file should end."""
    if layout := _LAYOUTS.get(data[:4]):
        end = _mend_chunks(data, layout)
        return end if is_padding(data, end) else len(data)
    if data[:4] in (b".snd", b"dns.") and len(data) >= 12:
        return _mend_au(data)
    return _check_sphere(data) if data[:7] == b"NIST_1A" else len(data)


def set_flac_length(data: mmap, samples: int) -> tuple[int, int]:
    """Give a FLAC stream this length, or with 0 an unknown one. Returns the samples and rate it stated."""
    packed = int.from_bytes(data[18:26], "big")
    data[18:26] = (packed >> 36 << 36 | samples).to_bytes(8, "big")
    return packed % 2**36, packed >> 44


def ogg_streams(data: mmap) -> Iterator[tuple[slice, bool]]:
    """The streams of an Ogg file that were joined end to end, and whether each is marked as finished."""
    start = position = 0
    while data[position : position + 4] == b"OggS":
        _require(data, position + 27)
        last, body = data[position + 5] & 4, position + 27 + data[position + 26]
        position = body + sum(data[position + 27 : body])
        _require(data, position)
        following = data[position : position + 6]
        if not following.startswith(b"OggS") or (last and following[5:] == b"\2"):
            if not last and position < len(data):
                raise Truncated(f"its pages break off at byte {position}")
            yield slice(start, position), bool(last)
            start = position
