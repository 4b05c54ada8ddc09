"""The true length of an MP3, from a walk over its frames.

The decoder stops at the count in the Xing header, or with none at a guess from the first frame's bit rate.
"""

import re
import struct
from mmap import mmap
from typing import NamedTuple

from ldmtorch.speech._decoding.containers import Truncated
from ldmtorch.speech._decoding.tags import after_id3

_RATES = (44_100, 48_000, 32_000)
_MPEG1_KBPS = (0, 32, 40, 48, 56, 64, 80, 96, 112, 128, 160, 192, 224, 256, 320)
_MPEG2_KBPS = (0, 8, 16, 24, 32, 40, 48, 56, 64, 80, 96, 112, 128, 144, 160)
_SYNC = re.compile(rb"\xff[\xe2\xe3\xf2\xf3\xfa\xfb]")  # of layer III
_MOST_FALSE_SYNCS = 50_000


class _Frame(NamedTuple):
    size: int
    samples: int
    rate: int
    mono: bool

    @property
    def tag_offset(self) -> int:
        """Where a Xing tag lies: after the header and the side information."""
        return 4 + {(1152, False): 32, (576, True): 9}.get((self.samples, self.mono), 17)


class Stream(NamedTuple):
    """An MP3 with no tags, whose first frame states its true length. `seconds` is that length."""

    data: bytes
    seconds: float


def _frame(header: bytes) -> _Frame | None:
    if len(header) < 4 or not _SYNC.match(header):
        return None
    version, bit_rate, rate_index = header[1] >> 3 & 3, header[2] >> 4, header[2] >> 2 & 3
    if bit_rate in (0, 15) or rate_index == 3:
        return None
    rate = _RATES[rate_index] // {3: 1, 2: 2, 0: 4}[version]
    samples, kbps = (1152, _MPEG1_KBPS[bit_rate]) if version == 3 else (576, _MPEG2_KBPS[bit_rate])
    return _Frame(125 * samples * kbps // rate + (header[2] >> 1 & 1), samples, rate, header[3] >> 6 == 3)


def _next_run(data: mmap, position: int, search: bool) -> int | None:
    """Where frames start, after tags or junk. One header could be chance, so three must follow each other."""
    position = after_id3(data, position)
    for _ in range(_MOST_FALSE_SYNCS if search else 1):
        if not (sync := _SYNC.search(data, position) if search else _SYNC.match(data, position)):
            break
        ahead, found = sync.start(), 0
        while found < 3 and (frame := _frame(data[ahead : ahead + 4])):
            ahead, found = ahead + frame.size, found + 1
        if found == 3 or (found and not search):
            return sync.start()
        position = sync.end()
    return None


def _stated_frames(first: bytes, frame: _Frame) -> int | None:
    """The frames that follow, by a Xing or VBRI header: 0 if it gives no count, None if there is none."""
    tag = first[frame.tag_offset :]
    if tag.startswith((b"Xing", b"Info")) and len(tag) >= 12:
        return int.from_bytes(tag[8:12], "big") if tag[7] & 1 else 0
    return int.from_bytes(first[50:54], "big") if first[36:40] == b"VBRI" else None


def _xing_frame(like: bytes, count: int) -> bytes:
    header = bytes([0xFF, like[1] | 1, 0x90 | like[2] & 0x0C, like[3]])  # no checksum, and room for the tag
    frame = _frame(header)
    assert frame is not None
    return (header.ljust(frame.tag_offset, b"\0") + struct.pack(">4sII", b"Xing", 1, count)).ljust(
        frame.size, b"\0"
    )


def whole_stream(data: mmap, most_seconds: float) -> Stream | None:
    """The file as a stream that decodes to its end, or None if it is not MPEG layer III.

    The walk stops once it has passed `most_seconds`.
    """
    position = _next_run(data, 0, search=data[:3] == b"ID3" or data[:4] == bytes(4))
    if position is None or (first := _frame(data[position : position + 4])) is None:
        return None
    frames: list[bytes] = []
    while position is not None and (len(frames) - 2) * first.samples <= most_seconds * first.rate:
        if (frame := _frame(data[position : position + 4])) is None:
            position = _next_run(data, position, search=True)
            continue
        if (frame.rate, frame.mono) != (first.rate, first.mono):
            raise ValueError("its sample rate or its channels change part-way; convert it to WAV")
        if position + frame.size > len(data):
            raise Truncated("it ends in the middle of a frame")
        frames.append(data[position : position + frame.size])
        position += frame.size
    stated = _stated_frames(frames[0], first)
    count = len(frames) - (stated is not None)
    if position is None and stated and count < stated - 1:  # some encoders count the header's own frame
        raise Truncated(f"{(stated - count) * first.samples / first.rate:.2f} s of audio are missing")
    if stated is None:
        frames.insert(0, _xing_frame(frames[0], count))
    elif stated == 0 or frames[0][36:40] == b"VBRI":
        frames[0] = _xing_frame(frames[0], count)
    elif stated < count:  # The rest of the tag stays, since it holds the encoder's delay.
        tagged, at = bytearray(frames[0]), first.tag_offset + 8
        struct.pack_into(">I", tagged, at, count)
        if tagged[at - 1] & 2:
            struct.pack_into(">I", tagged, at + 4, sum(map(len, frames)))
        frames[0] = bytes(tagged)
    return Stream(b"".join(frames), count * first.samples / first.rate)
