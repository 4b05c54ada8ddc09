"""`ldmtorch test`: score a run's voice on held-out utterances."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from ldmtorch._files import StrPath, write_json
from ldmtorch.errors import InputError
from ldmtorch.models import Script
from ldmtorch.speech import (
    Corpus,
    Features,
    InNoise,
    Labels,
    OverSmoothing,
    Utterance,
    UtteranceScores,
    evaluate,
    mel_cepstral_distortion,
    over_smoothing,
    pool_scores,
    read_audio,
    score,
    vocode,
    whole_frames,
    write_audio,
)
from ldmtorch.training._multiply_adds import multiply_adds
from ldmtorch.training._run import Run
from ldmtorch.voice import Voice

_FRAME_MS = 5
_SOURCE_SCORES = ("f0_rmse", "f0_correlation", "vuv_error", "bap")


class _Scored(NamedTuple):
    """What one utterance adds to the metrics."""

    scores: UtteranceScores
    frames: int
    log_likelihood: float
    smoothing: OverSmoothing | None
    multiply_adds: int
    mcd_dtw: float
    phone_frames: np.ndarray  # [spoken phones, 2]: natural and predicted

    def to_dict(self) -> dict[str, Any]:
        row = {
            "scores": self.scores.to_dict(),
            "frames": self.frames,
            "log_likelihood": _number(self.log_likelihood),
            "mcd_dtw": _number(self.mcd_dtw),
        }
        if self.smoothing is not None:
            row["global_variance"] = self.smoothing.global_variance
            row["modulation_spectrum"] = self.smoothing.modulation_spectrum
            row["modulation_by_frequency"] = self.smoothing.by_frequency.round(3).tolist()
        return row


def test(
    run: StrPath,
    *,
    corpus: StrPath | None = None,
    split: str = "test",
    natural_source: bool = False,
    noise: StrPath | Sequence[StrPath] = (),
    snr: float | Sequence[float] = (),
    text: StrPath | Mapping[str, str] | None = None,
    recognizer: str | Callable[[np.ndarray], str] | None = None,
) -> dict[str, Any]:
    """Score a run, and return what is written to `RUN/metrics.json`.

    The generated audio and the scores of each utterance go to `RUN/test/`. With `split="validation"`, for
    tuning, everything goes to `RUN/validation/` and `RUN/metrics.json` is left alone.

    Args:
        run: the run's folder.
        corpus: where the run's corpus is now, if it has moved. The run remembers it.
        split: `"test"` or `"validation"`.
        natural_source: keep the recording's F0, voicing and aperiodicity, as Singh (2017) does, so that PESQ
            hears the mel-cepstra alone. The scores of what was kept are None. Everything goes to
            `RUN/test_natural_source/` or `RUN/validation_natural_source/`.
        noise, snr: maskers and ratios at which to score the speech too, as `in_noise`; see `speech.InNoise`.
        text, recognizer: transcripts, to count word errors in quiet and in any noise; see `speech.evaluate`.
    """
    if split not in ("test", "validation"):
        raise InputError(f"split must be 'test' or 'validation', got {split!r}")
    opened = Run(run)
    voice, data = opened.voice(), opened.corpus(corpus)
    folder = opened.root / (f"{split}_natural_source" if natural_source else split)
    if corpus is not None:
        Run._start(opened.root, data)
    if not (names := data.splits[split]):
        raise InputError(f"{data.root}: has no {split} utterances; prepare it with --{split} N")
    listener: dict[str, Any] = {"text": text} | ({"recognizer": recognizer} if recognizer else {})
    in_noise = None
    if noise or np.size(snr):
        in_noise = InNoise(
            {name: data.audio(name) for name in names}, voice.sample_rate, noise, snr, **listener
        )
    scored = {
        name: _score(voice, data, name, folder, natural_source)
        for name in tqdm(names, desc=f"Scoring {opened.name}", unit="utterance", delay=1)
    }
    history = opened.history()
    metrics = {
        **_pool(list(scored.values())),
        "parameters": voice.model.num_parameters(),
        "train_seconds": history[-1]["seconds"] if history else None,
        "utterances": len(names),
    }
    if natural_source:
        metrics |= dict.fromkeys(_SOURCE_SCORES)
    if text is not None:
        metrics["wer"] = evaluate(None, folder, **listener)["wer"]
    if in_noise is not None:
        rows = in_noise({name: read_audio(folder / f"{name}.wav")[0] for name in names}, voice.sample_rate)
        metrics["in_noise"] = [{k: v for k, v in row.items() if k != "passages"} for row in rows]
    write_json(folder / "utterances.json", {name: each.to_dict() for name, each in scored.items()})
    write_json((opened.root if folder.name == "test" else folder) / "metrics.json", metrics)
    return metrics


test.__test__ = False  # type: ignore[attr-defined]  # pytest must not collect it from users' test modules


def _score(voice: Voice, corpus: Corpus, name: str, folder: Path, natural_source: bool) -> _Scored:
    """Speak one utterance into `folder`, and compare it with its recording."""
    utterance = corpus[name]
    natural, speech = utterance.features, utterance.labels.speech_frames
    with torch.no_grad():
        durations = voice.model.natural_durations(utterance)
    generated, likelihood = _with_natural_durations(voice, utterance, durations)
    if natural_source:
        generated = replace(natural, mcep=generated.mcep)
    wave = vocode(generated, voice.settings)
    write_audio(folder / f"{name}.wav", wave, voice.sample_rate)
    phone_frames, distortion = _with_predicted_durations(voice, utterance)
    moves = len(natural.mcep[speech]) > 1
    return _Scored(
        scores=score(natural, generated, corpus.audio(name), wave, voice.settings, speech),
        frames=len(generated),
        log_likelihood=likelihood,
        smoothing=over_smoothing(natural.mcep[speech], generated.mcep[speech]) if moves else None,
        multiply_adds=multiply_adds(voice.model, Script.of(utterance), durations),
        mcd_dtw=distortion,
        phone_frames=phone_frames,
    )


def _pool(scored: list[_Scored]) -> dict[str, Any]:
    frames = [each.frames for each in scored]
    natural, predicted = np.concatenate([each.phone_frames for each in scored]).T
    smoothing = [each.smoothing for each in scored if each.smoothing is not None]
    seconds = sum(frames) * _FRAME_MS / 1000
    with np.errstate(all="ignore"):
        return {
            **pool_scores(each.scores for each in scored),
            "pesq_utterances": sum(each.scores.pesq is not None for each in scored),
            "log_likelihood": _number(sum(each.log_likelihood for each in scored) / sum(frames)),
            "mcd_dtw": _number(np.average([each.mcd_dtw for each in scored], weights=frames)),
            "duration_rmse": _number(_FRAME_MS * np.sqrt(np.mean((natural - predicted) ** 2))),
            "duration_correlation": _number(np.corrcoef(natural, predicted)[0, 1]),
            "global_variance": _mean([each.global_variance for each in smoothing]),
            "modulation_spectrum": _mean([each.modulation_spectrum for each in smoothing]),
            "multiply_adds": round(sum(each.multiply_adds for each in scored) / seconds),
        }


@torch.no_grad()
def _with_natural_durations(voice: Voice, utterance: Utterance, durations: Tensor) -> tuple[Features, float]:
    """The mean, and the log likelihood of the natural mel-cepstra in their own units."""
    model, size = voice.model, voice.settings.num_mcep
    prediction = model.predict(Script.of(utterance), durations)
    mcep = prediction.streams[0]
    scored = model.standardize(torch.tensor(utterance.features.mcep)).to(mcep.mean.dtype)
    change_of_units = len(scored) * model.feature_std[:size].log().sum()
    return voice.mean_features(prediction), float(mcep.log_prob(scored[None])[0] - change_of_units)


@torch.no_grad()
def _with_predicted_durations(voice: Voice, utterance: Utterance) -> tuple[np.ndarray, float]:
    """Natural and predicted frames `[phones, 2]` of the spoken phones, and the DTW distortion."""
    model, labels, script = voice.model, utterance.labels, Script.of(utterance)
    expected = model.predict_durations(script)
    durations = torch.from_numpy(whole_frames(expected.numpy()))
    generated = voice.mean_features(model.predict(script, durations)).mcep
    generated = generated[Labels(labels.contexts, durations.numpy()).speech_frames]
    natural = utterance.features.mcep[labels.speech_frames]
    pairs = np.stack([np.asarray(labels.durations).sum(1), expected.sum(1).numpy()], axis=1)[
        ~labels.is_silence
    ]
    if not (len(natural) and len(generated)):
        return pairs, 0.0
    return pairs, mel_cepstral_distortion(natural, generated, formula="dtw")


def _number(value: float) -> float | None:
    return float(value) if np.isfinite(value) else None


def _mean(values: list[float]) -> float | None:
    return sum(values) / len(values) if values else None
