"""The tags and padding that music players put around a file of any format, outside its own header."""

import re
from mmap import mmap

_ID3V1 = re.compile(rb"TAG.{90}[0-9 \0]{4}.{31}", re.DOTALL)
_ID3V1_BYTES, _ID3V1_EXTENSION_BYTES, _APE_FOOTER_BYTES = 128, 227, 32
_ID3V2 = re.compile(rb"ID3[\2-\4]\0.[\0-\x7f]{4}", re.DOTALL)
_LONGEST_TAG = 2**24
_NOT_ZERO = re.compile(rb"[^\0]")


def is_padding(data: mmap, start: int, end: int | None = None) -> bool:
    """Whether there are only zeros from `start`."""
    return not _NOT_ZERO.search(data, start, len(data) if end is None else end)


def _id3_end(header: bytes, position: int) -> int:
    size = sum((byte & 0x7F) << 7 * place for place, byte in enumerate(reversed(header[6:10])))
    return position + 10 + size + (10 if header[5] & 0x10 else 0)


def after_id3(data: mmap, position: int = 0) -> int:
    """The position after any ID3v2 tags that start at `position`."""
    while len(header := data[position : position + 10]) == 10 and header.startswith(b"ID3"):
        position = _id3_end(header, position)
    return position


def after_front(data: mmap) -> int:
    """Where the file proper starts: after its tags, and the padding that their sizes leave out."""
    start = after_id3(data)
    return found.start() if start and (found := _NOT_ZERO.search(data, start)) else 0


def before_back(data: mmap, start: int) -> int:
    """Where the file proper, which begins at `start`, ends: before any ID3 and APE tags."""
    end = len(data)
    while start < (before := _last_tag(data, end)) < end:
        end = before
    return end


def _last_tag(data: mmap, end: int) -> int:
    """The start of the tag that ends at `end`, or `end` if there is none."""
    if end >= _ID3V1_BYTES and _ID3V1.match(data, start := end - _ID3V1_BYTES):
        extension = max(0, start - _ID3V1_EXTENSION_BYTES)
        return extension if data[extension : extension + 4] == b"TAG+" else start
    if (footer := data[max(0, end - _APE_FOOTER_BYTES) : end]).startswith(b"APETAGEX"):
        has_header = int.from_bytes(footer[20:24], "little") >> 31
        return end - int.from_bytes(footer[12:16], "little") - has_header * _APE_FOOTER_BYTES
    for found in _ID3V2.finditer(data, max(0, end - _LONGEST_TAG), end):
        if (stop := _id3_end(found[0], found.start())) <= end and is_padding(data, stop, end):
            return found.start()
    return end
