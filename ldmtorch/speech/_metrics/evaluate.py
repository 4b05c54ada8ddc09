"""Scoring audio files, whatever made them."""

import warnings
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

from ldmtorch._files import StrPath, file_name
from ldmtorch.errors import InputError, InputWarning
from ldmtorch.speech._metrics.distances import UtteranceScores, compare_frames, pool_scores, warp
from ldmtorch.speech._metrics.pesq import pesq_scores
from ldmtorch.speech._metrics.words import (
    RECOGNIZER,
    RECOGNIZER_RATE,
    WINDOW_SAMPLES,
    load_recognizer,
    word_errors,
)
from ldmtorch.speech._parallel import available_cores, progress_map
from ldmtorch.speech._signal.audio import find_audio, fit_samples, read_audio
from ldmtorch.speech._signal.features import FRAMES_PER_SECOND, MAX_RATE, MIN_RATE, VocoderSettings
from ldmtorch.speech._signal.vocoder import analyze, fit_f0_range
from ldmtorch.speech._text.transcripts import read_transcripts

# A vocoder rounds a recording to whole frames; that alone is no reason to warp.
_SAME_LENGTH_FRAMES = 2
_PAUSE_SAMPLES = RECOGNIZER_RATE // 4


def evaluate(
    reference: StrPath | None,
    generated: StrPath,
    *,
    text: StrPath | Mapping[str, str] | None = None,
    preset: str = "merlin",
    recognizer: str | Callable[[np.ndarray], str] = RECOGNIZER,
    pack: bool = False,
) -> dict[str, Any]:
    """Score generated audio against recordings: two files, or two folders whose files pair by name.

    Both are analysed at the lowest of their sample rates. Silence at the edges, found from the level, is left
    out. Pairs of unequal length are aligned by DTW.

    Args:
        reference: may be None if `text` is given.
        text: transcripts (a file, a folder, or text by name), to count word errors too.
        preset: the mel-cepstra to compare; see `VocoderSettings.preset`.
        recognizer: the Whisper model that listens, or a function from 16 kHz samples to text.
        pack: let it hear consecutive files together, up to 30 s at a time. That is several times faster
            for short sentences, and lets one sentence sway how the next is heard.

    Returns:
        The keys of `pool_scores`; `mcd_formula`, which is `dtw` if any pair was warped and else `merlin`;
        `sample_rate`; `pesq_unscored`, the reasons by name; and `files`, the figures of each file by name.
        With `text`, also `wer` in percent, and `passages`, which lists what was heard.
    """
    if reference is None and text is None:
        raise InputError("there is nothing to compare with: give a reference or a text")
    problems: list[str] = []
    outputs = find_audio(generated) if Path(generated).is_dir() else {file_name(generated): Path(generated)}
    naturals = {} if reference is None else _references(Path(reference), Path(generated), outputs)
    if naturals:
        outputs = {name: outputs[name] for name in naturals}
    texts = read_transcripts(text) if text is not None and not isinstance(text, Mapping) else text
    if texts is not None:
        problems += [
            f"{path}: there is no transcript for {name}"
            for name, path in outputs.items()
            if name not in texts
        ]
    rate = _lowest_rate([*naturals.values(), *outputs.values()], problems)
    InputError.raise_any(problems)
    try:
        settings = VocoderSettings.preset(preset, rate)
    except ValueError as error:
        raise InputError(str(error)) from None
    if texts is not None and isinstance(recognizer, str):
        recognizer = load_recognizer(recognizer)

    result: dict[str, Any] = {}
    if naturals:
        result |= _distances(naturals, outputs, settings)
    if texts is not None and callable(recognizer):
        result |= _word_error_rate(texts, outputs, recognizer, pack)
    return result


def _references(reference: Path, generated: Path, outputs: dict[str, Path]) -> dict[str, Path]:
    """The recording for each generated file. There may be more recordings than that."""
    for path in (reference, generated):
        if not path.exists():
            raise InputError(f"{path}: no such file or folder")
    if not reference.is_dir():
        if generated.is_dir():
            raise InputError(
                f"{generated}: a folder, but {reference} is a file; give two files or two folders"
            )
        return dict.fromkeys(outputs, reference)
    recordings = find_audio(reference)
    if not (paired := {name: recordings[name] for name in outputs if name in recordings}):
        raise InputError(f"{generated}: no file has the name of a recording in {reference}")
    for name in sorted(outputs.keys() - paired.keys()):
        warnings.warn(
            f"{outputs[name]}: has no recording in {reference} (left out)", InputWarning, stacklevel=3
        )
    return paired


def _lowest_rate(paths: list[Path], problems: list[str]) -> int:
    rate = MAX_RATE
    for path in dict.fromkeys(paths):
        try:
            rate = min(rate, read_audio(path)[1])
        except InputError as error:
            problems += error.problems
    return max(rate, MIN_RATE)


def _speech_frames(wave: np.ndarray, rate: int, frames: int) -> slice:
    """From the first to the last frame that stands 10 dB above the noise, or within 20 dB of the peak.

    Nothing more than 45 dB below the peak counts as speech.
    """
    energy = np.concatenate([[0], ((wave - wave.mean()) ** 2).cumsum()])
    centres, reach = np.arange(frames) * rate // FRAMES_PER_SECOND, rate // 80
    within = energy[(centres + reach).clip(max=len(wave))] - energy[(centres - reach).clip(0, len(wave))]
    level = 10 * np.log10(within.clip(min=1e-20))
    threshold = np.clip(np.quantile(level, 0.05) + 10, level.max() - 45, level.max() - 20)
    loud = np.flatnonzero(level >= threshold)
    return slice(int(loud[0]), int(loud[-1]) + 1)


def _score_files(reference: Path, generated: Path, settings: VocoderSettings) -> UtteranceScores:
    rate = settings.sample_rate
    waves = [read_audio(path, rate)[0] for path in (reference, generated)]
    warped = abs(len(waves[0]) - len(waves[1])) > settings.num_samples(_SAME_LENGTH_FRAMES)
    if not warped:
        waves[1] = fit_samples(waves[1], len(waves[0]))
    natural, output = (analyze(wave, settings) for wave in waves)
    first, second = (
        _speech_frames(wave, rate, len(each)) for wave, each in zip(waves, (natural, output), strict=True)
    )
    if warped:
        path = warp(natural.mcep[first], output.mcep[second]) + np.array([first.start, second.start])
    else:
        path = np.arange(first.start, first.stop)[:, None].repeat(2, axis=1)
    pesq = pesq_scores(waves[0], waves[1], rate, path if warped else None)
    return compare_frames(natural, output, path, warped, pesq)


def _figures(scores: list[UtteranceScores]) -> dict[str, Any]:
    return {**pool_scores(scores), "mcd_formula": "dtw" if any(each.warped for each in scores) else "merlin"}


def _distances(
    naturals: dict[str, Path], outputs: dict[str, Path], settings: VocoderSettings
) -> dict[str, Any]:
    settings = fit_f0_range(settings, list(naturals.values()), available_cores())

    def score_pair(name: str) -> UtteranceScores:
        return _score_files(naturals[name], outputs[name], settings)

    scores = dict(zip(outputs, progress_map(score_pair, outputs, "scoring", available_cores()), strict=True))
    return _figures(list(scores.values())) | {
        "files": {name: _figures([each]) for name, each in scores.items()},
        "sample_rate": settings.sample_rate,
        "pesq_unscored": {name: each.pesq_problem for name, each in scores.items() if each.pesq_problem},
    }


def _passages(outputs: dict[str, Path], pack: bool) -> Iterator[tuple[list[str], np.ndarray]]:
    """What the recogniser hears at once: each file, or as many as fit its window, with pauses between."""
    names: list[str] = []
    passage = np.zeros(0)
    for name, path in outputs.items():
        wave, _ = read_audio(path, RECOGNIZER_RATE)
        if names and pack and len(passage) + _PAUSE_SAMPLES + len(wave) <= WINDOW_SAMPLES:
            names, passage = [*names, name], np.concatenate([passage, np.zeros(_PAUSE_SAMPLES), wave])
            continue
        if names:
            yield names, passage
        names, passage = [name], wave
    yield names, passage


def _word_error_rate(
    texts: Mapping[str, str], outputs: dict[str, Path], recognize: Callable[[np.ndarray], str], pack: bool
) -> dict[str, Any]:
    passages: list[dict[str, Any]] = []
    with tqdm(total=len(outputs), desc="listening", unit="file", delay=1) as bar:
        for names, wave in _passages(outputs, pack):
            heard = recognize(wave)
            errors, count = word_errors(" ".join(texts[name] for name in names), heard)
            passages.append({"names": names, "heard": heard, "word_errors": errors, "words": count})
            bar.update(len(names))
    errors, count = (sum(each[key] for each in passages) for key in ("word_errors", "words"))
    return {"wer": 100 * errors / count if count else None, "passages": passages}
