"""`ldmtorch synthesize`: label files or sentences to audio files."""

import errno
import io
import os
import re
import wave as wav
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import soundfile
from tqdm import tqdm

from ldmtorch import speech
from ldmtorch._files import StrPath, atomic, file_name, read_json, write_bytes, write_json
from ldmtorch.errors import InputError
from ldmtorch.speech import Labels, read_audio
from ldmtorch.voice import _plan
from ldmtorch.voice._edits import pitch_points
from ldmtorch.voice._file_kinds import is_exported
from ldmtorch.voice._onnx.runtime import ExportedVoice
from ldmtorch.voice._options import Options
from ldmtorch.voice._speaker import Run, Speaker

_AUDIO, _TIMINGS, _FEATURES = ".wav", ".TextGrid", (".mgc", ".lf0", ".bap")
_BAD_NAME = (errno.ENAMETOOLONG, errno.EINVAL, errno.EILSEQ)
_UNUSABLE = re.compile(r"[\0-\x1f\ud800-\udfff]")
_PCM = ("PCM_U8", "PCM_16", "PCM_24", "PCM_32")
_NAMES_SHOWN = 5
_WRITTEN = ".synthesized.json"


def synthesize(
    voice: Speaker | StrPath,
    out: StrPath,
    *,
    labels: StrPath | None = None,
    text: StrPath | Sequence[StrPath] | Mapping[str, str] | None = None,
    predict_durations: bool = False,
    write_features: bool = False,
    classes: Sequence[Any] = (),
    recording: StrPath | None = None,
    fill: Sequence[tuple[float, float]] = (),
    timings: bool = False,
    **options: Any,
) -> list[Path]:
    """Write one `.wav` for each utterance, and return their paths; with no audio, those of the streams.

    An utterance that cannot be read or spoken does not stop the others; one error at the end names all.

    Args:
        voice: a voice, its file, or a run's folder.
        out: the folder to write to. Files there are replaced only if this function wrote them.
        labels: a label file, a master label file or a folder of label files.
        text: plain text or SSML (written as `speech.wav`), several (`speech_001.wav`, ...), prompts by
            name, or a file of prompts; see `ldmtorch.speech.read_prompts`.
        predict_durations: ignore the times in the labels.
        write_features: also write Merlin's `.mgc`, `.lf0` and `.bap` files, and `NAME.STREAM.npy` for
            each stream of your own.
        classes: those of `open_voice`, for a voice that was trained with classes of your own.
        recording, fill: a recording of the one utterance in `labels`, and `(start, end)` spans of it to
            repair with `Voice.fill`. The copy keeps its sample rate, channels and bit depth.
        timings: also write a `.TextGrid` of when each word and phone is said. Labels have no words.
        options: those of `Voice.generate`.
    """
    utterances: Mapping[str, str | Labels]
    unread: list[str] = []
    if (labels is None) == (text is None):
        raise InputError("give either labels or text")
    if labels is not None:
        utterances = speech.collect_labels(labels, times=not predict_durations, problems=unread)
    else:
        utterances = speech.read_prompts(() if text is None else text, problems=unread)
    repairing = recording is not None or bool(len(fill))
    if repairing or not utterances:
        InputError.raise_any(unread)
    if unknown := sorted(options.keys() - Options.names()):
        raise InputError(f"this voice does not take {', '.join(unknown)}")
    if options.get("pitch") is not None:
        options["pitch"] = pitch_points(options["pitch"])
    checked = Options(**options)
    if not isinstance(voice, Speaker):
        voice = _open(voice, classes)
    if repairing or not write_features:
        voice._check_audio()
    voice = voice.for_speaker(options.pop("speaker", None))
    if repairing:
        others = {"text": text, "predict_durations": predict_durations, "write_features": write_features}
        given = {name: value for name, value in {**others, "timings": timings}.items() if value}
        return [_repair(voice, Path(out), utterances, recording, fill, {**given, **options})]
    voice._check(checked)
    streams = [f".{name}.npy" for name in voice._own_streams] * write_features
    sound = [_AUDIO, *_FEATURES * write_features] * voice._has_audio
    _reserve(Path(out), utterances, [*sound, *streams, *[_TIMINGS] * timings])
    written, problems = [], dict[str, list[str]]()
    for name in tqdm(utterances, desc="Speaking", unit="utterance", delay=1, disable=len(utterances) < 2):
        try:
            if Path(name).name != name or _UNUSABLE.search(name):
                raise InputError("a name cannot hold a folder or a control character")
            _write(voice, utterances[name], Path(out) / name, checked, timings, write_features)
            written += [Path(out) / f"{name}{suffix}" for suffix in sound[:1] or streams]
        except ValueError as error:
            problems.setdefault(str(error), []).append(name)
        except OSError as error:
            if error.errno not in _BAD_NAME:
                raise
            problems.setdefault(f"cannot be a file's name ({error.strerror})", []).append(name)
    InputError.raise_any([*unread, *(f"{_listed(names)}: {cause}" for cause, names in problems.items())])
    return written


def _write(
    voice: Speaker, said: str | Labels, stem: Path, options: Options, timings: bool, features: bool
) -> None:
    """Write the files of one utterance. Its sound goes to the disk a sentence at a time."""
    plans = list(voice._plans(said, options))
    runs: Iterable[Run] = _with_progress(voice._runs(plans, options), sum(plan.num_frames for plan in plans))
    if features:
        runs = list(runs)
    if voice._has_audio:
        with atomic(f"{stem}{_AUDIO}") as partial, partial.open("wb") as raw, wav.open(raw, "wb") as file:
            file.setparams((1, 2, voice.sample_rate, 0, "NONE", ""))
            for samples in voice._sound(runs, options):
                file.writeframes((samples * 32768).round().astype(np.int16).tobytes())
        if features:
            speech.write_merlin_features(stem, voice._joined(runs, options))
    for name, frames in voice._streams(runs).items() if features else ():
        with atomic(f"{stem}.{name}.npy") as partial:
            np.save(partial, frames)
    if timings:
        speech.write_textgrid(f"{stem}{_TIMINGS}", *_plan.timings(plans))


def _with_progress(runs: Iterable[Run], total: int) -> Iterator[Run]:
    with tqdm(total=total, unit="frame", delay=2, leave=False) as bar:
        for run in runs:
            yield run
            bar.update(len(run[0]))


def _listed(names: Sequence[str]) -> str:
    more = len(names) - _NAMES_SHOWN
    return ", ".join(names[:_NAMES_SHOWN]) + (f" and {more} more" if more > 0 else "")


def _open(path: StrPath, classes: Sequence[Any]) -> Speaker:
    if is_exported(path):
        return ExportedVoice.load(path)
    from ldmtorch.voice._open import open_voice  # here, since an exported voice speaks without torch

    return open_voice(path, classes=classes)


def _repair(
    voice: Speaker,
    out: Path,
    utterances: Mapping[str, Any],
    recording: StrPath | None,
    spans: Sequence[tuple[float, float]],
    options: dict[str, Any],
) -> Path:
    """Write a copy of `recording` with its `spans` filled."""
    if recording is None or not len(spans):
        raise InputError("recording and fill go together: the file, and its damaged spans")
    if others := sorted(options.keys() - {"enhance"}):
        raise InputError(f"fill takes timed labels and enhance, and does not go with {', '.join(others)}")
    if not hasattr(voice, "fill"):
        raise InputError("an exported voice holds only the mean; fill from the run or its voice.safetensors")
    name = next(iter(utterances)) if len(utterances) == 1 else file_name(recording)
    if name not in utterances:
        raise InputError(f"{recording}: none of the {len(utterances)} labelled utterances has its name")
    wave, rate = read_audio(recording)
    subtype = soundfile.info(recording).subtype
    if subtype in (*_PCM, "FLOAT", "DOUBLE"):
        # The samples as they are stored, in every channel. A compressed file has none to keep.
        stored = soundfile.read(recording)[0]
        wave = stored if len(stored) == len(wave) else wave
    try:
        repaired = voice.fill(wave, utterances[name], spans, sample_rate=rate, **options)
    except InputError as error:
        raise InputError(f"{recording}: {error}") from None
    if subtype in _PCM:
        repaired = (repaired * 2**31).clip(-(2**31), 2**31 - 1).astype(np.int32)
    elif subtype != "DOUBLE":
        subtype = "FLOAT"
    encoded, path = io.BytesIO(), out / f"{file_name(recording)}.wav"
    soundfile.write(encoded, repaired, rate, subtype, format="WAV")
    _reserve(out, [path.stem], [_AUDIO])
    write_bytes(path, encoded.getvalue())
    return path


def _reserve(out: Path, names: Iterable[str], suffixes: Sequence[str]) -> None:
    """Record the files about to be written. Natural recordings have the same names, and must not be lost."""
    ours = set(read_json(out / _WRITTEN).get("files", ())) if (out / _WRITTEN).is_file() else set()
    files = {name + suffix for name in names if not _UNUSABLE.search(name) for suffix in suffixes}
    if taken := sorted(file for file in files - ours if os.path.exists(out / file)):  # noqa: PTH110 (long names)
        raise InputError(f"{out / taken[0]}: exists and was not synthesized; choose another folder")
    write_json(out / _WRITTEN, {"files": sorted(ours | files)})
