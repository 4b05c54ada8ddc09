"""A user's own streams of features: their files, their width and frame rate, and their frames at 5 ms."""

import hashlib
import io
import math
import re
import warnings
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from pathlib import Path
from tokenize import TokenError
from typing import NamedTuple

import numpy as np

from ldmtorch._files import StrPath, find_files
from ldmtorch.errors import InputError, InputWarning
from ldmtorch.speech._corpus.feature_files import parse_htk, read_feature_bytes
from ldmtorch.speech._corpus.sources import Source, StreamFolder
from ldmtorch.speech._parallel import progress_map
from ldmtorch.speech._signal.features import FRAMES_PER_SECOND, Stream, VocoderSettings, frames_at

_NAME = re.compile(r"([A-Za-z][A-Za-z0-9_-]{0,39})(?:@(\d+(?:\.\d+)?))?")
_SUFFIXES = (".npy", ".htk", ".mfc", ".mfcc", ".fbk", ".fbank", ".plp", ".fea")
_SLOWEST, _FASTEST = 1, 50_000  # frames a second
_LARGEST_VALUE = 1e15  # Its square must fit in float32.
# Windows and their padding move a file's length by a few frames. Labels may also stop before a final silence.
_SPARE_SECONDS, _SPARE_FRAMES, _PAST_LABELS_SECONDS = 0.1, 3, 1.0
_ROUND_RATES = (
    200,
    100,
    80,
    50,
    10,
    20,
    25,
    30,
    40,
    60,
    75,
    120,
    125,
    160,
    240,
    250,
    400,
    500,
    1000,
    1250,
    2000,
)
_BINARY_HOPS, _OTHER_HOPS = (128, 256, 512, 1024), (200, 275, 300, 320)
_USUAL_SAMPLE_RATES = (16_000, 22_050, 24_000, 44_100, 48_000)


class _File(NamedTuple):
    """What a first reading of one file found. Only an HTK file states its `period`."""

    source: Source
    shape: tuple[int, int]
    period: float | None


def find_streams(streams: Mapping[str, StrPath], problems: list[str]) -> dict[str, StreamFolder]:
    """The files of each stream, in sorted order. A key is `NAME`, or `NAME@RATE` with the frames a second."""
    found: dict[str, StreamFolder] = {}
    for key, folder in streams.items():
        if not (match := _NAME.fullmatch(key)):
            raise InputError(f"stream {key!r}: expected a name of letters, digits, _ and -, or NAME@RATE")
        name, rate = match[1], float(match[2]) if match[2] else None
        if name.lower() in (*VocoderSettings().streams, *map(str.lower, found)):
            raise InputError(
                f"stream {name}: another stream has that name (WORLD's are mcep, log_f0 and bap)"
            )
        if rate is not None and not _SLOWEST <= rate <= _FASTEST:
            raise InputError(f"stream {key}: the rate must be from {_SLOWEST} to {_FASTEST} frames a second")
        files = find_files(folder, (*_SUFFIXES, f".{name.lower()}"), f"{name} stream", problems)
        # `synthesize` writes all streams into one folder, as NAME.STREAM.npy.
        tag = f".{name}"
        tagged = {each.removesuffix(tag): path for each, path in files.items() if each.endswith(tag)}
        found[name] = StreamFolder(folder, tagged or files, rate)
    return dict(sorted(found.items()))


def _parse(data: bytes, path: Path) -> tuple[np.ndarray, float | None]:
    """A file's matrix as it is stored, and the seconds between its frames if it states them."""
    period = None
    if data.startswith(np.lib.format.MAGIC_PREFIX) or path.suffix.lower() == ".npy":
        try:
            matrix = np.lib.format.read_array(io.BytesIO(data), allow_pickle=False)
        except (ValueError, EOFError, MemoryError, SyntaxError, TokenError) as error:
            raise InputError(f"{path}: not a whole .npy file of numbers ({error!s:.80})") from None
    else:
        matrix, ticks = parse_htk(data, path)
        period = ticks / 1e7
    if matrix.ndim == 3 and len(matrix) == 1:
        matrix = matrix[0]
    if matrix.dtype.kind not in "fiub" or matrix.ndim not in (1, 2) or not matrix.size:
        raise InputError(
            f"{path}: expected real numbers [frames, width], got {matrix.dtype} {list(matrix.shape)}"
        )
    matrix = matrix.reshape(len(matrix), -1).astype(np.float64)
    if len(odd := matrix[np.abs(matrix) > _LARGEST_VALUE]):
        raise InputError(f"{path}: holds {odd[0]:g}; mark a lost value with NaN, and floor logarithms")
    return matrix, period


def read_stream(path: Path, stream: Stream) -> np.ndarray:
    """A file's frames at 5 ms, float32 `[T, width]`. Its frame `i` lies at `i * frame_period`."""
    matrix = _parse(read_feature_bytes(path), path)[0]
    matrix = matrix.T if stream.transposed else matrix
    step = 1 / (stream.frame_period * FRAMES_PER_SECOND)
    return frames_at(
        matrix, step * np.arange(math.ceil(round(len(matrix) / step, 6))), max(1, round(step, 6))
    )


def _look(source: Source, name: str) -> _File | None:
    path = source.stream_files[name]
    try:
        data = read_feature_bytes(path)
        matrix, period = _parse(data, path)
    except InputError as error:
        source.problems += error.problems
        return None
    source.stream_digests[name] = hashlib.sha256(data).hexdigest()
    return _File(source, (len(matrix), matrix.shape[1]), period)


def _commonest[T](values: Iterable[T]) -> tuple[T, int]:
    return Counter(values).most_common(1)[0]


def _rate_from_lengths(rows: np.ndarray, seconds: np.ndarray, sample_rate: int) -> tuple[float, bool]:
    """The frames a second under which files last as long as their utterances, and whether that is sure.

    Every file may be longer or shorter by the same amount, so the scatter counts for more than the excess.
    Files that stop early count against a rate more than those that run on, as they may past their labels.
    """

    def excess_and_scatter(rate: float) -> tuple[float, np.ndarray]:
        excess = rows / rate - seconds
        usual = float(np.median(excess))
        return usual, np.abs(excess - usual).clip(max=_SPARE_SECONDS)

    def misfit(rate: float) -> float:
        excess, scatter = excess_and_scatter(rate)
        return float(scatter.mean()) + 0.05 * abs(excess) + max(0, -excess - (_SPARE_FRAMES + 1) / rate)

    hops = [rate / hop for rate in _USUAL_SAMPLE_RATES for hop in _BINARY_HOPS]
    hops += [sample_rate / hop for hop in (*_BINARY_HOPS, *_OTHER_HOPS)]
    # At 22,050 Hz, a hop of 10 ms is cut to 220 samples.
    hops += [sample_rate / (sample_rate // each) for each in (200, 100)]
    rate = min((*_ROUND_RATES, *hops), key=misfit)
    rounding = 1 / rate + 1 / FRAMES_PER_SECOND  # of both lengths, to whole frames
    measured = float(np.clip(np.median((rows - 0.5) / seconds), _SLOWEST, _FASTEST))
    if misfit(rate) > 1.5 * misfit(measured) + rounding / 3:
        return float(f"{measured:.4g}"), False
    excess, scatter = excess_and_scatter(rate)
    # A few bad files are reported by themselves, and leave no doubt about the rest.
    return rate, float(np.quantile(scatter, 0.75, method="lower")) <= rounding and abs(excess) <= (
        _SPARE_FRAMES + 1
    ) / rate + rounding


def _frame_period(name: str, folder: StreamFolder, files: Sequence[_File], axis: int, rate: int) -> float:
    if folder.rate:
        return 1 / folder.rate
    if stated := [file.period for file in files if file.period]:
        return _commonest(stated)[0]
    rows = np.array([file.shape[axis] for file in files])
    frames = np.array([file.source.frames or file.source.label_frames for file in files])
    found, sure = _rate_from_lengths(rows, frames / FRAMES_PER_SECOND, rate)
    if not sure:
        message = (
            f"{folder.path}: taken as {found:g} frames a second, but the files' lengths leave some doubt; "
            f"state the rate with --stream {name}@RATE={folder.path}"
        )
        warnings.warn(message, InputWarning, stacklevel=2)
    return 1 / found


def _misfit(name: str, file: _File, stream: Stream, rate_given: bool) -> str | None:
    """What is wrong with a file's width, rate or length."""
    source, path, period = file.source, file.source.stream_files[name], stream.frame_period
    rows, width = file.shape[::-1] if stream.transposed else file.shape
    if width != stream.width:
        return f"{path}: has {width} values a frame, and most files of {name} have {stream.width}"
    if file.period not in (None, period) and not rate_given:
        return (
            f"{path}: has {1 / file.period:g} frames a second, and most files of {name} have {1 / period:g}"
        )
    lengths = [frames / FRAMES_PER_SECOND for frames in (source.frames, source.label_frames) if frames]
    spare = max(_SPARE_SECONDS, _SPARE_FRAMES * period)
    longest = max(lengths) + (spare if source.frames else _PAST_LABELS_SECONDS)
    if min(lengths) - spare <= rows * period <= longest:
        return None
    other = source.audio or source.label_place
    return (
        f"{path}: has {rows} frames ({rows * period:.2f} s at {1 / period:g} a second), "
        f"and {other} needs {round(lengths[0] / period)} ({lengths[0]:.2f} s)"
    )


def survey_streams(
    sources: Sequence[Source], folders: Mapping[str, StreamFolder], sample_rate: int, jobs: int
) -> dict[str, Stream]:
    """Read every file, choose each stream's form by what most have, and note the problems of the others."""
    streams = {}
    for name, folder in folders.items():
        seen = progress_map(partial(_look, name=name), sources, f"reading {name}", jobs)
        if files := [file for file in seen if file and (file.source.frames or file.source.label_frames)]:
            # The width is the size that files share.
            (rows, same_rows), (columns, same_columns) = (
                _commonest(file.shape[axis] for file in files) for axis in (0, 1)
            )
            transposed = same_rows > same_columns and not any(file.period for file in files)
            period = _frame_period(name, folder, files, int(transposed), sample_rate)
            streams[name] = Stream(rows if transposed else columns, period, transposed)
            for file in files:
                if problem := _misfit(name, file, streams[name], folder.rate is not None):
                    file.source.problems.append(problem)
    return streams
