"""Reading and checking the edits that users ask for: pitch points, and spans of time."""

import math
import os
import re
from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import ArrayLike

from ldmtorch._files import StrPath, read_text
from ldmtorch.errors import InputError
from ldmtorch.speech import VocoderSettings

_LOWEST, _HIGHEST = 40.0, 2000.0  # Hz; what the vocoder can make
_FRAME = VocoderSettings.frame_period
_COMMENT = re.compile(r"#(?![A-Z/0]+[!?]|N/A).*")  # but not a spreadsheet's #VALUE!
_NO_VALUE = ("--undefined--", "nan", "na", "")


def pitch_points(pitch: StrPath | ArrayLike) -> np.ndarray:
    """`[N, 2]` seconds and Hz, from pairs, a two-column table or a Praat PitchTier."""
    if isinstance(pitch, str | os.PathLike):
        text = read_text(pitch)
        is_praat = re.match(r'\s*(File type\s*=\s*)?"ooTextFile', text)
        source, found = str(pitch), list((_tier_points if is_praat else _table_points)(text, pitch))
    else:
        rows = _rows(pitch, 2, "pitch", "(seconds, Hz)")
        source, found = "pitch", [("pitch", seconds, hertz) for seconds, hertz in rows]
    if not found:
        raise InputError(f"{source}: holds no points; each is a time in seconds and an F0 in Hz")
    seen: dict[float, float] = {}
    for place, seconds, hertz in found:
        if not 0 <= seconds < math.inf:
            raise InputError(f"{place}: a time must be 0 seconds or more, got {seconds:g}")
        if not _LOWEST <= hertz <= _HIGHEST:
            raise InputError(
                f"{place}: F0 must be from {_LOWEST:g} to {_HIGHEST:g} Hz, got {hertz:g} at {seconds:g} s"
            )
        if seen.setdefault(seconds, hertz) != hertz:
            raise InputError(f"{place}: {seconds:g} s has two values, {seen[seconds]:g} and {hertz:g} Hz")
    return np.array(sorted(seen.items()))


def _number(cell: str) -> float | None:
    try:
        return float(cell.replace(",", "."))
    except ValueError:
        return None


def _cells(line: str) -> list[str]:
    """Where another separator stands, a comma is a decimal one, as many spreadsheets write it."""
    if separator := next((mark for mark in ";\t|" if mark in line.strip()), None):
        cells = line.strip(" ").split(separator)
    elif '"' in line:
        cells = re.findall(r'"[^"]*"|[^,\s]+', line)
    elif re.fullmatch(r"\s*[^,\s]+(,\d+)?\s+[^,\s]+(,\d+)?\s*", line) or "," not in line:
        cells = line.split()
    else:
        cells = line.split(",")
    return [cell.strip().strip('"').strip() for cell in cells]


def _table_points(text: str, path: StrPath) -> Iterator[tuple[str, float, float]]:
    started, per_second, time_column = False, 1, 0
    for number, line in enumerate(text.split("\n"), 1):
        cells = _cells(_COMMENT.sub("", line))
        if not any(cells):
            continue
        values = [_number(cell) for cell in cells]
        if not started and all(value is None for value in values):  # a heading
            per_second = 1000 if re.search(r"(?i)(?<![a-z])(ms|msec|milliseconds?)(?![a-z])", line) else 1
            time_column = int(bool(re.match(r"(?i)\W*(f0|hz|pitch|freq).*(time|sec)", line)))
            continue
        started = True
        # Further columns may hold notes. A third number would leave it unclear which one is F0.
        two_numbers = len(cells) >= 2 and all(value is None for value in values[2:])
        if two_numbers and (seconds := values[time_column]) is not None:
            if cells[1 - time_column].lower() in _NO_VALUE:  # how Praat lists an unvoiced frame
                continue
            if (hertz := values[1 - time_column]) is not None:
                yield f"{path}:{number}", seconds / per_second, hertz
                continue
        raise InputError(f"{path}:{number}: expected a time in seconds and an F0 in Hz, got {line!r:.60}")


def _tier_points(text: str, path: StrPath) -> Iterator[tuple[str, float, float]]:
    """Praat's long, short and spreadsheet forms hold the same numbers: start, end, count, then the pairs."""
    names = re.findall(r'"([^"]*)"', text[:500])
    if names[1:2] != ["PitchTier"]:
        kind = names[1] if len(names) > 1 else "file"
        raise InputError(f"{path}: a Praat {kind:.40}, where a PitchTier was expected")
    numbers = []
    for number, line in enumerate(text.split("\n"), 1):
        bare = re.sub(r'"[^"]*"|\[[^\]]*\]|!.*', " ", line).rpartition("=")[2]
        for word in bare.split():
            if (value := _number(word)) is not None:
                numbers.append((number, value))
            elif not re.fullmatch(r"[A-Za-z:]+", word):
                raise InputError(f"{path}:{number}: expected a number, got {word!r:.40}")
    if len(numbers) < 3 or len(numbers) - 3 != 2 * numbers[2][1]:
        raise InputError(f"{path}: a damaged PitchTier (it does not hold as many points as it says)")
    for (_, seconds), (number, hertz) in zip(numbers[3::2], numbers[4::2], strict=True):
        yield f"{path}:{number}", seconds, hertz


def _rows(values: object, width: int, name: str, form: str) -> np.ndarray:
    """One row of numbers, or several, as `[N, width]`."""
    try:
        array = np.array(values, np.float64, ndmin=2)
    except (TypeError, ValueError):
        array = np.zeros((1, width + 1))
    if array.size and array.shape[1:] != (width,):
        raise InputError(f"{name} must be {form} or a list of them, got {values!r:.60}")
    return array.reshape(-1, width)


def pinned_log_f0(points: np.ndarray | None, num_frames: int) -> np.ndarray:
    """`[T]`: the log F0 of each point on its nearest frame, or the average of several; NaN elsewhere."""
    if points is None:
        return np.full(num_frames, np.nan)
    if (last := points[:, 0].max()) > (num_frames + 1) * _FRAME:
        raise InputError(
            f"pitch has a point at {last:g} s, and the utterance lasts {num_frames * _FRAME:g} s"
        )
    frames = np.rint(points[:, 0] / _FRAME).astype(np.int64).clip(max=num_frames - 1)
    counts = np.bincount(frames, minlength=num_frames)
    return np.bincount(frames, np.log(points[:, 1]), num_frames) / np.where(counts, counts, np.nan)


def checked_spans(spans: object, seconds: float, name: str) -> list[tuple[float, float]]:
    """`(start, end)` pairs that lie within so many seconds."""
    rows = _rows(spans, 2, name, "(start, end)")
    for start, end in rows:
        if not (0 <= start < min(end, seconds) and end <= seconds + _FRAME):
            raise InputError(
                f"{name} must start before it ends, within the {seconds:g} s of the utterance; "
                f"got {start:g} to {end:g} s"
            )
    return [(float(start), min(float(end), seconds)) for start, end in rows]


def frames_in(start: float, end: float) -> slice:
    """The frames whose centres lie from `start` up to `end` seconds."""
    return slice(*(max(0, math.ceil(time / _FRAME - 1e-6)) for time in (start, end)))


def retaken_frames(retake: Sequence, num_frames: int) -> list[tuple[slice, int]]:
    """The frames and the seed of each `(start, end, seed)`."""
    rows = _rows(retake, 3, "retake", "(start, end, seed)")
    if not all(seed.is_integer() and 0 <= seed < 2**53 for seed in rows[:, 2]):
        raise InputError(
            f"the seed of a retake must be a whole number from 0 to 2**53, got {rows[:, 2].tolist()}"
        )
    spans = checked_spans(rows[:, :2], num_frames * _FRAME, "retake")
    return [(frames_in(*span), int(seed)) for span, seed in zip(spans, rows[:, 2], strict=True)]
