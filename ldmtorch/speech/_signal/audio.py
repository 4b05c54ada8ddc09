"""The one way to find, read, resample and write audio."""

import io
import threading
from collections.abc import Callable
from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np
import soundfile
from numpy.typing import ArrayLike

from ldmtorch._files import StrPath, find_files, write_bytes
from ldmtorch.errors import InputError
from ldmtorch.speech._decoding.containers import Truncated
from ldmtorch.speech._decoding.decode import MAX_FILE_RATE, MIN_FILE_RATE, decode

AUDIO_SUFFIXES = (".wav", ".flac", ".aiff", ".aif", ".sph", ".au", ".ogg", ".opus", ".mp3")

_IMPORTING = threading.Lock()


def find_audio(folder: StrPath) -> dict[str, Path]:
    """The recordings in a folder and its subfolders, by name without the suffix, in sorted order.

    If a name occurs in several folders, all names start with their folders: `chapter1_001`.
    """
    problems: list[str] = []
    found = find_files(folder, AUDIO_SUFFIXES, "audio", problems)
    InputError.raise_any(problems)
    return found


def as_wave(wave: ArrayLike, name: str = "wave") -> np.ndarray:
    """Contiguous float64 samples. Signed integers are taken as PCM and scaled to [-1, 1]."""
    array = np.asarray(wave)
    if array.ndim != 1:
        raise ValueError(f"{name} must have shape [samples], got {list(array.shape)}")
    if array.dtype in (np.int16, np.int32):
        array = array / -float(np.iinfo(array.dtype).min)
    if array.dtype.kind != "f":
        raise ValueError(f"{name} must be floating point, int16 or int32, got {array.dtype}")
    if not np.isfinite(array).all():
        raise ValueError(f"{name} must be finite, got NaN or infinity")
    return np.require(array, np.float64, ["C", "W"])


def _torchaudio_resample() -> Callable[..., Any] | None:
    """None where torchaudio does not load, as PyPI's does not beside a CPU-only torch."""
    with _IMPORTING:  # another thread could find the half-made module of a failing import
        try:
            from torchaudio.functional import resample as sinc_resample
        except (ImportError, OSError, RuntimeError, AttributeError):
            return None
    return sinc_resample


def resampler() -> str:
    """The library that `resample` uses here: `torchaudio`, or else `soxr`."""
    return "torchaudio" if _torchaudio_resample() else "soxr"


def resample(wave: np.ndarray, rate: int, new_rate: int) -> np.ndarray:
    """Band-limited resampling, with no delay."""
    if rate == new_rate or not len(wave):
        return wave
    length = round(len(wave) * new_rate / rate)
    if (sinc_resample := _torchaudio_resample()) is None:
        import soxr

        return fit_samples(soxr.resample(np.ascontiguousarray(wave), rate, new_rate, "VHQ"), length)
    import torch

    # The filter bank has a row for each phase. Every usual pair of rates is exact within this bound.
    ratio = Fraction(new_rate, rate).limit_denominator(1280)
    resampled = sinc_resample(
        torch.from_numpy(wave),
        ratio.denominator,
        ratio.numerator,
        lowpass_filter_width=128,
        rolloff=0.99,
        resampling_method="sinc_interp_kaiser",
        beta=10.0,
    )
    return fit_samples(resampled.numpy(), length)


def fit_samples(wave: np.ndarray, length: int) -> np.ndarray:
    """Cut the end off, or add silence."""
    return np.pad(wave[:length], (0, max(0, length - len(wave))))


def read_audio(path: StrPath, sample_rate: int | None = None) -> tuple[np.ndarray, int]:
    """Read a recording as float64 mono samples in [-1, 1], and their rate.

    Channels are averaged, once any that was wired in reverse has been put right. With `sample_rate`, the
    audio is resampled to it. The file is read to its end, whatever length its header states, and one that is
    cut short raises `InputError`.
    """
    if sample_rate is not None and not MIN_FILE_RATE <= sample_rate <= MAX_FILE_RATE:
        raise ValueError(f"sample_rate must be from {MIN_FILE_RATE} to {MAX_FILE_RATE}, got {sample_rate}")
    try:
        wave, rate = decode(Path(path))
    except soundfile.LibsndfileError as error:
        cause = error.error_string.removeprefix("Error : ").rstrip(".")
        raise InputError(f"{path}: not audio, or damaged ({cause})") from None
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    except ValueError as error:
        raise InputError(f"{path}: {'truncated, ' * isinstance(error, Truncated)}{error}") from None
    if not len(wave):
        raise InputError(f"{path}: holds no samples")
    if not np.isfinite(wave).all():
        raise InputError(f"{path}: some samples are NaN or infinite")
    peak = np.abs(wave).max()
    if peak > 1:  # Only floating-point files can be; some hold 16-bit values unscaled.
        wave /= max(peak, 32768) if peak > 256 else peak
    if sample_rate is not None and sample_rate != rate:
        return resample(wave, rate, sample_rate).clip(-1, 1), sample_rate
    return wave, rate


def encode_audio(wave: np.ndarray, rate: int, kind: str, subtype: str | None = None) -> bytes:
    """The bytes of an audio file. Encoding in memory leaves a full disk to be reported by Python."""
    buffer = io.BytesIO()
    soundfile.write(buffer, wave, rate, format=kind, subtype=subtype)
    return buffer.getvalue()


def write_audio(path: StrPath, wave: ArrayLike, rate: int) -> None:
    """Write 16-bit WAV, FLAC or AIFF, by the suffix. Audio that would clip is scaled down to fit."""
    samples = as_wave(wave)
    kind = Path(path).suffix[1:].upper()
    if kind not in ("WAV", "FLAC", "AIFF"):
        raise InputError(f"{path}: the name of an audio file must end in .wav, .flac or .aiff")
    if not MIN_FILE_RATE <= rate <= MAX_FILE_RATE:
        raise ValueError(f"rate must be from {MIN_FILE_RATE} to {MAX_FILE_RATE}, got {rate}")
    scaled = samples * (32768 / max(1.0, np.abs(samples).max(initial=0)))
    write_bytes(path, encode_audio(scaled.round().clip(-32768, 32767).astype(np.int16), rate, kind))
