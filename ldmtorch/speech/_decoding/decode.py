"""From an audio file to all of its samples."""

import io
import mmap
import os
import re
import sys
import warnings
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import soundfile

from ldmtorch.errors import InputWarning
from ldmtorch.speech._decoding import containers, mp3, tags

MAX_SECONDS = 600
MIN_FILE_RATE, MAX_FILE_RATE = 4000, 384_000

_OPPOSED = -0.5  # the correlation of two channels whose mean has lost 6 dB
_FLAC_HEADER = re.compile(rb"fLaC[\0\x80]\0\0\x22")
_LEAST_PADDING = 4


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


def _part(data: _Mapped, start: int, end: int) -> _Mapped:
    if end - start == len(data):
        return data
    part = _Mapped(-1, end - start)
    with memoryview(data) as view:
        part[:] = view[start:end]
    return part


def _check_seconds(seconds: float, exact: bool = False) -> None:
    if seconds > MAX_SECONDS:
        length = f"{seconds:.0f} s long" if exact else "too long"
        raise ValueError(f"{length}, and the limit is {MAX_SECONDS} s; split it")


def _read(source: Any, signs: np.ndarray | None) -> tuple[Sound, np.ndarray]:
    """The mean of the channels, each times its sign, and their covariance."""
    source.seek(0)
    with _Forwards(source) as file:
        rate, channels = file.samplerate, file.channels
        if not MIN_FILE_RATE <= rate <= MAX_FILE_RATE:
            raise ValueError(f"the sample rate, {rate} Hz, is outside {MIN_FILE_RATE}-{MAX_FILE_RATE}")
        if file.format not in ("FLAC", "MP3", "OGG"):  # the others' lengths come from their sizes
            _check_seconds(file.frames / rate, exact=True)
        blocks, count, covariance = [np.zeros(0)], 0, np.zeros((channels, channels))
        limit = file.frames if file.format == "FLAC" else sys.maxsize  # Its decoder would look for more.
        while len(block := file.read(min(2**16, limit - count), always_2d=True)):
            blocks.append((block if signs is None else block * signs).mean(axis=1))
            count += len(block)
            _check_seconds(count / rate)
            if channels > 1:
                centred = block - block.mean(axis=0)
                covariance += centred.T @ centred
    return Sound(np.concatenate(blocks), rate), covariance


def _samples(source: Any) -> Sound:
    """All that libsndfile reads from a file object, with any channel that was wired in reverse put right.

    It never gets a descriptor: version 1.2.0 closes one that it fails on, which may by then be another's.
    """
    with np.errstate(all="ignore"):  # Samples that are not finite are refused later.
        sound, covariance = _read(source, None)
        power = covariance.diagonal()
        loudest = power.argmax()
        opposed = covariance[loudest] < _OPPOSED * np.sqrt(power * power[loudest])
        return _read(source, np.where(opposed == opposed[0], 1, -1))[0] if opposed.any() else sound


def _decodable(data: mmap.mmap) -> int:
    """How many samples a decoder gives before it meets something that is not a frame."""
    data.seek(0)
    with _Forwards(data) as file:
        with suppress(soundfile.LibsndfileError):
            while len(file.read(2**16, "int16")):
                _check_seconds(file.tell() / file.samplerate)
        return file.tell()


def _flac(data: mmap.mmap) -> Sound:
    stated, rate = containers.set_flac_length(data, 0)
    _check_seconds(stated / max(rate, MIN_FILE_RATE), exact=True)
    if _FLAC_HEADER.search(data, 42):
        raise ValueError("holds several FLAC files joined end to end; split it")
    try:
        sound = _samples(data)
    except soundfile.LibsndfileError:
        # Whatever follows the last frame looks like damage to a decoder that does not know where to stop.
        broken = containers.Truncated("or else damaged: its frames break off")
        try:
            count = _decodable(data)
            padded = tags.is_padding(data, min(data.tell(), len(data) - _LEAST_PADDING))
            if not count or (count != stated and not padded):
                raise broken from None
            containers.set_flac_length(data, count)
            sound = _samples(data)
        except soundfile.LibsndfileError:
            raise broken from None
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
        with _Mapped(file.fileno(), 0, access=mmap.ACCESS_COPY) as whole:
            start = tags.after_front(whole)
            if not whole[start : start + 4].startswith(containers.SIGNATURES):
                start = 0  # An MP3's frames are searched for.
            data = _part(whole, start, tags.before_back(whole, start))
            if data[:4] == b"fLaC" and len(data) > 42:
                return _flac(data)
            if data[:4] == b"OggS":
                return _ogg(data, path)
            if stream := mp3.whole_stream(data, MAX_SECONDS + 1):
                _check_seconds(stream.seconds - 0.1)  # less the encoder's padding
                return _samples(io.BytesIO(stream.data))
            return _samples(_part(data, 0, containers.mend_length(data)))
