"""From an audio file to all of its samples."""

import io
import mmap
import os
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import soundfile

from ldmtorch.errors import InputWarning
from ldmtorch.speech._decoding import containers, mp3

MAX_SECONDS = 600
MIN_FILE_RATE, MAX_FILE_RATE = 4000, 384_000


class Sound(NamedTuple):
    """Mono samples and their rate."""

    wave: np.ndarray
    rate: int


class _Forwards(soundfile.SoundFile):
    """Reads without seeking. `SoundFile` seeks after every block, and that resets an MP3 decoder."""

    def seekable(self) -> bool:
        return False


class _Mapped(mmap.mmap):
    """A file in memory that, like one on disk, lets a reader seek beyond its ends."""

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> None:  # type: ignore[override]
        super().seek(min(max(offset + (0, self.tell(), len(self))[whence], 0), len(self)))


def _check_seconds(seconds: float, exact: bool = False) -> None:
    if seconds > MAX_SECONDS:
        length = f"{seconds:.0f} s long" if exact else "too long"
        raise ValueError(f"{length}, and the limit is {MAX_SECONDS} s; split it")


def _samples(source: Any) -> Sound:
    """All that libsndfile reads from a descriptor or a file object."""
    with _Forwards(source, closefd=False) as file:
        rate = file.samplerate
        if not MIN_FILE_RATE <= rate <= MAX_FILE_RATE:
            raise ValueError(f"the sample rate, {rate} Hz, is outside {MIN_FILE_RATE}-{MAX_FILE_RATE}")
        if file.format not in ("FLAC", "MP3", "OGG"):  # the others' lengths come from their sizes
            _check_seconds(file.frames / rate, exact=True)
        blocks, count = [np.zeros(0)], 0
        while len(block := file.read(2**16, always_2d=True)):
            blocks.append(block.mean(axis=1))
            count += len(block)
            _check_seconds(count / rate)
    return Sound(np.concatenate(blocks), rate)


def _flac(data: mmap.mmap, start: int, descriptor: int) -> Sound:
    stated, rate = containers.forget_flac_length(data, start)
    _check_seconds(stated / max(rate, MIN_FILE_RATE), exact=True)
    try:
        sound = _samples(data)
    except soundfile.LibsndfileError:
        # A tag after the last frame looks like damage to a decoder that does not know where to stop.
        if not any(tag in data[-160:] for tag in (b"TAG", b"3DI")):
            raise containers.Truncated("or else damaged: its frames break off") from None
        with _Forwards(descriptor, closefd=False) as file:
            sound = Sound(file.read(stated, always_2d=True).mean(axis=1), rate)
    if len(sound.wave) < stated:
        raise containers.Truncated(f"{(stated - len(sound.wave)) / rate:.2f} s of audio are missing")
    return sound


def _ogg(data: mmap.mmap, path: Path) -> Sound:
    parts: list[Sound] = []
    seconds = 0.0
    for place, finished in containers.ogg_streams(data):
        if not finished:  # some recorders never write the mark
            warnings.warn(f"{path}: has no end-of-stream mark; is it truncated?", InputWarning, stacklevel=4)
        parts.append(_samples(io.BytesIO(data[place])))
        if parts[-1].rate != parts[0].rate:
            raise ValueError("its sample rate changes part-way; convert it to WAV")
        seconds += len(parts[-1].wave) / parts[0].rate
        _check_seconds(seconds)
    return Sound(np.concatenate([part.wave for part in parts]), parts[0].rate)


def decode(path: Path) -> Sound:
    """The whole of a recording. What is wrong with it is a `ValueError` that does not name the file."""
    with path.open("rb") as file:
        if not os.fstat(file.fileno()).st_size:
            raise ValueError("holds no samples")
        # A private copy, so that a header can be corrected without reading the file or changing it.
        with _Mapped(file.fileno(), 0, access=mmap.ACCESS_COPY) as data:
            start = containers.after_id3(data)
            if data[start : start + 4] == b"fLaC" and len(data) > start + 42:
                return _flac(data, start, file.fileno())
            if data[:4] == b"OggS":
                return _ogg(data, path)
            if stream := mp3.whole_stream(data, MAX_SECONDS + 1):
                _check_seconds(stream.seconds - 0.1)  # less the encoder's padding
                return _samples(io.BytesIO(stream.data))
            return _samples(data if containers.mend_length(data) else file.fileno())
