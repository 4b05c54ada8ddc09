"""`ldmtorch test`: score a run's voice on held-out utterances."""

from typing import Any

import numpy as np
import torch
from tqdm import tqdm

from ldmtorch._files import StrPath, write_json
from ldmtorch.errors import InputError
from ldmtorch.models import Script
from ldmtorch.models._generation import whole_frames
from ldmtorch.speech import (
    Features,
    Labels,
    Utterance,
    mel_cepstral_distortion,
    pool_scores,
    score,
    vocode,
    write_audio,
)
from ldmtorch.training._run import Run
from ldmtorch.voice import Voice

_FRAME_MS = 5


def test(run: StrPath, *, corpus: StrPath | None = None, split: str = "test") -> dict[str, Any]:
    """Score a run, and return what is written to `RUN/metrics.json`.

    The generated audio and the scores of each utterance go to `RUN/test/`. With `split="validation"`, for
    tuning, everything goes to `RUN/validation/` and `RUN/metrics.json` is left alone.

    Args:
        run: the run's folder.
        corpus: where the run's corpus is now, if it has moved. The run remembers it.
        split: `"test"` or `"validation"`.
    """
    if split not in ("test", "validation"):
        raise InputError(f"split must be 'test' or 'validation', got {split!r}")
    opened = Run(run)
    voice, data, folder = opened.voice(), opened.corpus(corpus), opened.root / split
    if corpus is not None:
        Run._start(opened.root, data)
    if not (names := data.splits[split]):
        raise InputError(f"{data.root}: has no {split} utterances; prepare it with --{split} N")
    scores, utterances, phone_frames = [], {}, []
    for name in tqdm(names, desc=f"Scoring {opened.name}", unit="utterance", delay=1):
        utterance = data[name]
        generated, likelihood = _with_natural_durations(voice, utterance)
        wave = vocode(generated, voice.settings)
        write_audio(folder / f"{name}.wav", wave, voice.sample_rate)
        frames = utterance.labels.speech_frames
        scores.append(score(utterance.features, generated, data.audio(name), wave, voice.settings, frames))
        durations, distortion = _with_predicted_durations(voice, utterance)
        phone_frames.append(durations)
        utterances[name] = {
            "scores": scores[-1].to_dict(),
            "frames": len(generated.mcep),
            "log_likelihood": _number(likelihood),
            "mcd_dtw": _number(distortion),
        }
    natural, predicted = np.concatenate(phone_frames).T
    history = opened.history()
    total = {key: [u[key] for u in utterances.values()] for key in ("frames", "log_likelihood", "mcd_dtw")}
    frames_each, likelihoods, distortions = (np.array(values, dtype=float) for values in total.values())
    with np.errstate(all="ignore"):
        metrics = {
            **pool_scores(scores),
            "log_likelihood": _number(likelihoods.sum() / frames_each.sum()),
            "mcd_dtw": _number(np.average(distortions, weights=frames_each)),
            "duration_rmse": _number(_FRAME_MS * np.sqrt(np.mean((natural - predicted) ** 2))),
            "duration_correlation": _number(np.corrcoef(natural, predicted)[0, 1]),
            "parameters": voice.model.num_parameters(),
            "train_seconds": history[-1]["seconds"] if history else None,
            "utterances": len(names),
        }
    write_json(folder / "utterances.json", utterances)
    write_json((opened.root if split == "test" else folder) / "metrics.json", metrics)
    return metrics


test.__test__ = False  # type: ignore[attr-defined]  # pytest must not collect it from users' test modules


@torch.no_grad()
def _with_natural_durations(voice: Voice, utterance: Utterance) -> tuple[Features, float]:
    """The mean, and the log likelihood of the natural mel-cepstra in their own units."""
    model, size = voice.model, voice.settings.num_mcep
    prediction = model.predict(Script.of(utterance), model.natural_durations(utterance))
    mean, std, mcep = model.feature_mean[:size], model.feature_std[:size], prediction.streams[0]
    scored = ((torch.tensor(utterance.features.mcep) - mean) / std).to(mcep.mean.dtype)
    return voice.mean_features(prediction), float(
        mcep.log_prob(scored[None])[0] - len(scored) * std.log().sum()
    )


@torch.no_grad()
def _with_predicted_durations(voice: Voice, utterance: Utterance) -> tuple[np.ndarray, float]:
    """Natural and predicted frames `[phones, 2]` of the spoken phones, and the DTW distortion."""
    model, labels, script = voice.model, utterance.labels, Script.of(utterance)
    expected = model.predict_durations(script)
    durations = whole_frames(expected, 1.0, keep_phones=True)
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
