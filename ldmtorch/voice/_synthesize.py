"""`ldmtorch synthesize`: label files or sentences to audio files."""

import io
from collections.abc import Iterable, Mapping, Sequence
from inspect import signature
from pathlib import Path
from typing import Any

import numpy as np
import soundfile
from tqdm import tqdm

from ldmtorch._files import StrPath, file_name, read_json, write_bytes, write_json
from ldmtorch.errors import InputError
from ldmtorch.speech import (
    Labels,
    collect_labels,
    read_audio,
    read_prompts,
    vocode,
    write_audio,
    write_merlin_features,
)
from ldmtorch.voice._edits import pitch_points
from ldmtorch.voice._onnx.file import SUFFIX
from ldmtorch.voice._onnx.runtime import ExportedVoice
from ldmtorch.voice._speaker import Speaker

_SUFFIXES = (".wav", ".mgc", ".lf0", ".bap")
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
    **options: Any,
) -> list[Path]:
    """Write one `.wav` for each utterance, and return their paths.

    An utterance that cannot be spoken does not stop the others; all are named in one error at the end.

    Args:
        voice: a voice, its file, or a run's folder.
        out: the folder to write to. Files there are replaced only if this function wrote them.
        labels: a label file, a master label file or a folder of label files.
        text: a sentence (written as `speech.wav`), several (`speech_001.wav`, ...), sentences by name,
            or a file of prompts; see `ldmtorch.speech.read_prompts`.
        predict_durations: ignore the times in the labels.
        write_features: also write Merlin's `.mgc`, `.lf0` and `.bap` files.
        classes: those of `open_voice`, for a voice that was trained with classes of your own.
        recording, fill: a recording of the one utterance in `labels`, and `(start, end)` spans of it to
            repair with `Voice.fill`. The copy keeps its sample rate, channels and bit depth.
        options: those of `Voice.generate`.
    """
    utterances: Mapping[str, str | Labels]
    if (labels is None) == (text is None):
        raise InputError("give either labels or text")
    if labels is not None:
        utterances = collect_labels(labels, times=not predict_durations)
    else:
        utterances = read_prompts(() if text is None else text)
    if options.get("pitch") is not None:
        options["pitch"] = pitch_points(options["pitch"])
    if not isinstance(voice, Speaker):
        voice = _open(voice, classes)
    if recording is not None or len(fill):
        others = {"text": text, "predict_durations": predict_durations, "write_features": write_features}
        given = {name: value for name, value in others.items() if value}
        return [_repair(voice, Path(out), utterances, recording, fill, {**given, **options})]
    if unknown := sorted(options.keys() - signature(voice.generate).parameters.keys()):
        raise InputError(f"this voice does not take {', '.join(unknown)}")
    _reserve(Path(out), utterances, _SUFFIXES if write_features else _SUFFIXES[:1])
    written, problems = [], dict[str, list[str]]()
    for name in tqdm(utterances, desc="Speaking", unit="utterance", delay=1):
        try:
            if Path(name).name != name:
                raise InputError("a name cannot hold a folder")
            generated = voice.generate(utterances[name], **options)
        except InputError as error:
            problems.setdefault(str(error), []).append(name)
            continue
        written.append(Path(out) / f"{name}.wav")
        wave = vocode(generated, voice.settings, limit=bool(options.get("enhance")))
        write_audio(written[-1], wave, voice.sample_rate)
        if write_features:
            write_merlin_features(Path(out) / name, generated)
    InputError.raise_any(f"{_listed(names)}: {cause}" for cause, names in problems.items())
    return written


def _listed(names: Sequence[str]) -> str:
    more = len(names) - _NAMES_SHOWN
    return ", ".join(names[:_NAMES_SHOWN]) + (f" and {more} more" if more > 0 else "")


def _open(path: StrPath, classes: Sequence[Any]) -> Speaker:
    if Path(path).suffix.lower() == SUFFIX and not Path(path).is_dir():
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
    _reserve(out, [path.stem], _SUFFIXES[:1])
    write_bytes(path, encoded.getvalue())
    return path


def _reserve(out: Path, names: Iterable[str], suffixes: Sequence[str]) -> None:
    """Record the files about to be written. Natural recordings have the same names, and must not be lost."""
    ours = set(read_json(out / _WRITTEN).get("files", ())) if (out / _WRITTEN).is_file() else set()
    files = {name + suffix for name in names for suffix in suffixes}
    if taken := sorted(file for file in files - ours if (out / file).exists()):
        raise InputError(f"{out / taken[0]}: exists and was not synthesized; choose another folder")
    write_json(out / _WRITTEN, {"files": sorted(ours | files)})
