"""`ldmtorch synthesize`: label files or sentences to audio files."""

from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from tqdm import tqdm

from ldmtorch._files import StrPath, read_json, write_json
from ldmtorch.errors import InputError
from ldmtorch.speech import Labels, collect_labels, read_prompts, vocode, write_audio, write_merlin_features
from ldmtorch.voice._speaker import Speaker

_SUFFIXES = (".wav", ".mgc", ".lf0", ".bap")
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
        options: those of `Voice.generate`.
    """
    utterances: Mapping[str, str | Labels]
    if (labels is None) == (text is None):
        raise InputError("give either labels or text")
    if labels is not None:
        utterances = collect_labels(labels, times=not predict_durations)
    else:
        utterances = read_prompts(() if text is None else text)
    if not isinstance(voice, Speaker):
        voice = _open(voice, classes)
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
    InputError.raise_any(f"{', '.join(names)}: {cause}" for cause, names in problems.items())
    return written


def _open(path: StrPath, classes: Sequence[Any]) -> Speaker:
    from ldmtorch.voice._voice import open_voice  # here, since an exported voice speaks without torch

    return open_voice(path, classes=classes)


def _reserve(out: Path, names: Iterable[str], suffixes: Sequence[str]) -> None:
    """Record the files about to be written. Natural recordings have the same names, and must not be lost."""
    ours = set(read_json(out / _WRITTEN).get("files", ())) if (out / _WRITTEN).is_file() else set()
    files = {name + suffix for name in names for suffix in suffixes}
    if taken := sorted(file for file in files - ours if (out / file).exists()):
        raise InputError(f"{out / taken[0]}: exists and was not synthesized; choose another folder")
    write_json(out / _WRITTEN, {"files": sorted(ours | files)})
